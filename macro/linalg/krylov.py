"""The block preconditioner for meshes that are too large to factorise."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common.state import Array
from .linear import Layout, LinearSolver

MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}
OPTIONS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 1000,
    "ksp_gmres_restart": 100,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "python",
    **{f"fieldsplit_u_{name}": value for name, value in MULTIGRID.items()},
    # With convection, stationary smoothers can diverge.
    "fieldsplit_u_mg_levels_ksp_type": "gmres",
    "fieldsplit_u_mg_levels_ksp_max_it": 2,
}
MASS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 4, "ksp_norm_type": "none"}


class SchurInverse:
    """A PETSc preconditioner: −S⁻¹ ≈ (mass / viscosity)⁻¹ + (laplacian / rate)⁻¹, on the pressure."""

    def __init__(self, mass: Any, laplacian: Any | None) -> None:
        self._parts = [LinearSolver(mass, MASS)]
        self._parts += [] if laplacian is None else [LinearSolver(laplacian, MULTIGRID)]
        for part in self._parts:
            part.prepare()

    def apply(self, _: Any, residual: Any, result: Any) -> None:
        result.array[:] = -sum(part.solve(residual.array_r) for part in self._parts)

    def release(self) -> None:
        for part in self._parts:
            part.destroy()


def set_up_blocks(solver: LinearSolver, layout: Layout, scale: Array, schur: SchurInverse) -> None:
    """Set up a solver for velocity and pressure. `scale` is that of the owned velocities, `(nodes, gdim)`."""
    ksp, (velocities, pressures), dim = solver.ksp, layout.sizes, scale.shape[1]
    ksp.setFromOptions()
    if ksp.pc.getType() != "fieldsplit":
        ksp.setUp()
        return
    u = PETSc.IS().createStride(velocities, layout.start, 1, layout.comm)
    p = PETSc.IS().createStride(pressures, layout.start + velocities, 1, layout.comm)
    u.setBlockSize(dim)
    ksp.pc.setFieldSplitIS(("u", u), ("p", p))
    ksp.setUp()
    velocity, pressure = ksp.pc.getFieldSplitSubKSP()
    # Uniform flows are the smooth modes that multigrid must keep, and scaling has changed their look.
    block = velocity.getOperators()[1]
    modes = [block.createVecRight() for _ in range(dim)]
    for mode, direction in zip(modes, np.eye(dim), strict=True):
        mode.array[:] = (direction / scale).ravel()
        mode.normalize()
    smooth = PETSc.NullSpace().create(vectors=modes, comm=layout.comm)
    block.setNearNullSpace(smooth)
    inverse = pressure.pc
    if inverse.getType() == "python":
        inverse.setPythonContext(schur)
    for handle in (u, p, velocity, pressure, block, smooth, inverse, *modes):
        handle.destroy()
