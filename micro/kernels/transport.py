"""An ensemble as a weighted sum of others, realization by realization."""

from typing import NamedTuple

import numpy as np

from ..system import Array
from .common import copy
from .jit import compiled, vectorised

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
def _add_group(out: Array, rows: tuple[Array, ...], weights: Array, first: bool) -> None:
    a, b, c, d, e, f = rows
    p, q, r, s, t, u = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    if first:
        for j in range(out.size):
            out[j] = p * a[j] + q * b[j] + r * c[j] + s * d[j] + t * e[j] + u * f[j]
    else:
        for j in range(out.size):
            out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j] + t * e[j] + u * f[j]


@compiled
def _donor(ensembles: Array, halo: Array, index: int) -> Array:
    count = ensembles.shape[0]
    return (ensembles[index] if index < count else halo[index - count]).reshape(-1)


@compiled
def gather(ensembles: Array, donors: Donors, member: int, out: Array) -> None:
    """The ensemble `(dimension, size)` that `member` starts from."""
    if donors.indices.shape[1] == 0:
        copy(ensembles[member], out)
    for k in range(0, donors.indices.shape[1], GROUP):
        i, halo = donors.indices[member, k:], donors.halo
        rows = (
            _donor(ensembles, halo, i[0]), _donor(ensembles, halo, i[1]), _donor(ensembles, halo, i[2]),
            _donor(ensembles, halo, i[3]), _donor(ensembles, halo, i[4]), _donor(ensembles, halo, i[5]),
        )  # fmt: skip
        _add_group(out.reshape(-1), rows, donors.weights[member, k:], k == 0)


@compiled
def gather_all(ensembles: Array, donors: Donors, members: Array, scratch: Array, out: Array) -> None:
    for member in members:
        gather(ensembles, donors, member, scratch)
        copy(scratch, out[member])
