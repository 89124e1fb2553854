"""Do `resolved` and the bounds of `micromacro verify` tell the truth? Exits with 1 if they do not.

Flows with a reference are verified on meshes from fair to far too coarse.
"""

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from micromacro.cases import load_case
from micromacro.cases.commands.budget import Estimate
from micromacro.cases.commands.material_functions import measure
from micromacro.cases.commands.verify import combine
from tests import exact, fokker_planck

from .runs import BIN, Run
from .table import print_header, print_rows, verdict
from .validation import elastic, standard
from .validation.rows import vortex_length

HELD, LOOSENESS, WRONG = 0.9, 5, 0.05
"""The targets: the share of bounds that hold, their median over the true error, and a wrong result."""

_DRAG = {
    "hookean": {wi: standard.CYLINDER_DRAG[wi] for wi in (0.1, 0.3, 0.5, 0.7, 1)},
    "fene-p": elastic.FENE_P_DRAG,
}
_VORTEX = {de: standard.VORTEX_LENGTH[de] for de in (1, 2)} | {
    de: length for de, (length, _) in elastic.VORTEX_LENGTH.items()
}
_SMALL = "ensemble.size=16"  # Hookean and FENE-P stresses have only the noise that interpolation makes


class Flow(NamedTuple):
    """A bundled `case` with `settings`, whose `results` have a reference each."""

    name: str
    case: str
    settings: tuple[str, ...]
    results: dict[str, tuple[Callable[[Run], float], float]]


class Outcome(NamedTuple):
    name: str
    reference: float
    estimate: Estimate | None
    """None if a run diverged, which claims nothing."""
    runs: list[tuple[float, bool]]
    """The relative error of each completed run, and whether it was called resolved."""


def _column(name: str, factor: float = 1.0, minus: str = "") -> Callable[[Run], float]:
    def value(run: Run) -> float:
        row = measure(load_case(run.folder / "case.toml"), run.history)
        return factor * (row[name] - row.get(minus, 0.0))

    return value


def _meshes(flow: Flow, *refinements: float) -> Iterator[Flow]:
    for refinement in refinements:
        settings = (*flow.settings, f"mesh.parameters.refinement={refinement}")
        yield flow._replace(name=f"{flow.name}-{refinement}", settings=settings)


def flows() -> Iterator[Flow]:
    results = {
        "drag": (_column("cylinder.force_x", 500), 5.579535),
        "pressure drop": (_column("front.p", minus="back.p"), 0.117520),
    }
    yield from _meshes(Flow("schaefer-turek", "schaefer-turek", (), results), 0.25, 0.5)
    settings = (
        "polymer.spring=hookean",
        "polymer.viscosity=1e-12",
        "fluid.solvent_viscosity=1",
        "time.end=0.1",
    )
    results = {"drag": (_column("sphere.force_x", 1 / (6 * np.pi)), 5.95)}
    yield from _meshes(Flow("sphere", "sphere", (*settings, _SMALL), results), 0.2, 0.3)
    for spring, drags in _DRAG.items():
        for wi, drag in drags.items():
            times = f"time.end={12 * wi}", f"output.average_from={9 * wi}", f"output.interval={wi / 2}"
            settings = f"polymer.spring={spring}", f"parameters.Wi={wi}", _SMALL, *times
            results = {"drag": (_column("cylinder.force_x", 2), drag)}
            yield from _meshes(Flow(f"cylinder-{spring}-{wi}", "cylinder", settings, results), 0.25, 0.5)
    for de, length in _VORTEX.items():
        results = {"vortex length": (vortex_length, length)}
        contraction = Flow(f"contraction-{de}", "contraction", (f"parameters.De={de}", _SMALL), results)
        # At De = 5 the corner is unsteady, and the tight run on a finer mesh would take half an hour.
        yield from _meshes(contraction, *((0.25,) if de == 5 else (0.25, 0.5)))
    # Fattal, Kupferman 2005.
    results = {"kinetic energy": (_column("kinetic_energy"), 0.01157)}
    yield from _meshes(Flow("cavity", "cavity", (_SMALL,), results), 0.3, 0.5)

    times, speeds, _ = fokker_planck.channel_start_up(fokker_planck.Fene(3, 50, 1, 20), 1, 1 / 9, 8 / 9, 3, 2)
    (on_axis,) = exact.pipe_profile(fokker_planck.Fene(3, 50, 1, 24), 0.3, 0.7, 8, [0])
    for cells in (2, 6):
        mesh = f"mesh.cells=[1, {cells}]"
        for spring, speed in (("hookean", exact.waters_king(0, times[-1:])[0]), ("fene", speeds[-1])):
            settings = mesh, f"polymer.spring={spring}", "time.end=2"
            yield Flow(
                f"channel-{spring}-{cells}", "channel", settings, {"u": (_column("centre.u_x"), speed)}
            )
        yield Flow(f"pipe-{cells}", "pipe", (mesh,), {"u": (_column("axis.u_x"), on_axis)})
    results = {"u": (_column("axis.u_x"), 4 * exact.square_duct(0, 0)[0])}
    yield Flow("duct", "duct", ("mesh.cells=[1, 2, 2]", _SMALL), results)


