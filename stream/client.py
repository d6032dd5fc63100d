"""Subscribing to a run from another program."""

import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zmq

from stream.errors import InputError
from stream.topics import TOPICS, nearest_topic
from stream.transport.codec import Packet
from stream.transport.control import find_run, request, running_addresses
from stream.transport.keys import Key

FAREWELL = b"\0end"
PATIENCE_MS = 3000  # of silence, after which the subscriber asks whether the run is still there


def subscribe(
    *topics: str, address: str | None = None, key: str | os.PathLike[str] | None = None, wait_s: float = 60.0
) -> Iterator[Any]:
    """Yields the run's messages on `topics` ("poses" if none is given), until the run ends.

    `address` is the HOST:PORT that the run printed; without it, waits up to `wait_s` for a run on this
    machine. A subscriber never slows the run: if it falls behind, it misses messages and gets a warning.
    From another machine, `address` is the hub's, and `key` a file that `wingstream keys` made.
    """
    public = [topic.name for topic in TOPICS.values() if topic.public]
    for topic in topics:
        if topic not in public:
            raise InputError(f"there is no topic '{topic}' to subscribe to; {nearest_topic(topic, public)}")
    return _listen(topics or ("poses",), address, Path(key) if key else None, time.monotonic() + wait_s)


def _find_publisher(address: str | None, key: Path | None, deadline: float) -> tuple[str, str]:
    while not address and not running_addresses() and time.monotonic() < deadline:
        time.sleep(0.05)
    address = find_run(address)
    while "address" not in (publisher := request(address, "status", key)["nodes"].get("publish", {})):
        if time.monotonic() > deadline:
            raise InputError(f"the run at {address} has not started to publish; allow it a longer wait_s")
        time.sleep(0.05)
    host, _, port = address.rpartition(":")
    return address, f"{host}:{int(port) + 1}" if key else publisher["address"]


def _listen(topics: tuple[str, ...], address: str | None, key: Path | None, deadline: float) -> Iterator[Any]:
    address, publisher = _find_publisher(address, key, deadline)
    counts: dict[str, int] = {}
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        for prefix in (FAREWELL, *(topic.encode() + b"\0" for topic in topics)):
            socket.subscribe(prefix)
        Key.read(key).connect(socket, publisher) if key else socket.connect(publisher)
        while True:
            if not socket.poll(PATIENCE_MS):
                try:
                    request(address, "status", key)
                except InputError:
                    warnings.warn("the run has gone without saying that it ended", RuntimeWarning, stacklevel=2)
                    return
                continue
            wire, serial = socket.recv_multipart()
            if wire == FAREWELL:
                return
            packet, count = Packet.from_wire(wire), int(serial)
            if (missed := count - counts.get(packet.topic.name, count - 1) - 1) > 0:
                warnings.warn(f"too slow: missed {missed} '{packet.topic.name}' messages", RuntimeWarning, stacklevel=2)
            counts[packet.topic.name] = count
            yield packet.message
