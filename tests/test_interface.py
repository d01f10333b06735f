"""A program written against a release keeps working: its names, arguments and flags remain."""

import inspect
import pkgutil
from pathlib import Path

import pytest
import typer

from studies.cli import app

LISTING = Path(__file__).parent / "fixtures" / "interface.txt"
LINES = [line for line in LISTING.read_text("utf-8").splitlines() if not line.startswith("#")]
COMMANDS = [line for line in LINES if line.startswith("mpitwin ")]
NAMES = [line for line in LINES if line not in COMMANDS]


def check_calls(function, arguments):
    """Raise unless `function` takes every call that `arguments`, such as "a, *, b=", allows."""
    signature, written = inspect.signature(function), arguments.replace(",", " ").split()
    names = [argument.rstrip("=") for argument in written]
    ordered = names[: names.index("*")] if "*" in names else names
    signature.bind(*ordered, **dict.fromkeys(names[len(ordered) + 1 :]))
    assert list(signature.parameters)[: len(ordered)] == ordered
    signature.bind(**{name: None for name in written if name[-1] not in "=*"})


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.partition("(")[0])
def test_a_released_name_still_takes_its_arguments(line):
    name, called, arguments = line.partition("(")
    owner, _, member = name.rpartition(".")
    owner = pkgutil.resolve_name(owner)
    assert hasattr(owner, member) or member in owner.__annotations__
    if called:
        check_calls(getattr(owner, member), arguments.rstrip(")"))


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=0, *, c=0: None,
        lambda a, *, b=0, c=0: None,
        lambda a, b, *, c=0: None,
        lambda a, b=0, *, renamed=0: None,
        lambda a, b=0, *, c=0, new: None,
    ],
)
def test_a_breaking_change_is_noticed(changed):
    check_calls(lambda a, b=0, c=0, new=0: None, "a, b=, *, c=")
    with pytest.raises((AssertionError, TypeError)):
        check_calls(changed, "a, b=, *, c=")


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[1])
def test_a_released_command_still_takes_its_flags(line):
    _, name, *flags = line.split()
    options = typer.main.get_command(app).commands[name].params
    assert {flag for option in options for flag in option.opts} >= set(flags)


@pytest.mark.parametrize("package", ["phantoms", "scanner", "twin", "studies"])
def test_every_export_is_listed(package):
    listed = {line.partition("(")[0] for line in NAMES}
    assert listed >= {f"{package}.{name}" for name in __import__(package).__all__}
