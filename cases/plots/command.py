"""The `micromacro plot` command. It loads nothing heavy until it runs."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_COMPARISON = Path("results/comparison")


def add_plot(command: Callable[..., Callable[..., Any]]) -> None:
    """Declare the command. `command(name, function, text)` gives its `add_argument`."""
    add = command("plot", _plot, "draw or animate a finished or running case, or compare several")
    add("folders", nargs="+", type=Path, metavar="DIR", help="a run; or several, or a sweep, to overlay")
    add("--time", type=float, metavar="T", help="draw the snapshot nearest to T (default: the latest)")
    part = "the part to draw, as in x=-2:5,y=0:1, or x=: for all; in 3-D, z=0.5 gives the plane"
    add("--region", type=_region, metavar="RANGES", help=part)
    field = "write a GIF of a field, such as speed, pressure or tau_xx (default: extension)"
    add("--animate", nargs="?", const="", metavar="FIELD", help=field)
    add("--column", action="append", default=[], metavar="NAME", help="overlay only this (repeatable)")
    add("--out", type=Path, metavar="DIR", help=f"default: the run's or the sweep's folder, or {_COMPARISON}")


def _plot(options: argparse.Namespace) -> None:
    from ...common.errors import InputError
    from .run import animate_run, compare_runs, plot_run

    first, animated = options.folders[0], options.animate is not None
    runs = [run for folder in options.folders for run in _runs_in(folder)]
    if runs != [first] or options.column:
        if animated or options.region:
            raise InputError("--animate and --region show the fields of one run. Give one, without --column.")
        # An overlay never replaces a run's own plots unasked.
        out = options.out or (first if options.folders == [first] and first not in runs else _COMPARISON)
        files = compare_runs(runs, out, options.time, options.column)
    elif animated:
        if options.time is not None:
            raise InputError("--animate shows all times, and --time one of them. Choose one.")
        files = [animate_run(first, options.animate or None, options.region, options.out)]
    else:
        files = plot_run(first, time=options.time, region=options.region, out=options.out)
    print("\n".join(f"Wrote {file}" for file in files) or f"{first} has no rows to draw yet.")


def _runs_in(folder: Path) -> list[Path]:
    """The runs of a sweep, in the order of their values, or else the folder itself."""
    from ..output.history import HISTORY

    def value(run: Path) -> tuple[float, str]:
        try:
            return float(run.name.rpartition("=")[2]), run.name
        except ValueError:
            return math.inf, run.name

    runs = [] if (folder / HISTORY).exists() else [path.parent for path in folder.glob(f"*=*/{HISTORY}")]
    return sorted(runs, key=value) or [folder]


def _region(text: str) -> dict[str, float | tuple[float, float]]:
    """Ranges by coordinate. With the names in front, a negative number cannot pass for an option."""
    region: dict[str, float | tuple[float, float]] = {}
    try:
        for part in re.sub(r"\s", "", text).split(","):
            name, extent = part.split("=")
            if name in region:
                raise ValueError
            low, colon, high = extent.partition(":")
            region[name] = (float(low or "-inf"), float(high or "inf")) if colon else float(low)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a region. Write one such as x=-2:5,y=0:1.5, or z=0.5 for a plane in 3-D."
        ) from None
    return region
