"""The errors of this package, which are raised on all ranks together."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class SetupError(ValueError):
    """A mesh, a boundary condition or a setting is invalid."""


class SolverError(RuntimeError):
    """The flow could not be computed."""


def together(comm: Any, action: Callable[[], T]) -> T:
    """Run a local `action` on each rank. If it fails on any, raise the first rank's error on all."""
    if comm.size == 1:
        return action()
    try:
        result = action()
    except Exception as error:
        comm.allreduce(1)
        raise _first_error(comm, error) from None
    if comm.allreduce(0):
        raise _first_error(comm, None)
    return result


def _first_error(comm: Any, error: Exception | None) -> Exception:
    # A user's own exception class may not survive the journey to another rank.
    if error is not None and not type(error).__module__.startswith(("builtins", "micromacro")):
        error = RuntimeError(f"{type(error).__name__}: {error}")
    return next(each for each in comm.allgather(error) if each is not None)
