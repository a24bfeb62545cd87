"""A listing of all that is public. To freeze a release's, run this file with that release installed:

python tests/support/public_surface.py CHECKOUT > tests/project/public_RELEASE.json
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
import sys
import typing
from pathlib import Path
from unittest import mock

MODULES = ("pcdemand", "pcdemand.datasets", "pcdemand.migration")
SPECIAL = ("__contains__", "__getitem__", "__iter__", "__len__", "_repr_html_")
REQUIRED = "(required)"


def arguments(function):
    """Each argument's name, kind and default."""
    listed = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = REQUIRED if parameter.default is parameter.empty else repr(parameter.default)
        listed.append(f"{name} {parameter.kind.name.lower()} {default}")
    return listed


def describe_class(kind, path):
    """A class's constructor, methods and attributes. An attribute has no arguments, so its entry is None."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("pcdemand")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for base in own:
        names |= set(re.findall(r"\bself\.(\w+)(?:: [^=\n]+)? = ", inspect.getsource(base)))
    entries = {path: None}
    # A class whose arguments are private, as Fit's are, is only ever returned.
    if not issubclass(kind, Exception) and not any(argument.startswith("_") for argument in arguments(kind)):
        entries[path] = arguments(kind)
    for name in sorted(names):
        if not name.startswith("_") or name in SPECIAL:
            member = getattr(kind, name, None)
            entries[f"{path}.{name}"] = arguments(member) if inspect.isroutine(member) else None
    return entries


def names():
    """Every public name and member, and the members of the package's classes that public functions return."""
    entries = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            if inspect.isclass(value):
                entries |= describe_class(value, path)
            elif inspect.isfunction(value):
                entries[path] = arguments(value)
            else:
                entries[path] = None
        for name in {"simulate_country", "study_vouchers"} & set(module.__all__):
            returned = typing.get_type_hints(getattr(module, name))["return"]
            entries |= describe_class(returned, f"{module.__name__}.{returned.__name__}")
    return entries


def commands():
    """By command, each flag or position with how many values it takes, and its default."""
    from pcdemand.cli import main

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=StopIteration) as parse:
        try:
            main([])
        except StopIteration:
            parser = parse.call_args.args[0]
    (subparsers,) = [action for action in parser._actions if isinstance(action.choices, dict)]
    listed = {}
    for name, command in {"": parser, **subparsers.choices}.items():
        listed[name] = [
            f"{' '.join(action.option_strings) or action.metavar} nargs={action.nargs} default={action.default} "
            f"required={action.required}"
            for action in command._actions
            if action is not subparsers
        ]
    return listed


def scripts(checkout):
    """The paths of the scripts, and of the modules that they share."""
    paths = [*checkout.glob("applications/**/*.py"), *checkout.glob("data_scripts/**/*.py")]
    return sorted(path.relative_to(checkout).as_posix() for path in paths)


if __name__ == "__main__":
    json.dump({"names": names(), "commands": commands(), "scripts": scripts(Path(sys.argv[1]))}, sys.stdout, indent=1)
    print()
