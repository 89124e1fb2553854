"""The standalone Lagrangian mode: dumbbells in a given velocity gradient."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common import checks
from ...common.errors import InputError, SimulationError
from ...common.state import Array, Read, State
from ..kernels.tensors import COMPONENT
from .batch import BatchSystem
from .ensembles import Ensembles
from .model import Model
from .springs import Spring


class Dumbbells(BatchSystem):
    """dX = (κ(t) X − F(X)/(2λ)) dt + dW/√λ from rest, for an `Integrator` to drive.

    Args:
        gradient: κ, `(dimension, dimension)`, or a function of time that gives it. κ_ij = ∂u_i/∂x_j.
        size: the number of dumbbells in each of the independent `replicas`.
        comm: an mpi4py communicator over which to split the dumbbells. All methods are then collective.
    """

    # No flow washes an error out again, and a few more moments cost little here.
    most_levels, closure_share = 5, 0.1

    def __init__(
        self,
        spring: Spring,
        gradient: ArrayLike | Callable[[float], ArrayLike],
        *,
        viscosity: float = 1.0,
        relaxation_time: float = 1.0,
        dimension: int = 3,
        size: int = 1000,
        seed: int = 1,
        scheme: str = "semi-implicit",
        variance_reduction: bool = True,
        replicas: int = 1,
        precision: str = "float64",
        comm: Any = None,
    ) -> None:
        self._model = Model(
            spring, viscosity, relaxation_time, dimension, size, seed, scheme, variance_reduction, precision
        )
        checks.integer("replicas", replicas, 1, 2**20)
        self._gradient = gradient if callable(gradient) else lambda time: gradient
        self._kappa(0.0)
        super().__init__(Ensembles(self._model, replicas, shared_noise=False, planar=False, comm=comm))
        self._path = self.ensembles.paths.reshape(replicas, 2, 3, 3)[:, :, :dimension, :dimension]
        self._independent, self._checked_step = not variance_reduction, math.nan
        self.timers = {"step": 0.0, "match": 0.0}

    def _kappa(self, time: float) -> Array:
        d, given = self._model.dimension, self._gradient(time)
        try:
            kappa = np.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"The gradient must be a {d} × {d} matrix of numbers, not {given!r}.") from None
        if kappa.shape != (d, d):
            raise InputError(
                f"The gradient must be a {d} × {d} matrix, as the dumbbell's dimension is {d}, but its "
                f"shape is {kappa.shape}. Change the gradient or the dimension."
            )
        if not math.isfinite(np.vdot(kappa, kappa)):
            raise InputError(f"The gradient must be finite, but at t = {time:.6g} it is {kappa.tolist()}.")
        return kappa

    def _line(self) -> tuple[Array, Array, Array]:
        """κ over the macro step: its mean by Simpson's rule, its change, and its bend in the middle."""
        # Just inside the ends, so that a switch of the flow at either does not count as inside.
        first, middle, last = (self._kappa(self._start + s * self._span) for s in (1e-9, 0.5, 1 - 1e-9))
        bend = middle - (first + last) / 2
        return middle - bend / 3, last - first, bend

    def _total(self, sums: list[float]) -> Any:
        return sums  # every rank has a part of every ensemble, and the kernels have added those up

    def step(self, time: float, dt: float) -> None:
        started = perf_counter()
        if not dt <= self._checked_step:
            self._model.check_step(dt)
            self._checked_step = dt
        self._path[:, 0] = kappa = self._kappa(time + dt / 2 if self._model.implicit else time)
        if self.ensembles.at_origin:
            mean, change, _ = self._line()
            self._path[:, 1] = 2 * (kappa - mean) + change  # so that the path starts where the line does
        if self.ensembles.step(float(dt), 0.5):
            raise self.ensembles.rejection_error(time, dt)
        means = self.ensembles.means
        if not math.isfinite(np.vdot(means, means)):
            raise SimulationError(
                f"At t = {time:.6g} the dumbbells have stretched without limit. Hookean dumbbells do so at "
                "an extension rate above 1/(2·relaxation_time): use a FENE spring. Otherwise reduce the step."
            )
        self.timers["step"] += perf_counter() - started

    def slope(self, time: float) -> Array:
        self._path[:, 0] = self._kappa(time)
        return self.ensembles.slope(0.5)

    def match(self, time: float, target: Array) -> bool:
        started, self._independent = perf_counter(), False
        matched = super().match(time, target)
        self.timers["match"] += perf_counter() - started
        return matched

    def jump(self, start: float, end: float, order: int, tolerance: float) -> float:
        started, self._independent = perf_counter(), False
        self._path[:, 0], self._path[:, 1], bend = self._line()
        error = super().jump(start, end, order, tolerance)
        if tolerance > 0 and error < np.inf:
            # The kernel takes κ to be linear in time. The strain that this misses is an error too.
            strain = self._span * math.sqrt(np.vdot(bend, bend))
            error += 2 * strain * (1 + 1 / self._stress_scale()[0])
        self.timers["match"] += perf_counter() - started
        return error

    def save(self) -> Any:
        return self.ensembles.save(), self._independent

    def restore(self, saved: Any) -> None:
        self.ensembles.restore(saved[0])
        self._independent = saved[1]

    @property
    def configurations(self) -> Array:
        """A copy of this rank's dumbbells, `(replicas, dimension, size)`."""
        return self.ensembles.configurations.copy()

    def _tensors(self, components: Array) -> Array:
        d = self._model.dimension
        return components[..., COMPONENT[:d, :d]]

    def conformation(self) -> Array:
        """E[X⊗X], `(dimension, dimension)`."""
        return self._tensors(self.ensembles.means[:, 0].mean(0))

    def replica_stresses(self) -> Array:
        """Kramers' stress of each replica, `(replicas, dimension, dimension)`."""
        return self._model.modulus * self._tensors(self.ensembles.means[:, 1] - self.ensembles.identity)

    def stress(self) -> Array:
        """Kramers' stress, `(dimension, dimension)`: the mean of the replicas."""
        return self.replica_stresses().mean(0)

    def stress_error(self) -> Array | None:
        """The standard error of `stress`.

        Matching and variance reduction make the dumbbells depend on each other. The error then comes
        from the scatter between replicas, and is None if there is only one.
        """
        model, ensembles = self._model, self.ensembles
        replicas = len(ensembles.means)
        mean_field = model.spring.compiled().mean_field
        if replicas > 1 and (mean_field or not self._independent):
            return self.replica_stresses().std(0, ddof=1) / math.sqrt(replicas)
        if not self._independent or model.size * replicas == 1:
            return None
        squares = ensembles.configurations.astype(float) ** 2
        lengths = np.trace(self.conformation()) if mean_field else squares.sum(1, keepdims=True)
        weighted = squares * model.spring.factor(lengths)
        second = (weighted @ weighted.transpose(0, 2, 1)).sum(0)
        if ensembles.comm is not None:
            second = ensembles.comm.allreduce(second)
        count = model.size * replicas
        variance = second / count - self._tensors(ensembles.means[:, 1].mean(0)) ** 2
        return model.modulus * np.sqrt(np.maximum(variance, 0) / (count - 1))

    def state(self) -> State:
        ensembles = self.ensembles
        rows = np.ascontiguousarray(ensembles.configurations.transpose(2, 0, 1))
        return {
            "dumbbells": (np.arange(ensembles.start, ensembles.stop), rows),
            "means": ensembles.means.copy(),
            "counters": ensembles.counters,
            "independent": np.array(self._independent),
        }

    def load_state(self, read: Read) -> None:
        ensembles = self.ensembles
        rows = read("dumbbells", np.arange(ensembles.start, ensembles.stop))
        ensembles.load(rows.transpose(1, 2, 0), read("means"))
        ensembles.counters = read("counters")
        self._independent = bool(read("independent")) and not self._model.variance_reduction
