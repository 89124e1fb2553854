"""Flow and polymers as one system for the integrator."""

from collections.abc import Iterable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.state import Array, Read, State
from ..macro import NavierStokes, Open, Symmetry
from ..micro.molecules.batch import FADING, BatchSystem
from ..micro.molecules.springs import Spring
from .polymer import PolymerField
from .protocol import FlowSolver


class _Trend(NamedTuple):
    """The flow at the nodes, `(nodes, 12)`, and its rate of change over the last step, of size `span`."""

    flow: Array
    rate: Array
    span: float
    peak: float
    """The largest sum of squared velocities so far."""
    jitter: float
    """By how much the prediction misses in plain steps. That is noise, and no reason to reject a jump."""


class CoupledFlow(BatchSystem):
    """A flow solver and the polymers whose stress it uses.

    A macro step extrapolates the velocity, and follows its characteristics back from each node. Along
    them the ensembles take their burst, and their moments are extrapolated and matched. One step of the
    flow solver, with the matched stress, then corrects the velocity.
    """

    def __init__(self, flow: FlowSolver, polymer: PolymerField) -> None:
        missing = [name for name in ("velocity", "advance", "save", "restore") if not hasattr(flow, name)]
        if missing:
            raise InputError(
                f"The flow solver has no {' and no '.join(missing)}. See micromacro.coupling.FlowSolver."
            )
        self.flow: Any = flow
        self.polymer, self._field, self._averages = polymer, polymer._field, polymer._averages
        super().__init__(self._field.ensembles)
        self.keys = self._field.nodes.keys
        present = polymer._flow(flow.velocity, 0.0)
        self._trend = _Trend(present, np.zeros_like(present), 0.0, 0.0, 0.0)
        self._predicted = present
        self._timers = {"match": 0.0, "flow": 0.0, "gradient": 0.0}

    @property
    def timers(self) -> dict[str, float]:
        """Seconds by phase, on this rank."""
        return {**self._field.timers, **self._timers}

    def _total(self, sums: list[Any]) -> Array:
        return self._field.total(sums)

    def depart(self, time: float, span: float) -> None:
        super().depart(time, span)
        trend = self._trend
        # The rate over a much shorter step is mostly noise.
        self._predicted = trend.flow + min(span, 5 * trend.span) * trend.rate
        self._field.depart(span, trend.flow, self._predicted)

    def step(self, time: float, dt: float) -> None:
        self._field.step(time, dt, self._position(time + dt / 2 if self._field.model.implicit else time))

    def restrict(self, time: float) -> Array:
        self._field.settle()
        return super().restrict(time)

    def carry(self, moments: Array) -> Array:
        return self._field.characteristics.carry(moments)

    def match(self, time: float, target: Array) -> bool:
        started = perf_counter()
        matched = super().match(time, target)
        self._timers["match"] += perf_counter() - started
        return matched

    def jump(self, start: float, end: float, order: int, tolerance: float) -> float:
        started = perf_counter()
        error = super().jump(start, end, order, tolerance)
        self._timers["match"] += perf_counter() - started
        return error

    def arrive(self, time: float) -> float:
        started, span, trend = perf_counter(), self._span, self._trend
        self._averages.update(span)
        self.flow.advance(self._start, span)
        solved = perf_counter()
        flow = self.polymer._flow(self.flow.velocity, time)

        # A wrong prediction shows in the velocity itself, and as a wrong strain in the stress.
        miss, kramers = (flow - self._predicted) ** 2, self.ensembles.means[:, 1]
        scale, count = self._stress_scale()
        sensitivity = kramers**2 @ self._multiplicity / np.maximum(self._stresses(), scale) ** 2
        stress = span**2 / 3 * miss[:, 3:].sum(1) @ sensitivity
        speed, velocity, stress = self._total([np.vdot(flow[:, :3], flow[:, :3]), miss[:, :3].sum(), stress])
        peak = max(trend.peak, speed)
        error = max((velocity / max(speed, peak / 100, 1e-300)) ** 0.5 / 2, (stress / count) ** 0.5)
        # A sudden change of the forcing also makes the prediction miss, but that is not noise.
        jitter = FADING * trend.jitter + (0 if self._jumped else (1 - FADING) * min(error, 3 * self._noise))
        self._trend = _Trend(flow, (flow - trend.flow) / span, span, peak, jitter)
        super().arrive(time)
        self._timers["flow"] += solved - started
        self._timers["gradient"] += perf_counter() - solved
        return max(0.0, error - 4 * trend.jitter)

    def save(self) -> Any:
        return self.ensembles.save(), self.flow.save(), self._trend

    def restore(self, saved: Any) -> None:
        self.ensembles.restore(saved[0])
        self.flow.restore(saved[1])
        self._trend = saved[2]
        self._averages.update(self._trend.span)

    def state(self) -> State:
        keys, trend = self._field.nodes.keys, self._trend
        return {
            **{f"polymer.{name}": value for name, value in self._field.state().items()},
            **{f"flow.{name}": value for name, value in self.flow.state().items()},
            "trend": (keys, np.stack([trend.flow, trend.rate], axis=1)),
            "trend_sizes": np.array([trend.span, trend.peak, trend.jitter]),
        }

    def load_state(self, read: Read) -> None:
        self._field.load_state(lambda name, *keys: read(f"polymer.{name}", *keys))
        flow, rate = np.ascontiguousarray(read("trend", self.keys).transpose(1, 0, 2))
        self._trend = _Trend(flow, rate, *map(float, read("trend_sizes")))
        self._averages.update(self._trend.span)
        self.flow.load_state(lambda name, *keys: read(f"flow.{name}", *keys))


def couple(
    flow: NavierStokes, spring: Spring, *, equilibrium_inflow: Iterable[str | int] = (), **settings: Any
) -> CoupledFlow:
    """Put polymers into our own flow solver, and start it at t = 0.

    `equilibrium_inflow` names the boundaries where they enter at rest. `settings` go to `PolymerField`.
    """
    domain = flow.domain

    def facets(names: Iterable[str | int]) -> Array:
        return np.concatenate([np.empty(0, np.int32), *(domain.facets(name) for name in names)])

    def of_kind(kind: type) -> Array:
        return facets(name for name, condition in flow.conditions.items() if isinstance(condition, kind))

    polymer = PolymerField(
        domain.mesh,
        spring,
        axisymmetric=domain.axisymmetric,
        equilibrium_inflow=facets(
            [equilibrium_inflow] if isinstance(equilibrium_inflow, str) else equilibrium_inflow
        ),
        open_boundary=of_kind(Open),
        symmetry=of_kind(Symmetry),
        **settings,
    )
    averages = polymer._averages
    hoop = (averages.hoop_stress, averages.hoop_modulus) if domain.axisymmetric else (None, None)
    flow.set_stress(
        averages.stress, hoop[0], averages.modulus, hoop[1], polymer_viscosity=settings["viscosity"]
    )
    flow.start()
    return CoupledFlow(flow, polymer)
