"""The velocity gradient on the way through the first cells behind an inlet.

Polymers under a high tension T bend an inflow of speed U within a layer η_s U/T thick, which no mesh
resolves. The inlet's nodes know nothing of that bend, so the nodal gradient misses part of it. A polymer
would leave the first cell at an angle to its streamline, and that trail of false stress drives the bend.
"""

from typing import NamedTuple

import numpy as np

from ...common.state import Array
from .boundary import GRADIENT, VELOCITY

SHORTEST = 1e-4
"""The path, in cell sizes, below which the change in velocity along it is too close to round-off to use."""


class Path(NamedTuple):
    """Characteristics over the time `span`, a row for each. Flows are those of the middle of that time."""

    span: float
    chord: Array
    """From the foot to the node."""
    flow: Array
    """At the node."""
    change: Array
    """Of the flow, from the foot to the node."""
    sizes: Array
    """Of the cells."""


def secant_gradient(path: Path, kappa: Array, dimension: int) -> Array:
    """The mean `kappa`, `(paths, 9)`, corrected so that ∫ κ dx is exactly the velocity gained on the way."""
    at_foot, gain = path.flow - path.change, path.change[:, VELOCITY]
    # A path that ends on the inlet goes on outside, in the flow that it met there.
    speed = np.linalg.norm(at_foot[:, VELOCITY] + gain / 2, axis=1).clip(min=np.finfo(float).tiny)
    inside = np.minimum(np.linalg.norm(path.chord, axis=1), path.span * speed) / speed
    outside = (path.span - inside)[:, None] * at_foot[:, VELOCITY]
    chord, gain = path.chord + outside, gain + _times(at_foot[:, GRADIENT], outside)

    # The last term is for a κ and a velocity that both change on the way.
    miss = gain - _times(kappa, chord) - path.span / 12 * _times(path.change[:, GRADIENT], gain)
    dual = chord / ((chord**2).sum(1) + (SHORTEST * path.sizes) ** 2)[:, None]
    # The directions across the path take up the trace.
    across = np.diag(np.arange(3) < dimension) - chord[:, :, None] * dual[:, None]
    relief = (miss * dual).sum(1) / np.trace(across, axis1=1, axis2=2)
    return kappa + (miss[:, :, None] * dual[:, None] - relief[:, None, None] * across).reshape(-1, 9)


def _times(kappa: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", kappa.reshape(-1, 3, 3), vectors)
