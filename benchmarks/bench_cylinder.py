"""Acceleration and variance reduction in the start-up of the FENE cylinder."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from micromacro.cases import load_case
from micromacro.cases.simulations.flow import build_flow
from micromacro.micro import Integrator

from .timing import Row, at_least, at_most, figure, percent

PLAIN = "acceleration.method=none"
COARSE = "mesh.parameters.refinement=0.6"


class Outcome(NamedTuple):
    drag: Any
    """At the output times after t = 0."""
    seconds: float
    gain: float


def simulate(*settings: str) -> Outcome:
    """Run the bundled case in this process. Only the steps are timed."""
    case = load_case("cylinder", list(settings))
    flow = build_flow(case)
    integrator = Integrator(flow.system, case.time.step, case.acceleration.build())
    drag, seconds = [], 0.0
    for time in np.linspace(0, case.time.end, round(case.time.end / case.output.interval) + 1)[1:]:
        started = perf_counter()
        integrator.advance(time)
        seconds += perf_counter() - started
        drag.append(flow.observe(time)["cylinder.force_x"])
    return Outcome(np.array(drag), seconds, integrator.gain)


def same_step(out: Path) -> Iterator[Row]:
    simulate(COARSE, "time.end=0.1")  # compiles
    fast, plain = simulate(), simulate(PLAIN)
    late = slice(len(plain.drag) * 3 // 5, None)
    yield at_least("Cylinder: gain", fast.gain, 10, "")
    yield at_least("Cylinder: wall-clock against plain at the same δt", plain.seconds / fast.seconds, 5)
    yield at_most(
        "Cylinder: largest difference in drag", 100 * np.abs(fast.drag / plain.drag - 1).max(), 1, "%"
    )
    difference = fast.drag[late].mean() / plain.drag[late].mean() - 1
    yield at_most("Cylinder: difference in mean drag", 100 * abs(difference), 1, "%")


class Trial(NamedTuple):
    setting: float
    size: int
    error: float
    seconds: float


def equal_error(out: Path) -> Iterator[Row]:
    """Both methods over a grid of settings, against one long run."""
    common = COARSE, "time.end=3"
    simulate(COARSE, "time.end=0.1")
    reference = simulate(*common, PLAIN, "time.step=0.0125", "ensemble.size=20000", "ensemble.seed=100").drag

    def trial(setting: float, size: int, *settings: str) -> Trial:
        runs = [
            simulate(*common, *settings, f"ensemble.size={size}", f"ensemble.seed={s}") for s in (1, 2, 3)
        ]
        error = percent([run.drag - reference for run in runs], reference)
        return Trial(setting, size, error, min(run.seconds for run in runs))

    grid = product((0.1, 0.05, 0.025), (125, 500, 2000, 8000))
    plain = [trial(dt, size, PLAIN, f"time.step={dt}") for dt, size in grid]
    fast = [
        trial(tol, n, f"acceleration.tolerance={tol}") for tol, n in product((0.03, 0.01), (64, 125, 500))
    ]
    _plot(plain, fast, out / "work-error.png")

    def cheapest(trials: list[Trial], error: float) -> Trial | None:
        return min((t for t in trials if t.error <= error), key=lambda t: t.seconds, default=None)

    default = next(t for t in fast if (t.setting, t.size) == (0.01, 500))
    # If no plain run is as accurate, the most accurate one gives a lower bound.
    rival = cheapest(plain, default.error) or min(plain, key=lambda t: t.error)
    name = (
        f"Cylinder: wall-clock at the defaults (error {default.error:.3f}%) against the cheapest plain run "
        f"(δt = {rival.setting}, J = {rival.size}, error {rival.error:.3f}%)"
    )
    yield at_least(name, rival.seconds / default.seconds, 2)
    for error in (0.1, 0.2, 0.5):
        if (other := cheapest(plain, error)) and (best := cheapest(fast, error)):
            yield figure(
                f"The same, with both tuned for an error of {error}%", f"{other.seconds / best.seconds:.2g}×"
            )


def _plot(plain: list[Trial], fast: list[Trial], path: Path) -> None:
    picture = Figure((7, 4.5), layout="constrained")
    axes = picture.subplots()
    for trials, name, style in ((plain, "plain, δt", "s--"), (fast, "accelerated, tolerance", "o-")):
        for setting in sorted({t.setting for t in trials}, reverse=True):
            line = [t for t in trials if t.setting == setting]
            axes.loglog([t.seconds for t in line], [t.error for t in line], style, label=f"{name} {setting}")
            for t in line:
                axes.annotate(str(t.size), (t.seconds, t.error), (3, 3), textcoords="offset points", size=7)
    axes.set(xlabel="wall-clock time, s", ylabel="rms error of the drag history, %")
    axes.set_title("Start-up of the FENE cylinder; labels are ensemble sizes")
    axes.legend(fontsize=8)
    picture.savefig(path, dpi=110)


def variance(out: Path) -> Iterator[Row]:
    """The variance between seeds, averaged over the times from λ to 4λ."""
    for wi in (0.1, 0.5):
        common = COARSE, f"parameters.Wi={wi}", f"time.end={4 * wi}", f"output.interval={wi / 2}"
        modes = {
            "Kramers": (PLAIN, f"time.step={wi / 30}", "ensemble.variance_reduction=false"),
            "plain steps": (PLAIN, f"time.step={wi / 30}"),
            "accelerated": (f"time.step={wi / 250}",),
        }
        variances = {}
        for name, mode in modes.items():
            runs = [simulate(*common, *mode, "ensemble.size=200", f"ensemble.seed={s}") for s in range(1, 7)]
            variances[name] = np.var([run.drag[1:] for run in runs], axis=0, ddof=1).mean()
        for name in ("plain steps", "accelerated"):
            ratio = variances["Kramers"] / variances[name]
            yield at_least(f"Drag at Wi = {wi}, {name}: variance smaller than Kramers' average", ratio, 20)
