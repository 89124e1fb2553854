"""Carrying ensembles along the characteristics of a flow, across ranks."""

from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from ...common.state import Array
from ...micro.kernels.transport import GROUP, Donors
from .exchange import Halo
from .gradient import Gradient
from .inlet import Path, secant_gradient
from .nodes import Nodes
from .patch import Patch
from .tracing import trace

SLIGHT = 1e-6
"""A donor of less weight does not tell in which cell a foot lies."""
LEAF = 3
"""So few points need no order."""
SPARE_HALO = 16
"""Ensembles that a halo may hold beyond twice those that it needs."""
POLLS = 4
"""How often MPI is called while the nodes with local donors are stepped."""
SAME_HALO, NEW_HALO, LARGER_PATCH = range(3)


def _neighbourly_order(points: Array) -> Array:
    """Bisect the points again and again across their longest side, so that near ones stay near."""
    order = np.arange(len(points), dtype=np.int32)
    ranges = [(0, len(points))]
    while ranges:
        start, stop = ranges.pop()
        if stop - start > LEAF:
            part = points[order[start:stop]]
            order[start:stop] = order[start:stop][
                np.argsort(part[:, np.ptp(part, axis=0).argmax()], kind="stable")
            ]
            ranges += [(start, (start + stop) // 2), ((start + stop) // 2, stop)]
    return order


class Characteristics:
    """The feet of the characteristics that arrive at this rank's nodes. All methods are collective."""

    def __init__(self, nodes: Nodes, marked: Mapping[int, Any], axisymmetric: bool) -> None:
        self._nodes, self.patch = nodes, Patch(nodes, marked)
        self.gradient = Gradient(nodes, self.patch, axisymmetric)
        self.halo = Halo(nodes.comm, nodes.offsets, np.empty(0, int))
        """The ensembles of other ranks that feet need."""
        shape = (nodes.owned, -(-len(nodes.element.points) // GROUP) * GROUP)
        self._donors, self._weights = np.zeros(shape, np.int32), np.zeros(shape)
        self._places = nodes.coordinates[: nodes.owned]
        self._order = _neighbourly_order(self._places)
        self._remote = np.zeros(nodes.owned, bool)
        self._buffer = np.empty(0)
        self.resting = np.empty(0, int)
        """The nodes at which polymers flow in at rest during the step that was traced last."""

    def trace(self, span: float, before: Array, after: Array, paths: Array) -> None:
        """Find the feet in a flow that changes linearly from `before` to `after`, and fill in `paths`."""
        assert paths.shape[1:] == (3, 9)  # the kernel checks no bounds
        nodes, patch, donors = self._nodes, self.patch, self._donors
        boundary = self.gradient.boundary
        flows = np.stack([boundary.with_intake(before), boundary.with_intake(after)], axis=1)
        while True:
            found = trace(
                patch.cells, nodes.element, self._places, self.gradient.sizes, patch.halo.extend(flows),
                float(span), donors, self._weights, paths, np.empty(64),
            )  # fmt: skip
            remote = (donors >= nodes.owned) & found
            needed = patch.halo.wanted[donors[remote] - nodes.owned]
            # Ensembles that are no longer needed stay in the plan for a while, or feet that move to and
            # fro would have it redrawn at every step.
            wanted = np.unique(needed)
            if len(self.halo.wanted) < 2 * len(wanted) + SPARE_HALO:
                wanted = np.union1d(wanted, self.halo.wanted)
            need = SAME_HALO if np.array_equal(wanted, self.halo.wanted) else NEW_HALO
            worst = nodes.comm.allreduce(need if found else LARGER_PATCH, MPI.MAX)
            if worst < LARGER_PATCH:
                break
            patch.grow()
        if worst == NEW_HALO:
            self.halo = Halo(nodes.comm, nodes.offsets, wanted)
        donors[remote] = nodes.owned + np.searchsorted(self.halo.wanted, needed)
        self._remote = remote.any(1)

        self._mend_inlets(span, (before + after) / 2, paths)

        self.resting = resting = boundary.at_rest(after)
        donors[resting], self._weights[resting], paths[resting] = resting[:, None], 0, 0
        self._weights[resting, 0] = 1

    def _mend_inlets(self, span: float, flow: Array, paths: Array) -> None:
        """Correct κ on the paths that start in the cells of an inlet."""
        entering = np.zeros(len(flow))
        entering[self.gradient.boundary.developed(flow)] = 1
        table = self.halo.extend(np.column_stack([flow, self._places, entering]))
        near = np.flatnonzero((np.abs(self._weights) * table[:, -1].take(self._donors)).sum(1) > SLIGHT)
        # Differences first, or round-off would swamp those of a short path.
        differences = table[near, None, :-1] - table[self._donors[near], :-1]
        differences[..., -3:] = self._nodes.unwrap(differences[..., -3:], self._weights[near])
        change, chord = np.hsplit((self._weights[near, None] @ differences)[:, 0], [flow.shape[1]])
        path = Path(span, chord, flow[near], change, self.gradient.sizes[near])
        paths[near, 0] = secant_gradient(path, paths[near, 0], self._nodes.dimension)

    def batches(self, ensembles: Array) -> Iterator[tuple[Donors, Array]]:
        """First the nodes whose donors are local, while the other donors are on their way, then the rest."""
        shape = (len(self.halo.wanted), *ensembles.shape[1:])
        if self._buffer.shape != shape:
            self._buffer = np.empty(shape, ensembles.dtype)
        requests = self.halo.begin(ensembles, self._buffer)
        donors, waiting = Donors(self._donors, self._weights, self._buffer), self._remote[self._order]
        local = self._order[~waiting]
        # MPI moves long messages only while it is being called.
        for members in np.array_split(local, POLLS) if requests else [local]:
            yield donors, members
            MPI.Request.Testall(requests)
        MPI.Request.Waitall(requests)
        if waiting.any():
            yield donors, self._order[waiting]

    def carry(self, values: Array) -> Array:
        """`values`, `(nodes, k)`, at the feet."""
        return (self._weights[:, None] @ self.halo.extend(values).take(self._donors, axis=0))[:, 0]
