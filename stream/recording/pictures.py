"""Lossless compression of the pixels in recorded messages."""

import dataclasses
from typing import Any

import blosc2
import numpy as np

from stream.codec import decode, pack
from stream.messages import Array, Message
from stream.topics import TOPIC_OF

COMPRESSED_FIELDS = ("pixels", "contrast")

blosc2.set_releasegil(True)  # Tracking goes on in the camera's process while a frame is compressed.


def _compress(array: Array) -> dict[str, Any]:
    data = (
        blosc2.compress2(
            np.ascontiguousarray(array),
            codec=blosc2.Codec.LZ4,
            clevel=5,
            typesize=array.itemsize,
            nthreads=1,
            filters=[blosc2.Filter.BITSHUFFLE],
        )
        if array.size
        else b""
    )
    return {"blosc2": data, "dtype": array.dtype.str, "shape": array.shape}


def _expand(stored: dict[str, Any]) -> Array:
    array = np.empty(stored["shape"], stored["dtype"])
    if array.size:
        blosc2.decompress2(stored["blosc2"], dst=array, nthreads=1)
    return array


def encode_compressed(message: Message) -> bytes:
    topic = TOPIC_OF[type(message)]
    fields = {key: _compress(value) if key in COMPRESSED_FIELDS else value for key, value in vars(message).items()}
    return pack([topic.name, topic.version, fields])


def decode_compressed(payload: bytes) -> Message:
    message = decode(payload)
    arrays: dict[str, Any] = {key: _expand(value) for key, value in vars(message).items() if key in COMPRESSED_FIELDS}
    return dataclasses.replace(message, **arrays)
