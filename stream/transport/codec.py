"""Messages as bytes: msgpack of [topic, version, fields], with arrays as an extension type."""

import dataclasses
import functools
import struct
import threading
from typing import Any

import msgpack
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from stream.errors import InputError
from stream.messages import Array, Message
from stream.topics import TOPIC_OF, TOPICS, Topic

ARRAY_CODE = 1
_LENGTH = struct.Struct("<H")  # of an array's header
_WHEN = struct.Struct("<qdq")  # frame, time_s, host_ns
_FIELDS = {topic.name: frozenset(f.name for f in dataclasses.fields(topic.type)) for topic in TOPICS.values()}


class MalformedError(ValueError):
    """The bytes are not a message."""


@functools.lru_cache(maxsize=4096)
def _array_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    if dtype.hasobject:
        raise TypeError("an array of Python objects cannot be sent")
    header = msgpack.packb([dtype_to_descr(dtype), shape])
    return _LENGTH.pack(len(header)) + header


@functools.lru_cache(maxsize=4096)
def _array_layout(header: bytes) -> tuple[np.dtype[Any], tuple[int, ...]]:
    description, shape = msgpack.unpackb(header, use_list=False)
    dtype = np.dtype(description) if isinstance(description, str) else descr_to_dtype(list(description))
    if dtype.hasobject or min(shape, default=0) < 0:
        raise ValueError(f"an array of {dtype} and shape {shape}")
    return dtype, shape


def _pack_other(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        data = _array_header(value.dtype, value.shape) + value.tobytes()
        return tuple.__new__(msgpack.ExtType, (ARRAY_CODE, data))  # past the constructor's checks, which are slow
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be sent")


def _unpack_array(code: int, data: bytes) -> Array:
    if code != ARRAY_CODE:
        raise ValueError(f"extension type {code}")
    start = _LENGTH.size + _LENGTH.unpack_from(data)[0]
    dtype, shape = _array_layout(data[_LENGTH.size : start])
    # A copy is aligned and writable, so kernels compile for one kind of array only.
    if dtype.names:  # numpy would copy records field by field.
        return np.ndarray(shape, dtype, bytearray(memoryview(data)[start:]))
    return np.ndarray(shape, dtype, data, start).copy()


class _Packing(threading.local):
    """A packer keeps its buffer between messages, so each thread has its own."""

    def __init__(self) -> None:
        self.packer = msgpack.Packer(default=_pack_other)


_PACKING = _Packing()


def pack(value: Any) -> bytes:
    return _PACKING.packer.pack(value)


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, ext_hook=_unpack_array, strict_map_key=False)
    except (ValueError, TypeError, IndexError, struct.error, SyntaxError, msgpack.UnpackException) as error:
        raise MalformedError(f"not a message: {error}") from error


def encode(message: Message) -> bytes:
    topic = TOPIC_OF[type(message)]
    return pack([topic.name, topic.version, vars(message)])


def decode(payload: bytes) -> Message:
    """Fields that this release does not know are left out, so a topic can grow within its version."""
    content = unpack(payload)
    try:
        name, version, fields = content
        topic = TOPICS[name]
        known = _FIELDS[name]
        if version > topic.version:
            raise InputError(f"'{name}' messages of version {version} come from a newer Wingstream; upgrade it")
        if not fields.keys() <= known:
            fields = {key: fields[key] for key in known & fields.keys()}
        return topic.type(**fields)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise MalformedError(f"not a message: {error!r}") from error


def payload_prefix(topic: str) -> bytes:
    """What every encoded message of a topic starts with."""
    return b"\x93" + pack(topic)  # 0x93 opens an array of three


class Packet:
    """A message in transit. It is encoded or decoded at most once, and only if somebody asks."""

    def __init__(self, topic: Topic, camera: str, frame: int, time_s: float, host_ns: int) -> None:
        self.topic = topic
        self.camera = camera
        self.frame = frame
        self.time_s = time_s
        self.host_ns = host_ns
        self._message: Message | None = None
        self._payload: bytes | None = None

    @classmethod
    def of(cls, message: Message) -> "Packet":
        packet = cls(
            TOPIC_OF[type(message)], message.camera, message.frame, message.time_s, getattr(message, "host_ns", 0)
        )
        packet._message = message
        return packet

    @classmethod
    def from_wire(cls, wire: bytes) -> "Packet":
        try:
            when_at = wire.index(0, wire.index(0) + 1) + 1
            name, camera, _ = wire[:when_at].decode().split("\0")
            packet = cls(TOPICS[name], camera, *_WHEN.unpack_from(wire, when_at))
        except (ValueError, KeyError, AttributeError, TypeError, struct.error) as error:
            raise MalformedError(f"not a message: {error!r}") from error
        packet._payload = wire[when_at + _WHEN.size :]
        return packet

    @property
    def message(self) -> Message:
        if self._message is None:
            self._message = decode(self.payload)
        return self._message

    @property
    def payload(self) -> bytes:
        if self._payload is None:
            self._payload = encode(self.message)
        return self._payload

    @property
    def wire(self) -> bytes:
        header = f"{self.topic.name}\0{self.camera}\0".encode() + _WHEN.pack(self.frame, self.time_s, self.host_ns)
        return header + self.payload
