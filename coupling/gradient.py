"""The velocity gradient at the nodes."""

import numpy as np
from scipy import sparse

from ..micro.system import Array
from .nodes import Nodes
from .patch import Patch
from .tracing import EQUILIBRIUM, INTERIOR, OPEN, SYMMETRY


class Gradient:
    """κ at each owned node, from the cells around it. `patch` must not have grown yet."""

    def __init__(self, nodes: Nodes, patch: Patch, axisymmetric: bool) -> None:
        d, element, local = nodes.dimension, nodes.element, patch.cells.nodes
        self._nodes, self._halo, self._axisymmetric = nodes, patch.halo, axisymmetric
        x = patch.records["x"][:, :, :d]
        cell, place = np.nonzero(local < nodes.owned)
        node = local[cell, place]
        jacobians = (x[cell] - x[cell, :1]).transpose(0, 2, 1) @ element.slopes[place]
        inverses, volumes = np.linalg.inv(jacobians), np.abs(np.linalg.det(jacobians))
        counts = np.bincount(node, minlength=nodes.owned)
        self.sizes = np.bincount(node, volumes ** (1 / d), nodes.owned) / counts
        """The size of the cells around each node."""

        entries = element.slopes[place] @ inverses / counts[node, None, None]
        rows, columns = np.broadcast_arrays(node[:, None, None] * d + np.arange(d), local[cell][:, :, None])
        shape = (nodes.owned * d, nodes.owned + len(patch.halo.wanted))
        self._matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

        # One row for each owned node of each boundary facet.
        on_facet = np.zeros((len(element.points), len(element.planes)), bool)
        on_facet[element.facet_nodes, np.arange(len(element.planes))[:, None]] = True
        pair, facet = np.nonzero(on_facet[place] & (patch.records["sides"][cell] < INTERIOR))
        normals = -np.einsum("nr,nrx->nx", element.planes[facet, :d], inverses[pair])
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._boundary, self._which = np.unique(node[pair], return_inverse=True)
        self._facet_nodes = local[cell[pair, None], element.facet_nodes[facet]]
        self._kinds = patch.records["sides"][cell[pair], facet]

    def _normal(self, chosen: Array) -> tuple[Array, Array]:
        """The nodes of the chosen boundary facets, and n⊗n at each."""
        count = len(self._boundary)
        sums = np.stack([np.bincount(self._which, chosen * n, count) for n in self._normals.T], axis=1)
        squares = (sums**2).sum(1)
        found = squares > 1e-6
        n = sums[found]
        return self._boundary[found], n[:, :, None] * n[:, None] / squares[found, None, None]

    def at_rest(self, flow: Array) -> Array:
        """The nodes at which fluid with polymers at rest flows in, or stands still."""
        node = self._boundary[self._which]
        u = flow[node, : self._nodes.dimension]
        inward = -(u * self._normals).sum(1) > 1e-6 * np.linalg.norm(u, axis=1)
        return node[(self._kinds == EQUILIBRIUM) & inward]

    def __call__(self, velocity: Array) -> Array:
        """The flow `(owned, 12)`: the velocity, `(owned, dimension)`, and its gradient, padded to 3-D."""
        d, count = self._nodes.dimension, self._nodes.owned
        extended = self._halo.extend(velocity)
        kappa = self.raw(extended)
        flow = np.zeros((count, 4, 3))
        hoop = flow[:, 3, 2]
        if self._axisymmetric:
            radius = self._nodes.coordinates[:count, 1]
            hoop[:] = kappa[:, 1, 1]
            np.divide(velocity[:, 1], radius, out=hoop, where=radius > 1e-8 * self.sizes)
        kappa -= ((np.trace(kappa, axis1=1, axis2=2) + hoop) / d)[:, None, None] * np.eye(d)

        nodes, normal = self._normal(self._kinds == SYMMETRY)
        mirror = np.eye(d) - 2 * normal
        kappa[nodes] = (kappa[nodes] + mirror @ kappa[nodes] @ mirror) / 2
        nodes, normal = self._normal(self._kinds == OPEN)
        inflow = np.isin(
            nodes,
            self._boundary[self._which[(velocity[self._boundary[self._which]] * self._normals).sum(1) < 0]],
        )
        nodes, normal = nodes[inflow], normal[inflow]
        kappa[nodes], hoop[nodes] = normal @ kappa[nodes] @ (np.eye(d) - normal), 0

        on_facets = extended[self._facet_nodes]
        variation = np.abs(on_facets - on_facets[:, :1]).max(axis=(1, 2), initial=0)
        node = self._boundary[self._which]
        still = variation <= 1e-7 * np.abs(kappa[node]).max(axis=(1, 2), initial=0) * self.sizes[node]
        nodes, normal = self._normal(still)
        kappa[nodes], hoop[nodes] = (np.eye(d) - normal) @ kappa[nodes] @ normal, 0
        flow[:, 0, :d], flow[:, 1 : d + 1, :d] = velocity, kappa
        return flow.reshape(count, 12)

    def raw(self, extended: Array) -> Array:
        d = self._nodes.dimension
        return (self._matrix @ extended).reshape(-1, d, d).transpose(0, 2, 1)
