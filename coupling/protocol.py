"""What the accelerated integrator needs of a flow solver."""

from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class FlowSolver(Protocol):
    """A solver that has a `PolymerField`'s stress in its momentum equation.

    For checkpoints it also needs `state()` and `load_state(read)`, as a `System` has them. Error control
    takes fewer steps if it has a `solvent_viscosity`, and in creeping flow a `density` of 0.
    """

    velocity: Any
    """The present velocity: whatever `PolymerField.advance` takes."""

    def advance(self, time: float, dt: float) -> None:
        """Go from `time` to `time + dt`. The stress is already that of `time + dt`, and `dt` varies."""

    def save(self) -> Any:
        """Anything from which `restore` can undo the next `advance`."""

    def restore(self, saved: Any) -> None:
        """Go back to the last `save`."""
