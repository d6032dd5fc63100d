"""Explicit SIMD for kernels: eight floats at a time, on whatever vector unit the processor has.

LLVM leaves short loops scalar, and turns a running maximum into masked stores, which are very slow on AMD.
The loops of the pose stage are both. Indexes here are into the flattened array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
PIXELS = 32  # that `beyond` tests at a time
STEPS = np.arange(LANES, dtype=np.float32)
Lanes = Any  # eight float32 in a register
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _primitive(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes `emit(context, builder, kinds, values)` callable from a kernel."""

    def wrap(emit: Callable[..., Any]) -> Any:
        def typed(typing: Any, *arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                return emit(context, builder, arguments, cgutils.unpack_tuple(builder, values[0]))

            return result(types.StarArgTuple.from_types(arguments)), generate

        typed.__name__, typed.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typed)

    return wrap


def _repeat(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [
        value
        if isinstance(kind, _Lanes)
        else _repeat(builder, context.cast(builder, value, kind, types.float32), LANES)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _pointer(context: Any, builder: Any, kinds: Any, values: Any, dtype: Any, vector: Any) -> Any:
    if kinds[0].dtype != dtype or kinds[0].layout != "C":
        raise TypeError(f"expected a contiguous array of {dtype}, not {kinds[0]}")
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], kinds[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@_primitive(_Lanes())
def load(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """load(array, index)"""
    return builder.load(_pointer(context, builder, kinds, values, types.float32, _VECTOR), align=4, typ=_VECTOR)


@_primitive(types.none)
def store(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """store(array, index, lanes or a number)"""
    pointer = _pointer(context, builder, kinds, values, types.float32, _VECTOR)
    builder.store(_vectors(context, builder, kinds[2:], values[2:])[0], pointer, align=4)
    return context.get_dummy_value()


@_primitive(_Lanes())
def splat(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """splat(number): the number in every lane."""
    return _vectors(context, builder, kinds, values)[0]


@_primitive(_Lanes())
def larger(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """larger(a, b), lane by lane; b where either is NaN."""
    a, b = _vectors(context, builder, kinds, values)
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_primitive(_Lanes())
def root(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """root(lanes): the square root of each."""
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), "llvm.sqrt.v8f32")
    return builder.call(function, [values[0]])


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (4, 2, 1):
        order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [i ^ step for i in range(LANES)])
        vector = combine(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, ir.IntType(32)(0))


@_primitive(types.float32)
def total(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """total(lanes): their sum."""
    return _fold(builder, values[0], builder.fadd)


@_primitive(types.float32)
def largest(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """largest(lanes)"""
    return _fold(builder, values[0], lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def emit(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, kinds, values))

    emit.__name__ = instruction
    apply = _primitive(_Lanes())(emit)

    @overload(operation, jit_options={"forceinline": True})
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the signature of the function that it returns
        return (lambda a, b: apply(a, b)) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_operation, _instruction)


@_primitive(_Lanes())
def where_above(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """where_above(a, b, yes, no): `yes` in the lanes where a > b, and `no` in the others."""
    a, b, yes, no = _vectors(context, builder, kinds, values)
    return builder.select(builder.fcmp_ordered(">", a, b), yes, no)


@_primitive(_Lanes())
def load_counts(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """load_counts(array of uint8 or uint16, index)"""
    vector = ir.VectorType(ir.IntType(kinds[0].dtype.bitwidth), LANES)
    data = builder.load(_pointer(context, builder, kinds, values, kinds[0].dtype, vector), align=1, typ=vector)
    return builder.uitofp(data, _VECTOR)


@_primitive(types.none)
def store_counts(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """store_counts(array of uint8 or uint16, index, lanes), rounding down. The values must fit."""
    vector = ir.VectorType(ir.IntType(kinds[0].dtype.bitwidth), LANES)
    whole = builder.fptosi(values[2], ir.VectorType(ir.IntType(32), LANES))
    builder.store(
        builder.trunc(whole, vector), _pointer(context, builder, kinds, values, kinds[0].dtype, vector), align=1
    )
    return context.get_dummy_value()


@_primitive(types.UniTuple(types.int64, 2))
def beyond(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """beyond(a, b, limit, index, up, down): a bit for each of 32 uint16 where a is more than `limit` above
    b + up - down, and likewise where it is below. `limit` is an array or a number."""
    vector = ir.VectorType(ir.IntType(16), PIXELS)

    def fetch(i: int) -> Any:
        if not isinstance(kinds[i], types.Array):
            return _repeat(builder, context.cast(builder, values[i], kinds[i], types.uint16), PIXELS)
        pointer = _pointer(context, builder, (kinds[i], kinds[3]), (values[i], values[3]), types.uint16, vector)
        return builder.load(pointer, align=2, typ=vector)

    def saturating(operation: str, x: Any, y: Any) -> Any:
        signature, name = ir.FunctionType(vector, [vector, vector]), f"llvm.{operation}.sat.v{PIXELS}i16"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x, y])

    a, b, limit = fetch(0), saturating("usub", saturating("uadd", fetch(1), fetch(4)), fetch(5)), fetch(2)
    tests = (builder.icmp_unsigned(">", saturating("usub", x, y), limit) for x, y in ((a, b), (b, a)))
    masks = [builder.zext(builder.bitcast(test, ir.IntType(PIXELS)), ir.IntType(64)) for test in tests]
    return context.make_tuple(builder, types.UniTuple(types.int64, 2), masks)


@_primitive(types.none)
def prefetch(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """prefetch(array, index): starts to fetch it from memory. The index may lie outside the array."""
    pointer = _pointer(context, builder, kinds, values, kinds[0].dtype, ir.IntType(8))
    word = ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [pointer, word(0), word(3), word(1)])  # to read, into every cache, as data
    return context.get_dummy_value()


@_primitive(types.int64)
def above_bits(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """above_bits(a, b): a bit for each lane where a > b."""
    a, b = _vectors(context, builder, kinds, values)
    return builder.zext(builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES)), ir.IntType(64))


@_primitive(types.int64)
def lowest_bit(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """lowest_bit(int64): the place of its lowest set bit."""
    return builder.cttz(values[0], ir.IntType(1)(0))
