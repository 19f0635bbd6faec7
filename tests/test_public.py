"""The public names, signatures and flags are those of `public.txt`, and are in the manual.

Whatever is listed there is kept working. After adding to the interface, run

    python -m tests.test_public > tests/public.txt
"""

import argparse
import enum
import importlib
import inspect
import pkgutil
from pathlib import Path

import jaxcouple as jc
from jaxcouple._cli import _parser

HERE = Path(__file__).parent


def public(names):
    return sorted(name for name in names if not name.startswith("_"))


def exports():
    submodules = public(module.name for module in pkgutil.iter_modules(jc.__path__))
    modules = [jc, *(importlib.import_module(f"jaxcouple.{name}") for name in submodules)]
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in public(m.__all__)}


def signature(function):
    """Without annotations, whose spelling depends on the versions of Python and JAX."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name[0] != "_"]
    )


def describe(name, value):
    if isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
        return
    yield f"{name}{signature(value)}"
    # A method's other members are the solver's side of it, and are private.
    if inspect.isclass(value) and not hasattr(value, "max_iter"):
        fields = inspect.signature(value).parameters
        for member in public(set(dir(value)) - set(fields) - set(dir(tuple))):
            attribute = getattr(value, member)
            yield f"{name}.{member}{signature(attribute) if callable(attribute) else ''}"


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
            continue
        words = [parser.prog, *(action.option_strings or [action.metavar])]
        if action.option_strings and action.nargs != 0:
            words.append(action.metavar or "|".join(action.choices))
        if action.default not in (None, argparse.SUPPRESS):
            words.append(f"= {action.default}")
        yield " ".join(words)


def interface():
    lines = [line for name, value in exports().items() for line in describe(name, value)]
    return [*lines, *flags(_parser())]


def test_the_interface_is_pinned():
    assert interface() == (HERE / "public.txt").read_text(encoding="utf-8").splitlines()


def test_the_top_level_holds_only_what_it_exports():
    names = [name for name in public(vars(jc)) if not inspect.ismodule(getattr(jc, name))]
    assert names == public(jc.__all__)


def test_the_manual_lists_every_name():
    lines = (HERE.parent / "docs/api.md").read_text(encoding="utf-8").splitlines()
    assert {line.split()[1] for line in lines if line.startswith(":::")} == set(exports())


if __name__ == "__main__":
    print(*interface(), sep="\n")
