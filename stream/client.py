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

END_OF_RUN = b"\0end"
SILENCE_MS = 3000  # of silence, after which the subscriber asks whether the run is still there
LOOK_EVERY_S = 0.05  # for a run that has not started yet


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
    """The run's control address, and its publisher's."""
    while not address and not running_addresses() and time.monotonic() < deadline:
        time.sleep(LOOK_EVERY_S)
    address = find_run(address)
    while True:
        publisher = request(address, "status", key)["nodes"].get("publish", {})
        if "address" in publisher:
            break
        if time.monotonic() > deadline:
            raise InputError(f"the run at {address} has not started to publish; allow it a longer wait_s")
        time.sleep(LOOK_EVERY_S)
    if key:  # A hub publishes to other machines on the port after its own.
        host, _, port = address.rpartition(":")
        return address, f"{host}:{int(port) + 1}"
    return address, publisher["address"]


def _listen(topics: tuple[str, ...], address: str | None, key: Path | None, deadline: float) -> Iterator[Any]:
    address, publisher = _find_publisher(address, key, deadline)
    last_serial: dict[str, int] = {}  # by topic
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        for prefix in (END_OF_RUN, *(topic.encode() + b"\0" for topic in topics)):
            socket.subscribe(prefix)
        if key:
            Key.read(key).connect(socket, publisher)
        else:
            socket.connect(publisher)
        while True:
            if not socket.poll(SILENCE_MS):
                try:
                    request(address, "status", key)
                except InputError:
                    warnings.warn("the run has gone without saying that it ended", RuntimeWarning, stacklevel=2)
                    return
                continue
            wire, digits = socket.recv_multipart()
            if wire == END_OF_RUN:
                return
            packet = Packet.from_wire(wire)
            name = packet.topic.name
            serial = int(digits)
            missed = serial - last_serial[name] - 1 if name in last_serial else 0
            if missed > 0:
                warnings.warn(f"too slow: missed {missed} '{name}' messages", RuntimeWarning, stacklevel=2)
            last_serial[name] = serial
            yield packet.message
