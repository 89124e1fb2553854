"""Vectors and matrices of a block of realizations, side by side in one row of a work array.

Slot s of lane j is `row[s * LANES + j]`. With offsets that it knows, the compiler can vectorise over lanes.
"""

from .....common.state import Array
from ....kernels.jit import inlined
from ....kernels.tensors import Matrix, Vector

LANES = 16


@inlined
def vector(row: Array, slot: int, j: int) -> Vector:
    return row[slot * LANES + j], row[(slot + 1) * LANES + j], row[(slot + 2) * LANES + j]


@inlined
def set_vector(row: Array, slot: int, j: int, v: Vector) -> None:
    row[slot * LANES + j], row[(slot + 1) * LANES + j], row[(slot + 2) * LANES + j] = v


@inlined
def tensor(row: Array, slot: int, j: int) -> Matrix:
    return vector(row, slot, j) + vector(row, slot + 3, j) + vector(row, slot + 6, j)


@inlined
def set_rows(row: Array, slot: int, j: int, a: Vector, b: Vector, c: Vector) -> None:
    set_vector(row, slot, j, a)
    set_vector(row, slot + 3, j, b)
    set_vector(row, slot + 6, j, c)


@inlined
def plus(a: Vector, weight: float, b: Vector) -> Vector:
    """a + weight b."""
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2]


@inlined
def times(weight: float, a: Vector) -> Vector:
    return weight * a[0], weight * a[1], weight * a[2]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def mapped(m: Matrix, v: Vector) -> Vector:
    return dot((m[0], m[1], m[2]), v), dot((m[3], m[4], m[5]), v), dot((m[6], m[7], m[8]), v)


@inlined
def fetch(rows: Array, first: int, row: Array, slot: int) -> None:
    """Bring `rows`, from realization `first` on, into the slots. Spare lanes repeat the last one."""
    for k in range(len(rows)):
        source, out = rows[k, first:], row[(slot + k) * LANES :]
        if len(source) >= LANES:
            for j in range(LANES):
                out[j] = source[j]
        else:
            for j in range(LANES):
                out[j] = source[min(j, len(source) - 1)]


@inlined
def deposit(row: Array, slot: int, rows: Array, first: int) -> None:
    for k in range(len(rows)):
        source, out = row[(slot + k) * LANES :], rows[k, first:]
        if len(out) >= LANES:
            for j in range(LANES):
                out[j] = source[j]
        else:
            for j in range(len(out)):
                out[j] = source[j]
