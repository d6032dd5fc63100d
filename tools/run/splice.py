"""Joins two recordings of the same footage at a time that both cover. The first is replaced whole, or not at all."""

import dataclasses
import shutil
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stream.messages import Crossings, Event
from stream.recording import layout
from stream.recording.reader import Recording
from stream.recording.segment import Entry
from stream.recording.writer import StreamWriter
from stream.topics import TOPICS, Topic
from stream.transport.codec import decode, encode, payload_prefix

SAME_PLACE = {"tracks2d": 2.0, "poses": 0.05}  # px and m, within which two runs' tracks are one
OVERLAP_S = 1.0  # before the seam, in which they are compared
WHOLE = ".whole"  # marks a spliced recording that has yet to take its place


def _streams(*recordings: Recording) -> list[str]:
    return sorted({path.parent.name for recording in recordings for path in recording.folder.glob("*/*.mcap")})


def last_time_s(recording: Recording) -> float:
    """Up to which every camera's results and pictures were saved."""
    if not (streams := [name for name in _streams(recording) if name not in ("log", "custom")]):
        return 0.0
    lasts = [deque(recording.entries(name), maxlen=1) for name in streams]
    return min(last[0].time_ns / 1e9 if last else 0.0 for last in lasts)


def _draft(folder: Path) -> Path:
    return folder.absolute().with_name(f".{folder.absolute().name}.spliced")


def recover(folder: Path) -> None:
    """Finishes a splice that was itself interrupted, or else removes what there is of it."""
    draft = _draft(folder)
    if (draft / WHOLE).exists():
        for stream in (path for path in draft.iterdir() if path.is_dir()):
            shutil.rmtree(folder / stream.name, ignore_errors=True)
            stream.rename(folder / stream.name)
    shutil.rmtree(draft, ignore_errors=True)


def splice(first: Recording, second: Recording, seam_s: float) -> None:
    draft = _draft(first.folder)
    recover(first.folder)
    draft.mkdir()
    try:
        for stream in _streams(first, second):
            segment_s = first.run["rig"]["record"]["segment_s"]
            writer = StreamWriter(draft / stream, segment_s, layout.manifest_text(first.run) if stream == "log" else "")
            cameras = [
                name
                for name in first.cameras
                for own in TOPICS.values()
                if own.folder and layout.stream_name(own, name) == stream
            ]
            for entry in _entries(first, second, stream, layout.log_time_ns(seam_s)):
                if topic := _topic_of(entry):
                    camera = decode(entry.payload).camera if stream in ("log", "custom") else next(iter(cameras), "")
                    time_s = entry.time_ns / 1e9
                    writer.add(topic, camera, round(time_s * first.run["fps"]), time_s, entry.host_ns, entry.payload)
            writer.close()
        (draft / WHOLE).touch()
        layout.sync_folder(draft)
    finally:
        recover(first.folder)


_PREFIXES = {payload_prefix(topic.name): topic for topic in TOPICS.values() if topic.folder}


def _topic_of(entry: Entry) -> Topic | None:
    return next((topic for prefix, topic in _PREFIXES.items() if entry.payload.startswith(prefix)), None)


def _entries(first: Recording, second: Recording, stream: str, seam_ns: int) -> Iterator[Entry]:
    if stream == "log":
        yield from _log(first, second, seam_ns)
    elif stream.startswith("results"):
        yield from _results(first, second, stream, seam_ns)
    else:
        yield from first.entries(stream, 0, seam_ns)
        yield from second.entries(stream, seam_ns)


def _log(first: Recording, second: Recording, seam_ns: int) -> Iterator[Entry]:
    def is_end(entry: Entry) -> bool:
        return _topic_of(entry) is TOPICS["events"] and getattr(decode(entry.payload), "kind", "") == "end"

    yield from (entry for entry in first.entries("log", 0, seam_ns) if not is_end(entry))
    seam_s = seam_ns / 1e9
    text = f"The run was interrupted, and went on from here on {second.run['started_local'][:16]}"
    yield Entry(
        seam_ns, 0, encode(Event(frame=round(seam_s * first.run["fps"]), time_s=seam_s, kind="resumed", text=text))
    )
    yield from (entry for entry in second.entries("log") if entry.time_ns >= seam_ns or is_end(entry))


def _results(first: Recording, second: Recording, stream: str, seam_ns: int) -> Iterator[Entry]:
    """The second run's tracks are numbered on from the first's, and those that cross the seam keep their numbers."""
    highest = 0
    reported: dict[str, int] = {}  # by line: the frame up to which the first has told its observed time
    for entry in first.entries(stream, 0, seam_ns):
        message: Any = decode(entry.payload)
        if len(getattr(message, "track", ())):
            highest = max(highest, int(message.track.max()))
        if isinstance(message, Crossings):
            reported[message.line] = message.frame
        yield entry
    same = _same_tracks(*(_last_rows(own, stream, seam_ns) for own in (first, second)))
    for entry in second.entries(stream, seam_ns):
        message = decode(entry.payload)
        if isinstance(message, Crossings) and message.line in reported:
            message = dataclasses.replace(message, observed_frames=_observed(message, reported.pop(message.line)))
        if hasattr(message, "track"):
            numbers = [same.get(track, track + highest + 1) for track in message.track.tolist()]
            entry = entry._replace(
                payload=encode(dataclasses.replace(message, track=np.array(numbers, message.track.dtype)))
            )
        yield entry


def _observed(report: Crossings, since_frame: int) -> int:
    """The two runs reported at different frames."""
    return report.frame - since_frame if report.observed_frames else 0


def _last_rows(recording: Recording, stream: str, seam_ns: int) -> Any:
    entries = recording.entries(stream, max(seam_ns - round(1e9 * OVERLAP_S), 0), seam_ns)
    rows = [entry for entry in entries if (topic := _topic_of(entry)) and topic.name in SAME_PLACE]
    return decode(rows[-1].payload) if rows else None


def _same_tracks(before: Any, after: Any) -> dict[int, int]:
    """None are, unless all are and in the same order, as rows are kept in the order of their numbers."""
    if before is None or after is None or (before.frame, len(before.track)) != (after.frame, len(after.track)):
        return {}
    topic, places = ("poses", "xyz") if hasattr(before, "xyz") else ("tracks2d", "xy")
    is_same = np.allclose(getattr(before, places), getattr(after, places), rtol=0, atol=SAME_PLACE[topic])
    return dict(zip(after.track.tolist(), before.track.tolist(), strict=True)) if is_same else {}
