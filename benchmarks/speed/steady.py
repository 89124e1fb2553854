"""The steady FENE-P drag on the cylinder, against pyoomph, on one core and on the same family of meshes."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from time import process_time

import numpy as np

from micromacro.cases import load_case
from micromacro.cases.running.run import build
from micromacro.cases.simulations.integrator import build_integrator

from ..timing import Row, at_least
from ..validation.elastic import FENE_P_DRAG

ERROR = 0.002
PATHS = {1: (0.1, 0.4, 1), 2: (0.1, 0.4, 1, 1.5, 2)}
"""The shortest continuations in Wi that were found to converge."""
THEIR_MESHES = (1, 0.75, 0.6, 0.5, 0.4)
OUR_SETTINGS = ((0.75, 0.05), (0.75, 0.04), (1, 0.2 / 3), (1, 0.05), (1, 0.04))
"""Refinements and steps."""
INTERVAL, END = 0.4, 12


def _theirs(wi: int) -> tuple[float, str]:
    """On the coarsest mesh from which on every finer one is right."""
    found = np.inf, "no mesh"
    for refinement in THEIR_MESHES:
        command = [sys.executable, "-m", "benchmarks.speed.pyoomph_cylinder", refinement, *PATHS[wi]]
        printed = subprocess.run(list(map(str, command)), capture_output=True, check=True, text=True).stdout
        result = json.loads(printed.splitlines()[-1])
        if abs(result["drag"] / FENE_P_DRAG[wi] - 1) > ERROR:
            break
        found = result["seconds"], f"refinement {refinement}"
    return found


def _ours(wi: int, refinement: float, step: float) -> tuple[float, str]:
    """Up to the time from which the drag stays right."""
    settings = "polymer.spring=fene-p", "ensemble.size=128", "acceleration.method=none", f"time.step={step}"
    case = load_case(
        "cylinder", [*settings, f"parameters.Wi={wi}", f"mesh.parameters.refinement={refinement}"]
    )
    simulation = build(case)
    integrator, seconds, right_since = build_integrator(case, simulation), 0.0, np.inf
    for row in range(1, round(END / INTERVAL) + 1):
        started = process_time()
        integrator.advance(row * INTERVAL)
        seconds += process_time() - started
        drag = 2 * simulation.observe(integrator.time)["cylinder.force_x"]
        right_since = min(right_since, seconds) if abs(drag / FENE_P_DRAG[wi] - 1) <= ERROR else np.inf
    return right_since, f"refinement {refinement}, δt = {step:.2g}"


def against_pyoomph(out: Path) -> Iterator[Row]:
    for wi in PATHS:
        (theirs, mesh), (ours, settings) = _theirs(wi), min(_ours(wi, *each) for each in OUR_SETTINGS)
        name = f"FENE-P drag to 0.2% at Wi = {wi}: {ours:.2g} s ({settings}) against pyoomph ({mesh})"
        yield at_least(name, theirs / ours, 2)
