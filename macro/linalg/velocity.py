"""An approximate inverse of the momentum matrix: multigrid on the vertices, then incomplete LU."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ...common.state import Array
from ..spaces import Spaces, local
from .linear import CONVECTIVE_MULTIGRID, MULTIGRID, Layout, LinearSolver, Product

# Incomplete LU is unstable with a large divergence penalty or strong convection, unless the diagonal
# grows by a share. It starts at the first of these, and rises while the factors amplify some vector too much.
SHIFTS, AMPLIFICATION, POWER_STEPS = (0.15, 0.3, 0.6, 1.2, 2.5, 5.0, 20.0), 3.0, 4
# Linear elements are too stiff under the divergence penalty, so their correction falls short.
OVERCORRECTION = 1.5
# So are multigrid's aggregates, more with each level. Two conjugate gradients make up for that.
SYMMETRIC = MULTIGRID | {"ksp_type": "cg", "ksp_max_it": 2, "ksp_norm_type": "none"}


class Vertices:
    """The linear velocities that the boundaries allow. `prolongation` takes them to the local nodes."""

    def __init__(self, spaces: Spaces, projector: Any) -> None:
        self.dim = dim = spaces.dim
        space = fem.functionspace(spaces.mesh, ("Lagrange", 1, (dim,)))
        self.layout = Layout(space)
        weights = interpolation(space, spaces)
        self.nodes = weights.argmax(axis=0) if weights.nnz else np.empty(0, int)
        unknowns = (dim * self.nodes[:, None] + np.arange(dim)).ravel()
        self.projector = projector[unknowns][:, unknowns]
        self.prolongation = self.blocks(projector @ sparse.kron(weights, np.eye(dim), "csr") @ self.projector)

    def blocks(self, matrix: Any) -> sparse.bsr_array:
        return sparse.csr_array(matrix).tobsr((self.dim, self.dim))


def interpolation(linear: Any, spaces: Spaces) -> sparse.csr_array:
    """The values of the basis functions of a `linear` space at the local velocity nodes."""
    table = linear.element.basix_element.tabulate(0, spaces.scalar.element.interpolation_points)[0, :, :, 0]
    nodes, first = np.unique(spaces.vector.dofmap.list, return_index=True)
    cells, places = np.divmod(first, len(table))
    entries = np.repeat(nodes, table.shape[1]), linear.dofmap.list[cells].ravel()
    shape = local(spaces.vector), local(linear)
    weights = sparse.csr_array((table.round(12)[places].ravel(), entries), shape=shape)
    weights.eliminate_zeros()
    return weights


def held_directions(projector: Any, owned: int, diagonal: Array) -> sparse.csr_array:
    """A `diagonal` for the directions that are not free, from the rank that owns them alone."""
    mine = sparse.diags_array(diagonal * (np.arange(len(diagonal)) < owned))
    return sparse.csr_array(mine - mine @ projector)


class VelocityCycle:
    """One cycle for the scaled `matrix`, which is `free` @ `momentum` @ `free` on the free directions.

    `free` is the `projector` times the local `scale`.
    """

    def __init__(
        self,
        layout: Layout,
        vertices: Vertices,
        projector: Any,
        scale: Array,
        momentum: Any,
        convective: bool,
    ) -> None:
        blocks, coarse, prolongation = vertices.blocks, vertices.layout, vertices.prolongation
        free, momentum = blocks(projector @ sparse.diags_array(scale)), blocks(momentum)
        held = blocks(held_directions(projector, layout.size, np.ones_like(scale)))
        self.matrix = Product(layout.matrix(free @ momentum @ free + held))
        self._smoother = IncompleteLU(self.matrix.matrix)

        pushed = momentum @ prolongation
        unscale = blocks(sparse.diags_array((np.arange(len(scale)) < layout.size) / scale))
        self._prolong = Product(layout.matrix(unscale @ prolongation, coarse))
        self._push = Product(layout.matrix(free @ pushed, coarse))

        diagonal = scale.reshape(-1, vertices.dim)[vertices.nodes].ravel() ** -2
        held = blocks(held_directions(vertices.projector, coarse.size, diagonal))
        self._coarse = _coarse_solver(coarse, prolongation.T @ pushed + held, convective)

    def __call__(self, residual: Array) -> Array:
        coarse = OVERCORRECTION * self._coarse.solve(self._prolong.transposed(residual))
        return self._prolong(coarse) + self._smoother(residual - self._push(coarse))

    def destroy(self) -> None:
        for each in (self.matrix, self._smoother, self._prolong, self._push, self._coarse):
            each.destroy()


def _coarse_solver(layout: Layout, partial: Any, convective: bool) -> LinearSolver:
    def build(options: Mapping[str, Any]) -> LinearSolver:
        return LinearSolver(layout.matrix(partial).convert("aij"), options).set_up()

    if not convective:
        return build(SYMMETRIC)
    cheap = build(MULTIGRID)
    if cheap.prepare() < 1:
        return cheap
    cheap.destroy()
    return build(CONVECTIVE_MULTIGRID)


class IncompleteLU:
    """Block ILU(0) of the part of a matrix that couples this rank's unknowns. It needs no communication."""

    def __init__(self, matrix: Any) -> None:
        own = matrix.getDiagonalBlock()
        self._result, self._right = own.createVecs()
        self._factors: Any = None
        for shift in SHIFTS if own.size[0] else ():
            self._factorise(own, shift)
            if self._amplification(own) < AMPLIFICATION:
                break
        if own.handle != matrix.handle:
            own.destroy()

    def _factorise(self, own: Any, shift: float) -> None:
        if self._factors is not None:
            self._factors.destroy()
        shifted, diagonal = own.copy(), own.getDiagonal()
        diagonal.abs()
        diagonal.scale(shift)
        shifted.setDiagonal(diagonal, PETSc.InsertMode.ADD)
        ilu = PETSc.PC().create(PETSc.COMM_SELF)
        ilu.setType("ilu")
        ilu.setOperators(shifted)
        ilu.setUp()
        self._factors = ilu.getFactorMatrix()
        ilu.destroy()
        shifted.destroy()

    def _amplification(self, own: Any) -> float:
        """About the largest eigenvalue of the preconditioned matrix, which is 1 for exact factors."""
        self._result.array[:] = np.sin(np.arange(1.0, own.size[0] + 1) ** 2)
        for _ in range(POWER_STEPS):
            self._result.normalize()
            own.mult(self._result, self._right)
            self._factors.solve(self._right, self._result)
        return self._result.norm()

    def __call__(self, residual: Array) -> Array:
        if self._factors is not None:
            self._right.array[:] = residual
            self._factors.solve(self._right, self._result)
        return self._result.array_r.copy()

    def destroy(self) -> None:
        for each in (self._factors, self._result, self._right):
            if each is not None:
                each.destroy()
