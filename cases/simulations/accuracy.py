"""How accurately the flow of a case is solved for."""

from ...macro.linalg.linear import TOLERANCE
from ..input.schema.case import Case

# Of the tolerance of a macro step. A column can be a few times as sensitive as the flow is in the mean.
SOLVER_SHARE = 0.01


def solver_tolerance(case: Case) -> float:
    """A flow without polymers has no noise and no tolerance, so it is solved for in full."""
    return max(SOLVER_SHARE * case.acceleration.tolerance, TOLERANCE) if case.polymer else TOLERANCE
