"""The part of a `System` that is the same for a lone ensemble and for a field of them."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ...common.state import Array
from ..integration.system import System
from .ensembles import CALM, Ensembles
from .model import Model

STRESS_FLOOR = 1e-4
"""In units of the modulus. Errors in a smaller stress are taken relative to this."""
FADING = 0.85
"""Of the noise of plain steps, in each macro step that jumps."""
CLOSURE_WEIGHT = 0.1
"""The error in the stress as a share of the part of X⊗F that the moments do not capture; measured."""
LARGEST_GAIN = 100.0


class BatchSystem(System):
    """Restriction, matching and error norms over `ensembles`."""

    ensembles: Ensembles
    most_levels = 4
    closure_share = 1.0
    """The share of the tolerance that the choice of moments may use up."""

    def __init__(self, ensembles: Ensembles) -> None:
        self.ensembles = ensembles
        self._start, self._span, self._jumped = 0.0, 1.0, False
        self._diagonal = ensembles.identity
        self._multiplicity = 2 - ensembles.identity
        self._noise = _sampling_error(ensembles.model)

    @abstractmethod
    def _total(self, sums: list[Any]) -> Any:
        """Add up sums over this rank's ensembles to sums over all."""

    def depart(self, time: float, span: float) -> None:
        self._start, self._span, self._jumped = time, span, False

    def arrive(self, time: float) -> float:
        self.ensembles.calm = min(self.ensembles.calm + 1, CALM) if self._jumped else 0
        return 0.0

    def _position(self, time: float) -> float:
        return (time - self._start) / self._span

    def _squares(self, tensors: Array) -> float:
        return float(np.vdot(tensors * self._multiplicity, tensors))

    def _stresses(self) -> Array:
        """The size of each ensemble's stress, in units of the modulus."""
        return np.sqrt((self.ensembles.means[:, 1] - self._diagonal) ** 2 @ self._multiplicity)

    def _stress_scale(self) -> tuple[float, float]:
        """The rms stress in units of the modulus, and the number of ensembles."""
        kramers = self.ensembles.means[:, 1]
        squares, count = self._total([self._squares(kramers - self._diagonal), len(kramers)])
        return max((squares / count) ** 0.5, STRESS_FLOOR), count

    def restrict(self, time: float) -> Array:
        return self.ensembles.restrict()

    def slope(self, time: float) -> Array:
        return self.ensembles.slope(self._position(time))

    def match(self, time: float, target: Array) -> bool:
        self._jumped = True
        return not self._total([not self.ensembles.match(target)])[0]

    def distance(self, moments: Array, other: Array) -> float:
        """The rms change in the stress that the difference in E[X⊗X] implies, over the rms stress."""
        traces = self.ensembles.means @ self._diagonal
        change = (moments - other)[:, : len(self._diagonal)] * ((traces[:, 1] / traces[:, 0]) ** 2)[:, None]
        scale, count = self._stress_scale()
        return (self._total([self._squares(change)])[0] / count) ** 0.5 / scale

    def jump(self, start: float, end: float, order: int, tolerance: float) -> float:
        # An error below the noise rejects no step: falling back to plain steps would only be worse.
        # Plain steps leave noise in proportion to the stress, which dies away in the jumps after them.
        (before, count), self._jumped = self._stress_scale(), True
        floor = self._noise * (1 + before * FADING**self.ensembles.calm)
        done = self.ensembles.jump(end - start, self._position(start), order, tolerance, before, floor)
        if self._total([not done])[0]:
            return np.inf
        # Each error counts against its own ensemble's stress, so that one hot spot does not set the step.
        errors = self.ensembles.report[:, 0] / np.maximum(
            self._stresses(), max(before, floor / (tolerance or 1))
        )
        return (self._total([errors @ errors])[0] / count) ** 0.5

    def choose_moments(self, levels: int | None, tolerance: float) -> float:
        """Take the fewest levels whose polynomial in |X|² fits the spring's factor well enough."""
        ensembles, model = self.ensembles, self.ensembles.model
        if tolerance == 0 or model.spring.gaussian:
            ensembles.levels = levels or ensembles.default_levels
            return np.inf if tolerance == 0 else LARGEST_GAIN
        # Each moment needs a few dumbbells of its own, or matching has no room.
        most = levels or int(np.clip(model.size // (12 * len(self._diagonal)), 2, self.most_levels))
        misfits = _misfits(ensembles.radial_sums(2 * most - 1))
        size, *squares = self._total([self._squares(ensembles.means[:, 1]), *misfits.sum(0)])
        scale, count = self._stress_scale()
        # What the moments leave open is off by the flow's distortion, and by the sampling error.
        errors = np.sqrt(squares) * (CLOSURE_WEIGHT / size**0.5 + 0.3 / (scale * (model.size * count) ** 0.5))
        enough = np.flatnonzero(errors <= self.closure_share * tolerance)
        ensembles.levels = levels or (int(enough[0]) + 1 if len(enough) else most)
        return max(5.0, LARGEST_GAIN * min(1.0, tolerance / max(errors[ensembles.levels - 1], 1e-300)))


def _sampling_error(model: Model) -> float:
    """Roughly that of a plain step's stress at rest, in units of the modulus."""
    spread, d = 1.0, model.dimension
    if model.variance_reduction:  # which leaves only the spring's nonlinearity
        spread = 0.0 if model.spring.gaussian else abs(d / model.spring.mean_length(d, 1) - 1)
    return spread / model.size**0.5


def _misfits(sums: Array) -> Array:
    """min E[r²(f − p(r))²] over polynomials p with 1, 2, … terms, `(ensembles, levels)`.

    Gaussian elimination of the bordered normal equations leaves each minimum in the corner in turn.
    """
    levels = (sums.shape[2] + 1) // 2
    table = np.empty((len(sums), levels + 1, levels + 1))
    table[:, :-1, :-1] = sums[:, 0, np.add.outer(np.arange(levels), np.arange(levels))]
    table[:, -1, :-1] = table[:, :-1, -1] = sums[:, 1, :levels]
    table[:, -1, -1] = sums[:, 2, 0]
    floor, misfits = 1e-13 * np.diagonal(table, axis1=1, axis2=2), np.empty((len(sums), levels))
    for k in range(levels):
        pivot = np.where(table[:, k, k] > floor[:, k], table[:, k, k], np.inf)
        table = table - table[:, :, k, None] * table[:, None, k] / pivot[:, None, None]
        misfits[:, k] = np.maximum(table[:, -1, -1], 0)
    return misfits
