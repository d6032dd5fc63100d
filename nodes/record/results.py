"""The recorder of results and of the log."""

import shutil
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nodes.record.spool import Spool
from nodes.shared.run.description import Run
from stream.messages import Event, Message
from stream.node import Context, Device, Services
from stream.recording.layout import manifest_text
from stream.topics import TOPICS
from stream.transport.codec import Packet

CAPACITY_BYTES = 256 << 20  # over a minute of a crowd's results, for a disk that stalls
STATUS_EVERY_S = 5.0  # between the statuses that are kept in the log
TELL_EVERY_S = 5.0  # between events about lost messages
FAILING_S = 1.0  # The status says "failing" until this long after the next such event was due.
SAMPLE_EVERY_S = 1.0  # of the free space
FREE_SPACE_SAMPLES = 10  # few, so that the forecast soon follows a change of level


class FreeSpace(NamedTuple):
    time_s: float
    size_bytes: int


class ResultsRecorder(Device):
    inputs = tuple(topic.name for topic in TOPICS.values() if topic.folder in ("results", "log", "custom"))

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._folder = Path(context.settings["folder"]).resolve()
        segment_s = Run.of(context.run).settings.record.segment_s
        manifest = manifest_text(context.run)
        self._spool = Spool(self._folder, segment_s, CAPACITY_BYTES, lambda packet, _: packet.payload, manifest)
        self._refused = 0  # messages for which the spool had no room
        self._told = 0  # lost messages that an event has reported
        self._next_status_s = 0.0
        self._next_telling_s = 0.0
        self._next_sample_s = 0.0
        self._free: deque[FreeSpace] = deque(maxlen=FREE_SPACE_SAMPLES)

    def receive(self, packet: Packet) -> None:
        now_ns = self.services.now_ns()
        if packet.topic.name == "status":
            is_last = vars(packet.message)["data"]["state"] == "stopped"
            if now_ns / 1e9 < self._next_status_s and not is_last:
                return
            self._next_status_s = now_ns / 1e9 + STATUS_EVERY_S
        if not self._spool.put(packet, len(packet.payload), now_ns, wait=not self.context.live):
            self._refused += 1

    def poll(self) -> Iterator[Message]:
        now_s = self.services.now_ns() / 1e9
        if now_s >= self._next_sample_s:
            self._next_sample_s = now_s + SAMPLE_EVERY_S
            self._free.append(FreeSpace(now_s, free_bytes(self._folder)))
        if self._lost > self._told and now_s >= self._next_telling_s:
            self._next_telling_s = now_s + TELL_EVERY_S
            yield self._loss()

    def finish(self) -> Iterator[Message]:
        self._refused += self._spool.close()
        if self._lost > self._told:
            yield self._loss()

    def abort(self) -> None:
        self._spool.close()

    def status(self) -> dict[str, Any]:
        figures: dict[str, Any] = {
            "folder": str(self._folder),
            "written_mb": self._spool.written_bytes / 1e6,
            "failing": self.services.now_ns() / 1e9 < self._next_telling_s + FAILING_S,
        }
        if self._free:
            figures["free_mb"] = self._free[-1].size_bytes / 1e6
            figures["left_s"] = self._time_left_s()
        return figures

    @property
    def _lost(self) -> int:
        return self._refused + self._spool.lost

    def _time_left_s(self) -> float | None:
        """Until the disk is full, at the recent rate; None if it is not filling."""
        first = self._free[0]
        last = self._free[-1]
        used_bytes = first.size_bytes - last.size_bytes
        if used_bytes <= 0:
            return None
        return last.size_bytes * (last.time_s - first.time_s) / used_bytes

    def _loss(self) -> Event:
        self._told = self._lost
        cause = self._spool.error or "the disk has stalled"
        return Event(
            kind="unrecorded",
            fault=True,
            data={"messages": self._told},
            text=f"Results are not being saved ({cause}): {self._told} messages lost",
            remedy=f"Free some space on the disk of {self._folder}; recording resumes by itself.",
        )


def free_bytes(folder: Path) -> int:
    try:
        return shutil.disk_usage(folder).free
    except OSError:
        return 0
