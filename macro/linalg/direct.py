"""LU factorisation: on one rank where that is faster, else by MUMPS on all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...common.errors import SetupError
from ...common.ranks import together
from ...common.state import Array
from .linear import LinearSolver

# By dimension, the size up to which one rank factorises, while the wait is short. That repeats bit for bit,
# whereas MUMPS on several ranks adds in the order in which messages arrive.
LARGEST_GATHERED = {2: 100_000, 3: 20_000}
# By dimension, the size up to which PETSc's own LU is tried first. It factorises more slowly than MUMPS,
# but solves several times faster. It does not pivot, so it is kept only if it passes a trial.
LARGEST_UNPIVOTED, TRIAL_RESIDUAL = {2: 30_000, 3: 3_000}, 1e-13
UNPIVOTED = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "natural",
}


def factorise(comm: Any, matrix: Any, dim: int, chosen: Mapping[str, Any]) -> "LinearSolver | GatheredSolver":
    """A direct solver, which takes over `matrix`. PETSc options that a user has `chosen` see all of it."""
    if not chosen and (comm.size == 1 or matrix.size[0] <= LARGEST_GATHERED[dim]):
        return GatheredSolver(comm, matrix, dim)
    solver = LinearSolver(matrix, _pivoting(), chosen)
    solver.prepare()
    return solver


class GatheredSolver:
    """Solves on rank 0, and otherwise acts as a `LinearSolver`. A failure shows as an infinite solution."""

    iterations, failure = 1, None

    def __init__(self, comm: Any, matrix: Any, dim: int) -> None:
        self._comm = comm
        rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))
        matrix.destroy()
        self._counts, parts = comm.allgather(rows.shape[0]), comm.gather(rows)
        self._root = together(comm, lambda: parts and _factorise_whole(sparse.vstack(parts, "csr"), dim))

    def solve(self, right: Array, floor: float = 0.0) -> Array:
        whole, mine = np.empty(sum(self._counts) if self._root else 0), np.empty_like(right)
        self._comm.Gatherv(right, (whole, self._counts) if self._root else None)
        if self._root:
            solver, order = self._root
            whole[order] = solver.solve(whole[order])
        self._comm.Scatterv((whole, self._counts) if self._root else None, mine)
        return mine

    def destroy(self) -> None:
        if self._root:
            self._root[0].destroy()


def _factorise_whole(matrix: sparse.csr_array, dim: int) -> tuple[LinearSolver, Array | slice]:
    """A sequential solver, and the order in which it takes the unknowns."""
    if matrix.shape[0] <= LARGEST_UNPIVOTED[dim]:
        order = _elimination_order(matrix, dim)
        quick = LinearSolver(_sequential(matrix[order][:, order]), UNPIVOTED)
        if quick.prepare() < TRIAL_RESIDUAL:
            return quick, order
        quick.destroy()
    robust = LinearSolver(_sequential(matrix), _pivoting())
    robust.prepare()
    return robust, slice(None)


def _elimination_order(matrix: sparse.csr_array, dim: int) -> Array:
    """Nested dissection, but a pressure waits for the velocities that fill its zero diagonal the most."""
    graph = _sequential(matrix)
    position = np.argsort(graph.getOrdering("nd")[0].getIndices()).astype(float)
    graph.destroy()
    waiting = np.flatnonzero(matrix.diagonal() == 0)
    coupling = abs(matrix[waiting])
    rows = np.repeat(np.arange(len(waiting)), np.diff(coupling.indptr))
    ranks = np.arange(len(rows)) - coupling.indptr[rows]
    strongest = np.lexsort((-coupling.data, rows))[ranks < dim]
    np.maximum.at(position, waiting[rows[strongest]], position[coupling.indices[strongest]] + 0.5)
    return np.argsort(position, kind="stable")


def _sequential(matrix: sparse.csr_array) -> Any:
    matrix.sort_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def _pivoting() -> dict[str, Any]:
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Approximate minimum fill is not random. Pivoting in a saddle point problem needs spare room.
        return options | {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 2,
            "mat_mumps_icntl_14": 100,
        }
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        return options | {"pc_factor_mat_solver_type": "superlu_dist"}
    raise SetupError("This PETSc has neither MUMPS nor SuperLU_DIST. Choose the iterative solver.")
