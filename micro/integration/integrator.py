"""The micro/macro acceleration method of Debrabant and Samaey."""

import math

import numpy as np

from ...common import checks
from ...common.errors import InputError, SimulationError
from ...common.state import Array, Read, State
from .acceleration import Acceleration
from .control import Controller, Plan, plain
from .extrapolation import History, extrapolate
from .system import System

REVIEW_INTERVAL = 8
"""The number of moments is chosen anew after this many macro steps."""


class Integrator:
    """Advance a `System` in micro steps of size `step`, skipping most of them if `acceleration` is given.

    Attributes:
        time: how far the system has come.
        micro_steps: all that were computed, in rejected macro steps too.
        macro_steps: the accepted ones. A plain step counts as one.
        rejected_steps: the macro steps that were undone.
    """

    def __init__(
        self, system: System, step: float, acceleration: Acceleration | None = None, time: float = 0.0
    ) -> None:
        checks.number("step", step)
        self.system, self.step, self.time = system, float(step), float(time)
        self.acceleration = settings = acceleration or Acceleration(method="none")
        shortest = (settings.burst or settings.least_burst) * step
        if settings.method != "none" and (settings.max_step or math.inf) < shortest * (1 - 1e-9):
            raise InputError(
                f"max_step is {settings.max_step:g}, but the burst alone takes {shortest:g}. "
                "Raise max_step, or reduce the burst or the step."
            )
        self.micro_steps = self.macro_steps = self.rejected_steps = 0
        self._origin, self._plain_time = self.time, 0.0
        self._control, self._history = Controller(settings, self.step, system.jump_cost), History()

    @property
    def gain(self) -> float:
        """The time covered, over the time that the micro steps cover."""
        return (self.time - self._origin) / (self.micro_steps * self.step) if self.micro_steps else 1.0

    @property
    def notes(self) -> list[str]:
        """What the user should know about the run so far."""
        share = self._plain_time / (self.time - self._origin) if self._plain_time else 0.0
        if self.acceleration.method == "none" or share < 0.25:
            return []
        return [
            f"Acceleration could not pay over {share:.0%} of the time, which was simulated in plain steps: "
            "the tolerance, max_step or the output interval allows no macro step much longer than the burst."
        ]

    def advance(self, until: float) -> None:
        """Take macro steps up to exactly the time `until`."""
        checks.number("The time to advance to", until, self.time - 1e-9 * self.step, or_equal=True)
        while self.time < until:
            self.macro_step(until)

    def macro_step(self, until: float) -> None:
        """Take one accepted macro step, which ends no later than `until`."""
        remaining, system, settings = until - self.time, self.system, self.acceleration
        if remaining <= 1e-9 * self.step:
            self.time = max(self.time, until)
            return
        if settings.method != "none" and self.macro_steps % REVIEW_INTERVAL == 0:
            # Differences need the same moments at all times, so they get a fixed number.
            tolerance = settings.tolerance if settings.uses_generator else 0.0
            self._control.largest_gain = system.choose_moments(settings.moments, tolerance)
        while True:
            plan = self._control.plan(remaining)
            saved = system.save() if plan.jumps else None
            try:
                error, history = self._attempt(plan)
            except SimulationError:
                if not plan.jumps:
                    raise
                error = math.inf  # a shorter step may get through, and a plain one will report it
            if self._control.accepts(plan, error):
                break
            system.restore(saved)
            self.rejected_steps += 1
        self.time = until if plan.span == remaining else self.time + plan.span
        self._history = history
        self._plain_time += 0.0 if plan.jumps else plan.span
        self.macro_steps += 1

    def _attempt(self, plan: Plan) -> tuple[float, History]:
        """Simulate, restrict, extrapolate and match. Return the error and the history that would follow."""
        system, settings, start, end = self.system, self.acceleration, self.time, self.time + plan.span
        history, error = self._history, 0.0
        system.depart(start, plan.span)
        if settings.method == "multistep":
            error, history = self._multistep(plan)
        elif not plan.jumps:
            self._simulate(start, plan.burst, plan.dt)
        elif settings.uses_generator:
            time = self._simulate(start, plan.burst, plan.dt)
            error = system.jump(time, end, settings.degree, settings.tolerance)
        else:
            times = [self._simulate(start, plan.burst - settings.least_burst, plan.dt)]
            moments = [system.restrict(times[-1])]
            for _ in range(settings.degree):
                times.append(self._simulate(times[-1], settings.chord, plan.dt))
                moments.append(system.restrict(times[-1]))
            error = self._extrapolate_and_match(times, moments, end)
        return max(error, system.arrive(end)) if error < math.inf else math.inf, history

    def _simulate(self, time: float, steps: int, dt: float) -> float:
        for k in range(steps):
            self.micro_steps += 1
            self.system.step(time + k * dt, dt)
        return time + steps * dt

    def _extrapolate_and_match(self, times: list[float], moments: list[Array], end: float) -> float:
        system, target = self.system, extrapolate(times, moments, end)
        if self.acceleration.tolerance == 0:
            return 0.0 if system.match(end, target) else math.inf
        # The trapezoidal rule on the generator slope shows both the bias and the amplified noise.
        first = system.slope(times[-1])
        if not system.match(end, target):
            return math.inf
        return system.distance(target, moments[-1] + (end - times[-1]) / 2 * (first + system.slope(end)))

    def _multistep(self, plan: Plan) -> tuple[float, History]:
        system, order, end = self.system, self.acceleration.degree, self.time + plan.span
        moments = self._history.values(system, system.restrict(self.time))
        times = [*self._history.times, self._simulate(self.time, plan.burst, plan.dt)]
        moments.append(system.restrict(times[-1]))
        error = 0.0
        if plan.jumps and len(times) > order:
            error = self._extrapolate_and_match(times, moments, end)
        elif plan.jumps:
            rest = plain(end - times[-1], self.step)  # start-up: there is too little to extrapolate from
            self._simulate(times[-1], rest.burst, rest.dt)
        if error == math.inf:
            return error, self._history
        present = system.restrict(end) if plan.jumps else moments[-1]
        return error, History(times[-order:], [value - present for value in moments[-order:]])

    def state(self) -> State:
        """All that is needed to continue, the system's state included."""
        return {
            **{f"system.{name}": value for name, value in self.system.state().items()},
            **self._history.state(self.system.keys),
            "times": np.array([self.time, self._origin, self._plain_time]),
            "counts": np.array([self.micro_steps, self.macro_steps, self.rejected_steps]),
            "control": self._control.state(),
        }

    def load_state(self, read: Read) -> None:
        self.system.load_state(lambda name, *keys: read(f"system.{name}", *keys))
        self._history = History.load(read, self.system.keys)
        self.time, self._origin, self._plain_time = map(float, read("times"))
        self.micro_steps, self.macro_steps, self.rejected_steps = map(int, read("counts"))
        self._control.load_state(read("control"))
