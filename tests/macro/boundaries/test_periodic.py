"""Flows on joined meshes, against exact solutions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from micromacro import macro
from micromacro.macro.mesh.periodic.joined import node_points

PARTNERS = {"left": "right", "bottom": "top", "back": "front"}
WALLS = {"bottom": macro.Wall(), "top": macro.Wall()}
TAU = 2 * np.pi


def box(cells, sides, size=1.0, **options):
    domain = macro.box_mesh([[0] * len(cells), [size] * len(cells)], cells, **options)
    return domain.with_periodic({side: PARTNERS[side] for side in sides})


def nodal(flow):
    return node_points(flow.spaces.vector).T, flow.velocity.x.array.reshape(-1, flow.spaces.dim).T


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("size", [1, 1e-4])
def test_channel_at_a_given_flow_rate(solver, size):
    rate = {"right": lambda x, t: -(1 + t) * size}
    flow = macro.NavierStokes(
        box([3, 4], ["left"], size), WALLS, solvent_viscosity=2, flow_rates=rate, solver=solver
    )
    flow.start()
    flow.advance(0, 1)
    x, u = nodal(flow)
    assert u == pytest.approx(np.array([12 * x[1] / size * (1 - x[1] / size), 0 * x[1]]), abs=1e-7)
    assert flow.pressure_drops == pytest.approx({"right": -48 / size})
    assert macro.Force(flow, "top")()[0] == pytest.approx(24)


def test_two_flow_rates_between_plates():
    rates = {"left": 1, "back": -2}
    flow = macro.NavierStokes(box([3, 2, 3], rates), WALLS, solvent_viscosity=1, flow_rates=rates)
    flow.start()
    assert flow.pressure_drops == pytest.approx({"left": 12, "back": -24})


def test_pipe_at_a_given_flow_rate():
    conditions = {"bottom": macro.Symmetry(), "top": macro.Wall()}
    pipe = box([3, 4], ["left"], axisymmetric=True)
    flow = macro.NavierStokes(pipe, conditions, solvent_viscosity=1, flow_rates={"left": np.pi})
    flow.start()
    assert flow.pressure_drops["left"] == pytest.approx(8)


def test_a_sudden_flow_rate_leaves_no_trace_in_the_drop():
    flow = macro.NavierStokes(
        box([3, 3], ["left", "bottom"]), {}, solvent_viscosity=1, density=3, flow_rates={"left": 2}
    )
    flow.start()
    drops = []
    for step in range(3):
        flow.advance(0.1 * step, 0.1)
        drops.append(flow.pressure_drops["left"])
    assert drops == pytest.approx([60, 0, 0], abs=1e-9)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_free_creeping_flow_converges_and_has_no_mean(solver):
    """u = (sin(x + y), −sin(x + y)) + (cos y, 0) and p = cos x."""
    force = [
        lambda x, t: 2 * np.sin(x[0] + x[1]) + np.cos(x[1]) - np.sin(x[0]),
        lambda x, t: -2 * np.sin(x[0] + x[1]),
    ]
    errors = []
    for cells in (8, 16):
        domain = box([cells] * 2, ["left", "bottom"], TAU)
        flow = macro.NavierStokes(domain, {}, solvent_viscosity=1, body_force=force, solver=solver)
        flow.start()
        x, u = nodal(flow)
        wave = np.sin(x[0] + x[1])
        errors.append(np.abs(u - [wave + np.cos(x[1]), -wave]).max())
        assert (
            np.abs(flow.pressure.x.array - np.cos(node_points(flow.spaces.pressure)[:, 0])).max()
            < 9 / cells**2
        )
    assert errors[1] < min(errors[0] / 7, 0.003)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_three_periods(solver):
    force = [lambda x, t, axis=axis: np.sin(x[axis]) for axis in (1, 2, 0)]
    flow = macro.NavierStokes(
        box([6] * 3, PARTNERS, TAU), {}, solvent_viscosity=1, body_force=force, solver=solver
    )
    flow.start()
    x, u = nodal(flow)
    assert flow.domain.nodes == 12**3 and np.abs(u - np.sin(x[[1, 2, 0]])).max() < 0.02


def test_a_gmsh_volume_with_periodic_surfaces(tmp_path):
    (tmp_path / "slab.geo").write_text("""
        SetFactory("OpenCASCADE");
        Box(1) = {0, 0, 0, 1, 1, 1};
        Mesh.MeshSizeMax = 0.3;
        Periodic Surface{2} = {1} Translate{1, 0, 0};
        Periodic Surface{6} = {5} Translate{0, 0, 1};
        Physical Surface("left") = {1};    Physical Surface("right") = {2};
        Physical Surface("bottom") = {3};  Physical Surface("top") = {4};
        Physical Surface("back") = {5};    Physical Surface("front") = {6};
        Physical Volume("fluid") = {1};
    """)
    domain = macro.read_mesh(tmp_path / "slab.geo").with_periodic({"left": "right", "back": "front"})
    flow = macro.NavierStokes(domain, WALLS, solvent_viscosity=1, body_force=[2, 0, 4])
    flow.start()
    x, u = nodal(flow)
    assert u == pytest.approx(np.outer([1, 0, 2], x[1] * (1 - x[1])), abs=1e-8)


def test_symmetry_planes_leave_one_direction_free():
    planes = dict.fromkeys(WALLS, macro.Symmetry())
    force = [lambda x, t: np.cos(x[1]), 0]
    flow = macro.NavierStokes(box([3, 8], ["left"], np.pi), planes, solvent_viscosity=1, body_force=force)
    flow.start()
    x, u = nodal(flow)
    assert np.abs(u - [np.cos(x[1]), 0 * x[1]]).max() < 1e-3


def test_a_users_skewed_quadrilaterals():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 8, dolfinx.mesh.CellType.quadrilateral)
    mesh.geometry.x[:, 0] += 0.3 * mesh.geometry.x[:, 1]
    levels = {
        "left": ((1, -0.3, 0), 0),
        "right": ((1, -0.3, 0), 1),
        "bottom": ((0, 1, 0), 0),
        "top": ((0, 1, 0), 1),
    }
    where = {
        name: lambda x, level=level: np.isclose(level[0] @ x, level[1]) for name, level in levels.items()
    }
    domain = macro.Domain(mesh, {}).with_boundaries(where).with_periodic({"left": "right", "top": "bottom"})
    force = [lambda x, t: TAU**2 * np.sin(TAU * x[1]), 0]
    flow = macro.NavierStokes(domain, {}, solvent_viscosity=1, body_force=force)
    flow.start()
    x, u = nodal(flow)
    assert np.abs(u[0] - np.sin(TAU * x[1])).max() < 0.005


@pytest.mark.parametrize(
    ("cells", "partners", "message"),
    [
        ([2, 4], {"left": "right"}, "at least 3 cells"),
        ([1, 4], {"left": "right"}, "at least 3 cells"),
        ([3, 4], {"left": "top"}, "4 and 3 facets.*Periodic Curve"),
        ([3, 3], {"left": "top"}, "has no copy at.*Periodic Curve"),
        ([3, 3], {"left": "left"}, "exactly one partner"),
        ([3, 3], {"left": "right", "top": "right"}, "exactly one partner"),
    ],
)
def test_sides_that_cannot_be_joined(cells, partners, message):
    with pytest.raises(macro.SetupError, match=message):
        macro.box_mesh([[0, 0], [1, 1]], cells).with_periodic(partners)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"body_force": [1, 0]}, r"has the mean \(1, 0\)"),
        ({"flow_rates": {"left": 1}}, "No wall resists"),
        ({"flow_rates": {"left": 1, "right": -1}}, "one of them"),
    ],
)
def test_drives_without_a_solution(options, message):
    with pytest.raises(macro.SetupError, match=message):
        macro.NavierStokes(box([3, 3], ["left", "bottom"]), {}, solvent_viscosity=1, **options).start()


def test_a_radius_has_no_period():
    with pytest.raises(macro.SetupError, match="only along its axis"):
        box([3, 3], ["bottom"], axisymmetric=True)
