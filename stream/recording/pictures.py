"""Lossless compression of the pixels in recorded messages."""

import dataclasses
from typing import Any

import blosc2
import numpy as np

from stream.messages import Array, Message
from stream.topics import TOPIC_OF
from stream.transport.codec import decode, pack

COMPRESSED_FIELDS = ("pixels", "contrast")
COMPRESSION_LEVEL = 5  # of blosc2's 0 to 9

blosc2.set_nthreads(1)
blosc2.set_releasegil(True)  # Tracking goes on in the camera's process while a frame is compressed.


def _compress(array: Array) -> dict[str, Any]:
    """Shuffling bits gathers a picture's noise in a few planes; for the sparse pixels of patches, bytes do better."""
    shuffle = blosc2.Filter.BITSHUFFLE if array.ndim == 2 else blosc2.Filter.SHUFFLE
    data = b""
    if array.size:
        data = blosc2.compress(
            np.ascontiguousarray(array), array.itemsize, COMPRESSION_LEVEL, shuffle, blosc2.Codec.LZ4
        )
    return {"blosc2": data, "dtype": array.dtype.str, "shape": array.shape}


def _expand(stored: dict[str, Any]) -> Array:
    array = np.empty(stored["shape"], stored["dtype"])
    if array.size:
        blosc2.decompress(stored["blosc2"], dst=array)
    return array


def encode_compressed(message: Message) -> bytes:
    topic = TOPIC_OF[type(message)]
    fields = {key: _compress(value) if key in COMPRESSED_FIELDS else value for key, value in vars(message).items()}
    return pack([topic.name, topic.version, fields])


def decode_compressed(payload: bytes) -> Message:
    message = decode(payload)
    arrays: dict[str, Any] = {key: _expand(value) for key, value in vars(message).items() if key in COMPRESSED_FIELDS}
    return dataclasses.replace(message, **arrays)
