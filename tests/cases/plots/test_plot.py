import itertools

import matplotlib
import numpy as np
import pytest
from scipy.spatial import Delaunay

from micromacro.cases import plot_run
from micromacro.cases.output.vtk import Fields
from micromacro.cases.plots.canvas import save
from micromacro.cases.plots.fields import Picture, flow_figure, stress_figure
from micromacro.cases.plots.run import history_figure, lines_figure, wall_figure

NAMES = ["_cost $x^$", "$\\frac", "a,b 水"]


def fields_on(axes, velocity):
    """Linear stress and pressure on a grid whose every node is repeated, as by a partition."""
    grid = np.array(list(itertools.product(*axes)), float)
    simplices = Delaunay(grid).simplices
    points = np.pad(grid, [(0, 0), (0, 3 - len(axes))])[simplices.ravel()]
    x, y, z = points.T
    values = {
        "velocity": np.column_stack(velocity(x, y, z)),
        "pressure": x + 2 * y + 4 * z,
        "extension": 3 + x,
    }
    values["stress"] = np.array([[1, 2, 3], [2, 4, 5], [3, 5, 6]]) * x[:, None, None]
    return Fields(1.5, len(axes), points, np.arange(len(points)).reshape(simplices.shape), values)


def centres(image, box):
    rows, columns = ((np.arange(count) + 0.5) / count for count in image.shape)
    return np.meshgrid(box[0, 0] + columns * np.ptp(box[:, 0]), box[0, 1] + rows * np.ptp(box[:, 1]))


@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_pixels_hold_the_field_and_leave_holes_empty(tmp_path, size):
    fields = fields_on([size * np.arange(4), size * np.arange(3)], lambda x, y, z: (y, -x, z))
    kept = (fields.points[fields.simplices].mean(axis=1)[:, :2] > size).any(axis=1)
    picture = Picture(Fields(0, 2, fields.points, fields.simplices[kept], fields.values), axisymmetric=True)
    images = picture.pixels(["pressure", "τ_θθ"], picture.box)
    x, y = centres(images["pressure"], picture.box)
    hole = (x < size) & (y < size)
    np.testing.assert_allclose(images["pressure"], np.where(hole, np.nan, x + 2 * y))
    np.testing.assert_allclose(images["τ_θθ"], np.where(hole, np.nan, 6 * x))
    assert picture.detail is None and picture.labels == ["x", "r"]
    assert flow_figure(picture).axes[0].get_xlim() == pytest.approx((0, 3 * size))


@pytest.mark.parametrize("levels", [[0, 1, 2], [0, 0.7, 2]])
def test_slice_holds_the_motion(tmp_path, levels):
    picture = Picture(fields_on([[0, 1, 2], levels, [0, 1]], lambda x, y, z: (z, 0 * y, -x)))
    images = picture.pixels(["pressure", "τ_xz"], picture.box)
    x, z = centres(images["pressure"], picture.box)
    assert picture.title == "t = 1.5, on the plane y = 1"
    np.testing.assert_allclose(images["pressure"], x + 2 + 4 * z)
    np.testing.assert_allclose(images["τ_xz"], 3 * x)
    assert save(stress_figure(picture), tmp_path / "stress.png").stat().st_size > 10_000


def test_long_domain_gets_a_close_up_of_where_the_flow_changes(tmp_path):
    def velocity(x, y, z):
        return y * (1 - y) * (2 + np.tanh(x - 70)), z, z

    picture = Picture(fields_on([np.linspace(0, 100, 201), [0, 0.5, 1]], velocity))
    (left, bottom), (right, top) = picture.detail
    assert left < 70 < right < left + 8 and (bottom, top) == (0, 1)
    assert [axes.get_xlim() for axes in flow_figure(picture).axes[:2]] == [(0, 100), (left, right)]


def test_fluid_at_rest_is_drawn(tmp_path):
    picture = Picture(fields_on([np.arange(30), [0, 1]], lambda x, y, z: (z, z, z)))
    assert save(flow_figure(picture), tmp_path / "flow.png").stat().st_size > 10_000


def test_names_stay_plain_text(tmp_path):
    s = np.arange(3.0)
    profile = {"t": 0 * s, "s": s, "x": s, "y": 0 * s}
    figures = [
        history_figure({"t": s} | {f"{name}.p": s for name in NAMES}),
        lines_figure({name: profile | {"p": s} for name in NAMES}),
        wall_figure({name: profile | {"shear_x": s} for name in NAMES}),
    ]
    for figure in figures:
        save(figure, tmp_path / "figure.png")  # as mathematics, these names would not render
        texts = [text.get_text() for text in figure.findobj(matplotlib.text.Text)]
        assert all(any(name in text for text in texts) for name in NAMES)


def test_running_case_is_drawn_without_touching_global_state(tmp_path):
    before = dict(dict.items(matplotlib.rcParams))
    (tmp_path / "history.csv").write_text("t,tau_xy,tau_xy_error\n")
    assert plot_run(tmp_path) == []
    (tmp_path / "history.csv").write_text("t,tau_xy,tau_xy_error\n0,0,0\n1,2,0.5\n2,3")
    assert plot_run(tmp_path) == [tmp_path / "history.png"]
    assert dict(dict.items(matplotlib.rcParams)) == before


def test_error_column_becomes_a_band():
    history = {"t": np.array([0.0, 1.0]), "tau_xy": np.array([0.0, 2.0]), "tau_xy_error": np.array([0, 0.5])}
    (axes,) = history_figure(history).axes
    assert len(axes.lines) == 1 and axes.collections[0].get_paths()[0].vertices[:, 1].max() == 2.5
