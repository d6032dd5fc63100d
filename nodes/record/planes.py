"""The kernel that packs the differences between two pictures into bit planes.

A frame differs from the one before by a few bits of noise, except where an animal is. So each block of 32 pixels keeps
only as many bits a pixel as its largest difference needs. There is no search and no table, and it runs at about the
speed of a copy.
"""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from nodes.shared.numerics.kernel import leaf
from stream.messages import Array
from stream.recording.differences import BLOCK

_WORD = ir.IntType(BLOCK)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), to.as_pointer())


def _zigzag(builder: Any, difference: Any) -> Any:
    """0, -1, 1, -2 ... become 0, 1, 2, 3 ..., so that a small difference of either sign has no high bits."""
    sign = builder.ashr(difference, ir.Constant(difference.type, [difference.type.element.width - 1] * BLOCK))
    return builder.xor(builder.add(difference, difference), sign)


def _width(builder: Any, codes: Any) -> Any:
    """The bits that the largest code needs."""
    element = codes.type.element
    name = f"llvm.vector.reduce.or.v{BLOCK}i{element.width}"
    union = builder.call(builder.module.declare_intrinsic(name, (), ir.FunctionType(element, [codes.type])), [codes])
    return builder.sub(_WORD(BLOCK), builder.ctlz(builder.zext(union, _WORD), ir.IntType(1)(0)))


def _store_planes(builder: Any, codes: Any, first: int, words: Any) -> None:
    """Eight planes, from bit `first`. Each is the top bits of 32 bytes, which x86 gathers in one instruction."""
    octets = ir.VectorType(ir.IntType(8), BLOCK)
    part = builder.trunc(builder.lshr(codes, ir.Constant(codes.type, [first] * BLOCK)), octets)
    for plane in reversed(range(first, first + 8)):
        tops = builder.icmp_signed("<", part, ir.Constant(octets, None))
        builder.store(builder.bitcast(tops, _WORD), builder.gep(words, [_WORD(plane)]), align=4)
        part = builder.add(part, part)


@intrinsic
def _pack_block(typing: Any, values: Any, reference: Any, index: Any, shift: Any, words: Any, at: Any) -> Any:
    """Writes the planes of the block at `index` to `words[at:]`, and gives its width.

    Planes are written eight at a time, needed or not, as a branch on the width would be mispredicted.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = ir.IntType(values.dtype.bitwidth)
        vector = ir.VectorType(element, BLOCK)
        new, old = (
            builder.load(_pointer(context, builder, kind, array, arguments[2], vector), align=1, typ=vector)
            for kind, array in zip((values, reference), arguments, strict=False)
        )
        one = builder.insert_element(ir.Constant(vector, None), builder.trunc(arguments[3], element), _WORD(0))
        shifts = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_WORD, BLOCK), None))
        codes = _zigzag(builder, builder.ashr(builder.sub(new, old), shifts))
        width = _width(builder, codes)
        out = _pointer(context, builder, words, arguments[4], arguments[5], _WORD)
        _store_planes(builder, codes, 0, out)
        if element.width > 8:
            with builder.if_then(builder.icmp_unsigned(">", width, _WORD(8)), likely=False):
                _store_planes(builder, codes, 8, out)
        return builder.zext(width, ir.IntType(64))

    return types.int64(values, reference, types.int64, types.int64, words, types.int64), emit


@leaf
def pack_differences(values: Array, reference: Array, shift: int, widths: Array, words: Array) -> int:
    """Fills `widths`, and gives the number of `words` used. Both pictures are flat, in whole blocks, and `words`
    (uint32) has as many bytes as one of them. The lowest `shift` bits of every difference must be zero.
    """
    used = 0
    for block in range(len(widths)):
        width: int = _pack_block(values, reference, block * BLOCK, shift, words, used)  # type: ignore[call-arg]
        widths[block] = width
        used += width
    return used
