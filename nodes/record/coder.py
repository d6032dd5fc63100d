"""Codes the pixels of frames, backgrounds and patches without loss. stream/recording/pictures.py reads them."""

import math
from typing import Any, NamedTuple

import numpy as np

from nodes.record.planes import pack_differences
from nodes.shared.numerics.kernel import warming
from stream.messages import Array, Frame
from stream.recording.differences import BLOCK
from stream.recording.layout import log_time_ns
from stream.recording.pictures import GROUP_NS
from stream.transport.codec import Packet, pack

CODED_TYPES = (np.dtype("u1"), np.dtype("<u2"))  # Pixels of another type are stored as they are.


class Reference(NamedTuple):
    """A frame that the next may be coded against."""

    frame: int
    kind: tuple[Any, ...]  # the group, shape and type, which the next must share
    values: Array


class PictureCoder:
    """Takes the messages of one stream, in order. It never writes to their pixels, and holds on to the last frame's.

    Coding keeps the GIL: it is over sooner than another thread would give the GIL back.
    """

    def __init__(self) -> None:
        self._previous: Reference | None = None
        self._words = np.empty(0, np.uint32)  # used again, as fresh memory costs more than the coding

    def encode(self, packet: Packet, begins_segment: bool) -> bytes:
        """A segment can be read without those before it."""
        if begins_segment:
            self._previous = None
        message = packet.message
        fields = vars(message)
        pixels = fields["pixels"]
        if pixels.size and pixels.dtype in CODED_TYPES:
            coded = self._code_frame(message) if isinstance(message, Frame) else self._code_alone(pixels)
            fields = fields | {"pixels": coded}
        return pack([packet.topic.name, packet.topic.version, fields])

    def _code_frame(self, frame: Frame) -> dict[str, Any]:
        pixels = frame.pixels
        previous = self._previous
        kind = (log_time_ns(frame.time_s) // GROUP_NS, pixels.shape, pixels.dtype)
        self._previous = Reference(frame.frame, kind, _in_blocks(pixels))
        if previous is None or previous.kind != kind:
            return self._code_alone(pixels)
        return self._code(self._previous.values, previous.values, pixels.shape, previous.frame)

    def _code_alone(self, pixels: Array) -> dict[str, Any]:
        """Against the row above, or in a flat array the value before."""
        step = math.prod(pixels.shape[1:])
        padded = np.zeros(step + pixels.size + -pixels.size % BLOCK, pixels.dtype)
        padded[step : step + pixels.size] = pixels.ravel()
        padded.flags.writeable = False
        return self._code(padded[step:], padded[:-step], pixels.shape, None)

    def _code(self, values: Array, reference: Array, shape: tuple[int, ...], after: int | None) -> dict[str, Any]:
        if self._words.nbytes < values.nbytes:
            self._words = np.empty(values.nbytes // self._words.itemsize, np.uint32)
        widths = np.empty(len(values) // BLOCK, np.uint8)
        shift = _unused_low_bits(values, reference)
        used = pack_differences(values, reference, shift, widths, self._words)
        return {
            "dtype": values.dtype.str,
            "shape": shape,
            "after": after,
            "shift": shift,
            "widths": widths.data,
            "planes": self._words[:used].view(np.uint8).data,
        }


def warm_coder() -> None:
    with warming("record"):
        for dtype in CODED_TYPES:
            PictureCoder().encode(Packet.of(Frame(host_ns=0, pixels=np.zeros((1, 1), dtype))), True)


def _in_blocks(pixels: Array) -> Array:
    """Flat, in whole blocks, and read-only, so that the kernel compiles for one kind of array."""
    values = np.ascontiguousarray(pixels).reshape(-1)
    if len(values) % BLOCK:
        values = np.concatenate([values, np.zeros(-len(values) % BLOCK, values.dtype)])
    values.flags.writeable = False
    return values


def _unused_low_bits(values: Array, reference: Array) -> int:
    """Some cameras put 12 or 14 bits at the top of 16. In other pictures, the first few values show an odd one."""
    if any(value & 1 for value in values[:BLOCK].tolist()):
        return 0
    union = int(np.bitwise_or.reduce(values) | np.bitwise_or.reduce(reference))
    return (union & -union).bit_length() - 1 if union else 0
