"""Writes one stream of a recording as a series of MCAP segments."""

import contextlib
import os
from pathlib import Path
from typing import IO

from mcap.writer import CompressionType, IndexType, Writer

from stream.recording.layout import LAST_SEGMENT, segment_path, sync_folder
from stream.topics import Topic
from stream.transport.codec import pack

CHUNK_BYTES = 256 << 10  # the most, beyond one message, that a damaged byte can take with it
SEGMENT_BYTES = 1 << 30  # FAT32 holds it
SEQUENCE_LIMIT = 1 << 32  # MCAP's sequence number, which holds the frame, has 32 bits.


class StreamWriter:
    """After an OSError, call `abandon`; the next message then starts a new segment."""

    def __init__(self, folder: Path, segment_s: float, manifest: str = "") -> None:
        self._folder = folder
        self._segment_s = segment_s
        self._manifest = manifest
        self._number = 0
        self._file: IO[bytes] | None = None
        self._channels: dict[tuple[str, str], int] = {}
        self._first_s = 0.0
        self.unsynced = 0  # messages that a power cut would take now

    def add(self, topic: Topic, camera: str, frame: int, time_s: float, host_ns: int, payload: bytes) -> None:
        if self._file and (time_s - self._first_s >= self._segment_s or self._file.tell() >= SEGMENT_BYTES):
            self._finish()
        self.unsynced += 1
        if not self._file:
            self._open(time_s)
        if (topic.name, camera) not in self._channels:
            name = f"{topic.name}/{camera}" if camera else topic.name
            details = {"version": str(topic.version)}
            self._channels[topic.name, camera] = self._mcap.register_channel(name, "msgpack", 0, details)
        channel = self._channels[topic.name, camera]
        self._mcap.add_message(channel, max(0, round(time_s * 1e9)), payload, host_ns, frame % SEQUENCE_LIMIT)

    def sync(self) -> None:
        if self._file and self.unsynced:
            self._mcap.flush()
            os.fsync(self._file.fileno())
            self.unsynced = 0

    def close(self) -> None:
        if self._file:
            self._mcap.add_metadata(LAST_SEGMENT, {})
            self._finish()

    def abandon(self) -> int:
        """Leaves the open segment as it is, and returns how many messages may not have reached it."""
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
        lost = self.unsynced
        self._file = None
        self.unsynced = 0
        return lost

    def _open(self, time_s: float) -> None:
        self._folder.mkdir(exist_ok=True)
        while segment_path(self._folder, self._number).exists():
            self._number += 1
        self._file = segment_path(self._folder, self._number).open("xb")
        self._first_s = time_s
        self._channels = {}
        self._mcap = Writer(self._file, CHUNK_BYTES, CompressionType.NONE, IndexType.CHUNK | IndexType.METADATA)
        self._mcap.start(profile="", library="wingstream")
        if self._manifest:
            channel = self._mcap.register_channel("manifest", "msgpack", 0)
            self._mcap.add_message(channel, max(0, round(time_s * 1e9)), pack(["manifest", 1, self._manifest]), 0)
            self._mcap.flush()
        sync_folder(self._folder)
        sync_folder(self._folder.parent)

    def _finish(self) -> None:
        assert self._file
        self._mcap.finish()
        self._file.flush()
        os.fsync(self._file.fileno())
        self._file.close()
        self._file = None
        self.unsynced = 0
