"""The indicators of a flow, gathered while it runs."""

import math
from collections import deque
from typing import Any

from mpi4py import MPI

import numpy as np

from ... import macro
from ...common.errors import SimulationError
from ...common.state import Array
from ..input.schema.case import Case
from .advice import Advisor
from .cells import Cells
from .newtonian import Survey
from .noise import noise_level
from .numbers import memory_time, viscosities
from .verdict import Indicator, noise_indicator

LIMITS = {"velocity": 0.2, "layers": 0.55, "ragged": 2.5}
"""Between the good and the bad runs of benchmarks/belief.py, where bad is over 5% off."""
_SYMPTOMS = {
    "velocity": "the velocity gradient jumps from cell to cell",
    "layers": "a layer or strand of stress is thinner than the cells",
    "ragged": "the stress is ragged",
}
_LOOKS = 20  # at the mesh in a run; each costs less than a step
_STEPS_KEPT = 512  # for the noise
_AT_REST = 1e-4  # a stress below this share of the modulus may be round-off, in single precision
_SOLVED = 1e-6  # a viscous stress below this share of the pressure may be the linear solver's residual
_SMOOTH = 0.1  # kinks below this share of the stress are those of a smooth profile under a high tension
_FADED = 0.1  # a flow that has fallen below this share of its peak is compared with that share


