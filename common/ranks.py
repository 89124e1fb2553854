"""Work that may fail on some ranks only, and must then fail on all."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def together(comm: Any, work: Callable[[], T]) -> T:
    """Do `work`, which must not communicate. If it fails on any rank, raise the first rank's error on all."""
    if comm is None or comm.size == 1:
        return work()
    try:
        result = work()
    except Exception as error:
        comm.allreduce(1)
        raise _first_error(comm, error) from None
    if comm.allreduce(0):
        raise _first_error(comm, None)
    return result


def on_root(comm: Any, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give all ranks its result or its error."""
    if comm is None or comm.size == 1:
        return work()
    return comm.bcast(together(comm, work if comm.rank == 0 else lambda: None))


def _first_error(comm: Any, error: Exception | None) -> Exception:
    # A user's own exception class may not survive the journey to another rank.
    if error is not None and not type(error).__module__.startswith(("builtins", "micromacro")):
        error = RuntimeError(f"{type(error).__name__}: {error}")
    errors = comm.allgather(error)
    errors[comm.rank] = error  # the original, which has its traceback
    return next(each for each in errors if each is not None)
