"""The integrator of a case."""

from typing import Any

from ... import micro
from ..input.schema.case import Case


def build_integrator(case: Case, simulation: Any) -> "micro.Integrator":
    """Collective."""
    accelerated = case.acceleration.method != "none" and (case.polymer or case.sde)
    acceleration = case.acceleration.build() if accelerated else None
    return micro.Integrator(simulation.system, case.time.step, acceleration)
