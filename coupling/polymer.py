"""Polymer stress for a DOLFINx script."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common import checks
from ..common.archive import Archive, write_archive
from ..common.errors import InputError
from ..common.ranks import together
from ..common.state import Array
from ..micro.molecules.model import Model, Molecule
from .field import EnsembleField
from .form import PolymerForm
from .functions import Averages
from .transport.nodes import Nodes
from .transport.tracing import EQUILIBRIUM, OPEN, SYMMETRY


class PolymerField:
    """An ensemble of dumbbells at each P2 node of `mesh`, starting from rest. All methods but `ensemble`
    are collective on the mesh's communicator.

    Args:
        spring: that of the dumbbells, or another `Molecule` to take their place.
        viscosity: the polymer viscosity η_p.
        size: the number of dumbbells at a node.
        dimension: of a dumbbell; 3 in a planar flow too, unless you choose 2.
        axisymmetric: whether x is an axis and y the radius.
        equilibrium_inflow: boundary facets where polymers flow in at rest. Elsewhere they flow in
            developed, as if the flow went on unchanged upstream.
        open_boundary: boundary facets with a natural condition, where fluid flows in as in a long channel.
        symmetry: boundary facets on a symmetry plane or the axis.

    Attributes:
        stress: Kramers' stress τ, a P2 function of shape `(gdim, gdim)` that is updated in place.
        hoop_stress: its out-of-plane component: τ_zz, or τ_θθ in axisymmetric flow.
        conformation: E[X⊗X], like `stress`.
        extension: E|X|².
        nodes: the number of nodes on all ranks.
    """

    def __init__(
        self,
        mesh: Any,
        spring: Molecule,
        *,
        viscosity: float = 1.0,
        relaxation_time: float = 1.0,
        size: int = 1000,
        seed: int = 1,
        dimension: int = 3,
        scheme: str = "semi-implicit",
        variance_reduction: bool = True,
        precision: str = "float64",
        axisymmetric: bool = False,
        equilibrium_inflow: ArrayLike = (),
        open_boundary: ArrayLike = (),
        symmetry: ArrayLike = (),
    ) -> None:
        model = Model(
            spring, viscosity, relaxation_time, dimension, size, seed, scheme, variance_reduction, precision
        )
        nodes = Nodes(mesh)
        if axisymmetric and nodes.dimension != 2:
            raise InputError("An axisymmetric flow needs a 2-D mesh, with x the axis and y the radius.")
        needed = 3 if axisymmetric else nodes.dimension
        if dimension < needed:
            raise InputError(
                f"This flow needs dumbbells of dimension {needed} or more, but it is {dimension}."
            )
        marked = {OPEN: open_boundary, SYMMETRY: symmetry, EQUILIBRIUM: equilibrium_inflow}
        mesh.topology.create_entities(nodes.dimension - 1)
        together(nodes.comm, lambda: _check_boundary(nodes, list(marked.values()), axisymmetric))
        self.field = EnsembleField(nodes, model, marked, axisymmetric)
        self.averages = averages = Averages(self.field)
        self.stress, self.hoop_stress = averages.stress, averages.hoop_stress
        self.conformation, self.extension = averages.conformation, averages.extension
        self.nodes: int = nodes.total
        self._time = 0.0
        self._axisymmetric, self._open = axisymmetric, np.asarray(open_boundary, np.int32)
        self._form: PolymerForm | None = None

    def form(self, u: Any, v: Any, *, solvent_viscosity: float) -> Any:
        """The polymers' whole term, to add to a residual that holds +η_s ∇u:∇v, or that times the radius.

        It has the stress, its treatment on `open_boundary`, and the elastic stabilisation. `u` is the trial
        function or the unknown, and `v` the test function. The part with `u` changes in every step, so
        assemble the matrix anew.
        """
        checks.number("solvent_viscosity", solvent_viscosity)
        shape = (self.field.nodes.dimension,)
        if any(getattr(each, "ufl_shape", None) != shape for each in (u, v)):
            raise InputError(f"u and v must be the trial and the test velocity, with {shape[0]} components.")
        if self._form is None:
            viscosities = solvent_viscosity, self.field.ensembles.viscosity
            self._form = PolymerForm(self.averages, self._axisymmetric, self._open, *viscosities)
        elif solvent_viscosity != self._form.solvent_viscosity:
            raise InputError(
                f"These polymers have a form with solvent_viscosity = {self._form.solvent_viscosity:g} "
                "already. Give the same one."
            )
        return self._form(u, v)

    def prepare_step(self, velocity: Any, dt: float) -> None:
        """Update the functions and the form for a flow step of size `dt` from `velocity`."""
        self.averages.update(dt)
        if self._form:
            self._form.update(self.field.nodes.velocity(velocity), dt)

    def flow_at_nodes(self, velocity: Any, time: float) -> Array:
        """The velocity and its gradient as the polymers feel them, `(nodes, 12)`. For `CoupledFlow`."""
        field = self.field
        values = field.nodes.velocity(velocity)
        if field.total([not np.isfinite(values).all()])[0]:
            what, advice = (
                f"At t = {time:.6g} the velocity is not finite",
                "The flow solver has diverged. Reduce its time step.",
            )
            raise field.failure(what, np.abs(values).sum(1), advice)
        return field.characteristics.gradient(values)

    def advance(self, velocity: Any, dt: float) -> None:
        """Carry and stretch the polymers for the time `dt` in the flow `velocity`, and update the stress.

        `velocity` is a Function on the mesh, a part of a mixed one, or a UFL expression. It is held fixed
        during the step, so the step is of second order if it is the velocity of the middle.
        """
        checks.number("The time step", dt)
        flow = self.flow_at_nodes(velocity, self._time)
        self.field.depart(dt, flow, flow)
        self.field.step(self._time, dt, self.field.paths.between(0, 1).turned(dt).mean)
        self.prepare_step(velocity, dt)
        self._time += dt

    @property
    def points(self) -> Array:
        """The coordinates of this rank's own nodes, `(nodes, gdim)`, in the order of the functions."""
        nodes = self.field.nodes
        return nodes.coordinates[: nodes.owned, : nodes.dimension].copy()

    def ensemble(self, node: int) -> Array:
        """A copy of the dumbbells `(dimension, size)` at `points[node]`."""
        checks.integer("node", node, 0, self.field.nodes.owned - 1)
        return self.field.ensembles.configurations[node].copy()

    def _identity(self) -> dict[str, Any]:
        field, model = self.field, self.field.model
        cells = field.nodes.mesh.topology.index_map(field.nodes.dimension).size_global
        return {
            "spring": model.molecule.identity,
            "dimension": int(model.dimension),
            "size": int(model.size),
            "nodes": self.nodes,
            "cells": cells,
        }

    def save(self, path: str | PathLike[str]) -> None:
        """Write the polymers to the folder `path`, replacing what an earlier `save` put there."""
        nodes = self.field.nodes
        state = {
            **self.field.ensembles.state(),
            "points": (nodes.keys, self.points),
            "time": np.array(self._time),
        }
        write_archive(Path(path), state, {"polymer_field": self._identity()}, nodes.comm)

    def restore(self, path: str | PathLike[str]) -> None:
        """Continue from what `save` wrote, on any number of ranks, for the same mesh, spring and size."""
        field, nodes = self.field, self.field.nodes
        archive = Archive(Path(path), nodes.comm)
        saved = archive.metadata.get("polymer_field")
        if saved is None:
            raise InputError(f"{path} was not written by PolymerField.save. Give a folder that was.")
        for name, value in self._identity().items():
            if saved[name] != value:
                raise InputError(
                    f"{path} was saved with {name} = {saved[name]}, but this field has {value}. "
                    "Create the field with the same mesh and settings."
                )
        moved = np.abs(archive.read("points", nodes.keys) - self.points).max(1, initial=0)
        if field.total([(moved > 1e-6 * field.characteristics.gradient.sizes).any()])[0]:
            raise InputError(f"{path} was saved on a mesh with other coordinates. Restore it on that mesh.")
        field.ensembles.load_state(archive.read)
        self._time = float(archive.read("time"))
        self.averages.update()


def _check_boundary(nodes: Nodes, marked: list[ArrayLike], axisymmetric: bool) -> None:
    facets = nodes.mesh.topology.index_map(nodes.dimension - 1)
    for indices in map(np.asarray, marked):
        whole = indices.ndim == 1 and indices.dtype.kind in "iu"
        if indices.size and not (
            whole and 0 <= indices.min() <= indices.max() < facets.size_local + facets.num_ghosts
        ):
            raise InputError(
                "equilibrium_inflow, open_boundary and symmetry must be arrays of this rank's facet numbers, "
                f"such as facet_tags.find(1) gives, but one is {indices!r}."
            )
    radii = nodes.coordinates[:, 1]
    if axisymmetric and radii.min(initial=0) < -1e-9 * radii.max(initial=0):
        raise InputError(
            f"In axisymmetric flow y is the radius, but the mesh reaches y = {radii.min():g}. "
            "Move it to y ≥ 0."
        )
