"""The velocity gradient at the nodes."""

import numpy as np
from scipy import sparse

from ..micro.system import Array
from .boundary import Boundary
from .nodes import Nodes
from .patch import Patch


class Gradient:
    """κ at each owned node: the mean of its values in the cells around, made traceless.

    An L² projection onto P2 is not used. It lets the roughest part of the stress feed back on itself,
    which diverges at walls. `patch` must not have grown yet.
    """

    def __init__(self, nodes: Nodes, patch: Patch, axisymmetric: bool) -> None:
        d, element, local = nodes.dimension, nodes.element, patch.cells.nodes
        self._nodes, self._halo, self._axisymmetric = nodes, patch.halo, axisymmetric
        x = patch.records["x"][:, :, :d]
        cell, place = np.nonzero(local < nodes.owned)
        node = local[cell, place]
        jacobians = (x[cell] - x[cell, :1]).transpose(0, 2, 1) @ element.slopes[place]
        inverses, counts = np.linalg.inv(jacobians), np.bincount(node, minlength=nodes.owned)
        self.sizes = np.bincount(node, np.abs(np.linalg.det(jacobians)) ** (1 / d), nodes.owned) / counts
        """The size of the cells around each node."""
        self.boundary = Boundary(element, patch, cell, place, inverses)

        entries = element.slopes[place] @ inverses / counts[node, None, None]
        rows, columns = np.broadcast_arrays(node[:, None, None] * d + np.arange(d), local[cell][:, :, None])
        shape = (nodes.owned * d, nodes.owned + len(patch.halo.wanted))
        self._matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    def __call__(self, velocity: Array) -> Array:
        """The flow `(owned, 12)`: the velocity, `(owned, dimension)`, and its gradient, padded to 3-D."""
        d, count = self._nodes.dimension, self._nodes.owned
        extended, flow = self._halo.extend(velocity), np.zeros((count, 4, 3))
        u, kappa = flow[:, 0], flow[:, 1:]
        u[:, :d], kappa[:, :d, :d] = velocity, (self._matrix @ extended).reshape(-1, d, d).transpose(0, 2, 1)
        if self._axisymmetric:
            radius, hoop = self._nodes.coordinates[:count, 1], kappa[:, 2, 2]
            hoop[:] = kappa[:, 1, 1]
            np.divide(u[:, 1], radius, out=hoop, where=radius > 1e-8 * self.sizes)
        excess = (kappa[:, 0, 0] + kappa[:, 1, 1] + kappa[:, 2, 2]) / d
        for i in range(d):
            kappa[:, i, i] -= excess
        self.boundary.constrain(u, kappa, extended)
        return flow.reshape(count, 12)
