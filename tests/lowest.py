"""Print, as arguments for pip, the lowest versions that pyproject.toml allows a user to have."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for requirement in project["dependencies"] + extras["graphs"] + extras["plot"]:
        name, version = requirement.split(">=")
        print(f"{name}=={version}")
