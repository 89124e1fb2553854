"""The `micromacro plot` command. It loads nothing heavy until it runs."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any


def add_plot(command: Callable[..., Callable[..., Any]]) -> None:
    """Declare the command. `command(name, function, text)` gives its `add_argument`."""
    add = command("plot", _plot, "redraw the plots of a finished or running case")
    add("folder", type=Path, metavar="DIR", help="the folder of a run")


def _plot(options: argparse.Namespace) -> None:
    from .run import plot_run

    files = plot_run(options.folder)
    print("\n".join(f"Wrote {file}" for file in files) or f"{options.folder} has no rows to draw yet.")
