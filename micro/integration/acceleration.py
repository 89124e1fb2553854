"""The settings of the accelerated integrator."""

from dataclasses import dataclass

from ...common import checks
from ...common.errors import InputError


@dataclass(frozen=True)
class Acceleration:
    """How macro steps are taken. What is left as None, the integrator chooses.

    Attributes:
        method: "projective" extrapolates from the last burst, "multistep" from the ends of the last
            few bursts, and "none" does not extrapolate.
        max_step: the largest macro step Δt.
        burst: K, the micro steps in a macro step. A long step needs none.
        order: of the extrapolation. By default 2 with the generator slope, and otherwise 1.
        moments: L. For dumbbells, the levels of E[|X|^2m X⊗X].
        slope: of projective extrapolation: "generator" is Itô's formula, "difference" the paper's.
        tolerance: the relative error that is not noise. With 0, only a failure rejects a macro step.
        chord: the micro steps between the points of the difference slope.
        shrink: the factor on Δt after a failed matching.
        grow: the largest factor on Δt after an accepted step.
        prior: the ensemble that is matched. "long-step" is carried over the jump, and "burst" is the paper's,
            from the end of the burst. Only the generator slope of order 2 has the first, for molecules.
    """

    method: str = "projective"
    max_step: float | None = None
    burst: int | None = None
    order: int | None = None
    moments: int | None = None
    slope: str = "generator"
    tolerance: float = 0.01
    chord: int = 1
    shrink: float = 0.2
    grow: float = 1.2
    prior: str | None = None

    def __post_init__(self) -> None:
        checks.choice("method", self.method, ("projective", "multistep", "none"))
        checks.choice("slope", self.slope, ("generator", "difference"))
        checks.number("tolerance", self.tolerance, or_equal=True)
        checks.integer("chord", self.chord, 1)
        checks.number("shrink", self.shrink)
        checks.number("grow", self.grow, 1, or_equal=True)
        if self.shrink >= 1:
            raise InputError(f"shrink must be less than 1, but it is {self.shrink!r}.")
        if self.max_step is not None:
            checks.number("max_step", self.max_step)
        for name in ("burst", "order", "moments"):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), 1)
        if self.prior is not None:
            checks.choice("prior", self.prior, ("long-step", "burst"))
        if self.method == "none":
            return
        if self.prior == "long-step" and not self.allows_long_step:
            raise InputError(
                "The long step goes with projective extrapolation along the generator slope, of order 2. "
                "Remove prior, or else method, slope and order."
            )
        if self.degree > 2 and self.method == "multistep":
            raise InputError(f"Multistep extrapolation is unstable at order {self.order}. Use order 1 or 2.")
        if self.degree > 2 and self.uses_generator:
            raise InputError(
                f"The generator slope has order 1 or 2, not {self.order}. For more, use slope = 'difference'."
            )
        if self.burst is not None and self.burst < self.least_burst:
            raise InputError(
                f"A difference slope of order {self.degree} with chord {self.chord} needs a burst of at "
                f"least {self.least_burst}, but burst is {self.burst}. Raise the burst."
            )
        if self.tolerance == 0 and self.max_step is None:
            raise InputError(
                "With tolerance = 0 nothing limits the macro step. Give max_step, or a tolerance."
            )

    @property
    def uses_generator(self) -> bool:
        return self.method == "projective" and self.slope == "generator"

    @property
    def allows_long_step(self) -> bool:
        return self.uses_generator and self.degree == 2 and self.prior != "burst"

    @property
    def degree(self) -> int:
        """The order, with its default filled in."""
        return self.order or (2 if self.uses_generator else 1)

    @property
    def least_burst(self) -> int:
        return self.degree * self.chord if self.method == "projective" and not self.uses_generator else 1
