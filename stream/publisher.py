"""The node that serves subscribers, and measures how long results took."""

from collections import Counter, deque
from typing import Any

import numpy as np
import zmq

from stream.client import FAREWELL
from stream.codec import Packet
from stream.node import Context, Device, Services
from stream.topics import TOPICS

SUBSCRIBER_QUEUE = 2000  # messages; beyond that a slow subscriber misses some, and is told
RECENT_FRAMES = 256


class Publisher(Device):
    inputs = tuple(topic.name for topic in TOPICS.values() if topic.public)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._zmq = zmq.Context()
        self._socket = self._zmq.socket(zmq.PUB)
        self._socket.sndhwm = SUBSCRIBER_QUEUE
        self._socket.bind("tcp://127.0.0.1:*")
        self._address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._serial: Counter[str] = Counter()
        self._arrived_ns: dict[int, int] = {}
        self._latency_s = {topic: deque[float](maxlen=RECENT_FRAMES) for topic in ("positions", "poses", "tracks2d")}

    def receive(self, packet: Packet) -> None:
        topic = packet.topic.name
        self._serial[topic] += 1
        self._socket.send(packet.wire, zmq.SNDMORE)
        self._socket.send(b"%d" % self._serial[topic])
        if topic in self._latency_s:
            if packet.frame in self._arrived_ns:
                self._latency_s[topic].append((self.services.now_ns() - self._arrived_ns[packet.frame]) / 1e9)
        elif topic == "stamps" and packet.frame not in self._arrived_ns:
            self._arrived_ns[packet.frame] = vars(packet.message)["host_ns"]
            if len(self._arrived_ns) > 8 * RECENT_FRAMES:
                del self._arrived_ns[next(iter(self._arrived_ns))]

    def status(self) -> dict[str, Any]:
        recent = {topic: values for topic, values in self._latency_s.items() if values}
        lag_s = self.context.run.get("lag_frames", 0) / self.context.run.get("fps", 1.0)
        behind_s = 0.0
        if "poses" in recent and "positions" in recent:  # Waiting for a silent camera delays both alike.
            behind_s = recent["poses"][-1] - recent["positions"][-1] - lag_s
        return {
            "address": self._address,
            "latency_ms": {topic: 1000 * float(np.median(values)) for topic, values in recent.items()},
            "behind_s": behind_s,
        }

    def finish(self) -> None:
        self._socket.send_multipart([FAREWELL, b"0"])
        self._zmq.destroy(linger=500)
