"""Fill Numba's cache before the tests. Otherwise every worker and every rank compiles the same kernels."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from micromacro.micro import Acceleration, Dumbbells, Fene, Hookean, Integrator


def exercise(system):
    for acceleration in (Acceleration(), Acceleration(slope="difference")):
        Integrator(system, 0.001, acceleration).advance(0.01)


def standalone():
    for d in (3, 1, 2):
        exercise(Dumbbells(Fene(50), np.eye(d), dimension=d, size=200))


def flow():
    from micromacro.coupling import couple
    from micromacro.macro import Force, NavierStokes, Open, Wall, box_mesh

    for spring in (Fene(50), Hookean()):
        conditions = {"left": Open(1), "right": Open(), "bottom": Wall(), "top": Wall()}
        solver = NavierStokes(box_mesh([[0, 0], [1, 1]], [2, 2]), conditions, solvent_viscosity=1, density=1)
        exercise(couple(solver, spring, viscosity=1, relaxation_time=1, size=200))
        Force(solver, "top")()


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for job in [pool.submit(flow), pool.submit(standalone)]:
            job.result()
