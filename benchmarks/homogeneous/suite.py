"""The flows, how to run them, and their references."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import numpy as np

from micromacro.cases import case_from_dict
from micromacro.cases.running.run import build
from micromacro.cases.simulations.integrator import build_integrator

REFERENCES = Path("results/references")
ROWS = 20


@dataclass(frozen=True)
class Flow:
    """`fine` is a plain step whose bias is under 0.05%, and `dumbbells` make the noise about that too."""

    gradient: Any
    extensibility: float
    end: float
    fine: float
    dumbbells: int = 800_000


def shear(rate: str) -> list[list[Any]]:
    return [[0, rate, 0], [0, 0, 0], [0, 0, 0]]


def uniaxial(rate: str) -> list[list[Any]]:
    return [[rate, 0, 0], [0, f"-({rate})/2", 0], [0, 0, f"-({rate})/2"]]


FLOWS = {
    "mild shear": Flow(shear("2"), 50, 5, 0.025, 1_600_000),
    "large-oscillation": Flow(shear("30*cos(3*t)"), 100, 6, 0.005),
    "long-molecules": Flow(shear("30"), 900, 8, 0.01),
    "fast-shear": Flow(shear("100"), 50, 3, 0.0015),
    "short molecules in shear": Flow(shear("10"), 10, 4, 0.008),
    "reversing shear": Flow(shear("if(t < 2, 10, -10)"), 50, 4, 0.01),
    "extension at Wi 0.6": Flow(uniaxial("0.6*(t < 15)"), 100, 20, 0.04),
    "extension at Wi 2": Flow(uniaxial("2*(t < 3)"), 50, 5, 0.01),
    "extension at Wi 5": Flow(uniaxial("5*(t < 1.5)"), 2500, 2.5, 0.005),
    "extension at Wi 20": Flow(uniaxial("20*(t < 0.3)"), 200, 0.5, 0.001, 400_000),
    "biaxial extension": Flow(uniaxial("-6*(t < 2.4)"), 30, 4, 0.005),
    "turning extension": Flow(
        [["4*cos(2*t)", "4*sin(2*t)", 0], ["4*sin(2*t)", "-4*cos(2*t)", 0], [0, 0, 0]], 100, 4, 0.005
    ),
    "reversing extension": Flow(
        [["5*sign(1.2 - t)", 0, 0], [0, "-5*sign(1.2 - t)", 0], [0, 0, 0]], 100, 3, 0.005
    ),
    "the paper's case": Flow([["2*(1.1 + sin(pi*t))"]], 49, 6, 0.005),
}


class Run(NamedTuple):
    stresses: np.ndarray
    """`(replicas, rows, components)`."""
    seconds: float
    steps: int


def run(
    flow: Flow, size: int, replicas: int, seed: int = 1, step: float | None = None, **acceleration: Any
) -> Run:
    """As `micromacro run` would: by default, or in plain steps of `step`."""
    dimension = len(flow.gradient)
    case = case_from_dict(
        {
            "flow": {"gradient": flow.gradient},
            "polymer": {"spring": "fene", "extensibility": flow.extensibility, "dimension": dimension},
            "ensemble": {"size": size, "replicas": replicas, "seed": seed},
            "time": {"end": flow.end} | ({"step": step} if step else {}),
            "acceleration": {"method": "none"} if step else acceleration,
        }
    )
    simulation, rows = build(case), []
    integrator, started = build_integrator(case, simulation), process_time()
    for row in range(1, ROWS + 1):
        integrator.advance(flow.end * row / ROWS)
        rows.append(simulation.system.replica_stresses())
    seconds = process_time() - started
    return Run(np.stack(rows, axis=1).reshape(replicas, ROWS, -1), seconds, integrator.micro_steps)


def reference(flow: Flow) -> np.ndarray:
    """Sixteen independent plain runs, kept on disk: `(16, rows, components)`."""
    path = REFERENCES / f"{hashlib.sha256(repr(flow).encode()).hexdigest()[:16]}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        size = flow.dumbbells // 80
        runs = [run(flow, size, 5, 1000 + seed, flow.fine).stresses.mean(0) for seed in range(16)]
        np.save(path, runs)
    return np.load(path)


def noise(stresses: np.ndarray) -> float:
    """The rms standard error of the mean over the first axis, over the rms stress."""
    return float(np.sqrt(stresses.var(0, ddof=1).sum() / len(stresses)) / np.linalg.norm(stresses.mean(0)))


def bias(stresses: np.ndarray, exact: np.ndarray) -> float:
    """The rms distance between the two means beyond their noise, over the rms stress."""
    distance = np.linalg.norm(stresses.mean(0) - exact.mean(0)) / np.linalg.norm(exact.mean(0))
    return float(np.sqrt(max(0, distance**2 - noise(stresses) ** 2 - noise(exact) ** 2)))
