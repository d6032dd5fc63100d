"""Reads a recording lazily. Nothing here writes."""

import heapq
import math
import os
import warnings
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stream.errors import InputError, suggestion
from stream.recording.layout import MANIFEST, parse_manifest, segment_path, stream_name
from stream.recording.pictures import GROUP_NS, LostReferenceError, PictureDecoder
from stream.recording.segment import Entry, Segment
from stream.topics import TOPICS, Topic, nearest_topic
from stream.transport.codec import decode, payload_prefix, unpack

REPEATED_EVENTS = 100  # A restarted recorder is sent the last events again, in case they were lost with it.
MAX_MISSING_NAMED = 100  # segments in one gap, as a stray file may have any number
LATEST_S = 1e10  # stands for "until the end", and fits in 64 bits as nanoseconds


def open_recording(folder: str | os.PathLike[str]) -> "Recording":
    """Opens the folder that `--out` wrote, whether its run ended, was cut or is still going."""
    return Recording(Path(folder))


def is_recording(folder: Path) -> bool:
    return (folder / MANIFEST).exists() or segment_path(folder / "log", 0).exists()


class Recording:
    """`run` describes the rig, species, cameras and start; `problems` names what reading found cut or damaged."""

    def __init__(self, folder: Path, warn: bool = True) -> None:
        self.folder = folder
        self._warn = warn
        self.problems: list[str] = []
        if not is_recording(folder):
            cause = "not a recording" if folder.exists() else "no such folder"
            raise InputError(f"{folder}: {cause}; give the folder that a run wrote with --out")
        self.format_version, run = self._read_manifest()
        self.run: dict[str, Any] = run

    @property
    def cameras(self) -> list[str]:
        return [camera["name"] for camera in self.run["cameras"]]

    @property
    def cut(self) -> bool:
        """Whether the run left it unfinished: a power cut, a kill, a full disk, or it is still going."""
        streams = {self.folder / "log", *(path.parent for path in self.folder.glob("*/*.mcap"))}
        return not all(self._is_closed(stream) for stream in streams)

    def messages(
        self, *topics: str, camera: str | None = None, from_s: float = 0.0, until_s: float = math.inf
    ) -> Iterator[Any]:
        """Yields the messages of `topics` with `from_s <= time_s < until_s`, by time and then by camera."""
        return (message for message, _ in self.timed_messages(topics, camera, from_s, until_s))

    def frames(self, camera: str, from_s: float = 0.0, until_s: float = math.inf) -> Iterator[Any]:
        """Yields the full frames that were recorded of one camera."""
        return self.messages("frames", camera=camera, from_s=from_s, until_s=until_s)

    def timed_messages(
        self, topics: tuple[str, ...], camera: str | None = None, from_s: float = 0.0, until_s: float = math.inf
    ) -> Iterator[tuple[Any, int]]:
        """As `messages`, each with the host's time in nanoseconds at which the recorder took it."""
        if camera is not None and camera not in self.cameras:
            raise InputError(f"{self.folder} has no camera '{camera}'; {suggestion(camera, self.cameras)}")
        span_ns = (round(max(from_s, 0.0) * 1e9), round(min(until_s, LATEST_S) * 1e9))
        cameras = [camera] if camera else ["", *self.cameras]
        readers = []
        for topic in map(self._recorded_topic, topics):
            streams = dict.fromkeys(stream_name(topic, name, self.format_version) for name in cameras)
            readers += [self._read(stream, topic, camera, span_ns) for stream in streams]
        return heapq.merge(*readers, key=lambda pair: pair[0].time_s)

    def _recorded_topic(self, name: str) -> Topic:
        recorded = [topic.name for topic in TOPICS.values() if topic.folder]
        if name not in recorded:
            raise InputError(f"recordings have no topic '{name}'; {nearest_topic(name, recorded)}")
        return TOPICS[name]

    def _read(
        self, stream: str, topic: Topic, camera: str | None, span_ns: tuple[int, int]
    ) -> Iterator[tuple[Any, int]]:
        if topic.name == "frames":
            yield from self._read_frames(stream, *span_ns)
            return
        prefix = payload_prefix(topic.name)
        unpacker = PictureDecoder().decode if topic.folder == "patches" else decode
        recent: deque[bytes] = deque(maxlen=REPEATED_EVENTS if topic.name == "events" else 0)
        for entry in self.entries(stream, *span_ns):
            if entry.payload.startswith(prefix) and entry.payload not in recent:
                recent.append(entry.payload)
                message = unpacker(entry.payload)
                if camera is None or message.camera == camera:
                    yield message, entry.host_ns

    def _read_frames(self, stream: str, from_ns: int, until_ns: int) -> Iterator[tuple[Any, int]]:
        """Decoding starts with the group that `from_ns` lies in."""
        decoder = PictureDecoder()
        start_ns = from_ns - from_ns % GROUP_NS if self.format_version > 1 else from_ns
        for entry in self.entries(stream, start_ns, until_ns):
            try:
                frame = decoder.decode(entry.payload)
            except LostReferenceError:
                end_s = (entry.time_ns // GROUP_NS + 1) * GROUP_NS / 1e9
                self._report(self.folder / stream, f"the frames after a damaged one are lost too, up to {end_s:.3f} s")
                continue
            if entry.time_ns >= from_ns:
                yield frame, entry.host_ns

    def _segments(self, stream: Path) -> list[Path]:
        return sorted((path for path in stream.glob("*.mcap") if path.stem.isdecimal()), key=lambda p: int(p.stem))

    def entries(self, stream: str, from_ns: int = 0, until_ns: int = 1 << 64) -> Iterator[Entry]:
        """The undecoded messages of one of the recording's folders."""
        expected = 0
        for path in self._segments(self.folder / stream):
            for missing in range(expected, min(int(path.stem), expected + MAX_MISSING_NAMED)):
                self._report(segment_path(path.parent, missing), "missing")
            expected = int(path.stem) + 1
            try:
                with path.open("rb") as file:
                    segment = Segment(file, lambda text, path=path: self._report(path, text))  # type: ignore[misc]
                    yield from segment.entries(from_ns, until_ns)
            except OSError as error:
                self._report(path, f"unreadable ({error.strerror})")
        if expected and not self._is_closed(self.folder / stream):
            self._report(self.folder / stream, f"ends unfinished, in segment {expected - 1}")

    def _is_closed(self, stream: Path) -> bool:
        try:
            with self._segments(stream)[-1].open("rb") as file:
                index = Segment(file, lambda text: None).index
        except (IndexError, OSError):
            return False
        return index is not None and index.is_last

    def _read_manifest(self) -> tuple[int, dict[str, Any]]:
        """Each segment of the log begins with a copy, which stands in for a damaged original."""
        try:
            if manifest := parse_manifest((self.folder / MANIFEST).read_bytes(), self.folder):
                return manifest
        except OSError:
            pass
        self._report(self.folder / MANIFEST, "missing or damaged; its copy in the log is used")
        for entry in self.entries("log"):
            if entry.payload.startswith(payload_prefix("manifest")):
                _, _, text = unpack(entry.payload)
                if manifest := parse_manifest(text, self.folder):
                    return manifest
        raise InputError(f"{self.folder}: {MANIFEST} and its copies are damaged; restore it from a backup")

    def _report(self, path: Path, text: str) -> None:
        problem = f"{path.relative_to(self.folder).as_posix()}: {text}"
        if problem not in self.problems:
            self.problems.append(problem)
            if self._warn:
                warnings.warn(f"{self.folder}/{problem}", RuntimeWarning, stacklevel=2)
