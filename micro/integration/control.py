"""The choice of the macro step and of the burst."""

import math
from typing import NamedTuple

import numpy as np

from ...common.state import Array
from .acceleration import Acceleration

LONGEST_WAIT = 64
_SLACK = 1e-7


class Plan(NamedTuple):
    """A macro step: `burst` micro steps of size `dt`, and a jump over the rest of `span` if `jumps`."""

    span: float
    burst: int
    dt: float
    jumps: bool


def _parts(length: float, most: float) -> int:
    return max(1, math.ceil(length / most * (1 - _SLACK / max(1.0, length / most))))


def plain(span: float, step: float) -> Plan:
    """Cover `span` by equal micro steps of at most `step`."""
    steps = _parts(span, step)
    return Plan(span, steps, span / steps, False)


class Controller:
    """The paper's rule, Δt shrinks if matching fails and grows otherwise, plus local error control."""

    def __init__(self, settings: Acceleration, step: float, jump_cost: float) -> None:
        self._settings, self._step = settings, step
        self._burst = settings.burst or settings.least_burst
        self._largest = settings.max_step or 1e9 * step
        self._shortest = self._burst * step
        self._break_even = self._shortest
        if settings.tolerance > 0:
            self._break_even = min((self._burst + jump_cost) * step, self._largest)
        self.proposal = self._largest if settings.tolerance == 0 else self._break_even
        self.largest_gain = math.inf
        self._wait, self._next_wait = 0, 1

    def plan(self, remaining: float) -> Plan:
        """The next of the equal steps that would cover `remaining`."""
        settings, step, burst = self._settings, self._step, self._burst
        if settings.method == "none":
            return plain(remaining / _parts(remaining, step), step)
        if self._wait == 0 and self.proposal >= self._break_even * (1 - _SLACK):
            automatic = settings.burst is None and settings.uses_generator
            proposal = self.proposal if automatic else min(self.proposal, self.largest_gain * burst * step)
            span = remaining / _parts(remaining, proposal)
            if automatic:
                burst = _parts(span, self.largest_gain * step)
            if span > max(burst * step * (1 + _SLACK), self._break_even / 2):
                return Plan(span, burst, step, True)
        return plain(remaining / _parts(remaining, self._shortest), step)

    def accepts(self, plan: Plan, error: float) -> bool:
        """Judge a step, whose error is infinite if matching failed, and propose the next."""
        settings = self._settings
        if not plan.jumps:
            self._wait = max(0, self._wait - 1)
            if self.proposal < self._break_even or settings.tolerance == 0:
                self.proposal = min(settings.grow * self.proposal, self._largest)
            return True
        failed = not error < math.inf
        accepted = not failed and (settings.tolerance == 0 or error <= settings.tolerance)
        # Every error estimate is that of a first-order rule, so it goes as Δt².
        ideal = math.inf
        if settings.tolerance > 0 and error > 0:
            ideal = 0.9 * plan.span * math.sqrt(settings.tolerance / error)
        if accepted:
            proposal = min(settings.grow * min(self.proposal, 2 * plan.span), ideal)
            if settings.tolerance == 0:
                proposal = settings.grow * self.proposal
        else:
            proposal = settings.shrink * plan.span if failed else max(settings.shrink * plan.span, ideal)
        self.proposal = max(min(proposal, self._largest), self._shortest)
        if self.proposal >= self._break_even * (1 - _SLACK):
            self._next_wait = 1 if accepted else self._next_wait
        else:
            # Each vain attempt doubles the plain stretch before the next, which bounds their cost.
            self._wait, self._next_wait = self._next_wait, min(2 * self._next_wait, LONGEST_WAIT)
        return accepted

    def state(self) -> Array:
        return np.array([self.proposal, self.largest_gain, self._wait, self._next_wait])

    def load_state(self, state: Array) -> None:
        self.proposal = max(min(float(state[0]), self._largest), self._shortest)
        self.largest_gain, self._wait, self._next_wait = float(state[1]), int(state[2]), int(state[3])
