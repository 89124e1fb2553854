"""A batch of dumbbell ensembles: the one class that calls the kernels."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...common.errors import SimulationError
from ...common.state import Array
from ..kernels import philox
from ..kernels.common import Setup, make_scratch
from ..kernels.jump import Jump, jump_all
from ..kernels.match import make_newton, match_all
from ..kernels.moments import radial_sums_all, restrict_all
from ..kernels.step import RETRIES, Step, step_all
from ..kernels.tensors import COLUMN, ROW
from ..kernels.transport import Donors, gather_all, staying
from ..noise import Noise
from .model import Model

MATCH_TOLERANCE = 1e-9
CALM = 100


class Ensembles:
    """`count` ensembles, each with its own velocity gradient.

    With `shared_noise` they are the nodes of a configuration field, and otherwise independent replicas.
    `comm` splits the realizations of every ensemble. `planar` promises that κ does not couple z to x or y.

    Attributes:
        configurations: `(count, dimension, this rank's size)`.
        means: E[X⊗X] and E[X⊗F], `(count, 2, n)`, in the order of `kernels.tensors`.
        paths: κ over the macro step, as its mean and its change, `(count, 2, 9)`. The owner sets it.
        calm: how many macro steps in a row have jumped, up to `CALM`. The owner counts them.
    """

    def __init__(
        self, model: Model, count: int, *, shared_noise: bool, planar: bool, comm: Any = None
    ) -> None:
        d, size = model.dimension, model.size
        self.model, self.comm = model, comm if comm is not None and comm.size > 1 else None
        rank, ranks = (comm.rank, comm.size) if self.comm else (0, 1)
        self.start, self.stop = size * rank // ranks, size * (rank + 1) // ranks
        n = 4 if d == 3 and planar else d * (d + 1) // 2
        self.identity = (ROW[:n] == COLUMN[:n]).astype(float)
        self.counter, self.calm = 0, CALM
        self.paths = np.zeros((count, 2, 9))
        self.report = np.zeros((count, 2))
        self._setup = Setup(model.spring.compiled(), float(model.relaxation_time), (0,) * n, size)
        self._scratch = make_scratch(d, self.stop - self.start)
        self._noise = np.empty((1 if shared_noise else count, d, self.stop - self.start))
        self._everyone = np.arange(count, dtype=np.int32)
        self._newton = make_newton(self.default_levels, n)
        self._origins = np.empty((count, 2, self.levels, n))
        self._burst: float | None = None

        self.configurations = np.empty((count, *self._noise.shape[1:]), model.dtype)
        self.means = np.empty((count, 2, n))
        for stream in range(len(self._noise)):
            dumbbells, means = self._at_rest(stream)
            members = slice(None) if shared_noise else stream
            self.configurations[members], self.means[members] = dumbbells[:, self.start : self.stop], means
        self._staying = [(staying(self.configurations[:0].copy()), self._everyone)]
        self._spare, self._saved = np.empty_like(self.configurations), False

    def _at_rest(self, stream: int) -> tuple[Array, Array]:
        """A whole ensemble at rest. Variance reduction gives it the exact moments."""
        model, n = self.model, len(self.identity)
        d = model.dimension
        sample = model.spring.equilibrium(d, model.size, Noise(model.seed).generator(stream))[None]
        sample = sample.astype(model.dtype)
        out, means, scratch = np.empty_like(sample), np.empty((1, 2, n)), make_scratch(d, model.size)
        exact = [model.spring.mean_length(d, m + 1) / d * self.identity for m in range(self.default_levels)]
        tolerance = 1e-12 if model.variance_reduction else np.inf
        for levels in range(len(exact), 0, -1):
            newton, target = make_newton(levels, n), np.array([exact[:levels]])
            if match_all(None, self._setup, scratch, newton, sample, target, tolerance, out, means):
                return out[0], means[0]
        raise SimulationError(
            f"An ensemble of size {model.size} is too small for this spring. Raise the size."
        )

    @property
    def default_levels(self) -> int:
        return 1 if self.model.spring.gaussian else 3 if self.model.size >= 100 else 2

    @property
    def levels(self) -> int:
        """L, the number of levels of moments."""
        return len(self._newton.moments)

    @levels.setter
    def levels(self, levels: int) -> None:
        if levels != self.levels:
            self._newton = make_newton(levels, len(self.identity))
            self._origins, self._burst = np.empty((len(self.means), 2, levels, len(self.identity))), None

    @property
    def at_origin(self) -> bool:
        """Whether the next step will record the moments and their slope, for a jump."""
        return self._burst == 0

    @property
    def counters(self) -> Array:
        """All of the state but `configurations` and `means`."""
        return np.array([self.counter, self.levels, self.calm])

    @counters.setter
    def counters(self, counters: Array) -> None:
        self.counter, self.levels, self.calm = map(int, counters)

    def _swap(self) -> None:
        self.configurations, self._spare, self._saved = self._spare, self.configurations, False

    def save(self) -> Any:
        """Keep the ensembles without a copy: the next change goes to the spare array.

        With variance reduction, a jump then extrapolates from the start of the burst that follows, so
        that none of the burst's noise stays in the moments.
        """
        self._saved, self._burst = True, 0.0 if self.model.variance_reduction else None
        return self.configurations, self._spare, self.means.copy(), self.counters

    def restore(self, saved: Any) -> None:
        self.configurations, self._spare, self.means[:], self.counters = saved
        self._saved, self._burst = True, None

    def load(self, configurations: Array, means: Array) -> None:
        """Take over stored ensembles. The array of `configurations` is kept, not copied."""
        self.configurations = np.ascontiguousarray(configurations, self.model.dtype)
        self._spare, self._saved = np.empty_like(self.configurations), False
        self.means[:] = means

    def _unshare(self) -> None:
        if self._saved:
            self._spare[:] = self.configurations
            self._swap()

    def move(self, batches: Iterable[tuple[Donors, Array]]) -> None:
        """Replace each ensemble by the sum of its donors. `batches` names every ensemble once."""
        for donors, members in batches:
            gather_all(self.configurations, donors, members, self._scratch.dumbbells, self._spare)
        self._swap()

    def step(self, dt: float, position: float, batches: Iterable[tuple[Donors, Array]] | None = None) -> int:
        """`move`, if there are `batches`, and take a micro step with κ at `position` of the paths.

        Return the number of ensembles in which accept-reject gave up.
        """
        model, seed = self.model, np.uint64(self.model.seed)
        philox.fill(self._noise, seed, self.counter, 0, 0, self.start, self._scratch.bits)
        step = Step(
            dt, position, model.implicit, bool(model.variance_reduction), seed, self.counter, self.start
        )
        in_place = batches is None and not self._saved
        source, out, failures = self.configurations, self.configurations if in_place else self._spare, 0
        origins = self._origins if self.at_origin else self._origins[:0]
        for donors, members in self._staying if batches is None else batches:
            failures += step_all(
                self.comm, self._setup, self._scratch, step, source, donors, members,
                self.paths, self._noise, out, self.means, origins,
            )  # fmt: skip
        if not in_place:
            self._swap()
        self.counter += 1
        self._burst = None if self._burst is None else self._burst + dt
        return failures

    def rejection_error(self, time: float, dt: float) -> SimulationError:
        return SimulationError(
            f"At t = {time:.6g} accept-reject found no step inside the FENE bound in {RETRIES} draws: the "
            f"step {dt:g} is too large for this flow. Reduce the step, or use the semi-implicit scheme."
        )

    def _restrict(self, derivatives: int, position: float) -> Array:
        count, shape = len(self.means), self._newton.moments.shape
        out = np.empty((derivatives + 1, count, *shape))
        restrict_all(self.comm, self._setup, self._scratch, self.configurations, self.paths, position, out)
        return out[-1].reshape(count, shape[0] * shape[1])

    def restrict(self) -> Array:
        """`(count, L·n)`."""
        return self._restrict(0, 0.0)

    def slope(self, position: float) -> Array:
        return self._restrict(1, position)

    def match(self, target: Array) -> bool:
        self._unshare()
        targets = np.ascontiguousarray(target, float).reshape(-1, *self._newton.moments.shape)
        return match_all(
            self.comm, self._setup, self._scratch, self._newton, self.configurations, targets,
            MATCH_TOLERANCE, self.configurations, self.means,
        )  # fmt: skip

    def jump(
        self, span: float, position: float, order: int, tolerance: float, scale: float, floor: float = 0.0
    ) -> bool:
        """Jump from `position` to the end of the paths. `report` gets each error and number of pieces."""
        self._unshare()
        burst, self._burst = self._burst or 0.0, None
        jump = Jump(
            float(span),
            float(burst),
            float(position),
            int(order),
            float(tolerance),
            float(scale),
            float(floor),
        )
        return jump_all(
            self.comm, self._setup, self._scratch, self._newton, jump, self.configurations,
            self._origins, self.paths, self.means, self.report,
        )  # fmt: skip

    def radial_sums(self, powers: int) -> Array:
        """E[|X|^(2k+4) f^i] for i < 3 and k < `powers`, `(count, 3, powers)`."""
        out = np.empty((len(self.means), 3, powers))
        radial_sums_all(self.comm, self._setup, self._scratch, self.configurations, out)
        return out
