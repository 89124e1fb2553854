"""summary.json: what happened to a run."""

import importlib.metadata
import json
import platform
import sys
from pathlib import Path
from typing import Any

from ...common.archive import replace_file
from ..input.schema.case import Case
from ..running.folder import SUMMARY

FORMAT_VERSION = 1


def blank_summary(case: Case, ranks: int) -> dict[str, Any]:
    """Every key, as it stands before the run has started."""
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "reason": None,
        "case": case.name,
        "ranks": ranks,
        "nodes": 0,
        "time": None,
        "end": case.time.end,
        "step": case.time.step,
        "micro_steps": 0,
        "macro_steps": 0,
        "rejected_steps": 0,
        "gain": None,
        "wall_seconds": 0.0,
        "phase_seconds": {},
        "stepping_seconds": {},
        "checkpoint": None,
        "resumed_from": [],
        "numbers": {},
        "resolved": None,
        "indicators": {},
        "steady_from": None,
        "notes": [],
        "final": {},
        "averages": {},
        "versions": _versions(),
    }


def as_run(case: Case, summary: dict[str, Any]) -> Case:
    """`case`, with the end and the averaging window that it had if `time.steady` cut it short."""
    start, steady = case.output.average_from, summary["steady_from"]
    if steady is None or summary["time"] == case.time.end:
        return case
    time = case.time.model_copy(update={"end": summary["time"]})
    output = case.output.model_copy(update={"average_from": start and min(start, steady)})
    return case.model_copy(update={"time": time, "output": output})


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    replace_file(folder / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def closing_line(summary: dict[str, Any], folder: Path) -> str:
    if summary["status"] == "stopped":
        return (
            f"Stopped by {summary['reason']} at t = {summary['time']:g}, with a checkpoint in {folder}. "
            "Continue with --resume."
        )
    steady = "" if summary["steady_from"] is None else f", steady since t = {summary['steady_from']:g},"
    return (
        f"Completed t = {summary['time']:g}{steady} in {summary['wall_seconds']:.3g} s of stepping: "
        f"{summary['micro_steps']:,} micro steps, gain {summary['gain']:.1f}. Results are in {folder}"
    )


def _versions() -> dict[str, str]:
    try:
        own = importlib.metadata.version("micromacro")
    except importlib.metadata.PackageNotFoundError:
        own = "unknown"
    libraries = ("numpy", "scipy", "numba", "mpi4py", "dolfinx", "petsc4py")
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in libraries}
    return {"micromacro": own, "python": platform.python_version()} | {k: v for k, v in loaded.items() if v}
