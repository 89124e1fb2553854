"""The plot of a sweep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..commands.material_functions import MATERIAL_FUNCTIONS

_MOST_COLUMNS = 6


def default_columns(row: Mapping[str, Any], names: Sequence[str]) -> list[str]:
    """Those of `names` that are worth drawing unasked. `row` is a row of the sweep's table."""
    material = [name for name in names if name in MATERIAL_FUNCTIONS]
    return material or [name for name in names if name.endswith(".force_x")] or list(names[:_MOST_COLUMNS])


def draw_sweep(
    path: Path,
    key: str,
    values: Sequence[str],
    rows: Sequence[Mapping[str, Any]],
    names: Sequence[str],
    title: str,
) -> None:
    """Draw the columns `names` of `rows` against the column `key`, whose `values` are as they were typed."""
    from .canvas import PLAIN, label, panels, save

    keys = [row[key] for row in rows]
    numeric = all(type(key) in (int, float) for key in keys)
    x = np.array(keys, float) if numeric else np.arange(len(rows))
    order = np.argsort(x)
    figure, graphs = panels(len(names))
    for axes, name in zip(graphs, names, strict=True):
        y, error = (np.array([row.get(key, np.nan) for row in rows]) for key in (name, f"{name}_error"))
        axes.errorbar(x[order], y[order], error[order], fmt="o-" if numeric else "o", capsize=3, markersize=4)
        label(axes, key, MATERIAL_FUNCTIONS.get(name, name))
        if not numeric:
            axes.set_xticks(x, values[: len(rows)], **PLAIN)
            axes.margins(x=0.2)
        elif x.max() >= 20 * x.min() > 0:
            axes.set(xscale="log", yscale="log" if y.max() >= 10 * y.min() > 0 else "linear")
    figure.suptitle(title, **PLAIN)
    save(figure, path)
