"""Case files, the command line, output and plots."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .history import read_history
    from .load import case_from_dict, load_case
    from .plot import plot_run
    from .run import run_case
    from .schema import Case

__all__ = ["Case", "case_from_dict", "load_case", "plot_run", "read_history", "run_case"]

_HOMES = {
    "Case": "schema",
    "case_from_dict": "load",
    "load_case": "load",
    "plot_run": "plot",
    "read_history": "history",
    "run_case": "run",
}


def __getattr__(name: str) -> Any:
    # On first use only: the command line must set the number of BLAS threads before NumPy loads.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
