"""A bounded queue and a thread that writes it to disk, so that the graph never waits on a write."""

import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from stream.recording.layout import stream_name
from stream.recording.writer import StreamWriter
from stream.transport.codec import Packet

SYNC_S = 0.5  # between syncs to the disk, which bounds what a power cut takes
IDLE_S = SYNC_S / 5  # between the writer's rounds
WAKE_BYTES = 1 << 20  # Less than this waits for the next round.
ROOM_POLL_S = 0.002
CLOSE_POLL_S = 0.05
STALL_S = 5.0  # without progress, after which a writer is no longer waited for
RETRY_S = 5.0  # after an error, before a new segment is tried
Encode = Callable[[Packet, bool], bytes]  # is told whether the packet begins a segment


class Queued(NamedTuple):
    packet: Packet
    size_bytes: int
    host_ns: int


class Spool:
    """After a disk error, what comes in is counted in `lost` until a new segment can be written."""

    def __init__(self, folder: Path, segment_s: float, capacity_bytes: int, encode: Encode, manifest: str = "") -> None:
        self._folder = folder
        self._segment_s = segment_s
        self._manifest = manifest
        self._capacity_bytes = capacity_bytes
        self._encode = encode
        self._queue: deque[Queued] = deque()
        self._added_bytes = self._taken_bytes = 0  # Each has one writing thread, so neither needs a lock.
        self._writers: dict[str, StreamWriter] = {}
        self._wake = threading.Event()
        self._closing = False
        self._progress_s = time.monotonic()
        self._retry_s = 0.0
        self._newest_frame = -1
        self.safe_frame = -1  # the last that is known to be on the disk
        self.written_bytes = 0
        self.lost = 0  # messages
        self.error = ""
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def put(self, packet: Packet, size_bytes: int, host_ns: int, wait: bool) -> bool:
        """False if there is no room. With `wait`, room is waited for as long as the writer makes progress."""
        while self._queue and self._added_bytes - self._taken_bytes + size_bytes > self._capacity_bytes:
            if not wait or self._stalled():
                return False
            self._wake.set()
            time.sleep(ROOM_POLL_S)
        self._added_bytes += size_bytes
        self._queue.append(Queued(packet, size_bytes, host_ns))
        if self._added_bytes - self._taken_bytes > WAKE_BYTES:
            self._wake.set()
        return True

    def close(self) -> int:
        """Writes what is left. Returns how many messages a stalled writer still holds."""
        self._closing = True
        self._wake.set()
        while self._thread.is_alive() and not self._stalled():
            self._thread.join(CLOSE_POLL_S)
        unsynced = sum(writer.unsynced for writer in list(self._writers.values()))
        return len(self._queue) + unsynced if self._thread.is_alive() else 0

    def _stalled(self) -> bool:
        return time.monotonic() - self._progress_s > STALL_S

    def _work(self) -> None:
        next_sync_s = time.monotonic() + SYNC_S
        while self._queue or not self._closing:
            if self._queue:
                packet, size_bytes, host_ns = self._queue.popleft()
                self._taken_bytes += size_bytes
                self._write(packet, host_ns)
            else:
                self._wake.wait(IDLE_S)
                self._wake.clear()
            self._progress_s = time.monotonic()
            if self._progress_s >= next_sync_s:
                next_sync_s = self._progress_s + SYNC_S
                self._each_writer(StreamWriter.sync)
        self._each_writer(StreamWriter.close)

    def _write(self, packet: Packet, host_ns: int) -> None:
        if time.monotonic() < self._retry_s:
            self.lost += 1
            return
        name = stream_name(packet.topic, packet.camera)
        if name not in self._writers:
            manifest = self._manifest if name == "log" else ""
            self._writers[name] = StreamWriter(self._folder / name, self._segment_s, manifest)
        writer = self._writers[name]
        try:
            payload = self._encode(packet, writer.begins_segment(packet.time_s))
            writer.add(packet.topic, packet.camera, packet.frame, packet.time_s, host_ns, payload)
            self.written_bytes += len(payload)
            self._newest_frame = packet.frame
        except OSError as error:
            self._fail(writer, error)

    def _each_writer(self, action: Callable[[StreamWriter], None]) -> None:
        for writer in self._writers.values():
            try:
                action(writer)
            except OSError as error:
                self._fail(writer, error)
            self._progress_s = time.monotonic()
        if not self.error:
            self.safe_frame = self._newest_frame

    def _fail(self, writer: StreamWriter, error: OSError) -> None:
        self.lost += writer.abandon()
        self.error = error.strerror or str(error)
        self._retry_s = time.monotonic() + RETRY_S
