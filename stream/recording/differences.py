"""Values stored as the bit planes of their differences from a reference, and the way back, which needs no compiler.

docs/recording.md defines the layout. nodes/record/planes.py writes it.
"""

import imagecodecs
import numpy as np

from stream.messages import Array

BLOCK = 32  # values that share a width; a plane of them is one 32-bit word


def unpack_differences(widths: Array, planes: bytes, dtype: np.dtype) -> Array:
    """Each block's differences, flat, modulo the range of `dtype`."""
    words = np.frombuffer(planes, "<u4")
    starts = np.cumsum(widths, dtype=np.intp) - widths
    low = _gather_bytes(words, starts, np.minimum(widths, 8))
    wide = np.flatnonzero(widths > 8)
    wide_codes = _gather_bytes(words, starts[wide] + 8, widths[wide] - 8).astype(np.uint16) << 8 | low[wide]
    differences = _unzigzag(low).view(np.int8).astype(dtype)  # Most blocks are narrow, and bytes are quicker.
    differences[wide] = _unzigzag(wide_codes)
    return differences.ravel()


def _unzigzag(codes: Array) -> Array:
    """0, 1, 2, 3 ... become 0, -1, 1, -2 ..., in place."""
    signs = codes & 1
    codes >>= 1
    codes ^= np.negative(signs, out=signs)
    return codes


def _gather_bytes(words: Array, starts: Array, widths: Array) -> Array:
    """(blocks, BLOCK) uint8, from up to eight planes of each block."""
    planes = np.zeros((8, len(widths)), "<u4")
    for plane in range(widths.max(initial=0)):
        np.multiply(words[plane:].take(starts, mode="clip"), widths > plane, out=planes[plane])
    codes = np.empty(len(widths) * BLOCK, np.uint8)
    if len(codes):  # Whole planes, one after another, are what a bit shuffle makes of bytes.
        imagecodecs.bitshuffle_decode(planes.view(np.uint8).ravel(), blocksize=len(codes), out=codes)
    return codes.reshape(-1, BLOCK)
