"""The flow that the polymers at boundary nodes feel.

These nodes stay put, or stay on the boundary, so nothing washes out an error in their gradient.
"""

from typing import NamedTuple

import numpy as np

from ...common.state import Array
from .element import Element
from .patch import Patch
from .tracing import BOUNDARY, EQUILIBRIUM, INTERIOR, OPEN, SYMMETRY

VELOCITY, GRADIENT = slice(0, 3), slice(3, 12)
"""The columns of a flow at the nodes."""
STRAND_OFFSET = 0.25
"""From how far inside, in cell heights, a node on the boundary takes in fluid that is squeezed onto it."""
CROSSING = 10.0
"""There is no such intake where fluid crosses the boundary anyway, at more than its speed over this."""
TANGENT = 1e-6
"""The angle to the boundary below which a velocity runs along it, but for round-off."""
SAME_FACE = 0.8
"""The cosine between the normals of two facets above which no edge lies between them."""
PARALLEL = 1e-3
"""The angle by which a parallel inflow may turn from one cell to the next."""
GRAZING = 0.1
"""The angle to the boundary below which an inflow is rather a porous wall than the end of a channel."""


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
        return self.where(-(u * self.normals).sum(1) > TANGENT * np.linalg.norm(u, axis=1))

    def faces(self) -> list[tuple[Array, Array, Array]]:
        """Distinct nodes with their mean normals and heights. A node on an edge is in several entries."""
        faces, rest = [], self
        while len(rest.nodes):
            nodes, first, which = np.unique(rest.nodes, return_index=True, return_inverse=True)
            alike = (rest.normals * rest.normals[first[which]]).sum(1) > SAME_FACE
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
        self._given = sides.where(sides.kinds == BOUNDARY)
        self._planes = sides.where(sides.kinds == SYMMETRY).faces()
        self._faces = sides.where(sides.kinds != OPEN).faces()

    def at_rest(self, flow: Array) -> Array:
        """The nodes at which polymers flow in at equilibrium."""
        return self._equilibrium.inflow(flow[:, VELOCITY]).nodes

    def developed(self, flow: Array) -> Array:
        """The nodes at which they flow in developed."""
        return np.concatenate([each.inflow(flow[:, VELOCITY]).nodes for each in (self._given, self._open)])

    def constrain(self, u: Array, kappa: Array) -> None:
        """Correct the gradient of the velocity in place. Both are padded to 3-D."""
        eye = np.eye(3)
        for nodes, n, _ in self._planes:
            mirror = eye - 2 * _outer(n, n)
            kappa[nodes] = (kappa[nodes] + mirror @ kappa[nodes] @ mirror) / 2

        # Through an open boundary fluid comes in as from a long channel: in pure shear.
        for nodes, n, _ in self._open.inflow(u).faces()[:1]:
            kappa[nodes] = _outer(n, n) @ kappa[nodes] @ (eye - _outer(n, n))

        # So it does where a given velocity is parallel. All of κ follows from that velocity but the bending
        # of the streamlines, which the polymers' tension would feed back into the flow that bends them.
        for nodes, n, heights in self._given.inflow(u).faces()[:1]:
            speed = np.linalg.norm(u[nodes], axis=1)
            along = u[nodes] / speed[:, None]
            cosine, tangential = (along * n).sum(1), kappa[nodes] @ (eye - _outer(n, n))
            turning = np.linalg.norm((eye - _outer(along, along)) @ tangential, axis=(1, 2))
            parallel = (turning * heights < PARALLEL * speed) & (-cosine > GRAZING)
            stretching = np.einsum("ni,nij,nj->n", n, kappa[nodes], n) / cosine
            kappa[nodes[parallel]] = (tangential + stretching[:, None, None] * _outer(along, n))[parallel]

    def with_intake(self, flow: Array) -> Array:
        """A copy of the flow `(nodes, 12)` in which boundary nodes take in fluid from the side.

        A strand of stretched polymers thins as the flow squeezes it onto a symmetry plane or a moving wall.
        A node there would never see that, and its stress would act over a whole cell, and feed a false jet.
        """
        result = flow.copy()
        for nodes, n, heights in self._faces:
            squeeze = -np.einsum("ni,nij,nj->n", n, flow[nodes, GRADIENT].reshape(-1, 3, 3), n)
            crossing = np.abs((flow[nodes, VELOCITY] * n).sum(1))
            speed = STRAND_OFFSET * squeeze * heights - CROSSING * crossing
            result[nodes, VELOCITY] += np.maximum(speed, 0)[:, None] * n
        return result


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]
