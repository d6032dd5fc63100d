"""When a failed process of a live run is tried again, and what it must be told that it has missed."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from stream.transport.codec import Packet

BACK_OFF_S = (0.0, 1.0, 2.0, 4.0, 5.0)  # before each try; after the last, only a camera's process is tried again
HEALTHY_S = 30.0  # of running, after which earlier failures are forgotten
UNSYNCED_S = 1.0  # What a process was sent this long before its last word may not have reached the disk.
STANDING = ("shed", "watch", "captures", "requests", "status")  # topics whose last message holds until the next
MAX_MISSED = 1000


@dataclass
class Outage:
    since: float  # the process's last word, on the monotonic clock
    frame: int
    report: dict[str, Any]
    failures: int = 0
    due: float = 0.0
    is_open: bool = True


@dataclass
class Healing:
    outages: dict[str, Outage] = field(default_factory=dict)
    _standing: dict[tuple[str, str], Packet] = field(default_factory=dict)
    _events: deque[tuple[float, Packet]] = field(default_factory=lambda: deque(maxlen=MAX_MISSED))

    def remember(self, packet: Packet) -> None:
        if packet.topic.name == "events":
            self._events.append((time.monotonic(), packet))
        elif packet.topic.name in STANDING and getattr(packet.message, "last_frame", None) is None:
            self._standing[packet.topic.name, getattr(packet.message, "key", "")] = packet

    def missed(self, process: str) -> list[Packet]:
        since = self.outages[process].since - UNSYNCED_S
        return [*self._standing.values(), *(packet for sent, packet in self._events if sent >= since)]

    def fail(self, process: str, heard: float, frame: int, report: dict[str, Any], age_s: float) -> Outage:
        before = self.outages.get(process)
        outage = before if before and before.is_open else Outage(heard, frame, report)
        outage.failures = 1 + (before.failures if before and age_s < HEALTHY_S else 0)
        outage.due = time.monotonic() + BACK_OFF_S[min(outage.failures, len(BACK_OFF_S)) - 1]
        self.outages[process] = outage
        return outage
