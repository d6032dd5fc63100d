"""The link from a camera host to the hub: numbered batches, kept until acknowledged, and sent again after a break."""

import contextlib
import dataclasses
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
PERISHABLE, PERISH_S = ("views", "keyed", "previews"), 1.0  # Live, these are of no use once they are this old.
WINDOW = 256  # batches on their way
BACKLOG_BYTES = 256 << 20  # kept through a break: about half an hour of a crowd's 2D results
BEAT_S, RESEND_S, SILENT_S, FAREWELL_S = 0.25, 1.5, 2.0, 10.0


class Uplink(Device):
    """On a camera host. From files it waits for the hub. Live it never waits, and counts what it must leave out."""

    inputs = (*UPWARDS, "events", "status")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._socket = zmq.Context().socket(zmq.DEALER)
        self._socket.immediate, self._socket.sndhwm = True, WINDOW
        Key.read(Path(context.settings["key"])).connect(self._socket, context.settings["address"])
        self._session, self._host = uuid.uuid4().hex, context.settings["host"]
        self._open: list[tuple[str, bytes]] = []
        self._batches: deque[tuple[float, list[tuple[str, bytes]]]] = deque()  # not yet acknowledged
        self._first = self._sent = self._bytes = self._sent_bytes = 0  # the oldest batch's number; how many are sent
        self._heard_s = self._progress_s = self._beat_s = self._told_s = time.monotonic()
        self._ending = self._ended = self._cut = False
        self._lost: Counter[str] = Counter()
        self._nodes: dict[str, Any] = {}
        self._obeyed: set[bytes] = set()

    def start(self, start_ns: int) -> None:
        self._heard_s = time.monotonic()

    def receive(self, packet: Packet) -> None:
        name, message = packet.topic.name, packet.message if packet.topic.name in ("events", "status") else None
        if isinstance(message, Status):
            self._nodes = message.data["nodes"] if message.data["host"] == self._host else self._nodes
            return
        if isinstance(message, Event):
            if message.kind in ("start", "end"):
                return
            packet = Packet.of(dataclasses.replace(message, text=f"{self._host}: {message.text}"))
        if self._bytes > BACKLOG_BYTES * (1 + packet.topic.essential):
            self._lost[name] += 1
        else:
            self._open.append((name, wire := packet.wire))
            self._bytes += len(wire)

    def wait_s(self) -> float:
        return 0.0 if self._open else 0.05

    def poll(self) -> Iterator[Message]:
        self._pump()
        while not self.context.live and len(self._batches) >= WINDOW // 4:
            self._pump(50)
        now_s = time.monotonic()
        if self.context.live and self._cut != (cut := now_s - self._heard_s > SILENT_S):
            self._cut, remedy = cut, "Check the network cable. Recording goes on here." * cut
            yield Event(
                kind="uplink", text="the hub does not answer" if cut else "the hub answers", fault=cut, remedy=remedy
            )
        if self._lost and not self._cut and now_s > self._told_s + SILENT_S:
            self._told_s = now_s
            yield self._loss()

    def finish(self) -> None:
        if self._lost:
            self.receive(Packet.of(self._loss()))
        self._ending = True
        while not self._ended:
            self._pump(20)
            if self.context.live and time.monotonic() > self._heard_s + FAREWELL_S:
                raise InputError("the hub has not had this host's last results; replay the folders, copied together")

    def abort(self) -> None:
        if not self.context.live:
            self._send({"failed": True})
            time.sleep(0.1)

    def status(self) -> dict[str, Any]:
        return {"backlog_mb": self._bytes / 1e6, "sent_mb": self._sent_bytes / 1e6}

    def _loss(self) -> Event:
        lost, self._lost = dict(self._lost), Counter()
        text = "the link to the hub lost " + ", ".join(f"{count} {topic}" for topic, count in lost.items())
        remedy = "Check the network. Recorded patches still hold these frames."
        return Event(kind="overflow", text=text, fault=True, remedy=remedy, data={"messages": lost})

    def _pump(self, wait_ms: int = 0) -> None:
        if self._open:
            self._progress_s = self._progress_s if self._batches else time.monotonic()
            self._batches.append((time.monotonic(), self._open))
            self._open = []
        while self._socket.poll(wait_ms):
            wait_ms = 0
            self._hear(unpack(self._socket.recv()))
        now_s = time.monotonic()
        if self._sent and now_s > self._progress_s + RESEND_S:
            self._sent, self._progress_s = 0, now_s
        while self._sent < min(len(self._batches), WINDOW) and self._socket.poll(0, zmq.POLLOUT):
            made_s, batch = self._batches[self._sent]
            if self.context.live and now_s > made_s + PERISH_S:
                self._lost.update(name for name, _ in batch if name in PERISHABLE)
                self._bytes -= sum(len(wire) for name, wire in batch if name in PERISHABLE)
                batch[:] = [entry for entry in batch if entry[0] not in PERISHABLE]
            self._send({"number": self._first + self._sent, "wires": [wire for _, wire in batch]})
            self._sent += 1
        if now_s > self._beat_s + BEAT_S:
            self._beat_s = now_s
            self._send({"nodes": self._nodes, "end": self._ending and not self._batches})

    def _send(self, fields: dict[str, Any]) -> None:
        with contextlib.suppress(zmq.Again):
            self._socket.send(data := pack({"session": self._session, "first": self._first, **fields}), zmq.NOBLOCK)
            self._sent_bytes += len(data)

    def _hear(self, news: dict[str, Any]) -> None:
        self._heard_s = time.monotonic()
        while self._batches and news["session"] == self._session and self._first < news["next"]:
            self._bytes -= sum(len(wire) for _, wire in self._batches.popleft()[1])
            self._first, self._sent, self._progress_s = self._first + 1, max(self._sent - 1, 0), self._heard_s
        self._ended = news["ended"]
        if "orders" in news and not self._ending:
            for wire in (wire for wire in news["orders"] if wire not in self._obeyed):
                self.services.ask("relay", wire=wire)
            self._obeyed = set(news["orders"])
        if news.get("stop") and not self._ending:
            self.services.ask("stop")
        if news.get("failed"):
            raise InputError("the run has failed on the hub; see its message there")


