"""The node that serves subscribers, and measures how long results took."""

import statistics
from collections import Counter, deque
from pathlib import Path
from typing import Any

import zmq

from stream.client import END_OF_RUN
from stream.node import Context, Device, Services
from stream.topics import TOPICS
from stream.transport.codec import Packet
from stream.transport.keys import Key

SUBSCRIBER_QUEUE = 2000  # messages; beyond that a slow subscriber misses some, and is told
POSE_SLACK_S = 0.6  # Poses queue for seconds without loss, so they may fall further behind than frames.
RECENT_FRAMES = 256  # over which the median latency is taken
LOOK_EVERY_NS = 20_000_000  # for subscribers
END_LINGER_MS = 500  # for subscribers to get the last messages


class Publisher(Device):
    inputs = tuple(topic.name for topic in TOPICS.values() if topic.public)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._zmq = zmq.Context()
        self._socket = self._zmq.socket(zmq.XPUB)
        self._socket.sndhwm = SUBSCRIBER_QUEUE
        self._socket.bind(context.previous.get("address", "tcp://127.0.0.1:*"))  # Subscribers rejoin by themselves.
        self._address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._authenticator = None
        hub = context.settings.get("hub")
        if hub:  # Options apply to each bind as they stand then, so loopback stays plain.
            self._authenticator = Key.read(Path(hub["key"])).serve(self._socket, hub["address"])
        self._serial: Counter[str] = Counter()
        self._subscriptions: set[bytes] = set()
        self._next_look_ns = 0
        self._pose_lag_s = context.run.get("lag_frames", 0) / context.run.get("fps", 1.0)  # that poses wait by design
        self._latency_s = {topic: deque[float](maxlen=RECENT_FRAMES) for topic in ("positions", "poses")}

    def receive(self, packet: Packet) -> None:
        topic = packet.topic.name
        if self._subscriptions:
            self._serial[topic] += 1
            self._socket.send(packet.wire, zmq.SNDMORE)
            self._socket.send(b"%d" % self._serial[topic])
        if topic in self._latency_s:
            self._latency_s[topic].append((self.services.now_ns() - packet.host_ns) / 1e9)

    def poll(self) -> None:
        """Learns whether anybody has subscribed. The first byte is 1 for a prefix's first, and 0 after its last."""
        now_ns = self.services.now_ns()
        if now_ns < self._next_look_ns:
            return
        self._next_look_ns = now_ns + LOOK_EVERY_NS
        while self._socket.poll(0):
            change = self._socket.recv()
            if change.startswith(b"\1"):
                self._subscriptions.add(change[1:])
            else:
                self._subscriptions.discard(change[1:])

    def status(self) -> dict[str, Any]:
        recent = {topic: values for topic, values in self._latency_s.items() if values}
        behind_s = 0.0
        if "poses" in recent and "positions" in recent:  # Waiting for a silent camera delays both alike.
            behind_s = recent["poses"][-1] - recent["positions"][-1] - self._pose_lag_s - POSE_SLACK_S
        return {
            "address": self._address,
            "latency_ms": {topic: 1000 * statistics.median(values) for topic, values in recent.items()},
            "behind_s": behind_s,
        }

    def finish(self) -> None:
        self._socket.send_multipart([END_OF_RUN, b"0"])
        self._socket.close(linger=END_LINGER_MS)
        if self._authenticator:
            self._authenticator.stop()
        self._zmq.term()
