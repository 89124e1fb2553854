"""How this folder is compiled: like `micro.kernels`, but with cache entries named for both folders."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ....kernels import jit

_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def stamped(function: Callable[..., Any]) -> Callable[..., Any]:
    function.__name__ += f"_{_SOURCES.hexdigest()[:10]}"
    return jit.stamped(function)


def compiled(function: Callable[..., Any]) -> Any:
    return jit.compiled(stamped(function))


def vectorised(function: Callable[..., Any]) -> Any:
    return jit.vectorised(stamped(function))
