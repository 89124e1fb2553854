"""Restriction to U[m] = E[|X|^2m X⊗X], m < L, and the slope of U from Itô's formula.

U has the shape `(L, n)`. All functions here work on the scratch dumbbells.
"""

from typing import Any

from ...common.state import Array
from .common import Scratch, Setup, copy, fetch, spring
from .jit import Kernel, compiled, driver, total, vectorised
from .tensors import (
    COLUMN,
    NO_SUMS,
    ROW,
    Matrix,
    add_outer,
    apply,
    gradient_at,
    load,
    product,
    put,
    symmetric,
    trace,
)

NO_CAP = 1e300
"""Not infinity, which vectorised code may assume never to meet."""


@vectorised
def power_sums(scratch: Scratch, moments: Array, setup: Setup) -> None:
    """This rank's share of U. Also sets the scratch lengths."""
    dumbbells, lengths, powers, layout = scratch.dumbbells, scratch.lengths, scratch.weights, setup.layout
    sums: tuple[float, ...] = NO_SUMS
    for j in range(lengths.size):
        x, y, z = load(dumbbells, j, layout)
        sums = add_outer(sums, 1.0, x, y, z, layout)
        lengths[j] = powers[j] = x * x + y * y + z * z
    put(moments[0], sums, 1 / setup.size)
    for m in range(1, moments.shape[0]):
        sums = NO_SUMS
        for j in range(lengths.size):
            x, y, z = load(dumbbells, j, layout)
            sums = add_outer(sums, powers[j], x, y, z, layout)
            powers[j] *= lengths[j]
        put(moments[m], sums, 1 / setup.size)


@driver
def restrict(comm: Any, setup: Setup, scratch: Scratch, moments: Array) -> None:
    power_sums(scratch, moments, setup)
    total(comm, moments)


@vectorised
def _drift_sums(scratch: Scratch, kappa: Matrix, most: float, out: Array, setup: Setup) -> None:
    """The terms that do not close: E[X⊗F], then E[|X|^(2m−2) (2m X·κX − (m + 1) X·F/λ) X⊗X]."""
    dumbbells, lengths, factors, powers = scratch.dumbbells, scratch.lengths, scratch.factors, scratch.weights
    layout = setup.layout
    sums: tuple[float, ...] = NO_SUMS
    for j in range(lengths.size):
        x, y, z = load(dumbbells, j, layout)
        factors[j] = min(factors[j], most)
        sums = add_outer(sums, factors[j], x, y, z, layout)
        powers[j] = 1.0
    put(out[0], sums, 1 / setup.size)
    for m in range(1, out.shape[0]):
        sums, pull = NO_SUMS, (m + 1) / setup.relaxation_time
        for j in range(lengths.size):
            x, y, z = load(dumbbells, j, layout)
            u, v, w = apply(kappa, x, y, z, layout)
            weight = 2.0 * m * (u * x + v * y + w * z) - pull * factors[j] * lengths[j]
            sums = add_outer(sums, powers[j] * weight, x, y, z, layout)
            powers[j] *= lengths[j]
        put(out[m], sums, 1 / setup.size)


@compiled
def _add_closed_terms(out: Array, kramers: Array, moments: Array, kappa: Matrix, d: int, time: float) -> None:
    for a in range(out.shape[1]):
        kramers[a] = out[0, a]
        out[0, a] /= -time
    for m in range(out.shape[0]):
        stretch = product(kappa, symmetric(moments[m], 0.0))
        for a in range(out.shape[1]):
            i, j = ROW[a], COLUMN[a]
            out[m, a] += stretch[3 * i + j] + stretch[3 * j + i]
            if m > 0:
                out[m, a] += m * (2 * m + d + 2) * moments[m - 1, a] / time
            if i == j:
                out[m, a] += (trace(moments[m - 1]) if m > 0 else 1.0) / time


@driver
def slope(
    comm: Any, setup: Setup, scratch: Scratch, kappa: Matrix, most: float, moments: Array, out: Array
) -> None:
    """dU/dt, straight after `restrict` has given `moments`, with the spring's factor capped at `most`.

    E[X⊗F] is left in the last row of the scratch sums.
    """
    spring(comm, setup, scratch, 0.0)
    _drift_sums(scratch, kappa, most, out, setup)
    total(comm, out)
    _add_closed_terms(
        out, scratch.sums[-1], moments, kappa, scratch.dumbbells.shape[0], setup.relaxation_time
    )


@driver
def _restrict_all(
    comm: Any, setup: Setup, scratch: Scratch, ensembles: Array, paths: Array, position: float, out: Array
) -> None:
    """Fill `out`, `(1, ensembles, L, n)`, with U, or `(2, ensembles, L, n)` with U and its slope."""
    for member in range(ensembles.shape[0]):
        copy(ensembles[member], scratch.dumbbells)
        restrict(comm, setup, scratch, out[0, member])
        if out.shape[0] > 1:
            kappa = gradient_at(paths[member], position)
            slope(comm, setup, scratch, kappa, NO_CAP, out[0, member], out[1, member])


@vectorised
def _radial_sums(scratch: Scratch, out: Array, size: int) -> None:
    """This rank's share of E[r^(k+2) f^i] in out[i, k], with r = |X|²."""
    lengths, factors, powers = scratch.lengths, scratch.factors, scratch.weights
    for j in range(lengths.size):
        powers[j] = lengths[j] * lengths[j]
    for k in range(out.shape[1]):
        plain = once = twice = 0.0
        for j in range(lengths.size):
            plain += powers[j]
            once += powers[j] * factors[j]
            twice += powers[j] * factors[j] * factors[j]
            powers[j] *= lengths[j]
        out[0, k], out[1, k], out[2, k] = plain / size, once / size, twice / size


@driver
def _radial_sums_all(comm: Any, setup: Setup, scratch: Scratch, ensembles: Array, out: Array) -> None:
    for member in range(ensembles.shape[0]):
        fetch(ensembles[member], scratch, setup.layout)
        spring(comm, setup, scratch, 0.0)
        _radial_sums(scratch, out[member], setup.size)
    total(comm, out)


restrict_all = Kernel(_restrict_all)
radial_sums_all = Kernel(_radial_sums_all)
