"""Normal deviates from Philox4x32-10 (Salmon, Moraes, Dror, Shaw 2011) and the Box–Muller transform.

One counter (block, step, row and stream, attempt) gives the deviates of four realizations in a row.
The logarithm and the sine are series, good to 1e-10, because calls into libm would not vectorise.
"""

import numpy as np

from ..system import Array
from .jit import as_bits, as_float, inlined, vectorised

U = np.uint64
LOW = U(0xFFFFFFFF)
ROW_BITS = 12


@inlined
def philox(a: U, b: U, c: U, d: U, seed: U) -> tuple[U, U, U, U]:
    """Four random 32-bit words from four 32-bit counters and a 64-bit key."""
    low, high = seed & LOW, seed >> U(32)
    for _ in range(10):
        p, q = (a & LOW) * U(0xD2511F53), (c & LOW) * U(0xCD9E8D57)
        a, b, c, d = (q >> U(32)) ^ b ^ low, q, (p >> U(32)) ^ d ^ high, p
        low, high = low + U(0x9E3779B9), high + U(0xBB67AE85)
    return a & LOW, b & LOW, c & LOW, d & LOW


@inlined
def _box_muller(first: U, second: U) -> tuple[float, float]:
    bits = as_bits(as_float(first << U(20) | U(0x3FF0000000080000)) - 1.0)
    exponent = (bits + U(0x00095F619980C433)) >> U(52)  # rounds so that the mantissa is in [√½, √2)
    mantissa = as_float(bits - (exponent << U(52)) + U(0x3FF0000000000000))
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    series = s * (2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13)))))))
    radius = np.sqrt(-2 * (series + np.int32(np.int32(exponent) - np.int32(1023)) * 0.6931471805599453))

    quarter = (as_float(second << U(20) | U(0x3FF0000000080000)) - 1.5) * (np.pi / 2)
    t = quarter * quarter
    sin = quarter * (1 - t * (1 / 6 - t * (1 / 120 - t * (1 / 5040 - t * (1 / 362880 - t / 39916800)))))
    cos = 1 - t * (1 / 2 - t * (1 / 24 - t * (1 / 720 - t * (1 / 40320 - t * (1 / 3628800 - t / 479001600)))))
    sin, cos = 2 * sin * cos, 1 - 2 * sin * sin
    return radius * (1 - 2 * sin * sin), radius * 2 * sin * cos


@inlined
def _words(seed: U, step: int, stream: int, row: int, attempt: int, block: int) -> tuple[U, U, U, U]:
    last = U(attempt) | (U(step) >> U(32)) << U(16)
    return philox(U(block), U(step), U(row) | U(stream) << U(ROW_BITS), last, seed)


@vectorised
def normal(seed: U, step: int, stream: int, row: int, attempt: int, realization: int) -> float:
    """One deviate."""
    a, b, c, d = _words(seed, step, stream, row, attempt, realization // 4)
    pair = _box_muller(a, b) if realization % 4 < 2 else _box_muller(c, d)
    return pair[realization % 2]


@vectorised
def _fill_words(words: Array, seed: U, step: int, stream: int, row: int, attempt: int, first: int) -> None:
    for i in range(words.size // 4):
        a, b, c, d = _words(seed, step, stream, row, attempt, first + i)
        words[2 * i], words[2 * i + 1] = a | b << U(32), c | d << U(32)


@vectorised
def _fill_normals(words: Array, out: Array) -> None:
    for i in range(out.size // 2):
        out[2 * i], out[2 * i + 1] = _box_muller(words[i] & LOW, words[i] >> U(32))


def make_words() -> Array:
    """Room for the random bits of `fill`, small enough to stay in the cache."""
    return np.empty(1024, np.uint64)


@vectorised
def fill(out: Array, seed: U, step: int, stream: int, attempt: int, start: int, words: Array) -> None:
    """Fill `out`, `(streams, rows, size)`, with the deviates of the realizations from `start` on."""
    size = out.shape[2]
    head = min(-start % 4, size)
    tail = head + (size - head) // 4 * 4
    for s in range(out.shape[0]):
        for row in range(out.shape[1]):
            for begin in range(head, tail, words.size):
                count = min(words.size, tail - begin)
                _fill_words(words[:count], seed, step, stream + s, row, attempt, (start + begin) // 4)
                _fill_normals(words, out[s, row, begin : begin + count])
            for i in range(head + size - tail):
                j = i if i < head else tail + i - head
                out[s, row, j] = normal(seed, step, stream + s, row, attempt, start + j)
