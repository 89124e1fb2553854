"""The linear system for velocity and pressure, with its constraints, scaled to be free of units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ...common.errors import SolverError
from ...common.state import Array
from ..boundaries.conditions import Open
from ..boundaries.forcing import Forcing
from ..equations import Equations, PressureOperators
from ..mesh.numbering import node_keys
from ..spaces import Spaces, local, owned
from . import krylov
from .direct import factorise
from .linear import Layout, LinearSolver


class SaddlePoint:
    """All of the linear system that stays the same when the momentum matrix changes."""

    def __init__(
        self, spaces: Spaces, equations: Equations, forcing: Forcing, solver: str, options: Mapping[str, Any]
    ) -> None:
        self.spaces, self.projector, self.options = spaces, forcing.projector, options
        self.divergence, self.gradient = equations.divergence, equations.divergence.T.tocsr()
        self.layout = Layout(spaces.vector, spaces.pressure)
        self.pressure_layout = Layout(spaces.pressure)
        self.operators = PressureOperators(spaces, forcing.facets(Open)) if solver == "iterative" else None
        # In a corner cell whose velocities are all given, a pressure node may appear in no equation.
        reach = self.row_norms(self.divergence @ self.projector)
        self.active = reach > 1e-10 * self.row_norms(self.divergence)
        self.shares: Array | None = None
        self.sealed = sealed = forcing.sealed
        if sealed:
            volumes = (spaces.pressures.total(equations.volumes()) * self.active)[: owned(spaces.pressure)]
            totals = sealed.sums(volumes)
            self.shares = np.divide(volumes, totals, out=np.zeros_like(volumes), where=totals != 0)
        self.unknown = self.active
        if sealed and solver == "direct":
            self.unknown = self.active & ~sealed.least(node_keys(spaces.pressure), self.active)

    def row_norms(self, partial: Any) -> Array:
        """About the norm of each pressure node's row."""
        return np.sqrt(self.spaces.pressures.total(partial.multiply(partial).sum(axis=1)))


class Factorisation:
    """A momentum matrix with the solver for it. `rate` is its factor of the mass matrix."""

    def __init__(
        self, saddle: SaddlePoint, momentum: Any, rate: float, viscosity: float, diffusion: Array | None
    ) -> None:
        self._saddle, self.momentum, spaces = saddle, momentum, saddle.spaces
        diagonal = spaces.vectors.total(np.abs(momentum.diagonal())).reshape(-1, spaces.dim)
        scale = np.repeat(diagonal.mean(axis=1) ** -0.5, spaces.dim)
        self._free = sparse.csr_array(saddle.projector @ sparse.diags_array(scale))
        norms = saddle.row_norms(saddle.divergence @ self._free)
        self._pressure_scale = np.divide(1, norms, out=np.zeros_like(norms), where=saddle.unknown)
        pressures = sparse.diags_array(self._pressure_scale)

        # Directions that are not free get a unit diagonal, once, from the rank that owns them.
        size = saddle.layout.sizes[0]
        mine = sparse.diags_array((np.arange(len(scale)) < size).astype(float))
        idle = ~saddle.unknown & (np.arange(local(spaces.pressure)) < owned(spaces.pressure))
        fixed = sparse.diags_array(idle.astype(float))
        top = self._free.T @ momentum @ self._free + mine - mine @ saddle.projector
        side = pressures @ saddle.divergence @ self._free
        matrix = saddle.layout.matrix(sparse.block_array([[top, side.T], [side, -fixed]]))

        self._schur: krylov.SchurInverse | None = None
        self._scale = scale[:size].reshape(-1, spaces.dim)
        if saddle.operators is None:
            self._solver = factorise(spaces.comm, matrix, spaces.dim, saddle.options)
            return

        def scaled(partial: Any) -> Any:
            return saddle.pressure_layout.matrix(pressures @ partial @ pressures + fixed)

        laplacian = scaled(saddle.operators.laplacian / rate) if rate else None
        self._schur = krylov.SchurInverse(scaled(saddle.operators.mass(viscosity, diffusion)), laplacian)
        self._solver = iterative = LinearSolver(matrix, krylov.OPTIONS, saddle.options)
        with iterative.options():
            krylov.set_up_blocks(iterative, saddle.layout, self._scale, self._schur)

    def solve(self, load: Array, velocity: Array, pressure: Array) -> tuple[Array, Array]:
        """The local velocity and pressure under a partial `load`, from a guess with the boundary's values."""
        saddle, spaces = self._saddle, self._saddle.spaces
        size, pressures = saddle.layout.sizes
        internal = self.momentum @ velocity
        forces = spaces.vectors.total(load - internal - saddle.gradient @ pressure)
        sources = -spaces.pressures.total(saddle.divergence @ velocity)[:pressures]
        if saddle.shares is not None:
            # Interpolated boundary values leak a little. Spread that evenly, wherever the pressure is pinned.
            sources -= saddle.shares * saddle.sealed.sums(sources * saddle.active[:pressures])
        right = np.concatenate([(self._free @ forces)[:size], self._pressure_scale[:pressures] * sources])
        # Near a steady state the residual is round-off, which no iteration can reduce much further.
        floor = 0.0
        if self._schur is not None:
            scaled = velocity[:size] / self._scale.ravel(), (self._free @ load)[:size]
            floor = 1e-13 * np.sqrt(spaces.comm.allreduce(sum(each @ each for each in scaled)))
        change = self._solver.solve(right, floor)
        self._check(change)
        own = velocity[:size] + (self._free @ np.pad(change[:size], (0, len(velocity) - size)))[:size]
        pressure = pressure[:pressures] + self._pressure_scale[:pressures] * change[size:]
        if saddle.shares is not None:
            pressure -= saddle.active[:pressures] * saddle.sealed.sums(saddle.shares * pressure)
        return spaces.vectors.spread(own), spaces.pressures.spread(pressure)

    def _check(self, change: Array) -> None:
        failure = self._solver.failure
        if not self._saddle.spaces.comm.allreduce(int(bool(failure) or not np.isfinite(change).all())):
            return
        if self._schur is None and (self.iterations == 0 or not failure or "PC" in failure):
            raise SolverError(
                "its matrix is singular, or its factors do not fit in memory. Check that each piece of the "
                "mesh has a wall or a given velocity and is several cells wide, or use the iterative solver."
            )
        raise SolverError(
            f"the iterative solver did not converge ({failure or 'overflow'} after {self.iterations} "
            "iterations). Use a smaller time step, raise ksp_max_it in the PETSc options, or use the direct "
            "solver."
        )

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def destroy(self) -> None:
        self._solver.destroy()
        if self._schur is not None:
            self._schur.release()
