"""Figures that need no screen and leave Matplotlib's global state alone."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For text that holds a user's names, in which $ and _ are just characters."""
_MOST_LABELS = 12


def panels(count: int, size: tuple[float, float] = (4.6, 3.2), columns: int = 0) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, each of `size` inches."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 6), max(size[1] * rows, 2.4) + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def label(axes: Axes, x: str, title: str, curves: Mapping[str, Any] | None = None) -> None:
    """Name a graph, and its curves unless the title does."""
    axes.set_xlabel(x, **PLAIN)
    axes.set_title(title, fontsize="medium", **PLAIN)
    axes.grid(alpha=0.3)
    if curves and list(curves) != [title]:
        names: Sequence[str] = list(curves)[:_MOST_LABELS]
        # The names go in afterwards, since a legend drops those that begin with an underscore.
        legend = axes.legend([curves[name] for name in names], ["-"] * len(names), fontsize="small")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, **PLAIN)


def save(figure: Figure, path: Path) -> Path:
    """Write a PNG. It is drawn first, so that a failure leaves the old picture whole."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=130)
    path.write_bytes(image.getvalue())
    return path
