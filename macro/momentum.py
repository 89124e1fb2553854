"""The momentum matrix, from terms that change at different times."""

from typing import Any

from ..common.latest import Latest
from ..common.state import Array
from .equations import Equations
from .flow_state import Lagged
from .linalg.graph import Componentwise


class Momentum:
    """`spring` is a SciPy matrix with a few more entries, or None."""

    def __init__(
        self, equations: Equations, density: float, viscosity: float, polymer_viscosity: float, spring: Any
    ) -> None:
        self._equations, self._density, self._spring = equations, density, spring
        self._viscosities = viscosity, polymer_viscosity
        self._constant: tuple[Array | None, Componentwise] | None = None
        self._diffusion, self._upwinding = Latest(equations.diffusion), Latest(equations.upwinding)

    def __call__(self, lagged: Lagged, rate: float) -> tuple[Any, Componentwise | None]:
        """The partial matrix with `rate` times the mass matrix, and the matrix of D alone. Collective."""
        equations, graph, (viscosity, polymer_viscosity) = (
            self._equations,
            self._equations.graph,
            self._viscosities,
        )
        if self._constant is None:
            self._constant = (
                equations.penalties() if polymer_viscosity else None,
                equations.viscosity(viscosity),
            )
        penalties, alike = self._constant
        blocks = graph.zeros() if penalties is None else polymer_viscosity * penalties
        numbers, diffusion = rate * equations.mass.values, self._diffusion(lagged.diffusion)
        if diffusion is not None:
            alike = alike + diffusion
        if lagged.wind is not None and equations.convection:
            equations.convection.add_to(blocks, lagged.wind, self._density)
        if lagged.upwind is not None:
            inside, straightening = self._upwinding(lagged.upwind)
            numbers += inside
            graph.add(blocks, straightening)
        if self._spring is not None:
            graph.add(blocks, self._spring)
        (alike + Componentwise(graph, numbers)).add_to(blocks)
        return graph.matrix(blocks), diffusion
