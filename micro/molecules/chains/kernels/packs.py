"""A number for each of `LANES` realizations, as one value that Numba computes with.

The compiler gives up on vectorising loops that touch as many arrays as a chain has. So these kernels are
written for one chain, in packs, which LLVM maps to whatever vector instructions the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
Pack: TypeAlias = Any
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract",)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


_PACK = _PackType()
register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(generate: Callable[..., Any]) -> Any:
    """The function of packs for which `generate` emits the code. A plain number stands for a pack of it."""

    def spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if kind == _PACK:
            return value
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    @intrinsic
    def apply(typing: Any, operands: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = zip(operands, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
            return generate(builder, *(spread(context, builder, *each) for each in values))

        return _PACK(operands), emit

    return apply


def _arithmetic(function: Any, instruction: str) -> None:
    apply = _operation(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))

    @overload(function, jit_options={"forceinline": True, "_nrt": False})
    def _(a: Any, b: Any) -> Any:
        def of_packs(a: Any, b: Any) -> Any:
            return apply((a, b))

        return of_packs if _PACK in (a, b) else None


for _name in ("add", "sub", "mul"):
    _arithmetic(getattr(operator, _name), f"f{_name}")
_arithmetic(operator.truediv, "fdiv")


def _root(builder: Any, a: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a])


root = _operation(_root)
"""`root((a,))` is √a."""
if_less = _operation(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered("<", a, b), yes, no))
"""`if_less((a, b, yes, no))` is `yes` where a < b, and else `no`."""
pack = _operation(lambda builder, a: a)
"""`pack((a,))` has the number a in every lane."""


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _is_plain(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C"


@intrinsic
def read(typing: Any, array: Any, start: Any) -> Any:
    """The pack that begins at the flat index `start`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_PACK(array, start), emit) if _is_plain(array) else None


@intrinsic
def write(typing: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, start, _PACK), emit) if _is_plain(array) else None
