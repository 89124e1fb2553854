"""Meshes, boundary conditions, the Navier–Stokes solver and measures of a flow."""

from .compatibility import require_dolfinx

require_dolfinx()

# ruff: noqa: E402
from .conditions import Open, Symmetry, Velocity, Wall
from .domain import Domain
from .errors import SetupError, SolverError
from .measures import FlowRate, Force
from .meshes import box_mesh, read_mesh
from .navier_stokes import NavierStokes
from .probes import Probes
from .stream_function import StreamFunction
from .wall_shear import WallShear

__all__ = [
    "Domain",
    "FlowRate",
    "Force",
    "NavierStokes",
    "Open",
    "Probes",
    "SetupError",
    "SolverError",
    "StreamFunction",
    "Symmetry",
    "Velocity",
    "Wall",
    "WallShear",
    "box_mesh",
    "read_mesh",
]
