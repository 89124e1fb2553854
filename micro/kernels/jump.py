"""`System.jump` for dumbbells, fused so that each ensemble is read and written once.

An ensemble that is stiff, or that cannot be matched in one go, cuts its own jump into pieces. They
draw no noise, so it stays correlated with its neighbours, and it does not hold the others back.
"""

from typing import Any, NamedTuple

import numpy as np

from ...common.state import Array
from .common import Scratch, Setup, assign, copy, finish
from .jit import Kernel, compiled, driver
from .match import Newton, converge, linearise, newton_step, residual
from .moments import NO_CAP, restrict, slope
from .tensors import IDENTITY, Matrix, combine, gradient_at, norm, symmetric, trace

MOST_PIECES = 64
STRAY = 4.0
"""A polynomial map is wild in the tails, and one dumbbell near full extension would carry the whole
stress. So a jump pushes none to a spring factor of more than this many times the ensemble's."""


class Jump(NamedTuple):
    span: float
    burst: float
    """If not 0, the origins hold the moments and their slope from this long before the jump starts."""
    position: float
    """Where along the paths the jump starts. It runs to their ends."""
    order: int
    tolerance: float
    scale: float
    """The typical stress, in units of the modulus. An ensemble with less is judged against this."""
    floor: float
    """An error in the stress that is acceptable in any case."""


@compiled
def _difference(a: Array, b: Array) -> float:
    return norm(combine(1.0, symmetric(a, 0.0), -1.0, symmetric(b, 0.0)))


@compiled
def _stress(kramers: Array) -> float:
    return norm(combine(1.0, symmetric(kramers, 1.0), -1.0, IDENTITY))


@driver
def _match(comm: Any, setup: Setup, scratch: Scratch, newton: Newton, jump: Jump, tolerance: float) -> bool:
    """Match to the moments in work[2].

    A few stray dumbbells can put the highest moments just out of reach. Under error control it is
    then enough to match E[X⊗X]: the estimate shows what the rest does to the stress.
    """
    target = newton.work[2]
    for levels in (len(target), 1):
        if converge(comm, setup, scratch, newton, target[:levels], tolerance):
            return True
        if jump.tolerance == 0 or not residual(newton.moments, target) < 0.1:
            break
    return False


@driver
def _piece(
    comm: Any,
    setup: Setup,
    scratch: Scratch,
    newton: Newton,
    jump: Jump,
    span: float,
    kappa: Matrix,
    scale: float,
) -> float:
    """Go on from the moments in work[2] and the slope in work[0] to a time `span` later, with `kappa`.

    Return infinity on failure. Else, for order 1, the error in the stress. For order 2, `slope` has left
    the stress after Euler's rule, which the caller compares with the final one.
    """
    first, second, target = newton.work[0], newton.work[1], newton.work[2]
    kramers = scratch.sums[-1, : target.shape[1]]
    assign(target, 1.0, target, span, first)
    # What matching leaves over must be small beside both the change and the error that is allowed.
    tolerance = max(1e-9, jump.tolerance / 10 * min(1.0, scale, residual(newton.moments, target)))
    linearise(comm, setup, scratch, newton)
    rough = tolerance
    if jump.order == 2:
        newton_step(comm, setup, scratch, newton, target)
        rough = jump.tolerance * scale if jump.tolerance > 0 else 0.1  # enough for a predictor
    if not _match(comm, setup, scratch, newton, jump, rough):
        return np.inf
    if jump.order == 1 and jump.tolerance == 0:
        return 0.0
    slope(comm, setup, scratch, kappa, NO_CAP, newton.moments, second)
    if jump.order == 1:
        return span / 2 * _difference(first[0], second[0]) * (trace(kramers) / trace(newton.moments[0])) ** 2
    assign(second, span / 2, second, -span / 2, first)
    assign(target, 1.0, target, 1.0, second)
    return 0.0 if _match(comm, setup, scratch, newton, jump, tolerance) else np.inf


@driver
def _jump_all(
    comm: Any,
    setup: Setup,
    scratch: Scratch,
    newton: Newton,
    jump: Jump,
    ensembles: Array,
    origins: Array,
    paths: Array,
    means: Array,
    report: Array,
) -> bool:
    """Jump in place. `report`, `(ensembles, 2)`, gets each one's error in the stress, and its pieces."""
    levels, n = newton.moments.shape
    work, euler, kramers = newton.work, scratch.sums[1, :n], scratch.sums[-1, :n]
    for member in range(ensembles.shape[0]):
        # The fastest moment relaxes at about L f²/λ, and both rules are stable up to twice its time.
        initial = trace(means[member, 1]) / trace(means[member, 0])
        rate = levels * initial**2 / setup.relaxation_time
        burst, pieces = jump.burst if jump.burst * rate < 0.8 else 0.0, 1
        if jump.tolerance > 0:
            if not jump.span * rate < MOST_PIECES:
                return False
            pieces += int(jump.span * rate / (1.2 - burst * rate / 2))
        scale, last_error = max(jump.scale, _stress(means[member, 1])), np.inf
        while True:
            copy(ensembles[member], scratch.dumbbells)
            restrict(comm, setup, scratch, newton.moments)
            error, factor, length = 0.0, initial, (1 - jump.position) / pieces
            for piece in range(pieces):
                span, newton.clearance[0] = jump.span / pieces, 1 / (STRAY * max(factor, 1.0))
                if piece == 0 and burst > 0:
                    span += burst
                    copy(origins[member, 0], work[2])
                    copy(origins[member, 1], work[0])
                else:
                    copy(newton.moments, work[2])
                    kappa = gradient_at(paths[member], jump.position + piece * length)
                    slope(comm, setup, scratch, kappa, NO_CAP, newton.moments, work[0])
                if piece > 0 and jump.order == 2:
                    error += _difference(kramers, euler)
                error *= np.exp(-span / setup.relaxation_time)  # that of earlier pieces relaxes
                kappa = gradient_at(paths[member], jump.position + (piece + 1) * length)
                error += _piece(comm, setup, scratch, newton, jump, span, kappa, scale)
                if not error < np.inf:
                    break
                for a in range(n):
                    euler[a] = kramers[a]
                factor = trace(kramers) / trace(newton.moments[0])
            if error < np.inf:
                finish(comm, setup, scratch, scratch.dumbbells, scratch.moved, means[member])
                if jump.order == 2:
                    error += _difference(means[member, 1], euler)
            allowed = 4 * max(jump.floor, jump.tolerance * max(scale, _stress(means[member, 1])))
            exhausted = jump.tolerance == 0 or 2 * pieces > MOST_PIECES
            # An error that more pieces do not reduce is left to the error control of the whole system.
            if error < np.inf and (error <= allowed or error > 0.8 * last_error or exhausted):
                break
            if exhausted:
                return False
            # Undoing the burst's noise may be what failed, and more pieces would not make that easier.
            pieces, last_error, burst = 2 * pieces, error, burst if error < np.inf else 0.0
        copy(scratch.dumbbells, ensembles[member])
        report[member, 0], report[member, 1] = error, pieces
    return True


jump_all = Kernel(_jump_all)
