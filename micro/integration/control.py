"""The choice of the macro step and of the burst."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...common.state import Array
from .acceleration import Acceleration

LONGEST_WAIT = 64
STEADY_BAND = (0.9, 1.3)
"""The proposals, over the step in use, for which a new matrix is not worth its cost."""
_SLACK = 1e-7


class Plan(NamedTuple):
    """A macro step: `burst` micro steps of size `dt`, and a jump over the rest of `span` if `jumps`."""

    span: float
    burst: int
    dt: float
    jumps: bool


def parts(length: float, most: float) -> int:
    """The fewest equal steps of at most `most`, up to rounding."""
    return max(1, math.ceil(length / most * (1 - _SLACK / max(1.0, length / most))))


def plain(span: float, step: float) -> Plan:
    """Cover `span` by equal micro steps of at most `step`."""
    steps = parts(span, step)
    return Plan(span, steps, span / steps, False)


class Controller(ABC):
    """Proposes macro steps, and judges them.

    Attributes:
        step: δt, which the integrator keeps up to date.
        tolerance: 0 if errors reject no step.
        largest_gain: of a step, as far as the moments support it.
        proposal: the size of the next step, or 0 before the first.
    """

    SAFETY = 0.9
    """The share of the ideal step that is proposed, so that few are rejected."""

    def __init__(self, settings: Acceleration, tolerance: float) -> None:
        self.settings, self.tolerance = settings, tolerance
        self.step, self.largest_gain, self.proposal = math.nan, math.inf, 0.0
        self._wait, self._next_wait, self._held = 0, 1, 0.0

    @abstractmethod
    def plan(self, remaining: float) -> Plan:
        """The next of the equal steps that would cover `remaining`."""

    def may_reject(self, plan: Plan) -> bool:
        return False

    def accepts(self, plan: Plan, error: float) -> bool:
        """Judge a step, whose error is infinite if it failed, and propose the next."""
        return True

    def _ideal(self, plan: Plan, error: float) -> float:
        """The step that would meet the tolerance. Every error estimate goes as Δt²."""
        if not error < math.inf:
            return self.settings.shrink * plan.span
        if self.tolerance == 0 or error == 0:
            return math.inf
        return max(self.settings.shrink, self.SAFETY * math.sqrt(self.tolerance / error)) * plan.span

    def state(self) -> Array:
        return np.array([self.proposal, self.largest_gain, self._wait, self._next_wait, self._held])

    def load_state(self, state: Array) -> None:
        self.proposal, self.largest_gain, wait, next_wait, *held = map(float, state)
        self._held = held[0] if held else 0.0  # format version 1 has none
        self._wait, self._next_wait = int(wait), int(next_wait)


class FixedSteps(Controller):
    """Plain steps of δt."""

    def plan(self, remaining: float) -> Plan:
        span = remaining / parts(remaining, self.step)
        return Plan(span, 1, span, False)


class ErrorControl(Controller):
    """Steps as long as the tolerance allows: long steps, or plain ones whose size is left to us.

    None is cut below `floor` micro steps. At that size it is accepted whatever its error.
    If `steady`, a size is held for as long as the proposals stay near it.
    """

    SAFETY = 0.8
    """While polymers stretch the error grows from step to step, and at 0.9 one step in seven is rejected."""

    def __init__(self, settings: Acceleration, tolerance: float, floor: float, steady: bool) -> None:
        super().__init__(settings, tolerance)
        self._band = STEADY_BAND if steady else (1.0, 1.0)
        self._long, self._floor = settings.method != "none", floor
        self._burst = (settings.burst or 0) if self._long else 0

    @property
    def _shortest(self) -> float:
        return (self._floor + self._burst) * self.step

    def plan(self, remaining: float) -> Plan:
        largest = min(self.settings.max_step or math.inf, math.inf if self._long else self.step)
        self.proposal = min(max(self.proposal or math.inf, self._shortest), largest)
        low, high = self._band
        if not (
            low * self._held <= self.proposal < min(high * self._held, largest) and self._held <= largest
        ):
            self._held = self.proposal
        span = remaining / parts(remaining, min(self._held, remaining))
        if not self._long:
            return Plan(span, 1, span, False)
        if span <= self._burst * self.step * (1 + _SLACK):
            return plain(span, self.step)
        return Plan(span, self._burst, self.step, True)

    def may_reject(self, plan: Plan) -> bool:
        return plan.span > self._shortest * (1 + _SLACK)

    def accepts(self, plan: Plan, error: float) -> bool:
        sound = error <= self.tolerance if self.tolerance else error < math.inf
        # A step that an output or the forcing has cut short says nothing against the longer one.
        most = max(self.settings.grow * min(self.proposal, 2 * plan.span), self.proposal if sound else 0.0)
        self.proposal, self._held = min(most, self._ideal(plan, error)), self._held if sound else 0.0
        return sound or not self.may_reject(plan)


class PaperControl(Controller):
    """The paper's rule, Δt shrinks if matching fails and grows otherwise, plus local error control."""

    def __init__(self, settings: Acceleration, jump_cost: float) -> None:
        super().__init__(settings, settings.tolerance)
        self._burst, self._jump_cost = settings.burst or settings.least_burst, jump_cost

    @property
    def _largest(self) -> float:
        return self.settings.max_step or 1e9 * self.step

    @property
    def _break_even(self) -> float:
        """The shortest step for which a jump pays."""
        cost = self._jump_cost if self.tolerance else 0.0
        return min((self._burst + cost) * self.step, max(self._largest, self._burst * self.step))

    def plan(self, remaining: float) -> Plan:
        settings, step, burst = self.settings, self.step, self._burst
        first = self._break_even if self.tolerance else self._largest
        self.proposal = max(min(self.proposal or first, self._largest), burst * step)
        if self._wait == 0 and self.proposal >= self._break_even * (1 - _SLACK):
            automatic = settings.burst is None and settings.uses_generator
            proposal = self.proposal if automatic else min(self.proposal, self.largest_gain * burst * step)
            span = remaining / parts(remaining, proposal)
            if automatic:
                burst = parts(span, self.largest_gain * step)
            if span > max(burst * step * (1 + _SLACK), self._break_even / 2):
                return Plan(span, burst, step, True)
        return plain(remaining / parts(remaining, self._burst * step), step)

    def may_reject(self, plan: Plan) -> bool:
        return plan.jumps

    def accepts(self, plan: Plan, error: float) -> bool:
        grow = self.settings.grow
        if not plan.jumps:
            self._wait = max(0, self._wait - 1)
            if self.proposal < self._break_even or self.tolerance == 0:
                self.proposal = min(grow * self.proposal, self._largest)
            return True
        accepted = error <= self.tolerance if self.tolerance else error < math.inf
        most = grow * min(self.proposal, 2 * plan.span if self.tolerance else math.inf)
        self.proposal = max(min(most, self._ideal(plan, error), self._largest), self._burst * self.step)
        if self.proposal >= self._break_even * (1 - _SLACK):
            self._next_wait = 1 if accepted else self._next_wait
        else:
            # Each vain attempt doubles the plain stretch before the next, which bounds their cost.
            self._wait, self._next_wait = self._next_wait, min(2 * self._next_wait, LONGEST_WAIT)
        return accepted
