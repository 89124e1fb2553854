"""A flow without polymers, as a system for the integrator."""

from time import perf_counter
from typing import Any, NoReturn

from ..common.errors import InputError
from ..common.state import Read, State
from ..macro import NavierStokes
from ..micro.integration.system import System


class NewtonianFlow(System):
    """Starts `flow` at t = 0. A micro step is a step of the flow solver, and there is nothing to skip."""

    def __init__(self, flow: NavierStokes) -> None:
        self.flow, self.timers = flow, {"flow": 0.0}
        flow.start()

    def step(self, time: float, dt: float) -> None:
        started = perf_counter()
        self.flow.advance(time, dt)
        self.timers["flow"] += perf_counter() - started

    def _no_moments(self, *arguments: Any) -> NoReturn:
        raise InputError("A Newtonian flow has no moments to extrapolate. Integrate it without acceleration.")

    restrict = slope = match = distance = choose_moments = _no_moments  # type: ignore[assignment]

    def save(self) -> Any:
        return self.flow.save()

    def restore(self, saved: Any) -> None:
        self.flow.restore(saved)

    def state(self) -> State:
        return {f"flow.{name}": value for name, value in self.flow.state().items()}

    def load_state(self, read: Read) -> None:
        self.flow.load_state(lambda name, *keys: read(f"flow.{name}", *keys))
