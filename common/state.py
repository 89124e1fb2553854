"""What a checkpoint holds of anything that moves in time."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
State: TypeAlias = dict[str, Array | tuple[Array, Array]]
"""Named arrays. A bare array is the same on all ranks. A pair holds this rank's rows, after their
integer keys, which are unique across ranks and do not depend on the partition."""
Read: TypeAlias = Callable[..., Array]
"""`read(name)` gives a bare array of a stored state, and `read(name, keys)` the rows with those keys."""


def nested(part: str, state: State) -> State:
    """`state` as the `part` of a larger one."""
    return {f"{part}.{name}": value for name, value in state.items()}


def within(part: str, read: Read) -> Read:
    """What reads the state that was `nested` as `part`."""
    return lambda name, *keys: read(f"{part}.{name}", *keys)
