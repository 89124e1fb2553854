"""How kernels are compiled."""

from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import Any

import numba
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import typeof_impl

from .kernel_cache import cached, stamped

# Counting references to the views of an ensemble costs as much as stepping 200 dumbbells. Without
# Numba's runtime a kernel cannot allocate, so all of them work in arrays that they are given.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_WORTH_SPECIALISING = 30
"""So many calls lose the time that it takes to look up the code for their types once."""


class _Unfinished(JITCodeLibrary):
    """Code that is only ever linked into other code, and is optimised and translated with that.

    It is still simplified by itself first. Without that, some loops are not vectorised in their callers.
    """

    def _optimize_final_module(self) -> None:
        return

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):
    """Numba would optimise and translate a function again for each caller above it."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        entry = [0].copy  # only the key by which callers find the code; it must be a new built-in function
        state = self.state
        state.library = _Unfinished(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        result = super().compile_extra(function)
        result.target_context.insert_user_function(entry, result.fndesc, [result.library])
        return result._replace(entry_point=entry)


PART = OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
"""The options of a function that only compiled code calls."""


class _Function:
    """A function that is compiled on first use: whole if Python calls it, and else as a part.

    A part lives on in the cached code of its callers, and needs no cache.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.py_func, self._options = function, options
        self.inner = numba.njit(**PART, **options)(function)

    @cached_property
    def _outer(self) -> Any:
        return cached(numba.njit(**OPTIONS, **self._options)(stamped(self.py_func)))

    def __call__(self, *arguments: Any) -> Any:
        return self._outer(*arguments)

    def specialised(self) -> Callable[..., Any]:
        """This function, for arguments that always have the types and layouts of the first ones.

        Nothing checks that they do. Finding the types of nested tuples takes as long as a short kernel.
        """
        entry, calls = self._outer, count()

        def call(*arguments: Any) -> Any:
            nonlocal entry
            if next(calls) == _WORTH_SPECIALISING:
                entry = self._outer.compile(tuple(map(self._outer.typeof_pyval, arguments)))
            return entry(*arguments)

        return call


@typeof_impl.register(_Function)
def _type_of_function(function: _Function, context: Any) -> Any:
    return types.Dispatcher(function.inner)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile with IEEE semantics, so that a NaN can be detected."""
    return _Function(function, fastmath=False)


def vectorised(function: Callable[..., Any]) -> Any:
    """Compile a long loop. Reordered sums are what allows vector instructions."""
    return _Function(function, fastmath=True)


def lanewise(function: Callable[..., Any]) -> Any:
    """Compile a loop without reordering, so that an element's result does not depend on its place."""
    return _Function(function, fastmath={"contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of a vectorised loop's body."""
    return _Function(function, fastmath=True, forceinline=True)


def formula(function: Callable[..., Any]) -> Any:
    """Compile a few lines of arithmetic into each caller, without reordering."""
    return _Function(function, fastmath={"contract"}, forceinline=True)
