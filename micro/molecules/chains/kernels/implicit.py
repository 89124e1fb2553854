"""The implicit half of the trapezoidal rule: solve Q − KQ + c A F(Q) = R, with K = κ δt/2 and c = δt/8λ.

Every iterate comes from solving Q_i + 2c F(Q_i) = Z_i for each spring, so none is overstretched. In a short
step an explicit predictor gives Z well enough. Otherwise Newton's method does, on the block-tridiagonal
system. A chain that has converged is left alone, so its result does not depend on the others in its block.
"""

from typing import NamedTuple

import numpy as np

from .....common.state import Array
from ....kernels.jit import inlined
from ....kernels.laws import Law, apply_law
from ....kernels.tensors import Matrix, Vector, of_member, scaled
from .jit import compiled, vectorised
from .lanes import (
    LANES,
    cross,
    deposit,
    dot,
    fetch,
    mapped,
    plus,
    set_rows,
    set_vector,
    tensor,
    times,
    vector,
)

GIVEN, CONNECTOR, FORCE, TARGET, DEFECT, CHANGE, PIVOT, SLOTS = 0, 3, 6, 9, 12, 15, 18, 27
"""R, Q, F, Z, what Q misses the equation by, Newton's change of F, and the inverse of a diagonal block."""
SHORT = 0.3
"""The longest step, in λ, for which the explicit predictor is tried."""
TOLERANCE = 0.02
"""Of the rms defect, over the step in λ or `SHORT`, whichever is less. Most chains end far below it."""
UNDAMPED, MOST_ITERATIONS = 8, 100
NUDGE = 1e-7
"""The relative change of |Q|² from which the spring's slope is taken."""
SOFTEST = 1e-3
"""The least factor f. Interpolation between nodes can take it below zero."""


class Work(NamedTuple):
    rows: Array
    """One for each spring, between two of zeros."""
    lengths: Array
    factors: Array
    scales: Array
    softer: Array
    """f at a slightly smaller length. These four are `(springs, LANES)`."""
    weights: Array
    """For each lane: its squared defect, and then the share of Newton's change that it takes."""


def make_work(springs: int) -> Work:
    rows = np.zeros((springs + 2, SLOTS * LANES))
    lengths, factors, scales, softer = np.ones((4, springs, LANES))
    return Work(rows, lengths, factors, scales, softer, np.empty(LANES))


@inlined
def _neighbours(before: Array, after: Array, j: int) -> Vector:
    return plus(vector(before, FORCE, j), 1.0, vector(after, FORCE, j))


@vectorised
def _forces(work: Work) -> None:
    for i in range(len(work.factors)):
        row, factors = work.rows[i + 1], work.factors[i]
        for j in range(LANES):
            set_vector(row, FORCE, j, times(factors[j], vector(row, CONNECTOR, j)))


@vectorised
def _aim(work: Work, strain: Matrix, c: float, own: float) -> None:
    """Z = R + KQ + c (F_before + F_after − own F)."""
    for i in range(len(work.factors)):
        before, row, after, lengths = work.rows[i], work.rows[i + 1], work.rows[i + 2], work.lengths[i]
        for j in range(LANES):
            z = plus(vector(row, GIVEN, j), 1.0, mapped(strain, vector(row, CONNECTOR, j)))
            z = plus(z, c, plus(_neighbours(before, after, j), -own, vector(row, FORCE, j)))
            set_vector(row, TARGET, j, z)
            lengths[j] = dot(z, z)


@vectorised
def _accept_prediction(work: Work) -> None:
    """Z becomes Q. It may be overstretched, so its factor, in `softer`, is kept near the old one."""
    for i in range(len(work.factors)):
        row, old, new = work.rows[i + 1], work.factors[i], work.softer[i]
        for j in range(LANES):
            z = vector(row, TARGET, j)
            set_vector(row, CONNECTOR, j, z)
            set_vector(row, FORCE, j, times(min(new[j], 4 * old[j]), z))


@vectorised
def _settle(law: Law, work: Work, c: float) -> None:
    apply_law(law, work.lengths, work.factors, work.scales, 2 * c)
    for i in range(len(work.factors)):
        row, factors, scales = work.rows[i + 1], work.factors[i], work.scales[i]
        for j in range(LANES):
            q = times(scales[j], vector(row, TARGET, j))
            set_vector(row, CONNECTOR, j, q)
            set_vector(row, FORCE, j, times(factors[j], q))


@vectorised
def _defects(work: Work, strain: Matrix, c: float) -> None:
    squares = work.weights
    for j in range(LANES):
        squares[j] = 0.0
    for i in range(len(work.factors)):
        before, row, after = work.rows[i], work.rows[i + 1], work.rows[i + 2]
        for j in range(LANES):
            q = vector(row, CONNECTOR, j)
            defect = plus(plus(vector(row, GIVEN, j), -1.0, q), 1.0, mapped(strain, q))
            defect = plus(defect, c, plus(_neighbours(before, after, j), -2.0, vector(row, FORCE, j)))
            set_vector(row, DEFECT, j, defect)
            squares[j] += dot(defect, defect)


@vectorised
def _compliances(law: Law, work: Work, tangent: bool) -> None:
    """∂Q/∂F = (I − s Q⊗Q)/f. This puts s into `softer`: 0, unless the `tangent` is wanted."""
    if tangent:
        for i in range(len(work.factors)):
            row, lengths = work.rows[i + 1], work.lengths[i]
            for j in range(LANES):
                q = vector(row, CONNECTOR, j)
                lengths[j] = (1 - NUDGE) * dot(q, q)
        apply_law(law, work.lengths, work.softer, work.scales, 0.0)
    factors, softer, lengths = work.factors.reshape(-1), work.softer.reshape(-1), work.lengths.reshape(-1)
    for j in range(factors.size):
        excess = max(2 / NUDGE * (factors[j] - softer[j]), 0.0)
        softer[j] = excess / ((factors[j] + excess) * lengths[j] + 1e-300) if tangent else 0.0


