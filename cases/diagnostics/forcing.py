"""Whether, and until when, what drives a case changes in time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import BaseModel

from ...common.state import Array
from ..input.formula import Formula
from ..input.schema.case import Case


def is_forced_in_time(case: Case) -> bool:
    return bool(case.flow and case.flow.table) or _has_time(case)


def settling_time(tables: Iterable[tuple[Array, Array]], end: float, tolerance: float) -> float:
    """From when on each table of times and values stays within `tolerance` of its value at `end`."""
    settled = 0.0
    for times, values in tables:
        values = values.reshape(len(times), -1)
        last = np.array([np.interp(end, times, column) for column in values.T])
        inside = times < end
        slack = tolerance * max(np.abs(values[inside]).max(), np.abs(last).max())
        # The value is on its way until the row after the last that differs.
        (differing,) = np.nonzero(inside & (np.abs(values - last).max(axis=1) > slack))
        if len(differing):
            settled = max(settled, min(float(times[min(differing[-1] + 1, len(times) - 1)]), end))
    return settled


def _has_time(value: Any) -> bool:
    if isinstance(value, BaseModel | dict):
        value = tuple(dict(value).values())
    return (
        any(map(_has_time, value))
        if isinstance(value, tuple)
        else isinstance(value, Formula) and not value.steady
    )
