"""The ensembles' averages as DOLFINx functions."""

import numpy as np

from ..micro.kernels.tensors import COMPONENT
from .field import EnsembleField
from .transport.exchange import Halo


class Averages:
    """P2 functions that `update` fills in place, ghosts included."""

    def __init__(self, field: EnsembleField) -> None:
        nodes, d = field.nodes, field.nodes.dimension
        self._field = field
        self.stress, self.conformation, self.modulus = (
            nodes.function(d, d, name=name) for name in ("stress", "conformation", "modulus")
        )
        self.hoop_stress, self.extension, self.hoop_modulus = (
            nodes.function(name=name) for name in ("hoop_stress", "extension", "hoop_modulus")
        )
        ghosts = nodes.numbers[nodes.owned :]
        self._halo = Halo(nodes.comm, nodes.offsets, np.sort(ghosts))
        self._rows = np.concatenate(
            [np.arange(nodes.owned), nodes.owned + np.searchsorted(self._halo.wanted, ghosts)]
        )
        self._components = COMPONENT[:d, :d].ravel()
        self.update()

    def update(self, span: float = 0.0) -> None:
        """Take over the present averages. The modulus is the stress per strain in a step of size `span`."""
        ensembles, components = self._field.ensembles, self._components
        tensors = np.stack([ensembles.stress(), ensembles.conformation(), ensembles.stiffness(span)], axis=1)
        stress, conformation, modulus = self._halo.extend(tensors)[self._rows].swapaxes(0, 1)
        self.stress.x.array[:] = stress[:, components].ravel()
        self.conformation.x.array[:] = conformation[:, components].ravel()
        self.modulus.x.array[:] = modulus[:, components].ravel()
        self.extension.x.array[:] = conformation @ ensembles.identity
        if ensembles.model.dimension == 3:
            zz = COMPONENT[2, 2]
            self.hoop_stress.x.array[:], self.hoop_modulus.x.array[:] = stress[:, zz], modulus[:, zz]
