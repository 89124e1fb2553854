"""The user's own state functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError
from ...common.state import Array
from .moments import Moments
from .sample import Sample
from .sde import Function, evaluate


@dataclass(frozen=True)
class StateFunction:
    """u(t, x) with its derivatives in x: `dimension` entries, and as many rows of as many.

    All get `x` of shape `(dimension, n)`. Central differences stand in for a derivative that is None.
    """

    value: Function
    gradient: Function | None = None
    hessian: Function | None = None


class CustomMoments(Moments):
    """The expectations of given functions. `spread`, `(replicas, dimension)`, scales the differences."""

    def __init__(self, functions: Sequence[Function | StateFunction], spread: Array | None = None) -> None:
        self.functions = [u if isinstance(u, StateFunction) else StateFunction(u) for u in functions]
        if not self.functions or not all(callable(u.value) for u in self.functions):
            raise InputError("State functions must be a list of one or more functions u(t, x).")
        self.count = len(self.functions)
        self._spread = spread

    def about(self, sample: Sample, target: Array | None = None) -> Moments:
        if target is None:
            return self
        centre = sample.mean(sample.points)
        spread = np.sqrt(sample.mean((sample.points - centre[..., None]) ** 2)) + 1e-3 * np.abs(centre)
        # A power of two does not depend on the rounding of the sums, and so not on the number of ranks.
        return CustomMoments(self.functions, np.ldexp(1.0, np.frexp(spread)[1]))

    def values(self, time: float, x: Array) -> Array:
        return np.stack([_value(u, time, x) for u in self.functions], axis=1)

    def gradients(self, time: float, x: Array) -> Array:
        replicas, dimension, size = x.shape
        h = 2.0**-15 * (np.ones((replicas, dimension)) if self._spread is None else self._spread)[..., None]
        out = np.empty((replicas, self.count, dimension, size))
        for row, u in enumerate(self.functions):
            if u.gradient is not None:
                out[:, row] = _gradient(u, time, x)
                continue
            for i, axis in enumerate(np.eye(dimension)[..., None]):
                out[:, row, i] = (_value(u, time, x + h * axis) - _value(u, time, x - h * axis)) / (
                    2 * h[:, i]
                )
        return out

    def generator(self, time: float, x: Array, drift: Array, diffusion: Array, dt: float) -> Array:
        return np.stack([_generator(u, time, x, drift, diffusion, dt) for u in self.functions], axis=1)


def _value(u: StateFunction, time: float, x: Array) -> Array:
    return evaluate(u.value, time, x, (), "state function")


def _gradient(u: StateFunction, time: float, x: Array) -> Array:
    return evaluate(u.gradient, time, x, (x.shape[1],), "gradient of a state function")


def _generator(u: StateFunction, time: float, x: Array, drift: Array, diffusion: Array, dt: float) -> Array:
    # Differences over a fraction of a micro step suit any units, and err far less than the step does.
    lag = 0.04 * dt
    shift = lag * drift if u.gradient is None else 0.0
    rate = (_value(u, time + lag, x + shift) - _value(u, time - lag, x - shift)) / (2 * lag)
    if u.gradient is not None:
        rate += (_gradient(u, time, x) * drift).sum(1)
    if u.hessian is not None:
        hessian = evaluate(u.hessian, time, x, (x.shape[1], x.shape[1]), "Hessian of a state function")
        return rate + np.einsum("rijn,rikn,rjkn->rn", hessian, diffusion, diffusion) / 2
    middle = _value(u, time, x)
    for kick in np.moveaxis(math.sqrt(lag) * diffusion, 2, 0):
        rate += (_value(u, time, x + kick) - 2 * middle + _value(u, time, x - kick)) / (2 * lag)
    return rate
