"""The ways in which the package says no. Each is raised on every rank."""


class MicromacroError(Exception):
    """The base of all errors of this package."""


class InputError(MicromacroError, ValueError):
    """A setting that cannot work. The message names the cause and the fix."""


class SetupError(InputError):
    """A mesh, a boundary condition or a setting of the flow solver is invalid."""


class SimulationError(MicromacroError, RuntimeError):
    """A run that cannot go on. The message says when, where and what to change."""


class SolverError(SimulationError):
    """The flow could not be computed."""
