"""A flow on a mesh, from a case."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .. import coupling, macro
from ..micro.archive import on_root
from ..micro.errors import InputError
from ..micro.system import Array
from .fields import FieldWriter
from .form_cache import compiling
from .memory import require_memory
from .profiles import Profiles, write_profiles
from .schema import Case
from .schema_sections import Boundary
from .standalone import dumbbell_settings, tensor_columns

_BOUNDARY_CHECKS = 51  # times at which the boundary data are tried before the run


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
        )
    assert mesh.box and mesh.cells
    require_memory(case, math.prod(2 * count + 1 for count in mesh.cells), comm)
    return macro.box_mesh(mesh.box, mesh.cells, comm, axisymmetric=mesh.axisymmetric)


def build_flow(case: Case, comm: Any = None) -> "Flow":
    """The simulation of a case with a [mesh] section, at its start. Collective."""
    domain = build_domain(case, comm)
    with compiling(domain.mesh.comm):
        return Flow(case, domain)


def build_solver(case: Case, domain: macro.Domain) -> macro.NavierStokes:
    """The flow solver, with its boundary data tried over the whole run. Collective."""
    assert case.fluid
    solver = macro.NavierStokes(
        domain,
        {name: _condition(boundary) for name, boundary in case.boundary.items()},
        solvent_viscosity=case.fluid.solvent_viscosity,
        density=case.fluid.density,
        body_force=case.fluid.body_force,
        convection=case.fluid.convection,
        solver=case.solver.type,
        petsc_options=case.solver.petsc_options,
    )
    solver.check_boundary_data(np.linspace(0, case.time.end, _BOUNDARY_CHECKS))
    return solver


class Flow:
    """The `system` to integrate, with its `flow` and `polymer`, and what is recorded of it.

    Every method is collective.
    """

    def __init__(self, case: Case, domain: macro.Domain) -> None:
        mesh, output = domain.mesh, case.output
        self.domain, self.nodes, self._comm = domain, domain.nodes, mesh.comm
        # What can be refused is, before the solver and the ensembles take time and memory.
        case.check_dimension(mesh.geometry.dim)
        require_memory(case, self.nodes, mesh.comm, mesh.geometry.dim)
        for name in (*output.forces, *output.flow_rates, *output.wall_shear):
            domain.name(name)
        self._probe_names = list(output.probes)
        points = np.array(list(output.probes.values()))
        self._probes = macro.Probes(mesh, points, names=self._probe_names) if output.probes else None
        self._lines = {name: _line(mesh, name, line) for name, line in output.lines.items()}

        self.flow = flow = build_solver(case, domain)
        self.system = _couple(case, flow)
        self.polymer = self.system.polymer if case.polymer else None
        self._out_of_plane = bool(case.polymer and case.polymer.dimension > mesh.geometry.dim)
        self._forces = {name: macro.Force(flow, name) for name in output.forces}
        self._flow_rates = {name: macro.FlowRate(flow, name) for name in output.flow_rates}
        self._walls = {name: macro.WallShear(flow, name) for name in output.wall_shear}
        self._stream_function = macro.StreamFunction(flow) if output.stream_function else None
        if self.polymer:
            self._shares = _volume_shares(self.polymer.extension.function_space, domain.axisymmetric)
        self._writer: FieldWriter | None = None

    def fingerprint(self) -> dict[str, Any]:
        """What tells this mesh from another."""
        return {"cells": self.domain.cells, "nodes": self.nodes, "hash": self.domain.fingerprint()}

    def observe(self, time: float) -> dict[str, float]:
        """A row of the history, without its time."""
        row = {"kinetic_energy": self.flow.kinetic_energy()}
        if self.polymer:
            extension = self.polymer.extension.x.array
            row["mean_extension"] = self._comm.allreduce(self._shares @ extension)
            row["max_extension"] = self._comm.allreduce(extension.max(initial=0), MPI.MAX)
        for name, force in self._forces.items():
            row |= _vector_columns(f"{name}.force", force())
        row |= {f"{name}.flow_rate": rate() for name, rate in self._flow_rates.items()}
        row |= {f"{name}.wall_shear": wall.mean() for name, wall in self._walls.items()}
        columns = self._sample(self._probes) if self._probes else {}
        for index, probe in enumerate(self._probe_names):
            row |= {f"{probe}.{name}": values[index] for name, values in columns.items()}
        return {name: float(value) for name, value in row.items()}

    def write_fields(self, folder: Path, index: int, time: float) -> None:
        """Write snapshot `index`: the fields, and the profiles along lines and walls."""
        self._writer = writer = self._writer or FieldWriter(self.domain.mesh)
        values = {
            "velocity": writer.values(self.flow.velocity),
            "pressure": writer.values(self.flow.pressure),
        }
        if self.polymer:
            values |= {
                name: writer.values(getattr(self.polymer, name)) for name in ("stress", "conformation")
            }
            values["extension"] = writer.values(self.polymer.extension)
            if self._out_of_plane:
                values["stress"][:, 2, 2] = writer.values(self.polymer.hoop_stress)
                values["conformation"][:, 2, 2] = values["extension"] - values["conformation"].trace(0, 1, 2)
        if self._stream_function:
            values["stream_function"] = writer.values(self._stream_function())
        writer.write(folder, index, values)

        lines: Profiles = {}
        for name, (points, probes) in self._lines.items():
            distance = np.linalg.norm(points - points[0], axis=1)
            lines[name] = {"s": distance} | dict(zip("xyz", points.T, strict=False)) | self._sample(probes)
        walls = {name: _wall_columns(wall.points, wall()) for name, wall in self._walls.items()}
        for kind, profiles in (("lines", lines), ("wall_shear", walls)):
            if profiles:
                on_root(self._comm, partial(write_profiles, folder, kind, index, time, profiles))

    def _sample(self, probes: macro.Probes) -> dict[str, Array]:
        columns = _vector_columns("u", probes(self.flow.velocity).T) | {"p": probes(self.flow.pressure)}
        if self.polymer:
            columns |= tensor_columns("tau", probes(self.polymer.stress).transpose(1, 2, 0))
            if self._out_of_plane:
                columns["tau_zz"] = probes(self.polymer.hoop_stress)
            columns["extension"] = probes(self.polymer.extension)
        return columns


def _condition(boundary: Boundary) -> Any:
    if boundary.velocity:
        return macro.Velocity(boundary.velocity)
    if boundary.pressure is not None:
        return macro.Open(boundary.pressure)
    return macro.Wall() if boundary.type == "wall" else macro.Symmetry()


def _couple(case: Case, flow: macro.NavierStokes) -> Any:
    if case.polymer is None:
        return coupling.NewtonianFlow(flow)
    at_rest = [flow.domain.name(name) for name, b in case.boundary.items() if b.polymer == "equilibrium"]
    return coupling.couple(flow, equilibrium_inflow=at_rest, **dumbbell_settings(case))


def _line(mesh: Any, name: str, line: Any) -> tuple[Array, macro.Probes]:
    points = np.linspace(line.start, line.end, line.points)
    probes = macro.Probes(mesh, points, allow_outside=True)
    if not probes.inside.any():
        raise InputError(f"output.lines.{name} lies wholly outside the mesh. Move its start and end.")
    return points, probes


def _volume_shares(space: Any, axisymmetric: bool) -> Array:
    """Weights of this rank's nodes, ghosts included, whose products with a field sum to its mean."""
    mesh = space.mesh
    revolved = fem.Constant(mesh, float(axisymmetric))
    radius = 1 - revolved + revolved * ufl.SpatialCoordinate(mesh)[1]
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(space) * radius * ufl.dx)).array
    return weights / mesh.comm.allreduce(weights.sum())


def _vector_columns(name: str, vector: Array) -> dict[str, Any]:
    return {f"{name}_{axis}": component for axis, component in zip("xyz", vector, strict=False)}


def _wall_columns(points: Array, traction: Array) -> dict[str, Array]:
    columns = dict(zip("xyz", points.T, strict=False)) | _vector_columns("shear", traction.T)
    return columns | {"shear": np.linalg.norm(traction, axis=1)}
