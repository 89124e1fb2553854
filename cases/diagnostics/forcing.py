"""Whether, and until when, what drives a case changes in time."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import BaseModel

from ...common.state import Array
from ..input.formula import Formula
from ..input.schema.case import Case

_TIMES = 10_001  # at which the forcing is compared with its last value
_PLACES = (0, 0.13, 0.38, 0.71, 1)  # along each side of the mesh; uneven, to miss the nodes of a pattern


def formulas_in_time(case: Case) -> list[Formula]:
    return [formula for formula in _formulas(case) if not formula.steady]


def settling_time(case: Case, tolerance: float, bounds: Array | None) -> float:
    """From when on the forcing stays within `tolerance` of its last value. `bounds` are the mesh's."""
    times = np.linspace(0, case.time.end, _TIMES)
    if case.flow:
        gradient = case.gradient()
        series = [np.array([gradient(t).ravel() for t in times])] if callable(gradient) else []
    else:
        low, high = np.pad(bounds, ((0, 0), (0, 3)))[:, :3] if bounds is not None else (None, None)
        series = [_sample(formula, times, low, high) for formula in formulas_in_time(case)]
    changing = np.zeros(_TIMES, bool)
    for values in series:
        changing |= np.abs(values - values[-1]).max(axis=1) > tolerance * np.abs(values).max()
    return float(times[changing].max(initial=0))


def _sample(formula: Formula, times: Array, low: Array | None, high: Array | None) -> Array:
    """`(times, points)`. The variables of an SDE have no bounds, and are tried between 0 and 1."""
    if low is None or high is None:
        points = np.tile(_PLACES, (len(formula.variables) - 1, 1))
    else:
        points = (low + (high - low) * np.array(list(itertools.product(_PLACES, repeat=3)))).T
    values = formula.unchecked(*points, times[:, None])
    return np.nan_to_num(values, posinf=0, neginf=0)


def _formulas(value: Any) -> Iterator[Formula]:
    if isinstance(value, Formula):
        yield value
    elif isinstance(value, BaseModel | dict | tuple):
        for item in value if isinstance(value, tuple) else dict(value).values():
            yield from _formulas(item)
