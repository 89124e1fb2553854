"""What the commands that make several runs print."""

import contextlib
from collections.abc import Sequence
from typing import Any


def say(comm: Any, text: str) -> None:
    """Print on the first rank. A closed pipe is no reason to lose the runs."""
    if comm is None or comm.rank == 0:
        with contextlib.suppress(OSError):
            print(text, flush=True)


def aligned(table: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("   ".join(map(str.ljust, line, widths)).rstrip() for line in table)
