"""Which vertices of two sides of a mesh are the same."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ....common.errors import SetupError
from ....common.state import Array
from ..data import place

# The share of a facet's shortest edge by which its image may be off, as in a file with few digits.
SLACK = 1e-3
_ADVICE = (
    "Periodic sides need the same facets, moved by one vector. In Gmsh, copy them with a line such as "
    "Periodic Curve{2} = {4} Translate{1, 0, 0}; or with Periodic Surface in 3-D."
)


class Side(NamedTuple):
    """All the facets of a boundary."""

    name: str
    vertices: Array
    """Their numbers in the input, `(facets, corners)`."""
    x: Array
    """`(facets, corners, gdim)`."""


def match(side: Side, partner: Side) -> tuple[Array, Array]:
    """The vector from `side` to its `partner`, and the `(pairs, 2)` of vertices that it maps onto each other.

    Facets are matched before their corners, since the two faces of a slit have vertices in one place.
    """
    problem = f"The boundaries '{side.name}' and '{partner.name}' cannot be joined:"
    if len(side.x) != len(partner.x):
        raise SetupError(f"{problem} they have {len(side.x)} and {len(partner.x)} facets. {_ADVICE}")
    lows, highs = (
        np.array([end(each.x, axis=(0, 1)) for each in (side, partner)]) for end in (np.min, np.max)
    )
    period = np.diff(lows + highs, axis=0)[0] / 2
    slack = SLACK * np.linalg.norm(side.x - np.roll(side.x, 1, axis=1), axis=2).min(axis=1)
    if np.linalg.norm(period) <= slack.max():
        raise SetupError(f"{problem} they lie in the same place. Name two opposite sides.")
    moved = side.x + period
    twins = KDTree(partner.x.mean(axis=1)).query(moved.mean(axis=1))[1]
    gaps = np.linalg.norm(moved[:, :, None] - partner.x[twins, None], axis=3)
    if (lonely := gaps.min(axis=2).max(axis=1) > slack).any():
        centre = np.array(min(side.x[lonely].mean(axis=1).tolist()))
        raise SetupError(
            f"{problem} the facet at {place(centre)} has no copy at {place(centre + period)}. {_ADVICE}"
        )
    images = np.take_along_axis(partner.vertices[twins], gaps.argmin(axis=2), axis=1)
    period[np.abs(period) < slack.min()] = 0
    return period, np.column_stack([side.vertices.ravel(), images.ravel()])
