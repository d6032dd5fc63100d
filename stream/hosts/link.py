"""The link from a camera host to the hub: numbered batches, kept until acknowledged, and sent again after a break."""

import contextlib
import dataclasses
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from stream.errors import InputError
from stream.messages import Event, Message, Status
from stream.node import Context, Device, Services
from stream.transport.codec import MalformedError, Packet, pack, unpack
from stream.transport.keys import Key

UPWARDS = (
    "views",
    "keyed",
    "timeouts",
    "stamps",
    "tracks2d",
    "landmarks2d",
    "crossings",
    "previews",
    "changes",
    "custom",
)
DOWNWARDS = ("watch", "requests", "captures")
PERISHABLE = ("views", "keyed", "previews")  # Live, these are of no use once they are PERISH_S old.
PERISH_S = 1.0
WINDOW = 256  # batches on their way
FILES_WINDOW = WINDOW // 4  # unacknowledged batches at which a run from files waits
ACKNOWLEDGE_EVERY = 8  # batches, in a live run
BACKLOG_BYTES = 256 << 20  # kept through a break: about half an hour of a crowd's 2D results
ESSENTIAL_BACKLOG_BYTES = 2 * BACKLOG_BYTES
HEARTBEAT_S = 0.25
RESEND_S = 1.5  # without an acknowledgement, after which every batch is sent again
SILENT_S = 2.0  # after which the link counts as cut
UPLINK_END_TIMEOUT_S = 10.0  # of silence at the end of a run, after which the other side is no longer waited for
DOWNLINK_END_TIMEOUT_S = 5.0
IDLE_S = 0.05  # between the uplink's looks at its socket, with nothing to send
POLL_MS = 20  # for a word from the other side
ABORT_LINGER_S = 0.1  # for the notice of a failure to leave


class Entry(NamedTuple):
    topic: str
    wire: bytes


class Batch(NamedTuple):
    made_s: float  # on the monotonic clock
    entries: list[Entry]


