"""The weak form of ρ Du/Dt = −∇p + η_s Δu + ∇·τ + f, ∇·u = 0, as partial matrices and vectors."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import dot, grad

from ..common.state import Array
from .polymer_terms import PolymerTerms
from .spaces import Spaces, local, partial_matrix


class Equations:
    """The terms of the equations. The viscous one is in Laplacian form, as open boundaries need it."""

    def __init__(self, spaces: Spaces, open_facets: Array, convection: bool) -> None:
        self._spaces, self._polymer = spaces, PolymerTerms(spaces, spaces.ds(open_facets)(0))
        self._rate = spaces.constant(0)
        self._wind, self._drift = fem.Function(spaces.vector), fem.Function(spaces.vector)
        self._tensor = fem.Function(fem.functionspace(spaces.mesh, ("DG", 0, (spaces.dim, spaces.dim))))
        self._hoop = fem.Function(fem.functionspace(spaces.mesh, ("DG", 0)))
        self._component = fem.form(self._component_form())
        self._vector_nodes = np.empty(local(spaces.scalar), dtype=np.int32)
        self._vector_nodes[spaces.scalar.dofmap.list] = spaces.vector.dofmap.list

        u, v = ufl.TrialFunction(spaces.vector), ufl.TestFunction(spaces.vector)
        q, weight, dx = ufl.TestFunction(spaces.pressure), spaces.weight, spaces.dx
        self.divergence = spaces.matrix(-q * spaces.div(u) * weight * dx)
        self.mass = self.momentum(rate=1.0)
        if convection:
            wind, drift = self._wind, self._drift
            self._wind_gradient = fem.form(dot(dot(grad(wind), u), v) * weight * dx)
            self._remainder = fem.form(dot(dot(grad(drift), drift) - dot(grad(wind), wind), v) * weight * dx)

    def _component_form(self) -> Any:
        """The operator on one component of the velocity. Only u·∇wind couples two of them."""
        spaces = self._spaces
        u, v = ufl.TrialFunction(spaces.scalar), ufl.TestFunction(spaces.scalar)
        inside = (self._rate * u + dot(self._wind, grad(u)) + self._hoop * spaces.curvature**2 * u) * v
        return inside * spaces.weight * spaces.dx + self._polymer.diffusion(self._tensor, u, v)

    def momentum(
        self,
        rate: float = 0.0,
        viscosity: float = 0.0,
        wind: Array | None = None,
        diffusion: Array | None = None,
    ) -> sparse.csr_array:
        """The matrix of rate u + wind·∇u + u·∇wind − ∇·(∇u (viscosity I + D)).

        `wind` is a local array. `diffusion` holds D on each owned cell, as `(cells, gdim² + 1)`: the tensor,
        then the hoop part.
        """
        spaces, dim = self._spaces, self._spaces.dim
        self._rate.value = rate
        self._wind.x.array[:] = 0 if wind is None else wind
        tensor, hoop = self._tensor.x.array.reshape(-1, dim * dim), self._hoop.x.array
        tensor[:], hoop[:] = viscosity * np.eye(dim).ravel(), 0
        if diffusion is not None:
            tensor[self._tensor.function_space.dofmap.list[: len(diffusion), 0]] += diffusion[:, :-1]
        components = [self._assemble(self._component)] * dim
        if spaces.domain.axisymmetric:
            hoop[:] = viscosity
            if diffusion is not None:
                hoop[self._hoop.function_space.dofmap.list[: len(diffusion), 0]] += diffusion[:, -1]
            components[1] = self._assemble(self._component)
        matrix = self._on_components(components)
        if wind is not None:
            matrix = matrix + partial_matrix(self._wind_gradient, spaces.vector, spaces.vector)
        return matrix

    def _assemble(self, form: Any) -> sparse.csr_array:
        return partial_matrix(form, self._spaces.scalar, self._spaces.scalar)

    def _on_components(self, scalars: list[sparse.csr_array]) -> sparse.csr_array:
        """The matrix on the velocity that applies one matrix of the scalar space to each component."""
        dim, nodes, size = len(scalars), self._vector_nodes, len(scalars) * len(self._vector_nodes)
        rows = [np.repeat(dim * nodes + i, np.diff(each.indptr)) for i, each in enumerate(scalars)]
        columns = [dim * nodes[each.indices] + i for i, each in enumerate(scalars)]
        values = np.concatenate([each.data for each in scalars])
        return sparse.csr_array((values, (np.concatenate(rows), np.concatenate(columns))), shape=(size, size))

    def remainder(self, wind: Array | None, velocity: Array) -> Array:
        """u·∇u less the part, linear in u, that the matrix holds for this wind."""
        self._wind.x.array[:] = 0 if wind is None else wind
        self._drift.x.array[:] = velocity - self._wind.x.array
        result = np.zeros_like(velocity)
        fem.assemble_vector(result, self._remainder)
        return result

    def stress(self, space: Any) -> sparse.csr_array:
        """The matrix that takes a stress in `space` to its load."""
        tau, v = ufl.TrialFunction(space), ufl.TestFunction(self._spaces.vector)
        return -self._spaces.matrix(self._polymer.stress(tau, v))

    def hoop_stress(self, space: Any) -> sparse.csr_array:
        """The matrix that takes a hoop stress in `space` to its load."""
        tau, v = ufl.TrialFunction(space), ufl.TestFunction(self._spaces.vector)
        return -self._spaces.matrix(self._polymer.hoop_stress(tau, v))

    def penalties(self) -> sparse.csr_array:
        """The matrix of the penalties that polymers need, per unit of their viscosity."""
        u, v = ufl.TrialFunction(self._spaces.vector), ufl.TestFunction(self._spaces.vector)
        return self._spaces.matrix(self._polymer.penalties(u, v))

    def prepare_upwinding(self) -> None:
        """Compile the forms now, with all the others, and not in the middle of a run."""
        spaces = self._spaces
        self._root = fem.Function(fem.functionspace(spaces.mesh, ("DG", 0, (spaces.dim,))))
        u, v = ufl.TrialFunction(spaces.scalar), ufl.TestFunction(spaces.scalar)
        self._upwinding = fem.form(self._polymer.upwinding(self._root, u, v))
        u, v = ufl.TrialFunction(spaces.vector), ufl.TestFunction(spaces.vector)
        self._straightening = fem.form(self._polymer.straightening(self._root, u, v))

    def upwinding(self, root: Array) -> sparse.csr_array:
        """The matrix for what `Upwinding` has chosen."""
        cells = self._root.function_space.dofmap.list[: len(root), 0]
        self._root.x.array.reshape(-1, root.shape[1])[cells] = root
        alike = self._on_components([self._assemble(self._upwinding)] * root.shape[1])
        return alike + partial_matrix(self._straightening, self._spaces.vector, self._spaces.vector)

    def volumes(self) -> Array:
        """∫ q for each pressure node, as a partial array."""
        spaces = self._spaces
        form = fem.form(ufl.TestFunction(spaces.pressure) * spaces.weight * spaces.dx)
        return fem.assemble_vector(form).array.copy()
