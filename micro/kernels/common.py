"""What the kernels of one ensemble share: their settings, their scratch rows and the simplest passes."""

from typing import Any, NamedTuple

import numpy as np

from ...common.jit import compiled, vectorised
from ...common.state import Array
from .jit import driver, total
from .laws import Law, apply_law
from .philox import make_bits
from .tensors import NO_SUMS, Layout, add_outer, load, put, store


class Setup(NamedTuple):
    law: Law
    relaxation_time: float
    layout: Layout
    size: int
    """Realizations on all ranks together."""


class Sums(NamedTuple):
    """Short rows, for sums over an ensemble on their way through the ranks."""

    mean_field: Array
    """E|X|², and the factor and the scale that it gives."""
    kramers: Array
    correlations: Array
    covariance: Array
    failures: Array


class Scratch(NamedTuple):
    """One ensemble's worth of float64 rows, which stay in the cache while passes run over them."""

    dumbbells: Array
    moved: Array
    lengths: Array
    """|X|²."""
    factors: Array
    weights: Array
    sums: Sums
    ones: Array
    bits: tuple[Array, ...]


def make_scratch(dimension: int, size: int) -> Scratch:
    dumbbells, moved = np.empty((2, dimension, size))
    lengths, factors, weights = np.empty((3, size))
    sums = Sums(*map(np.empty, (3, 6, 15, 15, 1)))
    return Scratch(dumbbells, moved, lengths, factors, weights, sums, np.ones(size), make_bits())


@vectorised
def copy(source: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@vectorised
def measure(dumbbells: Array, lengths: Array, layout: Layout) -> None:
    """lengths = |X|²."""
    for j in range(lengths.size):
        x, y, z = load(dumbbells, j, layout)
        lengths[j] = x * x + y * y + z * z


@vectorised
def fetch(source: Array, scratch: Scratch, layout: Layout) -> None:
    """`copy` and `measure` in one pass."""
    dumbbells, lengths = scratch.dumbbells, scratch.lengths
    for j in range(lengths.size):
        x, y, z = load(source, j, layout)
        x, y, z = np.float64(x), np.float64(y), np.float64(z)
        store(dumbbells, j, x, y, z, layout)
        lengths[j] = x * x + y * y + z * z


@vectorised
def set_all(row: Array, value: float) -> None:
    for j in range(row.size):
        row[j] = value


@vectorised
def _sum(row: Array) -> float:
    summed = 0.0
    for j in range(row.size):
        summed += row[j]
    return summed


@driver
def spring(comm: Any, setup: Setup, scratch: Scratch, implicit: float) -> None:
    """`apply_law` to the scratch lengths, giving its factors and, as its weights, the scales."""
    lengths = scratch.lengths
    if setup.law.mean_field:
        row = scratch.sums.mean_field
        mean, factor, scale = row[:1], row[1:2], row[2:3]
        mean[0] = _sum(lengths) / setup.size
        total(comm, mean)
        apply_law(setup.law, mean, factor, scale, implicit)
        set_all(scratch.factors, factor[0])
        if implicit > 0:
            set_all(scratch.weights, scale[0])
    else:
        apply_law(setup.law, lengths, scratch.factors, scratch.weights, implicit)


@vectorised
def deposit(dumbbells: Array, scales: Array, factors: Array, out: Array, means: Array, setup: Setup) -> None:
    """Store the scaled dumbbells, and this rank's share of E[X⊗X] and E[X⊗F] in `means`, `(2, n)`."""
    conformation: tuple[float, ...] = NO_SUMS
    kramers: tuple[float, ...] = NO_SUMS
    layout = setup.layout
    for j in range(factors.size):
        x, y, z = load(dumbbells, j, layout)
        x, y, z = scales[j] * x, scales[j] * y, scales[j] * z
        conformation = add_outer(conformation, 1.0, x, y, z, layout)
        kramers = add_outer(kramers, factors[j], x, y, z, layout)
        store(out, j, x, y, z, layout)
    put(means[0], conformation, 1 / setup.size)
    put(means[1], kramers, 1 / setup.size)


@driver
def finish(comm: Any, setup: Setup, scratch: Scratch, dumbbells: Array, out: Array, means: Array) -> None:
    """`deposit` the dumbbells as they are. The scratch lengths must be theirs."""
    spring(comm, setup, scratch, 0.0)
    deposit(dumbbells, scratch.ones, scratch.factors, out, means, setup)
    total(comm, means)


@compiled
def assign(out: Array, p: float, a: Array, q: float, b: Array) -> None:
    """out = p a + q b, for small 2-D arrays. Numba takes seconds to compile the array expression."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = p * a[i, j] + q * b[i, j]
