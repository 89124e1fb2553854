"""Read XDMF meshes as DOLFINx, legacy FEniCS and meshio write them."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

from ....common.errors import SetupError
from ....common.state import Array
from ..data import DIMENSION, Block, MeshData, tidy, unsupported
from .arrays import read_integers, read_points

# By XDMF's code: its name, the shape, and the position in the file of each of DOLFINx's nodes.
TOPOLOGIES = {
    1: ("polyvertex", "point", [0]),
    2: ("polyline", "interval", [0, 1]),
    4: ("triangle", "triangle", [0, 1, 2]),
    5: ("quadrilateral", "quadrilateral", [0, 1, 3, 2]),
    6: ("tetrahedron", "tetrahedron", [0, 1, 2, 3]),
    9: ("hexahedron", "hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    34: ("edge_3", "interval", [0, 1, 2]),
    35: ("quadrilateral_9", "quadrilateral", [0, 1, 3, 2, 4, 7, 5, 6, 8]),
    36: ("triangle_6", "triangle", [0, 1, 2, 4, 5, 3]),
    37: ("quadrilateral_8", "quadrilateral", [0, 1, 3, 2, 4, 7, 5, 6]),
    38: ("tetrahedron_10", "tetrahedron", [0, 1, 2, 3, 9, 8, 5, 7, 6, 4]),
    50: ("hexahedron_27", "hexahedron", list(cell_perm_vtk(CellType.hexahedron, 27))),
}
ALIASES = {
    "tri_6": "triangle_6",
    "quad_8": "quadrilateral_8",
    "quad_9": "quadrilateral_9",
    "tet_10": "tetrahedron_10",
    "hex_27": "hexahedron_27",
}
COMPANIONS = ("_boundaries", "_boundary", "_facets", "_facet", "_facet_region", "_mt", "_mf")


def read_xdmf(path: Path, boundary_file: Path | None) -> MeshData:
    """Read the mesh, with the tags in `boundary_file`, else in the same file, else in one named after it."""
    grids = _read_grids(path)
    points, blocks = max(grids, key=lambda grid: _dimension(grid[1]))
    dim = _dimension(blocks)
    cells = [block for block in blocks if DIMENSION[block.shape] == dim]
    if boundary_file is None and not _facets(grids, points, dim):
        beside = (path.with_stem(path.stem + ending) for ending in COMPANIONS)
        boundary_file = next((other for other in beside if other.exists()), None)
    facets = _facets(_read_grids(boundary_file) if boundary_file else grids, points, dim)
    if boundary_file and not facets:
        raise SetupError(f"its boundary file {boundary_file} has no tagged elements of dimension {dim - 1}.")
    return tidy(points, cells + facets, {})


def _dimension(blocks: list[Block]) -> int:
    return max((DIMENSION[block.shape] for block in blocks), default=0)


def _facets(grids: list[tuple[Array, list[Block]]], points: Array, dim: int) -> list[Block]:
    """The first grid's worth of tagged facets, in terms of `points`."""
    for own, blocks in grids:
        found = []
        for block in blocks:
            if DIMENSION[block.shape] == dim - 1 and block.tags is not None:
                # Legacy FEniCS marks "no tag" with the largest unsigned integer.
                tagged = np.abs(block.tags) < 2**31 - 1
                nodes = _renumber(block.nodes[tagged], own[:, :dim], points[:, :dim])
                found.append(Block(block.shape, nodes, block.tags[tagged].astype(np.int64)))
        if found:
            return found
    return []


def _renumber(nodes: Array, own: Array, points: Array) -> Array:
    if np.array_equal(own, points, equal_nan=True):
        return nodes
    if own.shape[1] == points.shape[1] and np.isfinite(own).all() and np.isfinite(points).all():
        distance, nearest = KDTree(points).query(own[nodes])
        if distance.max(initial=0) <= 1e-6 * np.ptp(points, axis=0).max():
            return nearest
    raise SetupError("its boundary tags lie on other points than its cells. Export both from one mesh.")


def _read_grids(path: Path) -> list[tuple[Array, list[Block]]]:
    """The points and the elements of each grid of a file."""
    try:
        root = ElementTree.fromstring(path.read_bytes())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise SetupError(f"{path.name} is not valid XML ({error}). Export it again.") from None
    grids, points = [], None
    for grid in root.iter("Grid"):
        # A grid of tags refers to the geometry of the mesh before it.
        if (item := grid.find("Geometry/DataItem")) is not None:
            points = read_points(item, path)
        topology = grid.find("Topology")
        if topology is not None and points is not None:
            blocks = _blocks(topology, _tags(grid, path), path)
            if any(b.nodes.size and (b.nodes.min() < 0 or b.nodes.max() >= len(points)) for b in blocks):
                raise SetupError(f"{path.name} refers to points that it does not hold. Export it again.")
            grids.append((points, blocks))
    if not grids:
        raise SetupError(f"{path.name} has no grid with a topology and a geometry.")
    return grids


def _tags(grid: Element, path: Path) -> Array | None:
    """The first scalar on the elements, but Gmsh's physical tags rather than its geometrical ones."""
    scalars = [
        attribute
        for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]")
        if attribute.get("AttributeType", "Scalar") == "Scalar"
    ]
    scalars.sort(key=lambda attribute: "physical" not in attribute.get("Name", ""))
    return read_integers(scalars[0].findall("DataItem")[0], path) if scalars else None


def _blocks(topology: Element, tags: Array | None, path: Path) -> list[Block]:
    kind, item = topology.get("TopologyType", topology.get("Type", "")).lower(), topology.find("DataItem")
    if item is None:
        raise SetupError(f"a topology in {path.name} has no data. Export it again.")
    if kind == "mixed":
        parts = _unmix(read_integers(item, path))
    else:
        code = next((code for code, row in TOPOLOGIES.items() if row[0] == ALIASES.get(kind, kind)), None)
        if code is None:
            raise unsupported(f"cells of the XDMF type '{kind}'")
        _, shape, order = TOPOLOGIES[code]
        nodes = read_integers(item, path)
        if len(nodes) % len(order) or topology.get("NodesPerElement", str(len(order))) != str(len(order)):
            raise unsupported(f"cells of the XDMF type '{kind}' with other than {len(order)} nodes")
        parts = [(shape, nodes.reshape(-1, len(order))[:, order], np.arange(len(nodes) // len(order)))]
    if tags is not None and len(tags) != sum(len(rows) for _, _, rows in parts):
        raise SetupError(f"{path.name} has not one tag for each element. Export it again.")
    return [Block(shape, nodes, None if tags is None else tags[rows]) for shape, nodes, rows in parts]


def _unmix(stream: Array) -> list[tuple[str, Array, Array]]:
    """Split a mixed topology by shape into nodes and positions in the file.

    Each element is its code, then a count for points and lines only, then its nodes.
    """
    found: dict[int, list[tuple[int, int]]] = {}
    position = index = 0
    while position < len(stream):
        code = int(stream[position])
        if code not in TOPOLOGIES:
            raise unsupported(f"cells of the XDMF type number {code}")
        position += 2 if code <= 2 else 1
        found.setdefault(code, []).append((position, index))
        position, index = position + len(TOPOLOGIES[code][2]), index + 1
    if position > len(stream):
        raise SetupError("its mixed topology is truncated. Export it again.")
    tables = {code: np.array(rows) for code, rows in found.items()}
    return [(TOPOLOGIES[c][1], stream[t[:, :1] + TOPOLOGIES[c][2]], t[:, 1]) for c, t in tables.items()]
