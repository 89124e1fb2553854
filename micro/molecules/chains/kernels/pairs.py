"""What acts between all pairs of beads: excluded volume, and the Rotne–Prager–Yamakawa mobility D."""

from typing import NamedTuple

import numpy as np

from .....common.state import Array
from ....kernels.jit import inlined
from ....kernels.tensors import Vector
from .jit import compiled, vectorised
from .lanes import LANES, deposit, dot, fetch, mapped, plus, set_rows, set_vector, tensor, times, vector

PLACE, FORCE, VELOCITY, NOISE, SPARE, FACTOR, SLOTS = 0, 3, 6, 9, 12, 15, 16
SMALLEST_PIVOT = 1e-12
"""D is singular where two beads coincide."""


class Pairs(NamedTuple):
    """The interactions, and room to work them out."""

    radius: float
    """Of a bead, or 0."""
    height: float
    sharpness: float
    """The potential is height·exp(−sharpness·r²)."""
    beads: Array
    blocks: Array
    """Those of D's Cholesky factor, row by row. A diagonal one is stored as its inverse."""


def make_pairs(beads: int, radius: float, height: float, sharpness: float) -> Pairs:
    blocks = np.empty((beads * (beads + 1) // 2 if radius else 0, 9 * LANES))
    return Pairs(float(radius), float(height), float(sharpness), np.zeros((beads, SLOTS * LANES)), blocks)


@inlined
def _decay(x: float) -> float:
    """exp(−x) to within 1e-10, by a series and six squarings, as libm would not vectorise."""
    y = min(x, 40.0) / -64
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    y = y * y
    y = y * y
    y = y * y
    y = y * y
    y = y * y
    return y * y


@inlined
def _mobility(r: Vector, radius: float) -> tuple[float, float]:
    """p and q in D = p I + q r⊗r."""
    square = dot(r, r) + 1e-100
    inverse = 1 / np.sqrt(square)
    near, ratio = 3 / (32 * radius) * inverse, radius * inverse
    far = square > 4 * radius * radius
    p = ratio * (0.75 + 0.5 * ratio * ratio) if far else 1 - 3 * near * square
    return p, ratio * (0.75 - 1.5 * ratio * ratio) * inverse * inverse if far else near


@vectorised
def _place(beads: Array, chains: Array, first: int) -> None:
    """The beads' places, with the first at the origin, and in SPARE the spring before each."""
    springs = len(beads) - 1
    for i in range(springs):
        before, bead = beads[i], beads[i + 1]
        fetch(chains[3 * i : 3 * i + 3], first, bead, SPARE)
        fetch(chains[3 * springs + i : 3 * springs + i + 1], first, bead, FACTOR)
        for j in range(LANES):
            set_vector(bead, PLACE, j, plus(vector(before, PLACE, j), 1.0, vector(bead, SPARE, j)))


@vectorised
def _repel(pairs: Pairs) -> None:
    beads, sharpness, strength = pairs.beads, pairs.sharpness, 2 * pairs.height * pairs.sharpness
    for m in range(len(beads)):
        one = beads[m]
        for j in range(LANES):
            set_vector(one, FORCE, j, (0.0, 0.0, 0.0))
        for n in range(m if strength > 0 else 0):
            other = beads[n]
            for j in range(LANES):
                r = plus(vector(one, PLACE, j), -1.0, vector(other, PLACE, j))
                push = strength * _decay(sharpness * dot(r, r))
                set_vector(one, FORCE, j, plus(vector(one, FORCE, j), push, r))
                set_vector(other, FORCE, j, plus(vector(other, FORCE, j), -push, r))


@vectorised
def _velocities(pairs: Pairs) -> None:
    """D times all forces, less the springs' own pull on their beads, which the implicit solve has."""
    beads, radius = pairs.beads, pairs.radius
    for m in range(len(beads)):
        one = beads[m]
        for j in range(LANES):
            set_vector(one, VELOCITY, j, vector(one, FORCE, j))
    if radius == 0:
        return
    for m in range(1, len(beads)):
        before, one = beads[m - 1], beads[m]
        for j in range(LANES):
            q, factor = vector(one, SPARE, j), one[FACTOR * LANES + j]
            set_vector(one, FORCE, j, plus(vector(one, FORCE, j), -factor, q))
            set_vector(before, FORCE, j, plus(vector(before, FORCE, j), factor, q))
    for m in range(len(beads)):
        for n in range(m):
            one, other = beads[m], beads[n]
            for j in range(LANES):
                r = plus(vector(one, PLACE, j), -1.0, vector(other, PLACE, j))
                p, s = _mobility(r, radius)
                f, g = vector(other, FORCE, j), vector(one, FORCE, j)
                u, v = vector(one, VELOCITY, j), vector(other, VELOCITY, j)
                set_vector(one, VELOCITY, j, plus(plus(u, p, f), s * dot(r, f), r))
                set_vector(other, VELOCITY, j, plus(plus(v, p, g), s * dot(r, g), r))


@vectorised
def _differences(beads: Array, slot: int, scale: float, out: Array, first: int) -> None:
    """From beads to connectors."""
    for i in range(len(out)):
        before, bead = beads[i], beads[i + 1]
        for j in range(LANES):
            set_vector(
                bead, SPARE, j, times(scale, plus(vector(bead, slot, j), -1.0, vector(before, slot, j)))
            )
        deposit(bead, SPARE, out[i], first)


@compiled
def interaction_drift(pairs: Pairs, chains: Array, h: float, out: Array) -> None:
    """What the interactions add to each connector in a step of h relaxation times."""
    for member in range(len(chains)):
        for first in range(0, chains.shape[2], LANES):
            _place(pairs.beads, chains[member], first)
            _repel(pairs)
            _velocities(pairs)
            _differences(pairs.beads, VELOCITY, h / 4, out[member], first)


@compiled
def repulsions(pairs: Pairs, chains: Array, out: Array) -> None:
    """The derivative of the excluded volume's energy by each connector, which adds to its spring's force."""
    beads = pairs.beads
    for member in range(len(chains)):
        for first in range(0, chains.shape[2], LANES):
            _place(beads, chains[member], first)
            _repel(pairs)
            for i in range(len(beads) - 1):
                deposit(beads[i], FORCE, out[member, i], first)
                for j in range(FORCE * LANES, (FORCE + 3) * LANES):
                    beads[i + 1, j] += beads[i, j]


@vectorised
def _reduced_block(pairs: Pairs, m: int, n: int) -> None:
    """D_mn − Σ L_mk L_nkᵀ over k < n."""
    blocks, row, column = pairs.blocks, m * (m + 1) // 2, n * (n + 1) // 2
    block, one, other, radius = blocks[row + n], pairs.beads[m], pairs.beads[n], pairs.radius
    for j in range(LANES):
        r = plus(vector(one, PLACE, j), -1.0, vector(other, PLACE, j))
        p, q = _mobility(r, radius)
        x, y, z = (
            plus((p, 0.0, 0.0), q * r[0], r),
            plus((0.0, p, 0.0), q * r[1], r),
            plus((0.0, 0.0, p), q * r[2], r),
        )
        set_rows(block, 0, j, x, y, z)
    for k in range(n):
        left, right = blocks[row + k], blocks[column + k]
        for j in range(LANES):
            factor = tensor(right, 0, j)
            x = plus(vector(block, 0, j), -1.0, mapped(factor, vector(left, 0, j)))
            y = plus(vector(block, 3, j), -1.0, mapped(factor, vector(left, 3, j)))
            z = plus(vector(block, 6, j), -1.0, mapped(factor, vector(left, 6, j)))
            set_rows(block, 0, j, x, y, z)


@vectorised
def _shake(pairs: Pairs) -> None:
    """VELOCITY = L NOISE. Cholesky's L is unique, so it is as smooth in the chain's shape as D is."""
    beads, blocks = pairs.beads, pairs.blocks
    for m in range(len(beads)):
        one, row = beads[m], m * (m + 1) // 2
        for j in range(LANES):
            set_vector(one, VELOCITY, j, (0.0, 0.0, 0.0))
        for n in range(m):
            _reduced_block(pairs, m, n)
            block, diagonal, other = blocks[row + n], blocks[n * (n + 3) // 2], beads[n]
            for j in range(LANES):
                t = tensor(diagonal, 0, j)
                x, y, z = (
                    mapped(t, vector(block, 0, j)),
                    mapped(t, vector(block, 3, j)),
                    mapped(t, vector(block, 6, j)),
                )
                set_rows(block, 0, j, x, y, z)
            for j in range(LANES):
                kick = mapped(tensor(block, 0, j), vector(other, NOISE, j))
                set_vector(one, VELOCITY, j, plus(vector(one, VELOCITY, j), 1.0, kick))
        _reduced_block(pairs, m, m)
        block = blocks[row + m]
        for j in range(LANES):
            a = tensor(block, 0, j)
            p = 1 / np.sqrt(max(a[0], SMALLEST_PIVOT))
            yx, zx = a[3] * p, a[6] * p
            q = 1 / np.sqrt(max(a[4] - yx * yx, SMALLEST_PIVOT))
            zy = (a[7] - zx * yx) * q
            r = 1 / np.sqrt(max(a[8] - zx * zx - zy * zy, SMALLEST_PIVOT))
            set_rows(
                block,
                0,
                j,
                (p, 0.0, 0.0),
                (-yx * p * q, q, 0.0),
                ((yx * zy * q - zx) * p * r, -zy * q * r, r),
            )
            kick = mapped((1 / p, 0.0, 0.0, yx, 1 / q, 0.0, zx, zy, 1 / r), vector(one, NOISE, j))
            set_vector(one, VELOCITY, j, plus(vector(one, VELOCITY, j), 1.0, kick))


@compiled
def correlated_noise(pairs: Pairs, chains: Array, noise: Array, h: float, out: Array) -> None:
    """The connectors' Brownian steps, from standard normal `noise`, `(ensembles or 1, beads, 3, size)`."""
    for member in range(len(chains)):
        for first in range(0, chains.shape[2], LANES):
            _place(pairs.beads, chains[member], first)
            for m in range(len(pairs.beads)):
                fetch(noise[min(member, len(noise) - 1), m], first, pairs.beads[m], NOISE)
            _shake(pairs)
            _differences(pairs.beads, VELOCITY, np.sqrt(h / 2), out[member], first)


@vectorised
def metropolis(pairs: Pairs, connectors: Array, offers: Array, allowances: Array, room: Array) -> int:
    """Offer each spring a new connector. It is taken if the energy rises by less than its allowance.

    The first two are `(springs, 3, size)`, and `room` is `(3, beads)`. Return the number taken.
    """
    springs, taken, (x, y, z) = len(connectors), 0, (room[0], room[1], room[2])
    for j in range(connectors.shape[2]):
        for a in range(3):
            room[a, 0] = 0.0
            for i in range(springs):
                room[a, i + 1] = room[a, i] + connectors[i, a, j]
        for i in range(springs):
            old, new = connectors[i, :, j], offers[i, :, j]
            shift, rise = (new[0] - old[0], new[1] - old[1], new[2] - old[2]), 0.0
            for m in range(i + 1, springs + 1):
                for n in range(i + 1):
                    r = x[m] - x[n], y[m] - y[n], z[m] - z[n]
                    moved = plus(r, 1.0, shift)
                    rise += _decay(pairs.sharpness * dot(moved, moved)) - _decay(pairs.sharpness * dot(r, r))
            if pairs.height * rise < allowances[i, j]:
                taken += 1
                for a in range(3):
                    old[a] = new[a]
                    for m in range(i + 1, springs + 1):
                        room[a, m] += shift[a]
    return taken
