"""One line for the user who would otherwise wait in silence for the kernels."""

from collections.abc import Callable
from typing import Any

from numba.core import event


class _Once(event.Listener):
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say: Callable[[str], None] | None = say

    def on_start(self, started: Any) -> None:
        if self._say:
            say, self._say = self._say, None
            say("Compiling the kernels for this kind of case. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        return


def announcing_compilation(say: Callable[[str], None]) -> Any:
    """A context in which the first kernel that is not in the cache calls `say`."""
    return event.install_listener("numba:compile", _Once(say))
