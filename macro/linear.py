"""PETSc's linear solvers, on sums of partial matrices."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .errors import SetupError, SolverError
from .numbering import Array
from .spaces import Exchange

# By dimension, the number of unknowns above which a factorisation takes too much time and memory.
LARGEST_DIRECT = {2: 1_000_000, 3: 120_000}
# Up to either of these, one rank factorises. That is the faster way on small meshes, and repeats bit for
# bit, whereas MUMPS on several ranks adds in the order in which messages arrive.
GATHERED_RANKS, GATHERED_UNKNOWNS = 4, 100_000

_prefixes = (f"micromacro{number}_" for number in itertools.count())


def choose_solver(solver: str, nodes: int, dim: int) -> str:
    """Resolve "auto" for a mesh with this many P2 nodes."""
    if solver not in ("auto", "direct", "iterative"):
        raise SetupError(f"The solver must be 'auto', 'direct' or 'iterative', got {solver!r}.")
    if solver != "auto":
        return solver
    return "direct" if nodes * (dim + 0.5**dim) <= LARGEST_DIRECT[dim] else "iterative"


def solver_memory(nodes: int, dim: int, solver: str = "auto") -> int:
    """A rough estimate of the bytes that the flow solver takes on all ranks together."""
    matrices = nodes * (6_000 if dim == 2 else 20_000)
    if choose_solver(solver, nodes, dim) == "iterative":
        return int(matrices * 1.3)
    # The fill of nested dissection.
    return int(matrices + nodes * (250 * np.log2(nodes + 1) if dim == 2 else 1_300 * nodes ** (1 / 3)))


def direct_options(comm: Any, unknowns: int, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Options for LU by MUMPS. A user who has `chosen` any of the factorisation's gets the usual layout."""
    factor: dict[str, Any] = {"pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Approximate minimum fill is not random. Pivoting in a saddle point problem needs spare room.
        factor |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2, "mat_mumps_icntl_14": 100}
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        factor["pc_factor_mat_solver_type"] = "superlu_dist"
    else:
        raise SetupError("This PETSc has neither MUMPS nor SuperLU_DIST. Choose the iterative solver.")
    small = comm.size <= GATHERED_RANKS or unknowns <= GATHERED_UNKNOWNS
    if comm.size > 1 and small and not any(name.startswith(("pc_", "mat_")) for name in chosen):
        factor = {f"telescope_{name}": value for name, value in factor.items()}
        factor |= {"pc_type": "telescope", "pc_telescope_reduction_factor": comm.size}
        factor["telescope_ksp_type"] = "preonly"
    return {"ksp_type": "preonly", **factor}


class Layout:
    """The global numbers of the unknowns of several spaces. Each rank's owned ones are consecutive."""

    def __init__(self, *spaces: Any) -> None:
        self.comm = spaces[0].mesh.comm
        widths = [space.dofmap.index_map_bs for space in spaces]
        self.sizes = [s.dofmap.index_map.size_local * width for s, width in zip(spaces, widths, strict=True)]
        self.size = sum(self.sizes)
        self.total = self.comm.allreduce(self.size)
        self.start = self.comm.scan(self.size) - self.size
        own = np.split(self.start + np.arange(self.size), np.cumsum(self.sizes)[:-1])
        numbers = [
            Exchange(s, width).spread(part) for s, width, part in zip(spaces, widths, own, strict=True)
        ]
        self.numbers = np.concatenate(numbers).astype(PETSc.IntType)

    def matrix(self, partial: Any) -> Any:
        """The PETSc matrix that is the sum of the ranks' partial ones."""
        entries, diagonal = sparse.coo_array(partial), self.start + np.arange(self.size)
        # PETSc's preconditioners want every diagonal entry to be stored, even if it is zero.
        rows, columns = (
            np.concatenate([self.numbers[index], diagonal]).astype(PETSc.IntType)
            for index in (entries.row, entries.col)
        )
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(((self.size, self.total),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(np.concatenate([entries.data, np.zeros(self.size)]))
        return matrix


class LinearSolver:
    """A KSP whose options are in PETSc's global database only while it reads them."""

    def __init__(
        self, matrix: Any, defaults: Mapping[str, Any], chosen: Mapping[str, Any] | None = None
    ) -> None:
        self._chosen = dict(chosen or {})
        self._options, self._prefix = {**defaults, **self._chosen}, next(_prefixes)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(matrix)
        self._solution, self._right = matrix.createVecs()
        self._owned = [self.ksp, matrix, self._solution, self._right]
        self._unread = list(self._chosen)

    @contextmanager
    def options(self) -> Iterator[None]:
        """Within this, PETSc sees the options. Nested solvers read theirs as late as their first use."""
        database = PETSc.Options(self._prefix)
        for name, value in self._options.items():
            database[name] = value
        try:
            yield
        except PETSc.Error as error:
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            reason = " ".join(line for line in lines if line and "() at " not in line)
            if self._chosen:
                raise SetupError(f"PETSc refuses the options {self._chosen}: {reason}") from None
            raise SolverError(f"PETSc could not set up the solver: {reason or error}") from None
        finally:
            self._unread = [name for name in self._unread if not database.used(name)]
            for name in self._options:
                del database[name]

    def set_up(self) -> None:
        self.ksp.setFromOptions()
        self.ksp.setUp()

    def solve(self, right: Array, floor: float = 0.0) -> Array:
        """Solve for the owned unknowns. An iteration may stop once the residual is below `floor`."""
        self._right.array[:] = right
        if floor and "ksp_atol" not in self._chosen:
            self.ksp.setTolerances(atol=floor)
        self.ksp.solve(self._right, self._solution)
        return self._solution.array_r.copy()

    def warn_unread(self) -> None:
        if self._unread and self.ksp.comm.rank == 0:
            warnings.warn(f"PETSc did not use the options {self._unread}. Check their names.", stacklevel=1)

    def destroy(self) -> None:
        """Free the memory now. In parallel, PETSc would otherwise keep it until it is finalised."""
        for each in self._owned:
            each.destroy()
