"""Values of functions at fixed points."""

import itertools
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from scipy.spatial import KDTree

from ...common.errors import SetupError
from ...common.state import Array
from ..mesh.data import place
from ..mesh.numbering import cell_keys

# The share of a cell by which a point may lie outside, as points on a curved wall do between its nodes.
SLACK = 0.02


class Probes:
    """Evaluates Lagrange functions on `mesh` at `points` `(n, gdim)`, which are the same on all ranks.

    A point outside the mesh is an error, which uses its entry in `names`. With `allow_outside`, as for a
    line through an obstacle, it gets NaN and False in `inside`. Building and calling are collective.
    """

    def __init__(
        self, mesh: Any, points: Any, names: Sequence[str] | None = None, allow_outside: bool = False
    ) -> None:
        self._mesh, dim = mesh, mesh.geometry.dim
        if any(np.shape(point) != (dim,) or not np.isfinite(point).all() for point in points):
            raise SetupError(f"Each probe needs {dim} finite coordinates on this mesh, got {points}.")
        self.points = np.array(points, dtype=float).reshape(-1, dim)
        probes, cells, reference, gaps = _candidates(mesh, self.points)
        # The nearest cell, then the first in the input, so that the partition plays no part in the choice.
        offers = np.column_stack([probes, np.rint(gaps * 1e9), cell_keys(mesh)[cells]]).astype(np.int64)
        every = np.concatenate(mesh.comm.allgather(offers))
        every = every[np.lexsort(every.T[::-1])]
        found, first = np.unique(every[:, 0], return_index=True)
        chosen = np.full(len(self.points), -1)
        chosen[found] = every[first, 2]
        self.inside = chosen >= 0
        if not allow_outside and not self.inside.all():
            index = int(self.inside.argmin())
            name = f"'{names[index]}' " if names is not None else ""
            raise SetupError(
                f"The probe {name}at {place(self.points[index])} lies outside the mesh. "
                "Move it into the fluid."
            )
        mine = chosen[probes] == offers[:, 2]
        self._probes, self._cells, self._reference = probes[mine], cells[mine], reference[mine]
        self._weights: dict[Any, Array] = {}

    def __call__(self, function: Any) -> Array:
        """The values `(n, *value shape)`, on every rank."""
        space, element = function.function_space, function.ufl_element()
        width = space.dofmap.index_map_bs
        if space.mesh is not self._mesh or width != np.prod(function.ufl_shape, dtype=int):
            raise SetupError("Probes need a Lagrange function on their own mesh, with all its components.")
        values = np.zeros((len(self.points), width))
        if len(self._probes):
            if element not in self._weights:
                self._weights[element] = element.basix_element.tabulate(0, self._reference)[0, :, :, 0]
            nodal = function.x.array.reshape(-1, width)[space.dofmap.list[self._cells]]
            values[self._probes] = np.einsum("pn,pnc->pc", self._weights[element], nodal)
        values = self._mesh.comm.allreduce(values)
        values[~self.inside] = np.nan
        return values.reshape(len(values), *function.ufl_shape)


def _candidates(mesh: Any, points: Array) -> tuple[Array, Array, Array, Array]:
    """Each point in or next to an owned cell, that cell, the reference coordinates, and how far outside."""
    dim = mesh.geometry.dim
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(cell_keys(mesh))], :dim]
    centres = x.mean(axis=1)
    x -= centres[:, None]
    near = KDTree(points).query_ball_point(centres, 1.25 * np.linalg.norm(x, axis=2).max(axis=1))
    probes = np.fromiter(itertools.chain.from_iterable(near), dtype=int)
    cells = np.repeat(np.arange(len(x)), [len(each) for each in near])
    if not len(cells):
        return probes, cells, np.empty((0, dim)), np.empty(0)
    reference, converged = _pull_back(mesh, x[cells], points[probes] - centres[cells])
    nearest = reference.clip(0, 1)
    if len(basix.geometry(mesh.basix_cell())) == dim + 1:
        nearest /= nearest.sum(axis=1, keepdims=True).clip(min=1)
    gaps = np.abs(reference - nearest).max(axis=1)
    close = converged & (gaps <= SLACK)
    return probes[close], cells[close], nearest[close], gaps[close]


def _pull_back(mesh: Any, nodes: Array, targets: Array) -> tuple[Array, Array]:
    """Newton's method for the reference coordinates. DOLFINx's own raises for points far from a cell."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    reference = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(targets), 1))
    for _ in range(12):
        image = np.einsum("dpn,pni->pid", element.tabulate(1, reference)[..., 0], nodes)
        step = np.einsum("pdi,pi->pd", np.linalg.pinv(image[..., 1:]), targets - image[..., 0])
        reference = (reference + step).clip(-0.5, 1.5)
    return reference, np.abs(step).max(axis=1) < 1e-8
