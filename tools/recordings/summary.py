"""A recording in figures, gathered in one pass with memory that does not grow with its length."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from nodes.shared.totals import Totals
from stream.messages import Event, Stamp
from stream.recording.reader import Recording

PERCENTILES = (50, 90, 99, 100)
MAX_EVENTS = 1000  # listed; notes always are


class Latencies:
    """Percentiles from a histogram with steps of 1%."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, nanoseconds: int) -> None:
        self._counts[round(100 * np.log(max(nanoseconds, 1000)))] += 1

    def percentiles_ms(self) -> dict[str, float]:
        steps = sorted(self._counts)
        reached = np.cumsum([self._counts[step] for step in steps])
        return {
            f"p{p}" if p < 100 else "max": round(
                float(np.exp(steps[reached.searchsorted(reached[-1] * p / 100)] / 100)) / 1e6, 2
            )
            for p in PERCENTILES
            if steps
        }


class TrackCounter:
    """Counts distinct ids. A track has a row in every frame, so an id is new if the last frame lacked it."""

    def __init__(self) -> None:
        self.tracks = self.rows = 0
        self._last_seen: dict[int, int] = {}

    def add(self, frame: int, ids: Iterable[int]) -> None:
        for track in ids:
            self.tracks += track not in self._last_seen
            self.rows += 1
            self._last_seen[track] = frame
        if len(self._last_seen) > 20_000:
            self._last_seen = dict(sorted(self._last_seen.items(), key=lambda item: item[1])[-10_000:])


def lost_before(stamp: Stamp, before: Stamp | None) -> int:
    """The source's own count, unless a process died in between and took that count, or some stamps, with it.

    Frame numbers alone would not do: a free-running camera moves on by one now and then, and has lost nothing.
    """
    if before is None or stamp.serial == before.serial + 1:
        return stamp.dropped
    return max(stamp.frame - before.frame - 1, 0)


def frames_in(events: list[Event], camera: str, *kinds: str) -> int:
    return sum(event.data["frames"] for event in events if event.camera == camera and event.kind in kinds)


def _camera_figures(recording: Recording, camera: str, events: list[Event]) -> dict[str, Any]:
    frames, dropped, first, last = 0, 0, None, None
    for stamp in recording.messages("stamps", camera=camera):
        frames, dropped = frames + 1, dropped + lost_before(stamp, last)
        first, last = first or stamp, stamp
    counter = TrackCounter()
    for tracks in recording.messages("tracks2d", camera=camera):
        counter.add(tracks.frame, tracks.track.tolist())
    own = [event for event in events if event.camera == camera]
    return {
        "frames": frames,
        "dropped": dropped + sum(event.data.get("unstamped", 0) for event in own),
        "skipped": frames_in(events, camera, "swamped", "frozen", "unfollowed"),
        "late": frames_in(events, camera, "late"),
        "first_frame": first and first.frame,
        "last_frame": last and last.frame,
        "tracks": counter.tracks,
    }


def summarize(recording: Recording) -> dict[str, Any]:
    run, events = recording.run, list(recording.messages("events"))
    cameras = {camera: _camera_figures(recording, camera, events) for camera in recording.cameras}
    counter, latencies = TrackCounter(), {"positions": Latencies(), "poses": Latencies()}
    for topic, latency in latencies.items():
        for message, recorded_ns in recording.timed_messages((topic,)):
            latency.add(recorded_ns - message.host_ns)
            if topic == "poses":
                counter.add(message.frame, message.track.tolist())
    totals = Totals(run["fps"])
    for crossings in recording.messages("crossings"):
        totals.add(crossings)
    lost: Counter[str] = Counter()
    for event in events:
        lost.update(event.data["messages"] if event.kind == "overflow" else {})
    ends = [event for event in events if event.kind == "end"]
    listed = [event for n, event in enumerate(events) if n < MAX_EVENTS or event.kind == "note"]
    return {
        "started_utc": run["started_utc"],
        "fps": run["fps"],
        "frames": max(c["frames"] for c in cameras.values()),
        "cut": recording.cut,
        "ended": ends[0].text if ends else None,
        "problems": recording.problems,
        "cameras": cameras,
        "tracks2d": sum(c["tracks"] for c in cameras.values()),
        "tracks3d": counter.tracks,
        "counts": {name: line.totals() for name, line in totals.items()},
        "latency_ms": {topic: latency.percentiles_ms() for topic, latency in latencies.items()},
        "messages_lost": dict(lost),
        "events": [vars(event) for event in listed],
        "changes": [vars(change) for change in recording.messages("changes")],
        "meta": run["rig"]["meta"],
        "settings": run["rig"],
    }