class FlowMonitor:
    """Watches `flow` and `polymer`. `shares` weigh this rank's nodes in a mean over the volume.

    Only `after_step` and `after_output` communicate. They leave the same record on all ranks.
    """

    def __init__(
        self, case: Case, flow: macro.NavierStokes, polymer: Any, shares: Any, survey: Survey
    ) -> None:
        self._case, self._flow, self._polymer, self._shares = case, flow, polymer, shares
        self._cells, self._advisor = Cells(flow.spaces), Advisor(case, flow, survey)
        self._steps: deque[list[float]] = deque(maxlen=_STEPS_KEPT)
        self._looks: list[dict[str, Any]] = []
        self._peaks = {"stress": 0.0, "rate": 0.0}

    def state(self) -> dict[str, Any]:
        """What a checkpoint must keep. JSON can hold it."""
        return {"steps": list(self._steps), "looks": self._looks, "peaks": self._peaks}

    def load_state(self, state: dict[str, Any]) -> None:
        self._steps.extend(state["steps"])
        self._looks, self._peaks = state["looks"], state["peaks"]

    def after_step(self, time: float) -> None:
        """Keep the mean stress. Unlike rows, steps follow the flow closely, so what is rough is noise."""
        if self._polymer:
            stress = self._polymer.stress.x.array.reshape(-1, self._flow.spaces.dim**2)
            sizes = np.sqrt(np.einsum("nc,nc->n", stress, stress))
            *mean, size = self._sum(*(self._shares @ stress), self._shares @ sizes)
            self._steps.append([time, *mean])
            self._peaks["stress"] = max(self._peaks["stress"], size)

    def after_output(self, time: float, last: bool) -> None:
        end = self._case.time.end
        before = self._looks[-1]["time"] if self._looks else 0.0
        if time > before and (last or math.floor(_LOOKS * time / end) > math.floor(_LOOKS * before / end)):
            self._looks.append({"time": time} | self._look())

    def stress_noise(self) -> float:
        """The noise of the mean stress in the later half of the run, over the largest mean size."""
        steps = np.array(self._steps)
        if not len(steps) or self._peaks["stress"] <= self._round_off():
            return 0.0
        steps = steps[steps[:, 0] >= steps[-1, 0] / 2]
        noise = noise_level(steps[:, 0], steps[:, 1:], memory_time(self._case))
        return float(np.linalg.norm(noise) / self._peaks["stress"])

    def indicators(self, time: float, averaged: float) -> list[Indicator]:
        """The worst of the later half of a run that has reached `time`, or of the time that is `averaged`."""
        looks = [look for look in self._looks if look["time"] >= time - max(averaged, time / 2)]
        found = [noise_indicator(self._case, self.stress_noise(), averaged)] if self._polymer else []
        for name in (name for name in LIMITS if looks and name in looks[0]):
            value, place = max(look[name] for look in looks)
            found.append(
                Indicator(name, value, LIMITS[name], self._advisor.unresolved(_SYMPTOMS[name], place))
            )
        return found

    def explain(self, error: SimulationError) -> str:
        """What to add to the message of a failed run."""
        if error.place:
            return self._advisor.diverged(error.place)
        look = self._looks[-1] if self._looks else {}
        excess = {name: look[name][0] / limit for name, limit in LIMITS.items() if name in look}
        worst = max(excess, key=excess.__getitem__, default=None)
        if worst is None or excess[worst] <= 1:
            return ""
        return f"At t = {look['time']:g} {self._advisor.unresolved(_SYMPTOMS[worst], look[worst][1])}"

    def _look(self) -> dict[str, Any]:
        """Each indicator of the mesh, as a root mean square, and the place that adds most to it."""
        cells, (solvent, polymer) = self._cells, viscosities(self._case)
        volumes = cells.volumes / self._sum(cells.volumes.sum())[0]
        velocity = cells.values(self._flow.velocity)
        gradients = [cells.gradient(component) for component in velocity]
        rate = np.sqrt(sum((gradient**2).sum(axis=2).mean(axis=1) for gradient in gradients))
        change = np.sqrt(sum(cells.change(gradient) for gradient in gradients))
        mean_rate = math.sqrt(self._sum(volumes @ rate**2)[0])
        self._peaks["rate"] = max(self._peaks["rate"], mean_rate)
        scale = max(mean_rate, _FADED * self._peaks["rate"], self._least_rate(velocity), np.finfo(float).tiny)
        weights = volumes * (rate / scale) ** 2

        # Over the change across the cell, the error of the velocity is the relative one of its gradient.
        squares = {"velocity": weights * _ratio(cells.kinks(velocity), change) ** 2}
        if self._polymer:
            stress = cells.values(self._polymer.stress)
            error, size = cells.kinks(stress), np.sqrt((stress**2).sum(axis=0).mean(axis=1))
            # Only the solvent resists on the scale of a cell, so against its stress an error moves the fluid.
            rough = np.where(error > _SMOOTH * size, error, 0)
            squares["ragged"] = volumes * (rough / solvent / scale) ** 2 / 2
            # However much solvent there is, the polymers' own stress is to be right.
            size += 2**0.5 * min(solvent, polymer) * rate + self._round_off()
            whole = max(self._sum(volumes @ size**2)[0], (_FADED * self._peaks["stress"]) ** 2)
            squares["layers"] = volumes * error**2 / whole
        return {
            name: [math.sqrt(self._sum(each.sum())[0]), self._worst(each)] for name, each in squares.items()
        }

    def _round_off(self) -> float:
        return _AT_REST * viscosities(self._case)[1] / memory_time(self._case)

    def _least_rate(self, velocity: Array) -> float:
        """A smaller velocity gradient may be what the linear solver leaves at rest or in plug flow."""
        comm, viscosity = self._cells.comm, sum(viscosities(self._case))
        speed, pressure = (
            comm.allreduce(np.abs(each).max(initial=0), MPI.MAX)
            for each in (velocity, self._flow.pressure.x.array)
        )
        elastic = self._round_off() / viscosity if self._polymer else 0.0
        return max(_AT_REST * speed / self._flow.domain.diameter, _SOLVED * pressure / viscosity, elastic)

    def _sum(self, *parts: float) -> list[float]:
        return self._cells.comm.allreduce(np.array(parts, float)).tolist()

    def _worst(self, values: Array) -> list[float]:
        """The centre of the cell with the largest value. Of mirror images it is the same on any ranks."""
        comm = self._cells.comm
        largest = comm.allreduce(values.max(initial=0), MPI.MAX)
        centres = self._cells.centres[~(values < (1 - 1e-6) * largest)]
        own = centres[np.lexsort(centres.T[::-1])[-1:]].tolist()
        return max(centre for each in comm.allgather(own) for centre in each)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
