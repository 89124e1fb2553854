"""The mesh of a case, with its named boundaries."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from ... import macro
from ...common.errors import InputError
from ...common.state import Array
from ..input.formula import Formula
from ..input.schema.case import Case
from .memory import require_memory


def build_domain(case: Case, comm: Any = None) -> macro.Domain:
    """The mesh of a case, with its periodic sides joined. Collective."""
    partners = {name: each.partner for name, each in case.boundary.items() if each.partner}
    return _cut_domain(case, comm or MPI.COMM_WORLD).with_periodic(partners)


def _cut_domain(case: Case, comm: Any) -> macro.Domain:
    mesh = case.mesh
    if mesh is None:
        raise InputError("a flow needs a [mesh] section.")
    where = {name: _test(name, each.where) for name, each in case.boundary.items() if each.where is not None}
    if mesh.file:
        return macro.read_mesh(
            mesh.file,
            comm,
            axisymmetric=mesh.axisymmetric,
            parameters=mesh.parameters,
            scale=mesh.scale,
            boundary_file=mesh.boundary_file,
            refine=mesh.refine,
            regions=mesh.regions,
            walls=[name for name, each in case.boundary.items() if each.type != "open" and name not in where],
            where=where,
        )
    assert mesh.box and mesh.cells
    require_memory(case, math.prod(2 ** (mesh.refine + 1) * count + 1 for count in mesh.cells), comm)
    return macro.box_mesh(
        mesh.box, mesh.cells, comm, axisymmetric=mesh.axisymmetric, refine=mesh.refine, where=where
    )


def _test(name: str, where: Formula) -> Callable[[Array], Array]:
    if not where.steady:
        raise InputError(f"boundary.{name}.where depends on t, but boundaries stay put. Use x, y and z only.")
    return lambda x: where(x, 0.0)
