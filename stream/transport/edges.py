"""The edges between processes: a ZeroMQ PUSH and PULL pair each, so that nothing is lost on joining."""

import socket
import sys
import uuid
from collections import Counter, deque
from collections.abc import Callable

import msgpack
import zmq

from stream.graph import Edge
from stream.topics import Topic
from stream.transport.codec import Packet, pack

HELLO = b"hello"  # An edge carries this, then batches of messages, then END.
END = b"end"
BATCH_BYTES = 512 << 10  # A batch of this size is sent without waiting for more.
MAX_BATCH_BYTES = 600 << 20
RECONNECT_MS = 20  # A sender may connect before its receiver has bound.
ROOM_POLL_MS = 50  # between calls of `while_waiting`
# Batches that wait at each end of an edge. From files a short queue keeps memory small;
# live, it covers a pause of about a second in the receiver.
QUEUE_FILES = 8
QUEUE_LIVE = 128
QUEUE_POSES = 640  # Poses go one at a time, and may fall seconds behind before they are shed.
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
    topics = {topic for topic, _ in edge.routes}
    if "frames" in topics:
        return QUEUE_FRAMES
    if not live:
        return QUEUE_FILES
    return QUEUE_POSES if topics & {"paths3d", "beats", "poses"} else QUEUE_LIVE


class Inbox:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], edge: Edge, live: bool) -> None:
        self.edge = edge
        self.ended = False
        self.malformed = 0  # messages skipped, and not yet reported
        self.socket = context.socket(zmq.PULL)
        self.socket.rcvhwm = _queue_length(edge, live)
        self.socket.maxmsgsize = MAX_BATCH_BYTES
        self.socket.bind(edge.address)

    def take(self) -> list[bytes] | None:
        """The messages of the next batch; None if none is waiting."""
        try:
            batch = self.socket.recv(zmq.NOBLOCK)
        except zmq.Again:
            return None
        self.ended = batch == END
        try:
            return [] if batch in (HELLO, END) else list(msgpack.unpackb(batch))
        except (ValueError, TypeError, msgpack.UnpackException):
            self.malformed += 1
            return []


class Outbox:
    """From files, sending waits for room. Live it never waits, and counts what it drops."""

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], edge: Edge, live: bool, while_waiting: Callable[[], None]
    ) -> None:
        self.edge = edge
        self._live = live
        self._while_waiting = while_waiting
        self.closed = False  # the receiver has gone for good
        self.dropped: Counter[str] = Counter()
        self._batch: list[tuple[Topic, bytes]] = []
        self._bytes = 0
        self._held: deque[bytes] = deque()
        self._routes = {tuple(route) for route in edge.routes}
        self.socket = context.socket(zmq.PUSH)
        self.socket.sndhwm = _queue_length(edge, live)
        self.socket.reconnect_ivl = RECONNECT_MS
        self.socket.connect(edge.address)
        self.socket.send(HELLO)

    def wants(self, topic: str, camera: str) -> bool:
        if not camera:
            return any(name == topic for name, _ in self._routes)
        return (topic, "") in self._routes or (topic, camera) in self._routes

    @property
    def is_holding(self) -> bool:
        return bool(self._batch or self._held) and not self.closed

    def send(self, packet: Packet, at_once: bool) -> None:
        wire = packet.wire
        self._batch.append((packet.topic, wire))
        self._bytes += len(wire)
        if at_once or self._bytes >= BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        batch = self._batch
        self._batch = []
        self._bytes = 0
        if self.closed:
            return
        while self._held and self._try_send(self._held[0]):
            self._held.popleft()
        if not batch:
            return
        data = pack([wire for _, wire in batch])
        if not self._live:
            self._send_waiting(data)
        elif self._held or not self._try_send(data):
            for topic, wire in batch:
                if topic.essential and len(self._held) < HELD_BACK:
                    self._held.append(pack([wire]))
                else:
                    self.dropped[topic.name] += 1

    def end(self) -> None:
        self._live = False  # Nothing is waiting on this process any more.
        while self._held:
            self._send_waiting(self._held.popleft())
        self.flush()
        self._send_waiting(END)

    def _try_send(self, data: bytes) -> bool:
        try:
            self.socket.send(data, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _send_waiting(self, data: bytes) -> None:
        while not self._try_send(data) and not self.closed:
            self.socket.poll(ROOM_POLL_MS, zmq.POLLOUT)
            self._while_waiting()
