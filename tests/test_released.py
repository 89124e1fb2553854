"""Every name, signature, flag and case key of the release, which programs written against it rely on."""

import argparse
import importlib
import inspect
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from micromacro import macro, micro
from micromacro.cases import Case
from micromacro.cases.cli import _parser

LINES = [line.split(":", 1) for line in Path(__file__).with_name("released.txt").read_text().splitlines()[1:]]


def released(kind):
    return [entry for prefix, entry in LINES if prefix == kind]


def breaks(function, parameters):
    """Why a call that suited the released `parameters` could fail or change now."""
    now = inspect.signature(function).parameters
    names = [parameter.split("=")[0].removeprefix("keyword ") for parameter in parameters]
    for position, (name, parameter) in enumerate(zip(names, parameters, strict=True)):
        if name.startswith("*"):
            kind = (
                inspect.Parameter.VAR_KEYWORD if name.startswith("**") else inspect.Parameter.VAR_POSITIONAL
            )
            yield from [] if any(p.kind == kind for p in now.values()) else [f"{name} is gone"]
        elif name not in now:
            yield f"{name} is gone"
        elif not parameter.startswith("keyword ") and (
            list(now)[position] != name or now[name].kind == inspect.Parameter.KEYWORD_ONLY
        ):
            yield f"{name} has moved"
        elif "=" in parameter and repr(now[name].default).split(" at 0x")[0] != parameter.split("=", 1)[1]:
            yield f"{name} has another default"
    for name, p in now.items():
        if name not in names and p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            yield f"{name} is new, and required"


@pytest.mark.parametrize("package", ["micro", "macro", "coupling", "cases", "cases.paper"])
def test_names_and_signatures(package):
    module, problems = importlib.import_module(f"micromacro.{package}"), []
    assert released(package)
    for entry in released(package):
        path, called, parameters = entry.removesuffix(")").partition("(")
        target = module
        assert path.split(".")[0] in module.__all__
        for name in path.split("."):
            target = getattr(target, name)
        if called:
            problems += [
                f"{path}: {why}" for why in breaks(target, parameters.split("; ") if parameters else [])
            ]
    assert problems == []


def test_the_check_of_signatures_sees_each_kind_of_break():
    def now(b, a, c=2, *, e): ...

    assert list(breaks(now, ["a", "keyword b", "c=1", "keyword d=0"])) == [
        "a has moved",
        "c has another default",
        "d is gone",
        "e is new, and required",
    ]


def test_flags():
    commands = next(a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    flags = {f"{name} {flag}" for name, parser in commands.items() for flag in parser._option_string_actions}
    assert set(released("flag")) <= flags


def test_case_keys():
    def keys(kind):
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            for name, field in kind.model_fields.items():
                yield f"{kind.__name__}.{name}"
                yield from keys(field.annotation)
        for argument in typing.get_args(kind):
            yield from keys(argument)

    assert set(released("key")) <= set(keys(Case))


def test_errors_keep_their_bases_under_one_root():
    kinds = {
        ValueError: (micro.InputError, macro.SetupError),
        RuntimeError: (micro.SimulationError, macro.SolverError),
    }
    for base, errors in kinds.items():
        assert all(issubclass(error, base) and issubclass(error, micro.MicromacroError) for error in errors)
