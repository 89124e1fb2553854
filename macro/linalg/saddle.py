"""The linear system for velocity and pressure, with its constraints, scaled to be free of units."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ...common.errors import SolverError
from ...common.state import Array
from ..boundaries.conditions import Open
from ..boundaries.forcing import Forcing
from ..equations import Equations
from ..flow_state import Lagged
from ..mesh.numbering import node_keys
from ..spaces import Spaces, owned
from . import krylov
from .direct import factorise
from .linear import TOLERANCE, Layout, Product
from .pressure import PressureOperators, SchurInverse
from .velocity import VelocityCycle, Vertices, held_directions

# The factor by which the step may differ from that for which the preconditioner was built.
REACH = 2.5
# Near a steady state the residual is round-off: this share of the solution and the load.
ROUND_OFF = 1e-13


class SaddlePoint:
    """All of the linear system that stays the same when the momentum matrix changes."""

    def __init__(
        self,
        spaces: Spaces,
        equations: Equations,
        forcing: Forcing,
        solver: str,
        options: Mapping[str, Any],
        tolerance: float = TOLERANCE,
    ) -> None:
        self.spaces, self.projector, self.options = spaces, forcing.projector, options
        self.divergence, self.gradient = equations.divergence, equations.divergence.T.tocsr()
        self.layout = Layout(spaces.vector, spaces.pressure)
        self.iterative, self.tolerance = solver == "iterative", tolerance
        # Options for the preconditioner need one that is made of PETSc's parts, on the whole matrix.
        self.blocked = self.iterative and all(name.startswith("ksp_") for name in options)
        if self.iterative:
            self.operators = PressureOperators(spaces, self.projector, forcing.facets(Open))
        if self.blocked:
            self.vertices, self.velocity_layout = Vertices(spaces, self.projector), Layout(spaces.vector)
            self._mass = equations.mass[:: spaces.dim, :: spaces.dim]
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

    def mass(self, velocity: Array) -> Array:
        """The partial product of the mass matrix with a local velocity."""
        return (self._mass @ velocity.reshape(-1, self.spaces.dim)).ravel()

    def serves(self, built: Iterable[float], wanted: float) -> bool:
        """Whether a preconditioner for one of the `built` rates will do for another."""
        return any(rate / REACH <= wanted <= rate * REACH for rate in built)


class Factorisation:
    """A momentum matrix with the solver for it.

    The matrix holds `rate` times the mass matrix, the `viscosity`, a `bulk` viscosity and what is `lagged`.
    """

    def __init__(
        self, saddle: SaddlePoint, momentum: Any, rate: float, viscosity: float, bulk: float, lagged: Lagged
    ) -> None:
        self._saddle, self._momentum, spaces = saddle, momentum, saddle.spaces
        self._rate, self._viscosity = rate, viscosity
        diagonal = spaces.vectors.total(np.abs(momentum.diagonal())).reshape(-1, spaces.dim)
        self._scale = scale = np.repeat(diagonal.mean(axis=1) ** -0.5, spaces.dim)
        self._free = sparse.csr_array(saddle.projector @ sparse.diags_array(scale))
        divergence = saddle.divergence @ self._free
        norms = saddle.row_norms(divergence)
        self._pressure_scale = np.divide(1, norms, out=np.zeros_like(norms), where=saddle.unknown)
        divergence = sparse.diags_array(self._pressure_scale) @ divergence
        self._schur: SchurInverse | None = None
        self._blocks: krylov.Blocks | None = None
        if not saddle.iterative:
            matrix = saddle.layout.matrix(self._whole(divergence))
            self._solver: Any = factorise(spaces.comm, matrix, spaces.dim, saddle.options)
            return

        size, pressures = saddle.layout.sizes
        added = 0 if lagged.diffusion is None else lagged.diffusion[:, : -1 : spaces.dim + 1].mean(axis=1)
        self._schur = schur = SchurInverse(
            saddle.operators, self._pressure_scale[:pressures], rate, viscosity + added, bulk
        )
        if saddle.blocked:
            layout, convective = saddle.velocity_layout, lagged.wind is not None
            cycle = VelocityCycle(layout, saddle.vertices, saddle.projector, scale, momentum, convective)
            side = Product(saddle.operators.layout.matrix(divergence, layout))
            self._blocks = krylov.Blocks(cycle, side, schur)
            self._solver = krylov.block_solver(saddle.layout, self._blocks, saddle.options)
        else:
            whole, own = self._whole(divergence), scale[:size].reshape(-1, spaces.dim)
            self._solver = krylov.split_solver(saddle.layout, whole, own, schur, saddle.options)

    def _whole(self, divergence: Any) -> Any:
        """The partial matrix of the scaled system. What is not unknown gets a unit diagonal."""
        saddle, (size, pressures) = self._saddle, self._saddle.layout.sizes
        top = self._free.T @ self._momentum @ self._free
        top += held_directions(saddle.projector, size, np.ones_like(self._scale))
        idle = ~saddle.unknown & (np.arange(len(saddle.unknown)) < pressures)
        return sparse.block_array(
            [[top, divergence.T], [divergence, -sparse.diags_array(idle.astype(float))]]
        )

    def solve(self, load: Array, velocity: Array, pressure: Array, rate: float) -> tuple[Array, Array, Array]:
        """The local velocity and pressure under a partial `load`, from a guess with the boundary's values.

        The third result is the load, less the inertia by which this `rate` exceeds that in the matrix.
        """
        saddle, spaces, excess = self._saddle, self._saddle.spaces, rate - self._rate
        size, pressures = saddle.layout.sizes

        def remaining(velocity: Array) -> Array:
            return load - excess * saddle.mass(velocity) if excess else load

        def inertia(scaled: Array) -> Array:
            forces = spaces.vectors.total(saddle.mass(self._free @ spaces.vectors.spread(scaled)))
            return excess * (self._free @ forces)[:size]

        def corrected(change: Array) -> tuple[Array, Array]:
            own = velocity[:size] + (self._free @ np.pad(change[:size], (0, len(velocity) - size)))[:size]
            level = pressure[:pressures] + self._pressure_scale[:pressures] * change[size:]
            if saddle.shares is not None:
                level -= saddle.active[:pressures] * saddle.sealed.sums(saddle.shares * level)
            return own, level

        internal = self._momentum @ velocity
        forces = spaces.vectors.total(remaining(velocity) - internal - saddle.gradient @ pressure)
        sources = -spaces.pressures.total(saddle.divergence @ velocity)[:pressures]
        if saddle.shares is not None:
            # Interpolated boundary values leak a little. Spread that evenly, wherever the pressure is pinned.
            sources -= saddle.shares * saddle.sealed.sums(sources * saddle.active[:pressures])
        right = np.concatenate([(self._free @ forces)[:size], self._pressure_scale[:pressures] * sources])
        floor = 0.0
        if saddle.iterative:
            scaled = (velocity / self._scale)[:size], (self._free @ load)[:size]
            floor = ROUND_OFF * np.sqrt(spaces.comm.allreduce(sum(each @ each for each in scaled)))
        if self._blocks is not None:
            self._blocks.inertia = inertia if excess else None
            if not krylov.STOPPING & set(saddle.options):
                guess = velocity[:size], pressure[:pressures]
                stop = krylov.Stop(saddle.tolerance, floor, lambda x: self._distance(guess, corrected(x)))
                self._solver.ksp.setConvergenceTest(stop)
        change = self._solver.solve(right, floor)
        if self._blocks is not None:
            # Python cannot collect a cycle of references that passes through PETSc.
            self._blocks.inertia = None
            self._solver.ksp.setConvergenceTest(None)
        self._check(change)
        own, level = corrected(change)
        solution = spaces.vectors.spread(own)
        return solution, spaces.pressures.spread(level), remaining(solution)

    def _distance(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> float:
        """The larger of the relative changes of the owned velocity and pressure."""
        spaces, (velocity, pressure) = self._saddle.spaces, new
        active = self._saddle.active[: len(pressure)]
        parts = velocity - old[0], velocity, (pressure - old[1])[active], pressure[active]
        sums = spaces.comm.allreduce(np.array([[len(each), each.sum(), each @ each] for each in parts]))
        means, squares = sums[:, 1:].T / sums[:, 0].clip(min=1)
        velocity_change, speed, pressure_change, _ = np.sqrt(squares)
        # The level of the pressure is arbitrary, and a uniform one is judged against the viscous stress.
        spread = np.sqrt(max(squares[-1] - means[-1] ** 2, 0))
        stress = spread + self._viscosity * speed / spaces.domain.diameter
        return max(velocity_change / (speed or 1), pressure_change / (stress or 1))

    def _check(self, change: Array) -> None:
        failure = self._solver.failure
        if not self._saddle.spaces.comm.allreduce(int(bool(failure) or not np.isfinite(change).all())):
            return
        if not self._saddle.iterative and (self.iterations == 0 or not failure or "PC" in failure):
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
        if self._blocks is not None:
            self._blocks.release()
