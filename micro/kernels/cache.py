"""Numba's disk cache, made safe for ranks that compile at once and for read-only installations."""

import contextlib
import fcntl
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


class _LockedCache(FunctionCache):
    """Numba numbers the files of a function's variants by reading an index and writing it back. Two
    processes that do so at once could file one variant's code under the other's types."""

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # a file system without locks, or one that is read-only
                fcntl.lockf(stack.enter_context(Path(self.cache_path, "lock").open("a")), fcntl.LOCK_EX)
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        with self._locked():
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, data: Any) -> None:
        with self._locked(), contextlib.suppress(OSError):  # a full disk only costs the next run time
            super().save_overload(signature, data)


def disk_cache(function: Any) -> Any:
    """The cache for a Python function, or None if no folder can be written."""
    try:
        return _LockedCache(function)
    except RuntimeError:
        return None


def cached(dispatcher: Any) -> Any:
    """Keep what `dispatcher` compiles, wherever Numba finds a folder to write to."""
    dispatcher._cache = disk_cache(dispatcher.py_func) or dispatcher._cache
    return dispatcher
