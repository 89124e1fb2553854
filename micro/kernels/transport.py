"""An ensemble as a weighted sum of others, realization by realization."""

from typing import NamedTuple

import numpy as np

from ...common.jit import compiled, formula
from ...common.state import Array
from .common import Scratch
from .packs import LANES, Pack, pack, read_at, write_some
from .tensors import Layout, dimension


class Donors(NamedTuple):
    """Ensemble i starts from the sum over k of weights[i, k] × ensemble indices[i, k].

    Indices beyond the local ensembles count on into `halo`.
    """

    indices: Array
    weights: Array
    halo: Array
    addresses: Array
    """Room for those of one ensemble's donors."""

    @classmethod
    def of(cls, indices: Array, weights: Array, halo: Array) -> "Donors":
        return cls(indices, weights, halo, np.empty(indices.shape[1], np.uint64))


def staying(ensembles: Array) -> Donors:
    """Each ensemble is its own donor."""
    own = np.arange(len(ensembles), dtype=np.int32).reshape(-1, 1)
    return Donors.of(own, np.ones(own.shape), ensembles[:0].copy())


@compiled
def find(ensembles: Array, donors: Donors, member: int) -> None:
    count = len(ensembles)
    for k in range(len(donors.addresses)):
        i = donors.indices[member, k]
        donors.addresses[k] = (ensembles[i] if i < count else donors.halo[i - count]).ctypes.data


@compiled
def gather(ensembles: Array, donors: Donors, member: int, out: Array) -> None:
    """The ensemble `(rows, size)` that `member` starts from."""
    find(ensembles, donors, member)
    for start in range(0, out.size, LANES):
        summed, count = pack((0.0,)), out.size - start
        for k, address in enumerate(donors.addresses):
            summed = summed + donors.weights[member, k] * read_at(ensembles, start, count, address)
        write_some(out, start, count, summed)


@formula
def take(
    ensembles: Array, donors: Donors, member: int, j: int, scratch: Scratch, layout: Layout
) -> tuple[Pack, Pack, Pack]:
    """The dumbbells from j on that `member` starts from, after `find`. They go to the scratch rows too.

    This waits for memory. Reading all rows at once keeps more of it on its way.
    """
    size, d = scratch.lengths.size, dimension(layout)
    x = y = z = pack((0.0,))
    count = size - j
    for k in range(len(donors.addresses)):
        weight, address = donors.weights[member, k], donors.addresses[k]
        x = x + weight * read_at(ensembles, j, count, address)
        y = y + weight * read_at(ensembles, size + j, count, address) if d > 1 else y
        z = z + weight * read_at(ensembles, 2 * size + j, count, address) if d > 2 else z
    write_some(scratch.lengths, j, count, x * x + y * y + z * z)
    write_some(scratch.dumbbells, j, count, x)
    if d > 1:
        write_some(scratch.dumbbells, size + j, count, y)
    if d > 2:
        write_some(scratch.dumbbells, 2 * size + j, count, z)
    return x, y, z


@compiled
def pick_up(ensembles: Array, donors: Donors, member: int, scratch: Scratch, layout: Layout) -> None:
    """Bring the dumbbells that `member` starts from, and their lengths, into the scratch rows."""
    find(ensembles, donors, member)
    for j in range(0, scratch.lengths.size, LANES):
        take(ensembles, donors, member, j, scratch, layout)


@compiled
def gather_all(ensembles: Array, donors: Donors, members: Array, out: Array) -> None:
    for member in members:
        gather(ensembles, donors, member, out[member])
