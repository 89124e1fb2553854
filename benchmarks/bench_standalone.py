"""The standalone mode against the Fokker–Planck solution, and against diffrax."""

import os
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from micromacro.micro import Acceleration, Dumbbells, Fene, Integrator
from tests import fokker_planck
from tests.exact import shear

from .timing import Row, at_least, at_most, fastest, figure, percent

SEEDS = range(1, 9)


def _oscillating(time: float) -> list[list[float]]:
    return [[2 * (1.1 + np.sin(np.pi * time))]]


def _histories(
    times: Any, step: float, acceleration: Acceleration | None, *arguments: Any, **settings: Any
) -> tuple[Any, float, float]:
    """The stresses `(seeds, times, d, d)`, the mean gain and the median time of a run."""
    stresses, gains, seconds = [], [], []
    for seed in SEEDS:
        dumbbells = Dumbbells(*arguments, seed=seed, **settings)
        integrator, started = Integrator(dumbbells, step, acceleration), perf_counter()
        for time in times:
            integrator.advance(time)
            stresses.append(dumbbells.stress())
        seconds.append(perf_counter() - started)
        gains.append(integrator.gain)
    shape = len(SEEDS), len(times), *stresses[0].shape
    return np.reshape(stresses, shape), float(np.mean(gains)), float(np.median(seconds))


def oscillating(out: Path) -> Iterator[Row]:
    times, oracle = np.linspace(0, 6, 61), fokker_planck.Fene(1, 49, 1, 160)
    exact = oracle.stress(oracle.driven(_oscillating, times), 0, 0)

    def run(acceleration: Acceleration | None, reduced: bool) -> tuple[float, float, float, float]:
        stress, gain, seconds = _histories(
            times,
            2e-4,
            acceleration,
            Fene(49),
            _oscillating,
            dimension=1,
            size=5000,
            variance_reduction=reduced,
        )
        stress = stress[..., 0, 0]
        return percent(stress - exact, exact), percent(stress.std(0, ddof=1), exact), gain, seconds

    error, scatter, gain, seconds = run(Acceleration(), True)
    reduced, kramers = run(None, True), run(None, False)
    yield at_least("Oscillating: gain", gain, 20, "")
    yield at_most("Oscillating: rms error", error, 1.5, "%")
    yield at_most(
        "Oscillating: scatter between seeds, against plain", scatter, min(reduced[1], kramers[1]), "%"
    )
    yield at_least("Oscillating: wall-clock against plain", min(reduced[3], kramers[3]) / seconds, 5)
    yield figure(
        "Oscillating: rms error of plain, with and without variance reduction",
        f"{reduced[0]:.2f}%, {kramers[0]:.2f}%",
    )


def start_up(out: Path) -> Iterator[Row]:
    times, oracle = np.linspace(0, 5, 51), fokker_planck.Fene(3, 50, 1, 24)
    for name, kappa, j in (
        ("shear at rate 2", shear(2), 1),
        ("extension at rate 1", np.diag([1, -0.5, -0.5]), 0),
    ):
        exact = oracle.stress(oracle.start_up(kappa, 0.1, 50), 0, j)
        stress, gain, seconds = _histories(times, 1e-3, Acceleration(), Fene(50), kappa, size=4000)
        plain = _histories(times, 1e-3, None, Fene(50), kappa, size=4000)[2]
        yield at_least(f"3-D {name}: gain", gain, 20, "")
        yield at_most(f"3-D {name}: rms error", percent(stress[..., 0, j] - exact, exact), 1.2, "%")
        yield figure(f"3-D {name}: wall-clock against plain", f"{plain / seconds:.3g}×")


def against_diffrax(out: Path) -> Iterator[Row]:
    """Euler–Maruyama on one core. Ours also does accept-reject and sums the stress at every step."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # before JAX starts its threads
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)
    size, dt, end, kappa = 5000, 1e-3, 1.0, shear(2)
    start = jnp.asarray(Fene(50).equilibrium(3, size, np.random.default_rng(1)))

    def drift(t: Any, x: Any, _: Any) -> Any:
        return kappa @ x - x / (2 * (1 - (x**2).sum(0) / 50))

    @jax.jit
    def solve(key: Any) -> Any:
        # The cheapest noise and the cheapest loop that diffrax has, for all dumbbells as one state.
        path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(start.shape, start.dtype), key)
        noise = diffrax.ControlTerm(lambda t, x, _: lineax.DiagonalLinearOperator(jnp.ones_like(x)), path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        x = diffrax.diffeqsolve(terms, diffrax.Euler(), 0, end, dt, start, adjoint=diffrax.ForwardMode()).ys[
            0
        ]
        return jnp.mean(x[0] * x[1] / (1 - (x**2).sum(0) / 50))

    def ours() -> float:
        dumbbells = Dumbbells(Fene(50), kappa, size=size, scheme="euler-maruyama", variance_reduction=False)
        Integrator(dumbbells, dt).advance(end)
        return dumbbells.stress()[0, 1]

    def theirs() -> float:
        return float(solve(jax.random.key(1)))

    mine, other = fastest(ours, theirs)
    os.sched_setaffinity(0, cores)
    name = f"Euler–Maruyama against diffrax (τ_xy(1) = {ours():.2f} and {theirs():.2f})"
    yield at_least(name, other / mine, 4)
