"""An ensemble at every node, carried along the flow: Brownian configuration fields."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from ..common.errors import SimulationError
from ..common.state import Array, Read, State
from ..micro.molecules.ensembles import Ensembles
from ..micro.molecules.model import Model
from .transport.characteristics import Characteristics
from .transport.nodes import Nodes

LARGEST_STRESS = 1e8
"""In units of the modulus. No resolved flow comes near it."""
LARGEST_STRAIN = 30.0
"""In one micro step."""


class EnsembleField:
    """Realization j gets the same noise at every node, so it is smooth in space and can be interpolated."""

    def __init__(self, nodes: Nodes, model: Model, marked: Mapping[int, Any], axisymmetric: bool) -> None:
        self.nodes, self.model = nodes, model
        self.characteristics = Characteristics(nodes, marked, axisymmetric)
        self.ensembles = Ensembles(model, nodes.owned, shared_noise=True, planar=nodes.dimension == 2)
        self.timers = {"characteristics": 0.0, "step": 0.0}
        self._on_the_way = False

    def total(self, sums: list[Any]) -> Array:
        """Sums over all ranks."""
        result = np.empty(len(sums))
        self.nodes.comm.Allreduce(np.array(sums, float), result)
        return result

    def depart(self, span: float, before: Array, after: Array) -> None:
        """Find the feet. The ensembles move in the next `step`, where it costs least, or in `settle`."""
        started = perf_counter()
        self.characteristics.trace(span, before, after, self.ensembles.paths)
        self._on_the_way = True
        self.timers["characteristics"] += perf_counter() - started

    def _batches(self) -> Any:
        moving, self._on_the_way = self._on_the_way, False
        return self.characteristics.batches(self.ensembles.configurations) if moving else None

    def settle(self) -> None:
        if self._on_the_way:
            self.ensembles.move(self._batches())

    def step(self, time: float, dt: float, position: float) -> None:
        started, ensembles = perf_counter(), self.ensembles
        self.model.check_step(dt)
        rejections = ensembles.step(float(dt), float(position), self._batches())
        stress = ensembles.means[:, 1] @ ensembles.identity / LARGEST_STRESS
        excess = np.maximum(stress, np.abs(ensembles.paths[:, 0]).max(1) * dt / LARGEST_STRAIN)
        rejections, diverged = self.total([rejections, not (excess < 1).all()])
        self.timers["step"] += perf_counter() - started
        if rejections:
            raise ensembles.rejection_error(time, dt)
        if diverged:
            raise SimulationError(
                f"The flow diverged at t = {time:.6g}, near {self.place_of(excess)}. Refine the mesh there, "
                "or reduce the step or the relaxation time. Hookean dumbbells stretch without limit where "
                "the extension rate stays above 1/(2·relaxation_time); a FENE spring does not."
            )

    def place_of(self, values: Array) -> str:
        """Where `values` is largest or not a number, for a message."""
        nodes, ranked = self.nodes, np.nan_to_num(values, nan=np.inf)
        best = (ranked.max(), nodes.coordinates[ranked.argmax()].tolist()) if nodes.owned else (-np.inf, [])
        place = max(nodes.comm.allgather(best))[1][: nodes.dimension]
        return "(" + ", ".join(f"{x:.4g}" for x in place) + ")"

    def state(self) -> State:
        ensembles, keys = self.ensembles, self.nodes.keys
        return {
            "dumbbells": (keys, ensembles.configurations),
            "means": (keys, ensembles.means),
            "counters": ensembles.counters,
        }

    def load_state(self, read: Read) -> None:
        self.ensembles.load(read("dumbbells", self.nodes.keys), read("means", self.nodes.keys))
        self.ensembles.counters = read("counters")
