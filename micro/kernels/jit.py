"""How kernels are compiled, and the few things that Numba has no words for."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable, typeof_impl

from ...common.state import Array
from .cache import cached

_FOLDER = Path(__file__).parent
_FILES = [*sorted(_FOLDER.rglob("*.py")), _FOLDER.parent / "integration" / "long_step.py"]
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in _FILES))


# Counting references to the views of an ensemble costs as much as stepping 200 dumbbells. Without
# Numba's runtime a kernel cannot allocate, so all of them work in arrays that they are given.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def stamped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's disk cache misses a change in a callee's file, so name each entry for all the sources."""
    function.__qualname__ = f"{function.__name__}_{_SOURCES.hexdigest()[:10]}"
    return function


class _Function:
    """A function that is compiled on first use, in two forms.

    The wrapper through which Python calls it takes longer to compile than most of these functions do. So
    other kernels call a form that has none. That form lives on in their cached code, and needs no cache.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.py_func, self._options = stamped(function), _OPTIONS | options
        self.inner = numba.njit(no_cpython_wrapper=True, **self._options)(function)

    @cached_property
    def _outer(self) -> Any:
        return cached(numba.njit(**self._options)(self.py_func))

    def __call__(self, *arguments: Any) -> Any:
        return self._outer(*arguments)


@typeof_impl.register(_Function)
def _type_of_function(function: _Function, context: Any) -> Any:
    return types.Dispatcher(function.inner)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile with IEEE semantics, so that a NaN can be detected."""
    return _Function(function, fastmath=False)


def vectorised(function: Callable[..., Any]) -> Any:
    """Compile a loop over dumbbells. Reordered sums are what allows vector instructions."""
    return _Function(function, fastmath=True)


def lanewise(function: Callable[..., Any]) -> Any:
    """Compile a loop without reordering, so that an element's result does not depend on its place."""
    return _Function(function, fastmath={"contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of a vectorised loop's body."""
    return numba.njit(fastmath=True, forceinline=True, **_OPTIONS)(function)


def driver(function: Callable[..., Any]) -> Any:
    """Mark a function that calls `total`: compiled inside a kernel, and plain Python under MPI."""
    return register_jitable(fastmath=False, **_OPTIONS)(function)


class Kernel:
    """A driver whose first argument is the communicator that splits the realizations, or None."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._python, self.compiled = function, compiled(function)

    def __call__(self, comm: Any, *arguments: Any) -> Any:
        if comm is None:
            return self.compiled(None, *arguments)
        with np.errstate(all="ignore"):
            return self._python(comm, *arguments)


def total(comm: Any, sums: Array) -> None:
    """Add up the contiguous array `sums` over the ranks, in place."""
    if comm is not None:
        comm.Allreduce(sums.copy(), sums)


@overload(total, jit_options=_OPTIONS)
def _total(comm: Any, sums: Any) -> Any:
    def on_one_rank(comm: Any, sums: Any) -> None:
        return None

    return on_one_rank if isinstance(comm, types.NoneType) else None


def total_before(comm: Any, counts: Array, out: Array) -> None:
    """Add to `out` the sum of `counts` over the ranks before this one."""
    if comm is not None:
        before = np.zeros_like(counts)
        comm.Exscan(counts, before)
        out += before if comm.rank else 0


@overload(total_before, jit_options=_OPTIONS)
def _total_before(comm: Any, counts: Any, out: Any) -> Any:
    def on_one_rank(comm: Any, counts: Any, out: Any) -> None:
        return None

    return on_one_rank if isinstance(comm, types.NoneType) else None


@intrinsic
def as_float(context: Any, bits: Any) -> Any:
    """The float32 with these 32 bits."""
    return types.float32(types.int32), lambda _, builder, __, args: builder.bitcast(args[0], ir.FloatType())


@intrinsic
def as_bits(context: Any, value: Any) -> Any:
    """The 32 bits of a float32."""
    return types.int32(types.float32), lambda _, builder, __, args: builder.bitcast(args[0], ir.IntType(32))


@intrinsic
def call_address(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns nothing, with a tuple of numbers and addresses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in unpacked])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)
        return context.get_dummy_value()

    return types.none(address, arguments), generate
