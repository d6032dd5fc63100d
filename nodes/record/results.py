"""The recorder of results and of the log."""

import shutil
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nodes.record.spool import Spool
from stream.messages import Event, Message
from stream.node import Context, Device, Services
from stream.recording.layout import manifest_text
from stream.topics import TOPICS
from stream.transport.codec import Packet

CAPACITY_BYTES = 256 << 20  # over a minute of a crowd's results, for a disk that stalls
STATUS_EVERY_S = 5.0
TELL_EVERY_S = 5.0
FREE_SPACE_SAMPLES = 10  # a second apart; few, so that the forecast soon follows a change of level


class ResultsRecorder(Device):
    inputs = tuple(topic.name for topic in TOPICS.values() if topic.folder in ("results", "log", "custom"))

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._folder = Path(context.settings["folder"]).resolve()
        segment_s = context.run["rig"]["record"]["segment_s"]
        self._spool = Spool(self._folder, segment_s, CAPACITY_BYTES, lambda p: p.payload, manifest_text(context.run))
        self._refused = self._told = 0
        self._next_status_s = self._next_telling_s = self._next_sample_s = 0.0
        self._free: deque[tuple[float, int]] = deque(maxlen=FREE_SPACE_SAMPLES)

    def receive(self, packet: Packet) -> None:
        now_ns = self.services.now_ns()
        if packet.topic.name == "status":
            if now_ns / 1e9 < self._next_status_s and vars(packet.message)["data"]["state"] != "stopped":
                return
            self._next_status_s = now_ns / 1e9 + STATUS_EVERY_S
        self._refused += not self._spool.put(packet, len(packet.payload), now_ns, wait=not self.context.live)

    def poll(self) -> Iterator[Message]:
        now_s = self.services.now_ns() / 1e9
        if now_s >= self._next_sample_s:
            self._next_sample_s = now_s + 1.0
            self._free.append((now_s, free_bytes(self._folder)))
        if self._refused + self._spool.lost > self._told and now_s >= self._next_telling_s:
            self._next_telling_s = now_s + TELL_EVERY_S
            yield self._loss()

    def finish(self) -> Iterator[Message]:
        self._refused += self._spool.close()
        if self._refused + self._spool.lost > self._told:
            yield self._loss()

    def abort(self) -> None:
        self._spool.close()

    def status(self) -> dict[str, Any]:
        figures: dict[str, Any] = {
            "folder": str(self._folder),
            "written_mb": self._spool.written_bytes / 1e6,
            "failing": self.services.now_ns() / 1e9 < self._next_telling_s + 1,
        }
        if self._free:
            (first_s, first), (last_s, last) = self._free[0], self._free[-1]
            figures |= {
                "free_mb": last / 1e6,
                "left_s": last * (last_s - first_s) / (first - last) if first > last else None,
            }
        return figures

    def _loss(self) -> Event:
        self._told, cause = self._refused + self._spool.lost, self._spool.error or "the disk has stalled"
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
