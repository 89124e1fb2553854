"""The general ensemble on 1, 2 and 3 ranks, straight through and from a checkpoint."""

import numpy as np
import pytest
from launch import run_script

SCRIPT = """
    import sys
    from pathlib import Path

    from mpi4py import MPI
    import numpy as np

    from micromacro.micro.integration.acceleration import Acceleration
    from micromacro.common.archive import Archive, write_archive
    from micromacro.common.errors import SimulationError
    from micromacro.micro.integration.integrator import Integrator
    from micromacro.micro.general.sde import Sde, linear_sde
    from micromacro.micro.general.dumbbells import DumbbellEnsemble
    from micromacro.micro.general.ensemble import Ensemble
    from micromacro.micro.molecules.springs import Fene, FeneP

    comm = MPI.COMM_WORLD
    normal = np.random.Generator.standard_normal
    wavy = Sde(lambda t, x: -x, lambda t, x: [[1 + np.sin(x[1]) / 3], [1]], 2, calculus="stratonovich")
    drifting = linear_sde(0, 4)
    own = [lambda t, x: x[0], lambda t, x: np.cos(x[1] + t)]
    paper = Acceleration(max_step=0.05, burst=1, slope="difference", tolerance=0)
    usual = Acceleration(max_step=0.1, tolerance=0)
    common = {"size": 101, "replicas": 2, "comm": comm}
    two = common | {"size": 2}
    problems = {
        "own": (lambda: Ensemble(wavy, [1, 0], moments=own, **common), Acceleration()),
        "entropy": (lambda: Ensemble(drifting, normal, levels=1, matching="entropy", **common), usual),
        "classical": (lambda: Ensemble(wavy, [1, 0], matching="classical", **common), usual),
        "redraw": (lambda: DumbbellEnsemble(Fene(4), [[6]], dimension=1, levels=2, **common), paper),
        "peterlin": (lambda: DumbbellEnsemble(FeneP(9), np.eye(2), dimension=2, levels=1, **two), usual),
        "two": (lambda: Ensemble(linear_sde(), normal, levels=2, **two), usual),
        "two weights": (lambda: Ensemble(linear_sde(), normal, levels=1, matching="entropy", **two), usual),
        "two dumbbells": (lambda: DumbbellEnsemble(Fene(4), [[6]], dimension=1, levels=1, **two), paper),
    }

    def finish(integrator, ensemble):
        integrator.advance(0.4)
        x = np.concatenate(comm.allgather(ensemble.configurations * ensemble.weights[:, None]), axis=-1)
        return np.r_[integrator.micro_steps, ensemble.estimate(lambda t, x: x[0] ** 2, 0.4), x.ravel()]

    results = {}
    for name, (build, method) in problems.items():
        ensemble = build()
        integrator = Integrator(ensemble, 0.01, method)
        integrator.advance(0.3)
        if comm.size == 2:
            write_archive(Path(name), integrator.state(), {}, comm)
        results[name] = finish(integrator, ensemble)
        ensemble = build()
        integrator = Integrator(ensemble, 0.01, method)
        integrator.load_state(Archive(Path(name), comm).read)
        results[name + " resumed"] = finish(integrator, ensemble)

    # Only the last rank holds the realization that overflows, and all must raise.
    try:
        Ensemble(Sde(lambda t, x: x**2, 0), np.array([0, 0, 1e200]), size=3, comm=comm).step(0, 1)
    except SimulationError:
        if comm.allreduce(1) == comm.size and comm.rank == 0:
            np.savez(sys.argv[1], **results)
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_same_result_on_any_number_of_ranks(tmp_path):
    results = {}
    for ranks in (2, 1, 3):
        run_script(ranks, SCRIPT, tmp_path, f"{ranks}.npz")
        results[ranks] = dict(np.load(tmp_path / f"{ranks}.npz"))
    for name, serial in results[1].items():
        assert serial[0] != 40, f"{name} was not accelerated"
        for ranks in (2, 3):
            np.testing.assert_allclose(results[ranks][name], serial, rtol=1e-8, atol=1e-8, err_msg=name)
        straight = name.removesuffix(" resumed")
        np.testing.assert_array_equal(results[2][name], results[2][straight], err_msg=name)
