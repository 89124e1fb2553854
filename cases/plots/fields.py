"""Pictures of the flow and of the stress, on the plane of the mesh or on a slice through it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from ...common.state import Array
from ..output.vtk import Fields
from .canvas import panels
from .raster import close_up, rasterise, slice_tetrahedra

_PIXELS = 900
_TRUE_SHAPE = 25  # a domain more slender than this is drawn stretched


class Picture:
    """Fields as numbers at the corners of plane triangles.

    Attributes:
        corners: `(m, 3, 2)`.
        values: `(m, 3)` each, by title; "u" and "v" are the velocity in the plane.
        box: The lower and upper corners of the whole.
        detail: Those of the part worth a closer look, or None.
    """

    def __init__(self, fields: Fields, axisymmetric: bool = False) -> None:
        points, velocity = fields.points, fields.values["velocity"]
        self.title, normal = f"t = {fields.time:g}", 2
        if fields.dimension == 3:
            # The plane that holds most of the motion; of nearly equal ones, that of x and y.
            motion = np.mean(velocity**2, axis=0)
            normal = int(np.flatnonzero(motion <= motion.min() + 1e-3 * motion.max())[-1])
        plane = [axis for axis in range(3) if axis != normal]
        letters = "xrθ" if axisymmetric else "xyz"
        self.labels = [letters[axis] for axis in plane]
        columns = {"u": velocity[:, plane[0]], "v": velocity[:, plane[1]]}
        columns |= {"speed": np.linalg.norm(velocity, axis=1), "pressure": fields.values["pressure"]}
        if "stream_function" in fields.values:
            columns["stream function"] = fields.values["stream_function"]
        self.stresses = []
        if "stress" in fields.values:
            pairs = [(plane[0], plane[0]), (plane[0], plane[1]), (plane[1], plane[1])]
            pairs += [(2, 2)] if axisymmetric else []
            polymer = {f"τ_{letters[i]}{letters[j]}": fields.values["stress"][:, i, j] for i, j in pairs}
            polymer["extension E|X|²"] = fields.values["extension"]
            self.stresses, columns = list(polymer), columns | polymer
        table = np.column_stack([points[:, plane], *columns.values()])
        if fields.dimension == 3:
            heights = points[:, normal]
            middle = (heights.min() + heights.max()) / 2
            if not (np.ptp(np.sign(heights - middle)[fields.simplices], axis=1) > 0).any():
                middle = heights[fields.simplices[0]].mean()  # the mesh is in parts, with a gap halfway
            self.title += f", on the plane {letters[normal]} = {middle:g}"
            table = slice_tetrahedra(heights - middle, fields.simplices, table)
        else:
            table = table[fields.simplices]
        self.corners = table[..., :2]
        self.values = {name: table[..., index] for index, name in enumerate(columns, 2)}
        self.box = np.array([self.corners.min(axis=(0, 1)), self.corners.max(axis=(0, 1))])
        self.detail = close_up(self.corners, table[..., 2:4], self.box)

    def pixels(self, names: Sequence[str], box: Array) -> dict[str, Array]:
        """The images of the named values over `box`."""
        aspect = _aspect(box)
        shape = (round(_PIXELS * min(aspect, 0.7)), round(_PIXELS * min(1, 0.7 / aspect)))
        values = np.stack([self.values[name] for name in names], axis=-1)
        return dict(zip(names, np.moveaxis(rasterise(self.corners, values, box, shape), -1, 0), strict=True))

    def paint(self, axes: Axes, title: str, image: Array, box: Array, **colours: Any) -> None:
        """Show an image with its colour bar. What is not fluid is grey."""
        extent = (box[0, 0], box[1, 0], box[0, 1], box[1, 1])
        shown = axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **colours)
        stretch = _aspect(box) * (extent[1] - extent[0]) / (extent[3] - extent[2])
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1], facecolor="0.8", aspect=stretch)
        axes.set_title(title if np.isclose(stretch, 1) else f"{title} (not to scale)", fontsize="medium")
        axes.ticklabel_format(scilimits=(-3, 4))
        place = (1.015, 0.0, 0.02 * max(1, 2 * _aspect(box)), 1.0)
        axes.figure.colorbar(shown, cax=axes.inset_axes(place))


def flow_figure(picture: Picture) -> Figure:
    """The speed with streamlines, and the pressure. A long domain also appears whole, above them."""
    box = picture.box if picture.detail is None else picture.detail
    figure, graphs = _layout(2, box, overview=None if picture.detail is None else picture.box)
    names = [name for name in ("speed", "pressure", "u", "v", "stream function") if name in picture.values]
    images = picture.pixels(names, box)
    if picture.detail is not None:
        whole = graphs.pop(0)
        picture.paint(
            whole, "speed, whole domain", picture.pixels(["speed"], picture.box)["speed"], picture.box
        )
        whole.plot(box[[0, 1, 1, 0, 0], 0], box[[0, 0, 1, 1, 0], 1], "r", scalex=False, scaley=False)
    picture.paint(graphs[0], "speed and streamlines", images["speed"], box, vmin=0)
    _streamlines(graphs[0], images, box)
    picture.paint(graphs[1], "pressure", images["pressure"], box, cmap="cividis")
    figure.suptitle(picture.title)
    return figure


def stress_figure(picture: Picture) -> Figure:
    """The components of the polymer stress, and the extension."""
    box = picture.box if picture.detail is None else picture.detail
    figure, graphs = _layout(len(picture.stresses), box)
    for axes, (name, image) in zip(graphs, picture.pixels(picture.stresses, box).items(), strict=True):
        if name.startswith("τ"):
            # A corner's singularity would otherwise take the whole colour scale.
            sizes = np.abs(image[np.isfinite(image)])
            limit = (np.quantile(sizes, 0.998) if sizes.size else 0) or 1.0
            title = f"{name} (largest size {sizes.max(initial=0):.3g})"
            picture.paint(axes, title, image, box, cmap="RdBu_r", vmin=-limit, vmax=limit)
        else:
            picture.paint(axes, name, image, box, cmap="magma")
    figure.suptitle(f"Polymer stress at {picture.title}")
    return figure


def _aspect(box: Array) -> float:
    """Height over width, as drawn."""
    width, height = box[1] - box[0]
    return float(np.clip(height / width, 1 / _TRUE_SHAPE, _TRUE_SHAPE))


def _layout(count: int, box: Array, overview: Array | None = None) -> tuple[Figure, list[Axes]]:
    """Axes shaped for `box`: stacked if it is wide, or else side by side. An overview comes first."""
    aspect = _aspect(box)
    columns, width = (1, 9.0) if aspect < 0.4 else (2, 5.6) if aspect < 2 else (count, 3.0)
    height = min((width - 1.6) * aspect, 7) + 0.9
    if overview is None:
        return panels(count, (width, height), columns)
    heights = [min((width * columns - 1.6) * _aspect(overview), 3) + 0.9] + [height] * -(-count // columns)
    figure = Figure(figsize=(width * columns, sum(heights) + 0.3), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=[h - 0.85 for h in heights])
    places = [grid[0, :], *(grid[1 + index // columns, index % columns] for index in range(count))]
    return figure, [figure.add_subplot(place) for place in places]


def _streamlines(axes: Axes, images: dict[str, Array], box: Array) -> None:
    rows, columns = images["u"].shape
    if not (np.nan_to_num(np.hypot(images["u"], images["v"])) > 0).any():
        return
    x = box[0, 0] + (np.arange(columns) + 0.5) / columns * (box[1, 0] - box[0, 0])
    y = box[0, 1] + (np.arange(rows) + 0.5) / rows * (box[1, 1] - box[0, 1])
    if "stream function" in images:
        # Levels that each enclose an equal area also show the weak eddies.
        levels = np.unique(np.nanquantile(images["stream function"], np.linspace(0.005, 0.995, 22)))
        axes.contour(
            x, y, images["stream function"], levels, colors="white", linewidths=0.6, linestyles="solid"
        )
    else:
        # In pixels, because streamplot's test for an even grid is not independent of the units.
        pixel = (box[1] - box[0]) / (columns, rows)
        u, v = (np.ma.masked_invalid(images[name] / size) for name, size in zip("uv", pixel, strict=True))
        to_data = Affine2D().scale(*pixel).translate(x[0], y[0]) + axes.transData
        style: dict[str, Any] = {"color": "white", "linewidth": 0.6, "arrowsize": 0.7, "density": 0.8}
        axes.streamplot(np.arange(columns), np.arange(rows), u, v, transform=to_data, **style)
    axes.set(xlim=box[:, 0], ylim=box[:, 1])
