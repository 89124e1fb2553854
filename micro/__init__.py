"""Stochastic models of polymers, and the accelerated integrator. Needs no mesh and no MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .acceleration import Acceleration
    from .dumbbells import Dumbbells
    from .errors import InputError, SimulationError
    from .integrator import Integrator
    from .moments_custom import StateFunction
    from .sde import Sde, linear_sde
    from .sde_dumbbells import DumbbellEnsemble
    from .sde_ensemble import Ensemble
    from .springs import CustomSpring, Fene, FeneP, Hookean, Spring
    from .system import System

__all__ = [
    "Acceleration",
    "CustomSpring",
    "DumbbellEnsemble",
    "Dumbbells",
    "Ensemble",
    "Fene",
    "FeneP",
    "Hookean",
    "InputError",
    "Integrator",
    "Sde",
    "SimulationError",
    "Spring",
    "StateFunction",
    "System",
    "linear_sde",
]
_MODULES = (
    "errors acceleration system integrator springs dumbbells sde moments_custom sde_ensemble sde_dumbbells"
)


def __getattr__(name: str) -> Any:
    # Names load on first use, so that a command that simulates nothing does not wait for Numba.
    for module in _MODULES.split() if name in __all__ else ():
        if value := getattr(import_module(f".{module}", __name__), name, None):
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