def verify(flow: Flow, out: Path, reuse: bool) -> list[Outcome]:
    folder = out / flow.name
    settings = (*flow.settings, "output.plots=false", "output.field_interval=1000")
    command = [BIN / "micromacro", "verify", flow.case, "--out", folder]
    command += ["--resume" if reuse else "--overwrite", *(f"--set={setting}" for setting in settings)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode and "diverged" not in done.stderr:
        raise RuntimeError(f"{flow.name}: {done.stderr.strip()}")
    runs = [Run(path.parent) for path in sorted(folder.glob("*/summary.json"))]
    runs = [run for run in runs if run.summary["status"] == "completed"]
    outcomes = []
    for name, (value, reference) in flow.results.items():
        estimate = None
        if not done.returncode:
            listed = json.loads((folder / "verify.json").read_text())["runs"]
            values = [(each["group"], {name: value(Run(folder / each["folder"]))}) for each in listed]
            estimate = combine(load_case(flow.case, settings), values)[name]
        errors = [(value(run) / reference - 1, run.summary["resolved"]) for run in runs]
        outcomes.append(Outcome(f"{flow.name}: {name}", reference, estimate, errors))
    return outcomes


def _cells(outcome: Outcome) -> list[str]:
    name, reference, estimate, runs = outcome
    worst = max((abs(error) for error, resolved in runs if resolved), default=None)
    bound = ["diverged", "", ""]
    if estimate:
        error = (estimate.value - reference) / reference
        bound = [f"{estimate.value:.6g}", f"{error:+.2%}", f"{estimate.error / reference:.2%}"]
    resolved = f"{sum(resolved for _, resolved in runs)} of {len(runs)}"
    return [name, f"{reference:.6g}", *bound, resolved, "" if worst is None else f"{worst:.2%}"]


def _conclude(outcomes: list[Outcome]) -> bool:
    ratios = [
        each.estimate.error / abs(each.estimate.value - each.reference) for each in outcomes if each.estimate
    ]
    held, looseness = sum(ratio >= 1 for ratio in ratios), statistics.median(ratios or [0])
    wrong = [resolved for each in outcomes for error, resolved in each.runs if abs(error) > WRONG]
    targets = {
        f"The bound holds the reference {held} times in {len(ratios)}": held >= HELD * len(ratios),
        f"Its median is {looseness:.2g} times the true error": looseness < LOOSENESS,
        f"Of {len(wrong)} runs over {WRONG:.0%} off, {sum(wrong)} are called resolved": not any(wrong),
    }
    print("\n" + "\n".join(f"{text}: {verdict(met)}" for text, met in targets.items()))
    return all(targets.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the beginnings of the flows' names; default all")
    parser.add_argument("--out", type=Path, default=Path("results/belief"))
    parser.add_argument("--jobs", type=int, default=2, help="flows to verify at a time")
    parser.add_argument("--reuse", action="store_true", help="keep the runs that the folder holds")
    arguments = parser.parse_args()
    chosen = [flow for flow in flows() if flow.name.startswith(tuple(arguments.names) or "")]
    if not chosen:
        parser.error(f"no flow's name begins with {' or '.join(arguments.names)}")
    print_header("Flow", "Reference", "Value", "Error", "Bound", "Runs resolved", "Worst of those")
    outcomes: list[Outcome] = []
    with ThreadPoolExecutor(arguments.jobs) as pool:
        for found in pool.map(lambda flow: verify(flow, arguments.out, arguments.reuse), chosen):
            print_rows(map(_cells, found))
            outcomes += found
    return int(not _conclude(outcomes))


if __name__ == "__main__":
    sys.exit(main())
