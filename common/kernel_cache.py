"""Numba's disk cache, made safe for ranks that compile at once and for read-only installations."""

import contextlib
import fcntl
import hashlib
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)


def stamped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's disk cache misses a change in a callee's file, so name each entry for all of its sources."""
    function.__qualname__ = f"{function.__name__}_{_digest(Path(function.__code__.co_filename))}"
    return function


@cache
def _digest(file: Path) -> str:
    """Of a module, and of those in the package from which it takes names, directly or not."""
    text = file.read_bytes()
    digest = hashlib.sha256(text)
    for dots, name in _IMPORT.findall(text):
        imported = file.parents[len(dots) - 1] / f"{name.decode().replace('.', '/')}.py"
        digest.update(_digest(imported).encode())
    return digest.hexdigest()[:10]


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