class Uplink(Device):
    """On a camera host. From files it waits for the hub. Live it never waits, and counts what it must leave out."""

    inputs = (*UPWARDS, "events", "status")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._socket = zmq.Context().socket(zmq.DEALER)
        self._socket.immediate = True
        self._socket.sndhwm = WINDOW
        Key.read(Path(context.settings["key"])).connect(self._socket, context.settings["address"])
        self._host = context.settings["host"]
        self._session = uuid.uuid4().hex  # tells the hub when the numbering starts again
        self._unbatched: list[Entry] = []
        self._batches: deque[Batch] = deque()  # not yet acknowledged
        self._first = 0  # the number of the oldest of them
        self._in_flight = 0  # how many of them have been sent
        self._backlog_bytes = 0
        self._sent_bytes = 0
        now_s = time.monotonic()
        self._heard_s = now_s
        self._progress_s = now_s  # when the wait for the oldest batch's acknowledgement began
        self._heartbeat_s = now_s
        self._loss_told_s = now_s
        self._ending = False
        self._ended = False  # The hub has had everything.
        self._cut = False
        self._lost: Counter[str] = Counter()  # by topic, and not yet reported
        self._nodes: dict[str, Any] = {}  # the status of this host's nodes
        self._relayed: set[bytes] = set()  # the hub's standing messages that have been passed on

    def start(self, start_ns: int) -> None:
        self._heard_s = time.monotonic()

    def receive(self, packet: Packet) -> None:
        topic = packet.topic
        message = packet.message if topic.name in ("events", "status") else None
        if isinstance(message, Status):
            if message.data["host"] == self._host:
                self._nodes = message.data["nodes"]
            return
        if isinstance(message, Event):
            if message.kind in ("start", "end"):
                return
            packet = Packet.of(dataclasses.replace(message, text=f"{self._host}: {message.text}"))
        limit_bytes = ESSENTIAL_BACKLOG_BYTES if topic.essential else BACKLOG_BYTES
        if self._backlog_bytes > limit_bytes:
            self._lost[topic.name] += 1
            return
        wire = packet.wire
        self._unbatched.append(Entry(topic.name, wire))
        self._backlog_bytes += len(wire)

    def wait_s(self) -> float:
        return 0.0 if self._unbatched else IDLE_S

    def poll(self) -> Iterator[Message]:
        self._exchange()
        while not self.context.live and len(self._batches) >= FILES_WINDOW:
            self._exchange(round(1000 * IDLE_S))
        now_s = time.monotonic()
        is_silent = now_s - self._heard_s > SILENT_S
        if self.context.live and is_silent != self._cut:
            self._cut = is_silent
            if is_silent:
                remedy = "Check the network cable. Recording goes on here."
                yield Event(kind="uplink", text="the hub does not answer", fault=True, remedy=remedy)
            else:
                yield Event(kind="uplink", text="the hub answers")
        if self._lost and not self._cut and now_s > self._loss_told_s + SILENT_S:
            self._loss_told_s = now_s
            yield self._loss()

    def finish(self) -> None:
        if self._lost:
            self.receive(Packet.of(self._loss()))
        self._ending = True
        while not self._ended:
            self._exchange(POLL_MS)
            if self.context.live and time.monotonic() > self._heard_s + UPLINK_END_TIMEOUT_S:
                raise InputError("the hub has not had this host's last results; replay the folders, copied together")

    def abort(self) -> None:
        if not self.context.live:
            self._send({"failed": True})
            time.sleep(ABORT_LINGER_S)

    def status(self) -> dict[str, Any]:
        return {"backlog_mb": self._backlog_bytes / 1e6, "sent_mb": self._sent_bytes / 1e6}

    def _loss(self) -> Event:
        lost = dict(self._lost)
        self._lost.clear()
        text = "the link to the hub lost " + ", ".join(f"{count} {topic}" for topic, count in lost.items())
        remedy = "Check the network. Recorded patches still hold these frames."
        return Event(kind="overflow", text=text, fault=True, remedy=remedy, data={"messages": lost})

    def _exchange(self, wait_ms: int = 0) -> None:
        """Closes the open batch, reads the hub's replies, and sends what is due."""
        if self._unbatched:
            if not self._batches:
                self._progress_s = time.monotonic()
            self._batches.append(Batch(time.monotonic(), self._unbatched))
            self._unbatched = []
        while self._socket.poll(wait_ms):
            wait_ms = 0
            self._handle_reply(unpack(self._socket.recv()))
        now_s = time.monotonic()
        self._send_batches(now_s)
        if now_s > self._heartbeat_s + HEARTBEAT_S:
            self._heartbeat_s = now_s
            self._send({"nodes": self._nodes, "end": self._ending and not self._batches})

    def _send_batches(self, now_s: float) -> None:
        if self._in_flight and now_s > self._progress_s + RESEND_S:
            self._in_flight = 0
            self._progress_s = now_s
        while self._in_flight < min(len(self._batches), WINDOW) and self._socket.poll(0, zmq.POLLOUT):
            batch = self._batches[self._in_flight]
            if self.context.live and now_s > batch.made_s + PERISH_S:
                self._drop_perishable(batch)
            self._send({"number": self._first + self._in_flight, "wires": [entry.wire for entry in batch.entries]})
            self._in_flight += 1

    def _drop_perishable(self, batch: Batch) -> None:
        for entry in batch.entries:
            if entry.topic in PERISHABLE:
                self._lost[entry.topic] += 1
                self._backlog_bytes -= len(entry.wire)
        batch.entries[:] = [entry for entry in batch.entries if entry.topic not in PERISHABLE]

    def _send(self, fields: dict[str, Any]) -> None:
        data = pack({"session": self._session, "first": self._first, **fields})
        with contextlib.suppress(zmq.Again):
            self._socket.send(data, zmq.NOBLOCK)
            self._sent_bytes += len(data)

    def _handle_reply(self, reply: dict[str, Any]) -> None:
        self._heard_s = time.monotonic()
        if reply["session"] == self._session:
            self._release_before(reply["next"])
        self._ended = reply["ended"]
        if "orders" in reply and not self._ending:  # the hub's standing messages
            for wire in reply["orders"]:
                if wire not in self._relayed:
                    self.services.ask("relay", wire=wire)
            self._relayed = set(reply["orders"])
        if reply.get("stop") and not self._ending:
            self.services.ask("stop")
        if reply.get("failed"):
            raise InputError("the run has failed on the hub; see its message there")

    def _release_before(self, number: int) -> None:
        """The hub has every batch before this one."""
        while self._batches and self._first < number:
            batch = self._batches.popleft()
            self._backlog_bytes -= sum(len(entry.wire) for entry in batch.entries)
            self._first += 1
            self._in_flight = max(self._in_flight - 1, 0)
            self._progress_s = self._heard_s


