"""Evenly spaced streamlines of a velocity that is given in pixels.

All candidates are traced at once, which takes a fraction of the time of Matplotlib's `streamplot`.
"""

import numpy as np

from ....common.state import Array

_STEP = 4.0  # pixels
_LINES = 16  # across a square picture
_SHORTEST = 4  # in spacings


def streamlines(u: Array, v: Array) -> list[Array]:
    """Lines `(points, 2)` along the flow, in pixels from the corner. `u` and `v` are NaN in solids."""
    velocity = np.pad(np.nan_to_num(u + 1j * v), 1)
    speed = np.abs(velocity)
    direction = np.divide(velocity, speed, where=speed > 0, out=np.zeros_like(velocity))
    spacing = max(np.sqrt(np.count_nonzero(speed)) / _LINES / 1.5, 2 * _STEP)

    def heading(points: Array) -> Array:
        rows, columns = ((part + 1).astype(int) for part in (points.imag, points.real))
        return direction[rows.clip(0, u.shape[0] + 1), columns.clip(0, u.shape[1] + 1)]

    seeds = (
        np.arange(0.5, u.shape[1] / spacing) + 1j * np.arange(0.5, u.shape[0] / spacing)[:, None]
    ).ravel()
    seeds = spacing * seeds[heading(spacing * seeds) != 0]
    # Down and up the stream, by the midpoint rule. A line stands still once it leaves the fluid.
    step = np.array([[_STEP], [-_STEP]])
    path = [np.array([seeds, seeds])]
    for _ in range(int(1.5 * max(u.shape) / _STEP)):
        middle = path[-1] + step / 2 * heading(path[-1])
        end = path[-1] + step * heading(middle)
        path.append(np.where((heading(end) * heading(path[-1]).conj()).real > 0, end, path[-1]))
    paths = np.array(path).transpose(2, 1, 0)
    lengths = np.count_nonzero(np.diff(paths), axis=2)
    cells = (paths.imag // spacing * np.ceil(u.shape[1] / spacing + 1) + paths.real // spacing).astype(int)
    taken, lines = np.zeros(cells.max(initial=0) + 1, bool), []
    for seed in np.argsort(-lengths.sum(axis=1), kind="stable"):
        if taken[cells[seed, 0, 0]]:
            continue
        down, up = (_free(cells[seed, side, : lengths[seed, side] + 1], taken) for side in (0, 1))
        if (down + up) * _STEP >= _SHORTEST * spacing:
            taken[cells[seed, 0, :down]] = taken[cells[seed, 1, :up]] = True
            line = np.concatenate([paths[seed, 1, up - 1 : 0 : -1], paths[seed, 0, :down]])
            lines.append(np.column_stack([line.real, line.imag]))
    return lines


def _free(cells: Array, taken: Array) -> int:
    """The number of points before a line meets another, or comes back to its start."""
    back = (cells == cells[0]) & np.maximum.accumulate(cells != cells[0])
    return int(np.append(taken[cells] | back, True).argmax())
