"""What chains cost: a step, against a dumbbell's and NumPy's, and a result, against plain runs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from micromacro.micro import Acceleration, Chain, Dumbbells, Fene, Integrator
from tests.numpy_chain import numpy_chain_step

from ..timing import Row, at_least, at_most, fastest, figure, percent

B, STEP, SIZE = 50, 0.05, 1000
SHEAR, EXTENSION = np.array([[0, 1.0, 0], [0, 0, 0], [0, 0, 0]]), np.diag([1, -0.5, -0.5])
PLAIN_STEPS = (16, 8, 4, 2, 1, 0.5)
REFERENCE_STEP = 0.25
REPLICAS, ROWS, END = 4, 6, 384
"""The end is 4.7 of the longest relaxation time of 20 beads."""


def _step(molecule: Any, size: int) -> Any:
    return partial(Dumbbells(molecule, 0.05 * SHEAR, size=size).step, 0.0, STEP)


def steps(out: Path) -> Iterator[Row]:
    for springs in (9, 19, 99):
        chain, dumbbell = fastest(
            _step(Chain(Fene(B), springs), SIZE), _step(Fene(B), springs * SIZE), rounds=30
        )
        yield at_most(
            f"A FENE step of {springs + 1} beads, for each spring, over a dumbbell's", chain / dumbbell, 2
        )
    rng = np.random.default_rng(1)
    for interaction, name in ((0.0, "free-draining"), (0.15, "with hydrodynamic interaction")):
        chain = Chain(Fene(B), 9, interaction)
        q = chain.equilibrium(SIZE, rng).transpose(2, 0, 1).copy()

        def in_numpy(q: Any = q, interaction: float = interaction) -> None:
            numpy_chain_step(q, 0.05 * SHEAR, rng.standard_normal((SIZE, 10, 3)), STEP, B, interaction)

        ours, theirs = fastest(_step(chain, SIZE), in_numpy, rounds=20)
        yield figure(f"A step of one chain of 10 beads, {name}", f"{1e6 * ours / SIZE:.2g} µs")
        yield at_least(f"10 beads, {name}, against batched NumPy", theirs / ours, 10)


def _simulate(kappa: Any, step: float | None, size: int, **settings: Any) -> tuple[Any, float]:
    """The stresses `(rows, replicas, 3, 3)` of 20 beads, and the processor's time for them."""
    system, stresses = Dumbbells(Chain(Fene(B), 19), kappa, size=size, replicas=REPLICAS, **settings), []
    integrator, started = Integrator(system, step, None if step else Acceleration()), process_time()
    for row in range(1, ROWS + 1):
        integrator.advance(row * END / ROWS)
        stresses.append(system.replica_stresses())
    return np.array(stresses), process_time() - started


def _best_plain(kappa: Any, reference: Any, error: float, size: int, reduced: bool) -> float:
    """The least time in which some step reaches `error`, with the ensemble that its bias then calls for."""
    best = np.inf
    for step in PLAIN_STEPS:
        stresses, seconds = _simulate(kappa, step, size, variance_reduction=reduced, seed=2)
        noise = percent(stresses.std(1, ddof=1), reference)
        squared_bias = max(percent(stresses.mean(1) - reference, reference) ** 2 - noise**2 / REPLICAS, 0)
        if squared_bias < error**2:
            best = min(best, seconds * noise**2 / (error**2 - squared_bias))
    return best


def equal_error(out: Path, size: int = 256) -> Iterator[Row]:
    longest = Chain(Fene(B), 19).longest_relaxation_time
    for name, flow, wi in (("shear", SHEAR, 2), ("extension", EXTENSION, 0.3), ("extension", EXTENSION, 2)):
        kappa, name = wi / longest * flow, f"20 beads in {name} at Wi = {wi}"
        reference = _simulate(kappa, REFERENCE_STEP, 2 * size, seed=3)[0].mean(1)
        stresses, seconds = _simulate(kappa, None, size)
        error = percent(stresses - reference[:, None], reference)
        bias = percent(stresses.mean(1) - reference, reference)
        yield figure(f"{name}: error of one replica, and of their mean", f"{error:.2g}%, {bias:.2g}%")
        best = partial(_best_plain, kappa, reference, error, size)
        yield at_least(f"{name}: against the best plain run of equal error", best(True) / seconds, 3)
        yield figure(f"{name}: the same without variance reduction", f"{best(False) / seconds:.3g}×")
