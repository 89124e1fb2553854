"""Labels of nodes and cells that do not depend on the partition."""

from typing import Any

import basix
import numpy as np

from ...common.errors import SetupError
from ...common.state import Array


def cell_keys(mesh: Any) -> Array:
    """The position in the input of each owned cell."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return np.array(mesh.topology.original_cell_index[:owned], dtype=np.int64)


def node_keys(space: Any) -> Array:
    """A unique int64 key for each local node (owned, then ghost) of a Lagrange space of degree 1 or 2.

    A node lies at the centre of a vertex, edge, face or cell. Its key combines the input numbers of that
    entity's lowest vertex and of the vertex opposite, so no communication is needed.
    """
    mesh, dofmap = space.mesh, space.dofmap
    if space.ufl_element().embedded_subdegree not in (1, 2) or space.ufl_element().discontinuous:
        raise SetupError(f"Node keys need continuous elements of degree 1 or 2, got {space.ufl_element()}.")
    inputs = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    count = mesh.comm.allreduce(int(inputs.max(initial=0)) + 1, op=max)
    vertices = inputs[mesh.geometry.dofmaps[0]]
    cells = np.arange(len(vertices))
    keys = np.empty(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.int64)
    for dimension, entities in enumerate(basix.topology(mesh.basix_cell())):
        for entity, corners in enumerate(entities):
            for dof in dofmap.dof_layout.entity_dofs(dimension, entity):
                own = vertices[:, corners]
                lowest = own.argmin(axis=1)
                keys[dofmap.list[:, dof]] = own[cells, lowest] * count + own[cells, -1 - lowest]
    return keys


def row_labels(*tables: Array) -> list[Array]:
    """Number the rows of integer tables so that equal sets of numbers, and only those, share a label."""
    _, labels = np.unique(np.sort(np.concatenate(tables), axis=1), axis=0, return_inverse=True)
    return np.split(labels.ravel(), np.cumsum([len(table) for table in tables[:-1]], dtype=int))


def scramble(table: Array) -> int:
    """A 64-bit hash of the rows of an integer table. Hashes of parts add up to that of the whole."""
    state = np.zeros(len(table), dtype=np.uint64)
    for column in table.astype(np.int64).view(np.uint64).T:
        state = (state ^ column) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        state ^= state >> np.uint64(29)
    return int(state.sum())