@vectorised
def _eliminate(work: Work, k: Matrix, c: float) -> None:
    """The forward sweep for ((I − K) ∂Q/∂F + cA) δF = defect."""
    for i in range(len(work.factors)):
        before, row, factors, softer = work.rows[i], work.rows[i + 1], work.factors[i], work.softer[i]
        for j in range(LANES):
            q, g = vector(row, CONNECTOR, j), 1 / factors[j]
            p = times(-g * softer[j], plus(q, -1.0, mapped(k, q)))
            x = plus((g * (1 - k[0]) + 2 * c, -g * k[1], -g * k[2]), p[0], q)
            y = plus((-g * k[3], g * (1 - k[4]) + 2 * c, -g * k[5]), p[1], q)
            z = plus((-g * k[6], -g * k[7], g * (1 - k[8]) + 2 * c), p[2], q)
            x = plus(x, -c * c, vector(before, PIVOT, j))
            y = plus(y, -c * c, vector(before, PIVOT + 3, j))
            z = plus(z, -c * c, vector(before, PIVOT + 6, j))
            u, v, w = cross(y, z), cross(z, x), cross(x, y)
            scale = 1 / dot(x, u)
            u, v, w = times(scale, u), times(scale, v), times(scale, w)
            x, y, z = (u[0], v[0], w[0]), (u[1], v[1], w[1]), (u[2], v[2], w[2])
            set_rows(row, PIVOT, j, x, y, z)
            right = plus(vector(row, DEFECT, j), c, vector(before, CHANGE, j))
            set_vector(row, CHANGE, j, mapped(x + y + z, right))


@vectorised
def _substitute(work: Work, c: float) -> None:
    """The backward sweep, and the Z that the change leads to."""
    weights = work.weights
    for i in range(len(work.factors) - 1, -1, -1):
        row, after = work.rows[i + 1], work.rows[i + 2]
        for j in range(LANES):
            change = plus(vector(row, CHANGE, j), c, mapped(tensor(row, PIVOT, j), vector(after, CHANGE, j)))
            set_vector(row, CHANGE, j, change)
        factors, softer, lengths = work.factors[i], work.softer[i], work.lengths[i]
        for j in range(LANES):
            q, change, g = (
                vector(row, CONNECTOR, j),
                times(weights[j], vector(row, CHANGE, j)),
                1 / factors[j],
            )
            z = plus(times(1 + 2 * c * factors[j] - g * softer[j] * dot(q, change), q), g + 2 * c, change)
            set_vector(row, TARGET, j, z)
            lengths[j] = dot(z, z)


@compiled
def _solve_block(law: Law, work: Work, strain: Matrix, h: float) -> int:
    """From the old Q and f. Return the number of lanes that did not converge."""
    c, allowed, weights = h / 8, len(work.factors) * (TOLERANCE * min(h, SHORT)) ** 2, work.weights
    _forces(work)
    if h <= SHORT:
        _aim(work, strain, c, 2.0)
        apply_law(law, work.lengths, work.softer, work.scales, 0.0)
        _accept_prediction(work)
        _aim(work, strain, c, 0.0)
        _settle(law, work, c)
    unsettled = 0
    for iteration in range(MOST_ITERATIONS):
        _defects(work, strain, c)
        begun, unsettled = iteration > 0 or h <= SHORT, 0
        for j in range(LANES):
            settled = begun and weights[j] <= allowed
            unsettled += not settled
            weights[j] = 0.0 if settled else 1.0 if iteration < UNDAMPED else 0.5
        if not unsettled:
            break
        _compliances(law, work, begun)
        _eliminate(work, strain, c)
        _substitute(work, c)
        _settle(law, work, c)
    return unsettled


@vectorised
def _load(work: Work, chains: Array, given: Array, first: int) -> None:
    springs = len(given)
    for i in range(springs):
        factors = work.factors[i]
        fetch(given[i], first, work.rows[i + 1], GIVEN)
        fetch(chains[3 * i : 3 * i + 3], first, work.rows[i + 1], CONNECTOR)
        fetch(chains[3 * springs + i : 3 * springs + i + 1], first, factors, 0)
        for j in range(LANES):
            factors[j] = max(factors[j], SOFTEST)


@vectorised
def _store(work: Work, chains: Array, first: int) -> None:
    springs = len(work.factors)
    for i in range(springs):
        deposit(work.rows[i + 1], CONNECTOR, chains[3 * i : 3 * i + 3], first)
    deposit(work.factors.reshape(-1), 0, chains[3 * springs :], first)


@compiled
def solve(law: Law, work: Work, chains: Array, given: Array, strains: Array, h: float, out: Array) -> int:
    """Step `chains` into `out`, which may be the same array. Return how many did not converge.

    `given` is R, `(ensembles, springs, 3, size)`, and `strains` is κ δt, `(ensembles or 1, 9)`.
    """
    failures = 0
    for member in range(len(chains)):
        strain = scaled(0.5, of_member(strains, member))
        for first in range(0, chains.shape[2], LANES):
            _load(work, chains[member], given[member], first)
            failures += _solve_block(law, work, strain, h)
            _store(work, out[member], first)
    return failures
