"""What the boundary conditions imply for the flow that the polymers at boundary nodes feel.

These nodes stay put, or stay on the boundary, so nothing washes out an error in their gradient.
"""

from typing import NamedTuple

import numpy as np

from ..micro.system import Array
from .element import Element
from .patch import Patch
from .tracing import EQUILIBRIUM, INTERIOR, OPEN, SYMMETRY

STRAND_OFFSET = 0.25
"""How far from a symmetry plane, in cell heights, the fluid comes that a node on it takes in."""


class _Sides(NamedTuple):
    """One row for each owned node of each boundary facet."""

    nodes: Array
    normals: Array
    heights: Array
    """Of the cell behind the facet."""
    facet_nodes: Array
    kinds: Array

    def where(self, chosen: Array) -> "_Sides":
        return _Sides(*(column[chosen] for column in self))

    def projectors(self) -> tuple[Array, Array]:
        """The distinct nodes, and n⊗n for the mean normal at each."""
        nodes, which = np.unique(self.nodes, return_inverse=True)
        n = np.zeros((len(nodes), 3))
        np.add.at(n, which, self.normals)
        # At the tip of a plate the normals cancel, and either of them will do.
        tips = np.flatnonzero((n[which] ** 2).sum(1) < 1e-6)
        n[which[tips]] = self.normals[tips]
        return nodes, n[:, :, None] * n[:, None] / (n**2).sum(1)[:, None, None]


class Boundary:
    """Built from each `place` of an owned node in a `cell`, with the inverse Jacobian there."""

    def __init__(self, element: Element, patch: Patch, cell: Array, place: Array, inverses: Array) -> None:
        d, local, kinds = element.points.shape[1], patch.cells.nodes, patch.records["sides"]
        on_facet = np.zeros((len(element.points), len(element.planes)), bool)
        on_facet[element.facet_nodes, np.arange(len(element.planes))[:, None]] = True
        pair, facet = np.nonzero(on_facet[place] & (kinds[cell] < INTERIOR))
        cell, normals = cell[pair], np.zeros((len(pair), 3))
        normals[:, :d] = -np.einsum("nr,nrx->nx", element.planes[facet, :d], inverses[pair])
        heights = 1 / np.linalg.norm(normals, axis=1)
        facet_nodes = local[cell[:, None], element.facet_nodes[facet]]
        sides = _Sides(
            local[cell, place[pair]], normals * heights[:, None], heights, facet_nodes, kinds[cell, facet]
        )
        self._equilibrium, self._open = (
            sides.where(sides.kinds == EQUILIBRIUM),
            sides.where(sides.kinds == OPEN),
        )
        self._closed = sides.where((sides.kinds != OPEN) & (sides.kinds != SYMMETRY))

        # A node on an edge between two planes is mirrored in one after the other.
        self._planes, rest = [], sides.where(sides.kinds == SYMMETRY)
        while len(rest.nodes):
            _, first, which = np.unique(rest.nodes, return_index=True, return_inverse=True)
            alike = (rest.normals * rest.normals[first[which]]).sum(1) > 0.5
            nodes, normal = rest.where(alike).projectors()
            height = np.bincount(which[alike], rest.heights[alike]) / np.bincount(which[alike])
            self._planes.append(
                (nodes, normal, np.einsum("nij,nj,n->ni", normal, rest.normals[first], height))
            )
            rest = rest.where(~alike)

    def at_rest(self, flow: Array) -> Array:
        """The nodes at which polymers flow in at equilibrium."""
        return _inflow(self._equilibrium, flow[:, :3]).nodes

    def constrain(self, u: Array, kappa: Array, extended: Array) -> None:
        """Correct `u` and `kappa`, padded to 3-D, in place. `extended` is the velocity on the patch."""
        eye = np.eye(3)
        for nodes, normal, _ in self._planes:
            mirror = eye - 2 * normal
            kappa[nodes] = (kappa[nodes] + mirror @ kappa[nodes] @ mirror) / 2

        # Through an open boundary the fluid comes in as from a long channel: pure shear of the normal flow.
        inflow = _inflow(self._open, u)
        if len(inflow.nodes):
            nodes, normal = inflow.projectors()
            kappa[nodes] = normal @ kappa[nodes] @ (eye - normal)

        # Where the velocity is the same all over a facet, as on a wall, the flow is pure shear along it.
        # An error ε in the other components would stretch the dumbbells at the rate √(ε × shear rate).
        sides = self._closed
        on_facets = extended[sides.facet_nodes]
        variation = np.abs(on_facets - on_facets[:, :1]).max(axis=(1, 2), initial=0)
        scale = np.abs(kappa[sides.nodes]).max(axis=(1, 2), initial=0) * sides.heights
        nodes, normal = sides.where(variation <= 1e-7 * scale).projectors()
        kappa[nodes] = (eye - normal) @ kappa[nodes] @ normal

        # A strand of stretched polymers thins as the flow squeezes it onto a symmetry plane. A node on
        # the plane would never see that, and its stress would act over a whole cell, which feeds a false
        # jet. So it takes in fluid from the side. In a resolved, even field this changes next to nothing.
        for nodes, normal, outward in self._planes:
            squeeze = np.maximum(0, -np.einsum("nij,nij->n", normal, kappa[nodes]))
            u[nodes] += STRAND_OFFSET * squeeze[:, None] * outward


def _inflow(sides: _Sides, velocity: Array) -> _Sides:
    u = velocity[sides.nodes]
    return sides.where(-(u * sides.normals).sum(1) > 1e-6 * np.linalg.norm(u, axis=1))
