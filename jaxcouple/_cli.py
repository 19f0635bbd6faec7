"""The `jaxcouple` command."""

import argparse
from collections.abc import Sequence

from jaxcouple import __version__, _demo


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    parser = argparse.ArgumentParser(prog="jaxcouple", description="Regularised couplings in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxcouple {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="align a network and solve a transport problem")
    demo.set_defaults(run=_demo.run)
    return parser.parse_args(argv).run()