class Downlink(Device):
    """On the hub, one for each camera host. Standing messages go down with every heartbeat, so none is missed."""

    is_source = True
    outputs = UPWARDS

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._host = context.settings["host"]
        self._socket = zmq.Context().socket(zmq.ROUTER)
        self._authenticator = Key.read(Path(context.settings["key"])).serve(self._socket, context.settings["address"])
        rig = context.run["rig"]
        is_triggered = rig["sync"]["mode"] in ("hardware", "software")
        self.inputs = (*DOWNWARDS, "status") if is_triggered else DOWNWARDS
        self._has_live_cameras = any(camera["genicam"] for camera in rig["cameras"])
        self._session = context.previous.get("session", "")
        self._next = context.previous.get("next", 0)  # the number of the batch that is expected
        self._peer = b""  # the identity of the host's socket
        self._heard_s = time.monotonic()
        self._cut = False
        self._stopping = False
        self._ended = False  # The host has sent everything.
        self._standing: dict[tuple[str, str], bytes] = {}  # the last message, by topic and key
        self._nodes: dict[str, Any] = {}  # the status of the host's nodes

    def start(self, start_ns: int) -> None:
        self._heard_s = time.monotonic()

    def receive(self, packet: Packet) -> None:
        self._standing[packet.topic.name, getattr(packet.message, "key", "")] = packet.wire

    def wait_s(self) -> float:
        return 0.0

    def poll(self) -> Iterator[Message]:
        if self._socket.poll(POLL_MS):
            self._peer, data = self._socket.recv_multipart()
            yield from self._handle(unpack(data))
        elif self.context.live and not self._cut and time.monotonic() > self._heard_s + SILENT_S:
            self._cut = True
            remedy = "Check its cable and power; it rejoins by itself."
            yield Event(
                kind="link", text=f"Host '{self._host}' is cut off", fault=True, remedy=remedy, data=self._subject
            )
        self.done = self._ended and not self._has_live_cameras  # A host with cameras may be started again.

    def finish(self) -> Iterator[Message]:
        self._stopping = True
        while not self._ended and time.monotonic() < self._heard_s + DOWNLINK_END_TIMEOUT_S:
            yield from self.poll()
        if not self._ended:
            text = f"Host '{self._host}' did not end with the run"
            remedy = "Stop it there, and replay the folders together."
            yield Event(kind="link", text=text, fault=True, remedy=remedy, data=self._subject)

    def abort(self) -> None:
        if self._peer and not self.context.live:
            self._answer(failed=True)
            time.sleep(ABORT_LINGER_S)

    def status(self) -> dict[str, Any]:
        frame = max((node.get("frame", 0) for node in self._nodes.values()), default=0)
        return {"frame": frame, "session": self._session, "next": self._next, "remote": self._nodes}

    @property
    def _subject(self) -> dict[str, Any]:
        return {"process": f"host:{self._host}"}

    def _handle(self, sent: dict[str, Any]) -> Iterator[Message]:
        gap_s = time.monotonic() - self._heard_s
        self._heard_s = time.monotonic()
        if self._cut:
            self._cut = False
            yield Event(kind="link", text=f"Host '{self._host}' is back after {gap_s:.1f} s", data=self._subject)
        if sent.get("failed"):
            raise InputError(f"the run has failed on host '{self._host}'; see its message there")
        if sent["session"] != self._session:
            self._session = sent["session"]
            self._next = 0
        self._next = max(self._next, sent["first"])
        self._ended = sent.get("end", False)
        if sent.get("number") == self._next:
            self._next += 1
            for wire in sent["wires"]:
                yield self._decode(wire)
        if "nodes" in sent:
            self._nodes = sent["nodes"]
            self._answer(orders=list(self._standing.values()), stop=self._stopping)
        elif self._next % ACKNOWLEDGE_EVERY == 0 or not self.context.live:
            self._answer()

    def _decode(self, wire: bytes) -> Message:
        """The message, or an event in place of one that is malformed."""
        try:
            return Packet.from_wire(wire).message
        except MalformedError:
            return Event(
                kind="overflow",
                text=f"Skipped a malformed message from '{self._host}'",
                fault=True,
                remedy="Check that host's release.",
                data={"messages": {"malformed": 1}},
            )

    def _answer(self, **fields: Any) -> None:
        self._socket.send_multipart(
            [self._peer, pack({"session": self._session, "next": self._next, "ended": self._ended, **fields})]
        )
