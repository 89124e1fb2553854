"""PETSc's linear solvers, on sums of partial matrices."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...common.errors import SetupError, SolverError
from ...common.state import Array
from ..spaces import Exchange

# By dimension, the number of unknowns above which a factorisation takes too much time and memory.
LARGEST_DIRECT = {2: 1_000_000, 3: 120_000}
REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)}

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
    matrices = nodes * (9_000 if dim == 2 else 32_000)
    if choose_solver(solver, nodes, dim) == "iterative":
        return int(matrices * 1.3)
    # The fill of nested dissection.
    return int(matrices + nodes * (250 * np.log2(nodes + 1) if dim == 2 else 1_300 * nodes ** (1 / 3)))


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
        self._matrix = matrix
        self._unread, self._ready = list(self._chosen), False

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
            self._unread = [name for name in self._unread if not PETSc.Options().used(self._prefix + name)]
            for name in self._options:
                del database[name]

    def prepare(self) -> float:
        """Set up by solving a trial problem, and return its relative residual."""
        self._solution.array[:] = np.sin(1 + np.arange(*self._solution.owner_range))
        self._matrix.mult(self._solution, self._right)
        with self.options():
            self.ksp.setFromOptions()
        size = self._right.norm()
        self.solve(self._right.array_r.copy())
        self._right.scale(-1)
        self._matrix.multAdd(self._solution, self._right, self._right)
        return self._right.norm() / size

    def solve(self, right: Array, floor: float = 0.0) -> Array:
        """Solve for the owned unknowns. An iteration may stop once the residual is below `floor`."""
        self._right.array[:] = right
        if floor and "ksp_atol" not in self._chosen:
            self.ksp.setTolerances(atol=floor)
        # An iteration that had nothing to do has not set up its inner solvers yet.
        with nullcontext() if self._ready else self.options():
            self.ksp.solve(self._right, self._solution)
        if not self._ready and self.iterations:
            self._ready = True
            if self._unread and self.ksp.comm.rank == 0:
                warnings.warn(f"PETSc did not use the options {self._unread}. Check the names.", stacklevel=1)
        return self._solution.array_r.copy()

    @property
    def iterations(self) -> int:
        return self.ksp.getIterationNumber()

    @property
    def failure(self) -> str | None:
        """PETSc's reason if the last solve did not converge."""
        code = self.ksp.getConvergedReason()
        return REASONS.get(code, str(code)) if code < 0 else None

    def destroy(self) -> None:
        """Free the memory now, the matrix's too. In parallel, PETSc would keep it until the end."""
        for each in (self.ksp, self._matrix, self._solution, self._right):
            each.destroy()
