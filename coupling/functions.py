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
        ensembles, model, components = self._field.ensembles, self._field.model, self._components
        means = self._halo.extend(ensembles.means)[self._rows]
        conformation, kramers = means[:, 0], means[:, 1]
        stress, extension = model.modulus * (kramers - ensembles.identity), conformation @ ensembles.identity
        # Across a dumbbell its stiffness is f, and along it f(2f − 1). Relaxation takes some of each away.
        f, relaxation = kramers @ ensembles.identity / extension, span / (2 * model.relaxation_time)
        stiffening = 1 / (1 + relaxation) + 2 * np.maximum(f - 1, 0) / (1 + relaxation * f**2)
        modulus = model.modulus * stiffening[:, None] * kramers
        self.stress.x.array[:] = stress[:, components].ravel()
        self.conformation.x.array[:] = conformation[:, components].ravel()
        self.modulus.x.array[:] = modulus[:, components].ravel()
        self.extension.x.array[:] = extension
        if model.dimension == 3:
            self.hoop_stress.x.array[:], self.hoop_modulus.x.array[:] = stress[:, 3], modulus[:, 3]
