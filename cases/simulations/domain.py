"""The mesh of a case, with its named boundaries."""

import math
from typing import Any

from mpi4py import MPI

from ... import macro
from ...common.errors import InputError
from ..input.schema.case import Case
from .memory import require_memory


def build_domain(case: Case, comm: Any = None) -> macro.Domain:
    """The mesh of a case. Collective."""
    mesh, comm = case.mesh, comm or MPI.COMM_WORLD
    if mesh is None:
        raise InputError("a flow needs a [mesh] section.")
    if mesh.file:
        return macro.read_mesh(
            mesh.file,
            comm,
            axisymmetric=mesh.axisymmetric,
            parameters=mesh.parameters,
            scale=mesh.scale,
            boundary_file=mesh.boundary_file,
            refine=mesh.refine,
        )
    assert mesh.box and mesh.cells
    require_memory(case, math.prod(2 ** (mesh.refine + 1) * count + 1 for count in mesh.cells), comm)
    return macro.box_mesh(mesh.box, mesh.cells, comm, axisymmetric=mesh.axisymmetric, refine=mesh.refine)
