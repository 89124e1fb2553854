"""The polymers' whole part of the momentum equation, for a user's own solver."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..common.state import Array
from ..macro.mesh.domain import Domain, exterior_facets
from ..macro.polymer_terms import PolymerTerms
from ..macro.spaces import Spaces, fill_cells
from ..macro.stabilisation import Stabilisation
from ..macro.upwinding import Upwinding
from .functions import Averages


class PolymerForm:
    """The terms of our own solver, with coefficients that `update` renews for every step."""

    def __init__(
        self,
        averages: Averages,
        axisymmetric: bool,
        open_facets: Array,
        solvent_viscosity: float,
        polymer_viscosity: float,
    ) -> None:
        mesh = averages.stress.function_space.mesh
        self._spaces = spaces = Spaces(Domain(mesh, {}, axisymmetric=axisymmetric))
        open_facets = np.intersect1d(open_facets, exterior_facets(mesh)).astype(np.int32)
        self._terms = PolymerTerms(spaces, spaces.ds(open_facets)(0))
        self._averages, self._viscosity = averages, spaces.constant(polymer_viscosity)
        self.solvent_viscosity = solvent_viscosity
        self._stabilisation = Stabilisation(
            spaces, solvent_viscosity, averages.modulus, averages.hoop_modulus
        )
        self._upwinding = None
        if polymer_viscosity:
            tensors = averages.stress, averages.modulus
            self._upwinding = Upwinding(spaces, (solvent_viscosity, polymer_viscosity), *tensors, open_facets)
        self._previous = fem.Function(spaces.vector)
        self._diffusion, self._hoop, self._root = (
            fem.Function(fem.functionspace(mesh, ("DG", 0, shape)))
            for shape in ((spaces.dim, spaces.dim), (), (spaces.dim,))
        )

    def __call__(self, u: Any, v: Any) -> Any:
        terms, averages, spaces = self._terms, self._averages, self._spaces
        form = terms.stress(averages.stress, v) + self._viscosity * terms.penalties(u, v)
        # Apart, so that a linear solver can split the form into its two sides.
        form += terms.diffusion(self._diffusion, u, v) - terms.diffusion(self._diffusion, self._previous, v)
        form += terms.upwinding(self._root, u, v) + terms.straightening(self._root, u, v)
        if spaces.domain.axisymmetric:
            form += terms.hoop_stress(averages.hoop_stress - self._hoop * spaces.hoop(self._previous), v)
            form += terms.hoop_stress(self._hoop * spaces.hoop(u), v)
        # Our solver integrates over the full revolution, and a user's over one radian.
        return ufl.as_ufl(1 / (2 * np.pi)) * form if spaces.domain.axisymmetric else form

    def update(self, velocity: Array, dt: float) -> None:
        """For a step from this velocity, `(owned nodes, gdim)`, to the present stress. Collective."""
        self._previous.x.array[:] = previous = self._spaces.vectors.spread(velocity.ravel())
        diffusion = self._stabilisation.wanted(dt)
        _fill(self._diffusion, diffusion[:, :-1])
        _fill(self._hoop, diffusion[:, -1:])
        if self._upwinding:
            _fill(self._root, self._upwinding.wanted(previous))


def _fill(function: Any, values: Array) -> None:
    fill_cells(function, values)
    function.x.scatter_forward()
