"""Checks of arguments, with errors that give the rule and the value received."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from .errors import InputError


def number(name: str, value: Any, above: float = 0.0, *, or_equal: bool = False) -> None:
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (finite and (value >= above if or_equal else value > above)):
        rule = "at least" if or_equal else "greater than"
        raise InputError(f"{name} must be a finite number {rule} {above:g}, but it is {value!r}.")


def integer(name: str, value: Any, least: int, most: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and least <= value and (most is None or value <= most)):
        rule = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {rule}, but it is {value!r}.")


def choice(name: str, value: Any, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, but it is {value!r}.")
