"""Gives back the pixels of recorded messages, in every version of the format."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from stream.messages import Array, Frame, Message
from stream.recording.differences import unpack_differences
from stream.transport.codec import decode

# A frame refers to the one before it only within a group of this length. That bounds what damage takes with it and
# what a seek must decode. A group's first frame is larger, but at a high frame rate it is one of dozens.
GROUP_NS = 250_000_000


class LostReferenceError(Exception):
    """The frame that this one was stored as a difference from has not been read."""


class PictureDecoder:
    """Takes one topic of one stream, in order."""

    def __init__(self) -> None:
        self._previous: tuple[int, Array] | None = None  # frame, pixels

    def decode(self, payload: bytes) -> Message:
        message = decode(payload)
        arrays: dict[str, Any] = {
            key: self._expand(value)
            for key, value in vars(message).items()
            if key in ("pixels", "contrast") and isinstance(value, dict)
        }
        message = dataclasses.replace(message, **arrays)
        if isinstance(message, Frame):
            self._previous = message.frame, message.pixels.copy()  # The caller may draw on its own.
        return message

    def _expand(self, stored: dict[str, Any]) -> Array:
        if "blosc2" in stored:
            return _expand_version_1(stored)
        if stored["after"] is None:
            return _accumulate(_differences(stored))
        if self._previous is None or self._previous[0] != stored["after"]:
            raise LostReferenceError
        pixels = _differences(stored)
        pixels += self._previous[1]
        return pixels


def _differences(stored: dict[str, Any]) -> Array:
    flat = unpack_differences(np.frombuffer(stored["widths"], np.uint8), stored["planes"], np.dtype(stored["dtype"]))
    if stored["shift"]:
        flat <<= stored["shift"]
    return flat[: math.prod(stored["shape"])].reshape(stored["shape"])


def _accumulate(differences: Array) -> Array:
    """Along the first axis, in place. Down the columns of a picture, numpy's `cumsum` is ten times slower."""
    if differences.ndim == 1:
        return np.cumsum(differences, dtype=differences.dtype, out=differences)
    for above, row in itertools.pairwise(differences):
        row += above
    return differences


def _expand_version_1(stored: dict[str, Any]) -> Array:
    import blosc2  # slow to import

    blosc2.set_nthreads(1)
    array = np.empty(stored["shape"], stored["dtype"])
    if array.size:
        blosc2.decompress(stored["blosc2"], dst=array)
    return array
