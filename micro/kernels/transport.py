"""An ensemble as a weighted sum of others, realization by realization."""

from typing import NamedTuple

import numpy as np

from ...common.jit import compiled, vectorised
from ...common.state import Array
from .common import Scratch, copy, fetch, measure
from .tensors import Layout

GROUP = 6
"""Donors are added this many at a time, so their number is padded to a multiple of it."""


class Donors(NamedTuple):
    """Ensemble i starts from the sum over k of weights[i, k] × ensemble indices[i, k].

    Indices beyond the local ensembles count on into `halo`. With no columns, ensembles stay put.
    """

    indices: Array
    weights: Array
    halo: Array


def staying(ensembles: Array) -> Donors:
    return Donors(np.empty((0, 0), np.int32), np.empty((0, 0)), ensembles[:0])


@vectorised
def _add_group(
    out: Array, ensembles: Array, halo: Array, indices: Array, weights: Array, first: bool
) -> None:
    count = len(ensembles)
    a = (ensembles[indices[0]] if indices[0] < count else halo[indices[0] - count]).reshape(-1)
    b = (ensembles[indices[1]] if indices[1] < count else halo[indices[1] - count]).reshape(-1)
    c = (ensembles[indices[2]] if indices[2] < count else halo[indices[2] - count]).reshape(-1)
    d = (ensembles[indices[3]] if indices[3] < count else halo[indices[3] - count]).reshape(-1)
    e = (ensembles[indices[4]] if indices[4] < count else halo[indices[4] - count]).reshape(-1)
    f = (ensembles[indices[5]] if indices[5] < count else halo[indices[5] - count]).reshape(-1)
    p, q, r, s, t, u = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    if first:
        for j in range(out.size):
            out[j] = p * a[j] + q * b[j] + r * c[j] + s * d[j] + t * e[j] + u * f[j]
    else:
        for j in range(out.size):
            out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j] + t * e[j] + u * f[j]


@compiled
def gather(ensembles: Array, donors: Donors, member: int, out: Array) -> None:
    """The ensemble `(dimension, size)` that `member` starts from."""
    for k in range(0, donors.indices.shape[1], GROUP):
        indices, weights = donors.indices[member, k:], donors.weights[member, k:]
        _add_group(out.reshape(-1), ensembles, donors.halo, indices, weights, k == 0)


@compiled
def pick_up(ensembles: Array, donors: Donors, member: int, scratch: Scratch, layout: Layout) -> None:
    """Bring the dumbbells that `member` starts from, and their lengths, into the scratch rows."""
    if donors.indices.shape[1]:
        gather(ensembles, donors, member, scratch.dumbbells)
        measure(scratch.dumbbells, scratch.lengths, layout)
    else:
        fetch(ensembles[member], scratch, layout)


@compiled
def gather_all(ensembles: Array, donors: Donors, members: Array, scratch: Array, out: Array) -> None:
    for member in members:
        gather(ensembles, donors, member, scratch)
        copy(scratch, out[member])
