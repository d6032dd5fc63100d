"""The edges between processes: a ZeroMQ PUSH and PULL pair each, so that nothing is lost on joining."""

import socket
import sys
import uuid
from collections import Counter, deque
from collections.abc import Callable

import zmq

from stream.codec import Packet
from stream.graph import Edge

HELLO, END = b"hello", b"end"
# Messages that wait at each end of an edge. From files a short queue keeps memory small;
# live, it covers a pause of about a second in the receiver.
QUEUE_FILES, QUEUE_LIVE = 32, 256
QUEUE_FRAMES = 16  # for an edge that carries whole frames
HELD_BACK = 100_000  # essential messages kept for a receiver that has stalled


def free_address() -> str:
    """An address on this machine that leaves no file behind, even after SIGKILL."""
    if sys.platform == "linux":
        return f"ipc://@wingstream-{uuid.uuid4().hex}"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def _queue_length(edge: Edge, live: bool) -> int:
    if any(topic == "frames" for topic, _ in edge.routes):
        return QUEUE_FRAMES
    return QUEUE_LIVE if live else QUEUE_FILES


class Inbox:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], edge: Edge, live: bool) -> None:
        self.edge = edge
        self.ended = False
        self.socket = context.socket(zmq.PULL)
        self.socket.rcvhwm = _queue_length(edge, live)
        self.socket.bind(edge.address)


class Outbox:
    """From files, sending waits for room. Live it never waits, and counts what it drops."""

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], edge: Edge, live: bool, while_waiting: Callable[[], None]
    ) -> None:
        self.edge, self._live, self._while_waiting = edge, live, while_waiting
        self.closed = False  # the receiver has gone for good
        self.dropped: Counter[str] = Counter()
        self._held: deque[bytes] = deque()
        self._routes = {tuple(route) for route in edge.routes}
        self.socket = context.socket(zmq.PUSH)
        self.socket.sndhwm = _queue_length(edge, live)
        self.socket.reconnect_ivl = 20
        self.socket.connect(edge.address)
        self.socket.send(HELLO)

    def wants(self, topic: str, camera: str) -> bool:
        if not camera:
            return any(name == topic for name, _ in self._routes)
        return (topic, "") in self._routes or (topic, camera) in self._routes

    def send(self, packet: Packet) -> None:
        if self.closed:
            return
        wire = packet.wire
        if not self._live:
            self._send_waiting(wire)
        elif not (self.flush() and self._try(wire)):
            if packet.topic.essential and len(self._held) < HELD_BACK:
                self._held.append(wire)
            else:
                self.dropped[packet.topic.name] += 1

    def flush(self) -> bool:
        """Sends what was held back; true if nothing is left."""
        while self._held and self._try(self._held[0]):
            self._held.popleft()
        return not self._held

    def end(self) -> None:
        for wire in (*self._held, END):
            self._send_waiting(wire)
        self._held.clear()

    def _try(self, wire: bytes) -> bool:
        try:
            self.socket.send(wire, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _send_waiting(self, wire: bytes) -> None:
        while not self._try(wire) and not self.closed:
            self.socket.poll(50, zmq.POLLOUT)
            self._while_waiting()
