"""Which cells of a mesh on one rank meet at which facets."""

import basix
import numpy as np

from .data import MeshData
from .numbering import row_labels


class Sides:
    """A side is a facet as one cell sees it. Its number is the cell's times `per_cell`, plus its own.

    Attributes:
        corners: `(sides, corners)`.
        facets: for each side, a label that it shares with the side facing it.
        groups: the labels of the facets with each tag.
        uses: for each label, its number of sides: 1 on the boundary, 2 inside, and 0 if it is in no cell.
        twins: `(pairs, 2)`, the sides that face each other.
    """

    def __init__(self, data: MeshData) -> None:
        local = np.array(basix.topology(basix.CellType[data.shape])[-2])
        self.per_cell = len(local)
        self.corners = data.cells[:, local].reshape(-1, local.shape[1])
        self.facets, *tagged = row_labels(self.corners, *data.facets.values())
        self.groups = dict(zip(data.facets, tagged, strict=True))
        self.uses = np.bincount(self.facets, minlength=len(self.facets) + sum(map(len, tagged)))
        order = np.argsort(self.facets, kind="stable")
        same = np.diff(self.facets[order]) == 0
        self.twins = np.column_stack([order[:-1][same], order[1:][same]])
