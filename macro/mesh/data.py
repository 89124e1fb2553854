"""A mesh as plain arrays on one rank, and how a file's elements become one."""

from dataclasses import dataclass, field

import basix
import numpy as np

from ...common.errors import SetupError
from ...common.state import Array
from .numbering import row_labels

DIMENSION = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
CORNERS = {"point": 1, "interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
DEGREE = {
    ("triangle", 3): 1,
    ("triangle", 6): 2,
    ("quadrilateral", 4): 1,
    ("quadrilateral", 8): 2,
    ("quadrilateral", 9): 2,
    ("tetrahedron", 4): 1,
    ("tetrahedron", 10): 2,
    ("hexahedron", 8): 1,
    ("hexahedron", 27): 2,
}


@dataclass(frozen=True)
class Block:
    """Elements of one shape, as `(elements, nodes)` in DOLFINx's node order, and the tag of each if any."""

    shape: str
    nodes: Array
    tags: Array | None = None


@dataclass(frozen=True)
class MeshData:
    """Points `(points, gdim)`, cells of one shape, and the corners of the facets that have each tag."""

    points: Array
    shape: str
    cells: Array
    facets: dict[int, Array]
    names: dict[int, str] = field(default_factory=dict)

    @property
    def degree(self) -> int:
        return DEGREE[self.shape, self.cells.shape[1]]


def unsupported(what: str) -> SetupError:
    return SetupError(
        f"it has {what}. Use triangles, quadrilaterals, tetrahedra or hexahedra (with 8 or 27 nodes), "
        "of order 1 or 2."
    )


def tidy(points: Array, blocks: list[Block], names: dict[int, str]) -> MeshData:
    """Split quadrilaterals, drop repeated cells, unused points and a constant z, and check the rest."""
    blocks = [block for block in blocks if block.nodes.size]
    dim = max((DIMENSION[block.shape] for block in blocks), default=0)
    if dim < 2:
        raise SetupError(
            "it has no 2-D or 3-D cells. Once a model has physical groups Gmsh saves only those, so add a "
            "Physical Surface (a Physical Volume in 3-D), or set Mesh.SaveAll = 1 and save as MSH 4.1."
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise SetupError("its elements refer to points that it does not hold. Export it again.")
    points, shape, cells = _cells(points, [block for block in blocks if DIMENSION[block.shape] == dim])
    used = np.unique(cells)
    number = np.full(len(points), -1)
    number[used] = np.arange(len(used))
    facets: dict[int, list[Array]] = {}
    corners = len(basix.topology(basix.CellType[shape])[-2][0])
    for block in blocks:
        if DIMENSION[block.shape] == dim - 1 and CORNERS[block.shape] == corners and block.tags is not None:
            for tag in np.unique(block.tags):
                facets.setdefault(int(tag), []).append(number[block.nodes[block.tags == tag, :corners]])
    groups = {tag: np.concatenate(facets[tag]) for tag in sorted(facets)}
    data = MeshData(_flatten(points[used], dim), shape, number[cells], groups, names)
    _check_cells(data)
    return data


def _cells(points: Array, blocks: list[Block]) -> tuple[Array, str, Array]:
    for block in blocks:
        if (block.shape, block.nodes.shape[1]) not in DEGREE:
            raise unsupported(f"{block.shape} cells with {block.nodes.shape[1]} nodes")
    parts: dict[tuple[str, int], list[Array]] = {}
    for block in blocks:
        shape, nodes = block.shape, block.nodes
        if shape == "quadrilateral":
            shape, (points, nodes) = "triangle", _split(points, nodes)
        parts.setdefault((shape, nodes.shape[1]), []).append(nodes)
    if len(parts) > 1:
        kinds = " and ".join(f"{shape} cells with {size} nodes" for shape, size in parts)
        raise SetupError(f"it mixes {kinds}. Mesh it with one order and, in 3-D, with one shape of cell.")
    (((shape, _), tables),) = parts.items()
    cells = np.concatenate(tables)
    # MSH 2.2 repeats a cell for each physical group that it is in.
    _, first = np.unique(row_labels(cells[:, : CORNERS[shape]])[0], return_index=True)
    return points, shape, cells[np.sort(first)]


def _split(points: Array, quads: Array) -> tuple[Array, Array]:
    """Cut each quadrilateral into two triangles, along the diagonal that leaves them most alike in area."""
    if quads.shape[1] == 8:
        centres = points[quads[:, 4:]].sum(axis=1) / 2 - points[quads[:, :4]].sum(axis=1) / 4
        quads = np.column_stack([quads, len(points) + np.arange(len(quads))])
        points = np.concatenate([points, centres])
    # For each diagonal, two triangles: their corners, then the middles of the sides opposite those.
    cuts = np.array([[[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]], [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]]])
    halves = quads[:, cuts if quads.shape[1] == 9 else cuts[:, :, :3]]
    a, b, c = (points[halves[..., corner], :2] for corner in range(3))
    areas = (b - a)[..., 0] * (c - a)[..., 1] - (b - a)[..., 1] * (c - a)[..., 0]
    evenness = areas.prod(axis=2)
    second = evenness[:, 1] > evenness[:, 0] * (1 + 1e-6)
    return points, halves[np.arange(len(quads)), second.astype(int)].reshape(2 * len(quads), -1)


def _flatten(points: Array, dim: int) -> Array:
    if not np.isfinite(points).all():
        raise SetupError("some of its coordinates are not finite. Export it again.")
    if points.shape[1] < dim:
        raise SetupError("its cells are 3-D but its points have only two coordinates. Export it again.")
    extent = np.ptp(points, axis=0)
    if points.shape[1] > dim and extent[2] > 1e-9 * extent.max():
        raise SetupError(
            "it has only surface cells, and they do not lie in a plane of constant z. Put a 2-D mesh in the "
            "xy plane. For a 3-D mesh, add a Physical Volume so that Gmsh saves the cells inside."
        )
    return np.ascontiguousarray(points[:, :dim], dtype=np.float64)


def _check_cells(data: MeshData) -> None:
    """Refuse cells that are flat, or curved so much that they fold over."""
    cell = basix.CellType[data.shape]
    element = basix.create_element(basix.ElementFamily.P, cell, data.degree, basix.LagrangeVariant.equispaced)
    affine = data.cells.shape[1] == data.points.shape[1] + 1
    x = data.points[data.cells]
    x -= x[:, :1].copy()
    slopes = element.tabulate(1, basix.make_quadrature(cell, 0 if affine else 4)[0])[1:, :, :, 0]
    volumes = np.array([np.linalg.det(slopes[:, point] @ x) for point in range(slopes.shape[1])])
    least = (volumes * np.sign(volumes.sum(axis=0))).min(axis=0)
    bad = np.flatnonzero(least <= 1e-13 * np.abs(x).max(axis=(1, 2)) ** x.shape[2])
    if len(bad):
        raise SetupError(
            f"{len(bad)} of its cells are flat or folded, the first near "
            f"{place(data.points[data.cells[bad[0]]].mean(axis=0))}. Refine the mesh there or, for "
            "second-order cells, set Mesh.HighOrderOptimize = 1 in Gmsh."
        )


def place(point: Array) -> str:
    """A point, as a message shows it."""
    noise = 1e-12 * np.abs(point).max()
    return "(" + ", ".join("0" if abs(value) <= noise else f"{value:.6g}" for value in point) + ")"
