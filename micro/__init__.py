"""Stochastic models of polymers, and the accelerated integrator. Needs no mesh and no MPI."""

from .acceleration import Acceleration
from .dumbbells import Dumbbells
from .errors import InputError, SimulationError
from .integrator import Integrator
from .springs import CustomSpring, Fene, FeneP, Hookean, Spring
from .system import System

__all__ = [
    "Acceleration",
    "CustomSpring",
    "Dumbbells",
    "Fene",
    "FeneP",
    "Hookean",
    "InputError",
    "Integrator",
    "SimulationError",
    "Spring",
    "System",
]
