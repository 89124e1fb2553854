"""The PNG plots of a run, drawn from its files alone."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...common.state import Array
from ..output.history import read_history
from ..output.profiles import Profiles, read_profiles
from ..output.vtk import read_fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FILES = ("history.png", "flow.png", "stress.png", "lines.png", "wall_shear.png")
_MOST_PANELS = 18
# Columns that share a graph, because they share a unit and mostly a scale.
_FAMILIES = {
    r"tau_(xx|yy|zz)": "normal stress",
    r"tau_[xyz]{2}": "shear stress",
    r"u_[xyz]": "velocity",
    r"p": "pressure",
    r"(mean_|max_)?extension": "extension E|X|²",
}


def plot_run(folder: str | Path) -> list[Path]:
    """Draw all that a finished or running case has written so far. Return the files."""
    # Matplotlib is slow to load, and every run imports PLOT_FILES on every rank.
    from .canvas import save
    from .fields import Picture, flow_figure, stress_figure

    folder, figures = Path(folder), {}
    history = read_history(folder)
    if len(history) > 1 and len(history["t"]):
        figures["history.png"] = history_figure(history)
    if fields := read_fields(folder):
        picture = Picture(fields, _is_axisymmetric(folder))
        figures["flow.png"] = flow_figure(picture)
        if "stress" in fields.values:
            figures["stress.png"] = stress_figure(picture)
    if lines := read_profiles(folder, "lines"):
        figures["lines.png"] = lines_figure(lines)
    if walls := read_profiles(folder, "wall_shear"):
        figures["wall_shear.png"] = wall_figure(walls)
    return [save(figure, folder / name) for name, figure in figures.items()]


def history_figure(history: dict[str, Array]) -> "Figure":
    """Each column against time, in a band of one standard error where it has one."""
    from .canvas import label, panels

    time, errors = history["t"], {f"{name}_error" for name in history}
    groups = _families(name for name in history if name != "t" and name not in errors)
    figure, graphs = panels(len(groups))
    for axes, (title, names) in zip(graphs, groups.items(), strict=True):
        curves = {}
        for name in names:
            values, error = history[name], history.get(f"{name}_error")
            (curves[name],) = axes.plot(time, values, marker="o" if len(time) == 1 else None)
            if error is not None:
                colour = curves[name].get_color()
                axes.fill_between(time, values - error, values + error, color=colour, alpha=0.25, lw=0)
        label(axes, "t", names[0] if len(names) == 1 else title, curves)
    return figure


def lines_figure(lines: Profiles) -> "Figure":
    """Each quantity against the distance along each line."""
    from .canvas import PLAIN, label, panels

    first = next(iter(lines.values()))
    groups = _families(name for name in first if name not in ("t", "s", "x", "y", "z"))
    shown = list(lines.items())[: max(1, 2 * _MOST_PANELS // len(groups))]
    figure, graphs = panels(len(groups) * len(shown), size=(3.4, 2.8), columns=len(groups))
    places = iter(graphs)
    for line, columns in shown:
        moving = [
            axis for axis in "xyz" if axis in columns and np.ptp(columns[axis]) > 1e-9 * columns["s"][-1]
        ]
        along = moving[0] if len(moving) == 1 else "s"
        for title, names in groups.items():
            axes = next(places)
            curves = {name: axes.plot(columns[along], columns[name])[0] for name in names}
            label(axes, "distance" if along == "s" else along, f"{line}: {title}", curves)
    figure.suptitle(f"t = {first['t'][0]:g}", **PLAIN)
    return figure


def wall_figure(walls: Profiles) -> "Figure":
    """The wall shear stress against the coordinate in which each wall is longest."""
    from .canvas import label, panels

    shown = list(walls.items())[:_MOST_PANELS]
    figure, graphs = panels(len(shown))
    for axes, (wall, columns) in zip(graphs, shown, strict=True):
        along = max((axis for axis in "xyz" if axis in columns), key=lambda axis: np.ptp(columns[axis]))
        # Points, since a boundary may have several pieces or turn back on itself.
        names = [name for name in columns if name.startswith("shear_")]
        curves = {name: axes.plot(columns[along], columns[name], ".", markersize=3)[0] for name in names}
        label(axes, along, f"{wall}: wall shear stress at t = {columns['t'][0]:g}", curves)
    return figure


def _families(names: Iterable[str]) -> dict[str, list[str]]:
    """Columns by the title of their graph. A column is QUANTITY or OWNER.QUANTITY."""
    groups: dict[str, list[str]] = {}
    for name in names:
        quantity = name.rpartition(".")[2]
        family = next(
            (title for pattern, title in _FAMILIES.items() if re.fullmatch(pattern, quantity)), None
        )
        groups.setdefault(family or quantity, []).append(name)
    return dict(list(groups.items())[:_MOST_PANELS])


def _is_axisymmetric(folder: Path) -> bool:
    try:
        return (
            tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))["mesh"]["axisymmetric"] is True
        )
    except (OSError, ValueError, LookupError):
        return False
