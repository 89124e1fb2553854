"""The flow that the polymers at boundary nodes feel.

These nodes stay put, or stay on the boundary, so nothing washes out an error in their gradient.
"""

from typing import NamedTuple

import numpy as np

from ...common.state import Array
from .element import Element
from .patch import Patch
from .tracing import EQUILIBRIUM, INTERIOR, OPEN, SYMMETRY

STRAND_OFFSET = 0.25
"""From how far inside, in cell heights, a node on the boundary takes in fluid that is squeezed onto it."""


class Sides(NamedTuple):
    """One row for each owned node of each boundary facet."""

    nodes: Array
    pairs: Array
    """Which (cell, place) of the node lies behind the facet."""
    normals: Array
    """Outward, padded to 3-D."""
    heights: Array
    """Of the cell."""
    kinds: Array

    def where(self, chosen: Array) -> "Sides":
        return Sides(*(column[chosen] for column in self))

    def inflow(self, velocity: Array) -> "Sides":
        u = velocity[self.nodes]
        return self.where(-(u * self.normals).sum(1) > 1e-6 * np.linalg.norm(u, axis=1))

    def faces(self) -> list[tuple[Array, Array, Array]]:
        """Distinct nodes with their mean normals and heights. A node on an edge is in several entries."""
        faces, rest = [], self
        while len(rest.nodes):
            nodes, first, which = np.unique(rest.nodes, return_index=True, return_inverse=True)
            alike = (rest.normals * rest.normals[first[which]]).sum(1) > 0.8
            normals = np.stack([np.bincount(which, alike * n) for n in rest.normals.T], axis=1)
            heights = np.bincount(which, alike * rest.heights) / np.bincount(which, alike)
            faces.append((nodes, normals / np.linalg.norm(normals, axis=1, keepdims=True), heights))
            rest = rest.where(~alike)
        return faces


def find_sides(element: Element, patch: Patch, cell: Array, place: Array, inverses: Array) -> Sides:
    """From each `place` of an owned node in a `cell`, with the inverse Jacobian there."""
    d, kinds = element.points.shape[1], patch.records["sides"]
    on_facet = np.zeros((len(element.points), len(element.planes)), bool)
    on_facet[element.facet_nodes, np.arange(len(element.planes))[:, None]] = True
    pairs, facet = np.nonzero(on_facet[place] & (kinds[cell] < INTERIOR))
    normals = np.zeros((len(pairs), 3))
    normals[:, :d] = -np.einsum("nr,nrx->nx", element.planes[facet, :d], inverses[pairs])
    heights, nodes = 1 / np.linalg.norm(normals, axis=1), patch.cells.nodes[cell[pairs], place[pairs]]
    return Sides(nodes, pairs, normals * heights[:, None], heights, kinds[cell[pairs], facet])


class Boundary:
    def __init__(self, sides: Sides) -> None:
        self._equilibrium, self._open = (sides.where(sides.kinds == kind) for kind in (EQUILIBRIUM, OPEN))
        self._planes = sides.where(sides.kinds == SYMMETRY).faces()
        self._faces = sides.where(sides.kinds != OPEN).faces()

    def at_rest(self, flow: Array) -> Array:
        """The nodes at which polymers flow in at equilibrium."""
        return self._equilibrium.inflow(flow[:, :3]).nodes

    def constrain(self, u: Array, kappa: Array) -> None:
        """Correct the velocity and its gradient, padded to 3-D, in place."""
        eye = np.eye(3)
        for nodes, n, _ in self._planes:
            mirror = eye - 2 * n[:, :, None] * n[:, None]
            kappa[nodes] = (kappa[nodes] + mirror @ kappa[nodes] @ mirror) / 2

        # Through an open boundary fluid comes in as from a long channel: in pure shear.
        for nodes, n, _ in self._open.inflow(u).faces()[:1]:
            normal = n[:, :, None] * n[:, None]
            kappa[nodes] = normal @ kappa[nodes] @ (eye - normal)

        # A strand of stretched polymers thins as the flow squeezes it onto a symmetry plane or a moving
        # wall. A node there would never see that, and its stress would act over a whole cell, which
        # feeds a false jet. So it takes in fluid from the side, unless fluid crosses the boundary anyway.
        intakes = []
        for nodes, n, heights in self._faces:
            squeeze = -np.einsum("ni,nij,nj->n", n, kappa[nodes], n)
            speed = STRAND_OFFSET * squeeze * heights - 10 * np.abs((u[nodes] * n).sum(1))
            intakes.append((nodes, np.maximum(speed, 0)[:, None] * n))
        for nodes, intake in intakes:
            u[nodes] += intake
