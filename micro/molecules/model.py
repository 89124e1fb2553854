"""The dumbbells and how they are sampled."""

from dataclasses import dataclass

import numpy as np

from ...common import checks
from ...common.errors import InputError
from .springs import Spring

WEAK_ORDER = {"semi-implicit": 2, "euler-maruyama": 1}
SMALLEST_REDUCED = 16
"""Variance reduction takes 2 × 3 degrees of freedom out of each draw, and needs some to be left."""


@dataclass(frozen=True)
class Model:
    """The settings that a lone ensemble and a field of ensembles have in common."""

    spring: Spring
    viscosity: float
    relaxation_time: float
    dimension: int
    size: int
    seed: int
    scheme: str
    variance_reduction: bool
    precision: str

    def __post_init__(self) -> None:
        if not isinstance(self.spring, Spring):
            raise InputError(
                "spring must be Hookean(), Fene(extensibility), FeneP(extensibility) or CustomSpring(law), "
                f"but it is {self.spring!r}."
            )
        checks.number("viscosity", self.viscosity, or_equal=True)
        checks.number("relaxation_time", self.relaxation_time)
        checks.integer("dimension", self.dimension, 1, 3)
        checks.integer("size", self.size, 1, 2**32)
        checks.integer("seed", self.seed, 0, 2**64 - 1)
        checks.choice("scheme", self.scheme, WEAK_ORDER)
        checks.choice("precision", self.precision, ("float64", "float32"))
        if self.variance_reduction and self.size < SMALLEST_REDUCED:
            raise InputError(
                f"Variance reduction needs an ensemble size of at least {SMALLEST_REDUCED}, but size is "
                f"{self.size}. Raise the size, or turn variance_reduction off."
            )

    @property
    def modulus(self) -> float:
        return self.viscosity / self.relaxation_time

    @property
    def implicit(self) -> bool:
        return self.scheme == "semi-implicit"

    def check_step(self, dt: float) -> None:
        """Refuse a micro step that the scheme cannot take."""
        checks.number("The time step", dt)
        if not self.implicit and dt >= self.relaxation_time:
            reason = "leaves accept-reject no room" if self.spring.bounded else "cannot follow the relaxation"
            raise InputError(
                f"With the euler-maruyama scheme a step of {dt:g} {reason}: it must be well below the "
                f"relaxation time, {self.relaxation_time:g}. "
                "Reduce the step, or use the semi-implicit scheme."
            )

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.precision)
