"""What one run of a sweep adds to its table: final or averaged values, and material functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common.state import Array
from ..input.schema.case import Case
from ..output.averages import time_average
from ..output.history import quantities

MATERIAL_FUNCTIONS = {
    "viscosity": "polymer viscosity",
    "psi1": "first normal stress coefficient Ψ₁",
    "extensional_viscosity": "polymer extensional viscosity",
}
"""The columns that a sweep draws if it has them, with their titles."""


def is_averaged(case: Case) -> bool:
    """Whether the run is long enough for the time average that it asks for."""
    return case.output.average_from is not None and case.output.average_from < case.time.end


def when_measured(cases: Sequence[Case]) -> str:
    """The part of the runs that their rows stand for, in words."""
    spans = {
        f"averaged from t = {case.output.average_from:g} to {case.time.end:g}"
        if is_averaged(case)
        else f"at t = {case.time.end:g}"
        for case in cases
    }
    if len(spans) == 1:
        return spans.pop()
    return f"{'averaged over' if all(map(is_averaged, cases)) else 'from'} the end of each run"


def measure(case: Case, history: dict[str, Array]) -> dict[str, Any]:
    """Each column at the end, or averaged from `output.average_from`, and NAME_error where it is known."""
    series = _material_functions(case, history) | history
    time = history["t"]
    inside = time >= ((case.output.average_from or 0) * (1 - 1e-12) if is_averaged(case) else time[-1])
    row = {}
    for name in quantities(series):
        average = time_average(time[inside], series[name][inside])
        errors = [average["error"]]
        # An accelerated ensemble forgets its sampling error too slowly for its time series to show it.
        if f"{name}_error" in series and (average["error"] is None or case.acceleration.method != "none"):
            errors.append(float(series[f"{name}_error"][inside].mean()))
        row[name] = average["mean"]
        if known := [error for error in errors if error is not None]:
            row[f"{name}_error"] = max(known)
    return row


def _material_functions(case: Case, history: dict[str, Array]) -> dict[str, Array]:
    """Series of the viscosities and stress coefficients, if the flow is a steady shear or extension."""
    gradient = case.gradient() if case.flow else None
    if not isinstance(gradient, np.ndarray) or len(gradient) < 2 or not gradient.any():
        return {}

    def ratio(name: str, scale: float, *components: tuple[int, int]) -> dict[str, Array]:
        first, *others = ["tau_" + "".join("xyz"[axis] for axis in sorted(pair)) for pair in components]
        series = {name: (history[first] - sum(history[other] for other in others)) / scale}
        if f"{first}_error" in history:
            # The sum bounds the error of a difference, however the two are correlated.
            series[f"{name}_error"] = sum(history[f"{c}_error"] for c in (first, *others)) / np.abs(scale)
        return series

    (i, j), *more = np.argwhere(gradient).tolist()
    if i != j and not more:
        rate = gradient[i, j]
        series = ratio("viscosity", rate, (i, j)) | ratio("psi1", rate**2, (i, i), (j, j))
        return series | (ratio("psi2", rate**2, (j, j), (3 - i - j,) * 2) if len(gradient) == 3 else {})
    rates = np.diag(gradient)
    if np.array_equal(gradient, np.diag(rates)) and rates.max() > 0 > rates.min():
        i, j = int(rates.argmax()), int(rates.argmin())
        return ratio("extensional_viscosity", rates[i], (i, i), (j, j))
    return {}
