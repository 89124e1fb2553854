"""The two ways in which a simulation says no. Both are raised on every rank."""


class InputError(ValueError):
    """A setting that cannot work. The message names the cause and the fix."""


class SimulationError(RuntimeError):
    """A run that cannot go on. The message says when, where and what to change."""
