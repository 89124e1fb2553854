"""From fields on triangles or tetrahedra to pixels.

Matplotlib's own interpolators refuse the repeated nodes of a partitioned mesh and the slivers of a slice.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from ...common.state import Array

# The edges that a plane cuts, by the number of a tetrahedron's sorted corners that lie below it.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_CANDIDATES = 500_000  # pixels tested at once, which bounds the memory
_WINDOW = 4.5  # the length of a close-up, in widths of the channel


def slice_tetrahedra(heights: Array, tetrahedra: Array, values: Array) -> Array:
    """`values`, `(nodes, k)`, at the corners of the triangles where `heights` is zero: `(m, 3, k)`."""
    corners = np.take_along_axis(tetrahedra, np.argsort(heights[tetrahedra], axis=1), axis=1)
    below = (heights[corners] <= 0).sum(axis=1)
    pieces = []
    for count, triangles in _CUTS.items():
        for edges in triangles:
            low, high = (corners[below == count][:, list(ends)] for ends in zip(*edges, strict=True))
            share = (heights[low] / (heights[low] - heights[high]))[..., None]
            pieces.append(values[low] + share * (values[high] - values[low]))
    return np.concatenate(pieces)


def rasterise(corners: Array, values: Array, box: Array, shape: tuple[int, int]) -> Array:
    """Pixels `(rows, columns, k)` over `box`, `(2, 2)`, NaN outside the triangles.

    `corners` is `(m, 3, 2)` and `values` is `(m, 3, k)`.
    """
    size = np.array(shape[::-1])
    corners = (corners - box[0]) / (box[1] - box[0]) * size - 0.5
    first = np.ceil(corners.min(axis=1) - 1e-6).clip(0, size).astype(int)
    spans = (np.floor(corners.max(axis=1) + 1e-6).clip(-1, size - 1).astype(int) - first + 1).clip(min=0)
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    area = _cross(a, b)
    counts = spans.prod(axis=1) * (np.abs(area) > 1e-12)
    image = np.full((*shape, values.shape[2]), np.nan)
    batches = np.flatnonzero(np.diff(np.cumsum(counts) // _CANDIDATES)) + 1
    for batch in np.split(np.arange(len(corners)), batches):
        owner = np.repeat(batch, counts[batch])
        rank = np.arange(len(owner)) - np.repeat(np.cumsum(counts[batch]) - counts[batch], counts[batch])
        pixels = first[owner] + np.column_stack(np.divmod(rank, spans[owner, 0])[::-1])
        offset = pixels - corners[owner, 0]
        u, v = _cross(offset, b[owner]) / area[owner], _cross(a[owner], offset) / area[owner]
        weights = np.column_stack([1 - u - v, u, v])
        inside = weights.min(axis=1) > -1e-9
        column, row = pixels[inside].T
        image[row, column] = np.einsum("pc,pck->pk", weights[inside], values[owner[inside]])
    return image


def close_up(corners: Array, velocity: Array, box: Array) -> Array | None:
    """The part of a long domain in which the flow changes most along its streamlines, if it is long.

    `velocity` is `(m, 3, 2)`, at the `corners` of the triangles.
    """
    extent = box[1] - box[0]
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    width = np.abs(_cross(a, b)).sum() / 2 / extent.sum()
    length = _WINDOW * width
    # A close-up that would nearly span the domain's short side may as well do so.
    window = np.minimum(max(length, extent.min()) if extent.min() < 2 * length else length, extent)
    if window.max() > 0.7 * extent.max():
        return None
    # The size of u·∇u, times the area, marks the action: it is zero in developed flow.
    mean, da, db = velocity.mean(axis=1), velocity[:, 1] - velocity[:, 0], velocity[:, 2] - velocity[:, 0]
    change = np.linalg.norm(_cross(mean, b)[:, None] * da + _cross(a, mean)[:, None] * db, axis=1)
    bins = np.ceil(8 * extent / width).clip(1, 1000).astype(int)
    action, edges = np.histogramdd(corners.mean(axis=1), bins.tolist(), box.T.tolist(), weights=change)
    action = gaussian_filter(action, length / 4 * bins / extent, mode="constant")
    centre = box.mean(axis=0)
    if action.max() > 2 * action.mean():
        peak = np.unravel_index(action.argmax(), action.shape)
        centre = np.array([edge[index : index + 2].mean() for edge, index in zip(edges, peak, strict=True)])
    low = np.clip(centre - window / 2, box[0], box[1] - window)
    return np.array([low, low + window])


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
