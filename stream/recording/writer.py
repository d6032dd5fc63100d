"""Writes one stream of a recording as a series of MCAP segments."""

import contextlib
from pathlib import Path

from stream.recording.framing import SegmentWriter
from stream.recording.layout import log_time_ns, segment_path, sync_folder
from stream.topics import Topic
from stream.transport.codec import pack

SEGMENT_BYTES = 1 << 30  # FAT32 holds it


class StreamWriter:
    """After an OSError, call `abandon`; the next message then starts a new segment."""

    def __init__(self, folder: Path, segment_s: float, manifest: str = "") -> None:
        self._folder = folder
        self._segment_s = segment_s
        self._manifest = manifest
        self._number = 0
        self._segment: SegmentWriter | None = None
        self._channels: dict[tuple[str, str], int] = {}
        self._first_s = 0.0
        self.unsynced = 0  # messages that a power cut would take now

    def begins_segment(self, time_s: float) -> bool:
        """Whether a message of this time would be the first of a file."""
        if not self._segment:
            return True
        return time_s - self._first_s >= self._segment_s or self._segment.file.tell() >= SEGMENT_BYTES

    def add(self, topic: Topic, camera: str, frame: int, time_s: float, host_ns: int, payload: bytes) -> None:
        if self.begins_segment(time_s):
            self._finish(is_last=False)
        self.unsynced += 1
        segment = self._segment or self._open(time_s)
        if (topic.name, camera) not in self._channels:
            name = f"{topic.name}/{camera}" if camera else topic.name
            self._channels[topic.name, camera] = segment.add_channel(name, {"version": str(topic.version)})
        segment.add_message(self._channels[topic.name, camera], frame, log_time_ns(time_s), host_ns, payload)

    def sync(self) -> None:
        if self._segment and self.unsynced:
            self._segment.sync()
            self.unsynced = 0

    def close(self) -> None:
        self._finish(is_last=True)

    def abandon(self) -> int:
        """Leaves the open segment as it is, and returns how many messages may not have reached it."""
        if self._segment:
            with contextlib.suppress(OSError):
                self._segment.file.close()
        lost = self.unsynced
        self._segment = None
        self.unsynced = 0
        return lost

    def _open(self, time_s: float) -> SegmentWriter:
        self._folder.mkdir(exist_ok=True)
        while segment_path(self._folder, self._number).exists():
            self._number += 1
        segment = self._segment = SegmentWriter(segment_path(self._folder, self._number))
        self._first_s = time_s
        self._channels = {}
        if self._manifest:
            channel = segment.add_channel("manifest", {})
            segment.add_message(channel, 0, log_time_ns(time_s), 0, pack(["manifest", 1, self._manifest]))
            segment.flush()
        sync_folder(self._folder)
        sync_folder(self._folder.parent)
        return segment

    def _finish(self, is_last: bool) -> None:
        if self._segment:
            self._segment.finish(is_last)
            self._segment = None
            self.unsynced = 0
