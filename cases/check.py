"""What `micromacro check` finds out about a case, without running it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .memory import available_memory, estimate_memory, format_bytes, require_memory
from .run import flow_module
from .schema import Case

_GRADIENT_CHECKS = 1001  # times at which the gradient is tried


def check_case(case: Case, comm: Any = None) -> Iterator[str]:
    """Lines of a report, then an InputError if a run would be refused. Collective.

    The boundaries come before their conditions are checked, since that is how one learns their names.
    """
    yield f"Case        {case.name}" + (f": {case.description}" if case.description else "")
    yield f"Model       {_model(case)}"
    stepping = case.acceleration.method if case.polymer or case.sde else "none"
    yield f"Time        to {case.time.end:g} in steps of {case.time.step:g}, acceleration: {stepping}"
    nodes, dimension = 0, None
    if case.mesh:
        domain = flow_module().build_domain(case, comm)
        nodes, dimension = domain.nodes, domain.mesh.geometry.dim
        shape = "axisymmetric" if domain.axisymmetric else f"{dimension}-D"
        yield f"Mesh        {shape}, {domain.cells:,} cells, {nodes:,} nodes"
        yield from _boundaries(case, domain)
    elif case.flow:
        yield from _gradient(case)
    ranks = 1 if comm is None else comm.size
    needed, room = estimate_memory(case, nodes, ranks, dimension), available_memory()
    yield f"Memory      about {format_bytes(needed)} on {ranks} rank(s); this machine: {format_bytes(room)}"
    require_memory(case, nodes, comm, dimension)
    if case.mesh:
        case.check_dimension(domain.mesh.geometry.dim)
        # Without its ensembles, the simulation makes every check of conditions, probes and lines.
        flow_module().Flow(case.model_copy(update={"polymer": None}), domain)
    if (case.output.average_from or 0) >= case.time.end:
        yield "Note        output.average_from is not before time.end, so nothing is averaged"
    if case.initial.state and not case.initial.state.is_dir():
        yield f"Note        initial.state, {case.initial.state}, must hold a finished run by then"
    yield "The case is valid."


def _model(case: Case) -> str:
    ensemble = f"{case.ensemble.size:,} " + (
        "at each node" if case.mesh else f"× {case.ensemble.replicas} replica(s)"
    )
    if case.sde:
        return f"an SDE in {', '.join(case.sde.variables)}; realizations: {ensemble}"
    if case.polymer:
        return f"{case.polymer.dimension}-D {case.polymer.spring} dumbbells, {ensemble}"
    return "a Newtonian fluid"


def _gradient(case: Case) -> Iterator[str]:
    gradient = case.gradient()
    times = np.linspace(0, case.time.end, _GRADIENT_CHECKS)
    samples = np.array([gradient(t) for t in times] if callable(gradient) else [gradient])
    largest = np.abs(samples).max(axis=0)
    sizes = [f"{'xyz'[i]}{'xyz'[j]} {largest[i, j]:.3g}" for i, j in np.argwhere(largest)]
    yield f"Gradient    largest sizes: {', '.join(sizes)}" if sizes else "Gradient    zero"
    trace = np.abs(samples.trace(axis1=1, axis2=2)).max()
    if len(largest) > 1 and trace > 0.01 * largest.max():
        yield f"Note        its trace reaches {trace:.3g}, which is compressible. Is a component missing?"


def _boundaries(case: Case, domain: Any) -> Iterator[str]:
    """Each boundary with its tag, its extent and its condition."""
    from dolfinx.mesh import entities_to_geometry

    mesh, rows = domain.mesh, []
    dimension = mesh.geometry.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_entity_permutations()
    for name in domain.boundaries:
        points = mesh.geometry.x[entities_to_geometry(mesh, dimension - 1, domain.facets(name)).ravel()]
        ends = np.array(mesh.comm.allgather([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)]))
        low, high = ends[:, 0].min(axis=0)[:dimension], ends[:, 1].max(axis=0)[:dimension]
        noise = 1e-9 * (high - low).max()
        low, high = (np.where(np.abs(end) < noise, 0, end) for end in (low, high))
        spans = [
            f"{a:.4g}" if b - a < noise else f"{a:.4g} to {b:.4g}" for a, b in zip(low, high, strict=True)
        ]
        tags = [str(tag) for tag, tagged in domain.tags.items() if tagged == name]
        condition = next((case.boundary[key].type for key in (name, *tags) if key in case.boundary), "none")
        place = ", ".join(f"{axis} {span}" for axis, span in zip("xyz", spans, strict=False))
        rows.append([name, f"tag {', '.join(tags)}" if tags else "", condition, place])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for index, row in enumerate(rows):
        yield f"{'' if index else 'Boundaries':12}" + "   ".join(map(str.ljust, row, widths)).rstrip()