class Downlink(Device):
    """On the hub, one for each camera host. Standing orders go down with every beat, so that none can be missed."""

    is_source = True
    outputs = UPWARDS

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._socket, self._host = zmq.Context().socket(zmq.ROUTER), context.settings["host"]
        self._guard = Key.read(Path(context.settings["key"])).serve(self._socket, context.settings["address"])
        self.inputs = (*DOWNWARDS, *["status"] * (context.run["rig"]["sync"]["mode"] in ("hardware", "software")))
        self._endless = any(camera["genicam"] for camera in context.run["rig"]["cameras"])
        self._session, self._next = context.previous.get("session", ""), context.previous.get("next", 0)
        self._peer, self._heard_s, self._cut, self._stopping, self._ended = b"", time.monotonic(), False, False, False
        self._orders: dict[tuple[str, str], bytes] = {}
        self._nodes: dict[str, Any] = {}

    def start(self, start_ns: int) -> None:
        self._heard_s = time.monotonic()

    def receive(self, packet: Packet) -> None:
        self._orders[packet.topic.name, getattr(packet.message, "key", "")] = packet.wire

    def wait_s(self) -> float:
        return 0.0

    def poll(self) -> Iterator[Message]:
        if self._socket.poll(20):
            self._peer, data = self._socket.recv_multipart()
            yield from self._hear(unpack(data))
        elif self.context.live and not self._cut and time.monotonic() > self._heard_s + SILENT_S:
            self._cut, remedy = True, "Check its cable and power; it rejoins by itself."
            yield Event(
                kind="link", text=f"Host '{self._host}' is cut off", fault=True, remedy=remedy, data=self._subject
            )
        self.done = self._ended and not self._endless  # A host with cameras may be started again.

    def finish(self) -> Iterator[Message]:
        self._stopping = True
        while not self._ended and time.monotonic() < self._heard_s + FAREWELL_S / 2:
            yield from self.poll()
        if not self._ended:
            text, remedy = (
                f"Host '{self._host}' did not end with the run",
                "Stop it there, and replay the folders together.",
            )
            yield Event(kind="link", text=text, fault=True, remedy=remedy, data=self._subject)

    def abort(self) -> None:
        if self._peer and not self.context.live:
            self._answer(failed=True)
            time.sleep(0.1)

    def status(self) -> dict[str, Any]:
        frame = max((node.get("frame", 0) for node in self._nodes.values()), default=0)
        return {"frame": frame, "session": self._session, "next": self._next, "remote": self._nodes}

    @property
    def _subject(self) -> dict[str, Any]:
        return {"process": f"host:{self._host}"}

    def _hear(self, news: dict[str, Any]) -> Iterator[Message]:
        gap_s, self._heard_s = time.monotonic() - self._heard_s, time.monotonic()
        if self._cut:
            self._cut = False
            yield Event(kind="link", text=f"Host '{self._host}' is back after {gap_s:.1f} s", data=self._subject)
        if news.get("failed"):
            raise InputError(f"the run has failed on host '{self._host}'; see its message there")
        self._next = max(self._next * (news["session"] == self._session), news["first"])
        self._session, self._ended = news["session"], news.get("end", False)
        if news.get("number") == self._next:
            self._next += 1
            for wire in news["wires"]:
                try:
                    yield Packet.from_wire(wire).message
                except MalformedError:
                    text, data = f"Skipped a malformed message from '{self._host}'", {"messages": {"malformed": 1}}
                    yield Event(kind="overflow", text=text, fault=True, remedy="Check that host's release.", data=data)
        if "nodes" in news:
            self._nodes = news["nodes"]
            self._answer(orders=list(self._orders.values()), stop=self._stopping)
        elif self._next % 8 == 0 or not self.context.live:
            self._answer()

    def _answer(self, **fields: Any) -> None:
        self._socket.send_multipart(
            [self._peer, pack({"session": self._session, "next": self._next, "ended": self._ended, **fields})]
        )
