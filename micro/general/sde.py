"""A stochastic differential equation, given by its drift and its diffusion."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ...common import checks
from ...common.errors import InputError
from ...common.state import Array

Function: TypeAlias = Callable[[float, Array], Any]
"""A user's function of the time and of `x`, which is `(dimension, n)`. It returns an array or nested
lists, whose innermost entries are numbers or hold a value for each of the n realizations."""

CALCULI = ("ito", "stratonovich")


def _fill(out: Array, value: Any) -> None:
    if out.ndim == 1:
        out[:] = value
        return
    for row, entry in zip(out, value, strict=True):
        _fill(row, entry)


def evaluate(function: Any, time: float, x: Array, shape: tuple[int, ...], name: str) -> Array:
    """A `Function` or a constant at the points `(replicas, dimension, n)`, as `(replicas, *shape, n)`."""
    replicas, dimension, size = x.shape
    out = np.empty((*shape, replicas * size))
    flat = x.swapaxes(0, 1).reshape(dimension, -1)
    flat.flags.writeable = False
    value = function(time, flat) if callable(function) else function
    try:
        if math.prod(shape) == 1:
            out.reshape(-1)[:] = np.ravel(value)
        else:
            _fill(out, value)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {name} must give {' × '.join(map(str, shape)) or 1} entries, each a number or an array "
            f"like x[0], but what it gave does not fit ({error})."
        ) from None
    return np.moveaxis(out.reshape(*shape, replicas, size), -2, 0)


@dataclass(frozen=True)
class Sde:
    """dX = drift(t, X) dt + diffusion(t, X) dW, with `dimension` components and `noises` Wiener processes.

    Both functions get `x` of shape `(dimension, n)`. The drift gives `dimension` entries and the
    diffusion `dimension` rows of `noises` entries. An entry is a number or an array of shape `(n,)`.
    A constant may stand in place of a function. `calculus` is "ito" or "stratonovich".
    """

    drift: Any
    diffusion: Any
    dimension: int = 1
    noises: int = 1
    calculus: str = "ito"

    def __post_init__(self) -> None:
        checks.integer("dimension", self.dimension, 1)
        checks.integer("noises", self.noises, 1)
        checks.choice("calculus", self.calculus, CALCULI)

    def diffusion_at(self, time: float, x: Array) -> Array:
        """b at the points `(replicas, dimension, n)`, as `(replicas, dimension, noises, n)`."""
        return evaluate(self.diffusion, time, x, (self.dimension, self.noises), "diffusion")

    def drift_at(self, time: float, x: Array, dt: float) -> Array:
        """The drift of the Itô form, in the shape of `x`. The time step `dt` scales the differences."""
        drift = evaluate(self.drift, time, x, (self.dimension,), "drift")
        if self.calculus == "stratonovich":
            # ½ Σ (b_k·∇) b_k. A small fraction of a step's own kick is a good increment in any units.
            h = 0.01 * math.sqrt(dt)
            diffusion = self.diffusion_at(time, x)
            for k in range(self.noises):
                kick = h * diffusion[:, :, k]
                change = self.diffusion_at(time, x + kick) - self.diffusion_at(time, x - kick)
                drift += change[:, :, k] / (4 * h)
        return drift


def linear_sde(rate: Any = -1.0, forcing: Any = 1.0, noise: Any = 1.0) -> Sde:
    """The linear test equation dX = (rate X + forcing) dt + noise dW. Each is a number or a function of t."""

    def at(coefficient: Any, time: float) -> float:
        return coefficient(time) if callable(coefficient) else coefficient

    return Sde(lambda t, x: at(rate, t) * x + at(forcing, t), lambda t, x: at(noise, t))
