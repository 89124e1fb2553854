"""One-step schemes for a general SDE. `x` is `(replicas, dimension, n)`, `dw` `(replicas, noises, n)`."""

from collections.abc import Callable

import numpy as np

from ...common.state import Array
from .sde import Sde


def _kick(diffusion: Array, dw: Array) -> Array:
    return np.einsum("rdmn,rmn->rdn", diffusion, dw)


def euler_maruyama(sde: Sde, time: float, x: Array, dt: float, dw: Array) -> Array:
    """Weak order 1."""
    return x + dt * sde.drift_at(time, x, dt) + _kick(sde.diffusion_at(time, x), dw)


def heun(sde: Sde, time: float, x: Array, dt: float, dw: Array) -> Array:
    """The trapezoidal rule for the drift. Weak order 2 if the diffusion is free of x, and 1 otherwise."""
    half = dt / 2 * sde.drift_at(time, x, dt)
    base = x + half + _kick(sde.diffusion_at(time + dt / 2, x), dw)
    return base + dt / 2 * sde.drift_at(time + dt, base + half, dt)


SCHEMES: dict[str, Callable[[Sde, float, Array, float, Array], Array]] = {
    "euler-maruyama": euler_maruyama,
    "heun": heun,
}
