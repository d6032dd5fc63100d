"""A recording in figures, gathered in one pass with memory that does not grow with its length."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from nodes.shared.run.description import Run
from nodes.shared.totals import Totals
from nodes.shared.warnings import warnings_in
from stream.messages import Event, Stamp
from stream.recording.reader import Recording
from tools.recordings.wind import MeanWind

PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "max": 100}
STEPS_PER_E = 100  # of the histogram of latencies, which makes each step 1% longer than the last
MIN_LATENCY_NS = 1000  # A logarithm needs more than 0.
START_S = 1.0  # A run's first frames wait while the background is learnt, so their latency is also given apart.
LATENCIES = ("latency_ms", "start_latency_ms", "steady_latency_ms")  # over the whole run, before then, and after
REMEMBERED_TRACKS = 10_000  # far more than are ever in view at once
MAX_EVENTS = 1000  # listed; notes always are


class Latencies:
    """Percentiles from a histogram with steps of 1%."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, nanoseconds: int) -> None:
        self._counts[round(STEPS_PER_E * np.log(max(nanoseconds, MIN_LATENCY_NS)))] += 1

    def percentiles_ms(self) -> dict[str, float]:
        if not self._counts:
            return {}
        steps = sorted(self._counts)
        reached = np.cumsum([self._counts[step] for step in steps])
        percentiles = {}
        for name, percent in PERCENTILES.items():
            step = steps[reached.searchsorted(reached[-1] * percent / 100)]
            percentiles[name] = round(float(np.exp(step / STEPS_PER_E)) / 1e6, 2)
        return percentiles


class TrackCounter:
    """Counts distinct ids. A track has a row in every frame, so those that were not seen lately can be forgotten."""

    def __init__(self) -> None:
        self.tracks = 0
        self._last_seen: dict[int, int] = {}

    def add(self, frame: int, ids: Iterable[int]) -> None:
        for track in ids:
            if track not in self._last_seen:
                self.tracks += 1
            self._last_seen[track] = frame
        if len(self._last_seen) > 2 * REMEMBERED_TRACKS:
            oldest_first = sorted(self._last_seen.items(), key=lambda item: item[1])
            self._last_seen = dict(oldest_first[-REMEMBERED_TRACKS:])


def lost_before(stamp: Stamp, before: Stamp | None) -> int:
    """The source's own count, unless a process died in between and took that count, or some stamps, with it.

    Frame numbers alone would not do: a free-running camera moves on by one now and then, and has lost nothing.
    """
    if before is None or stamp.serial == before.serial + 1:
        return stamp.dropped
    return max(stamp.frame - before.frame - 1, 0)


def frames_in(events: list[Event], camera: str, *kinds: str) -> int:
    return sum(event.data["frames"] for event in events if event.camera == camera and event.kind in kinds)


def frame_counts(recording: Recording, camera: str, events: list[Event]) -> dict[str, Any]:
    frames = 0
    dropped = 0
    first = None
    last = None
    for stamp in recording.messages("stamps", camera=camera):
        frames += 1
        dropped += lost_before(stamp, last)
        first = first or stamp
        last = stamp
    dropped += sum(event.data.get("unstamped", 0) for event in events if event.camera == camera)
    return {
        "frames": frames,
        "dropped": dropped,
        "skipped": frames_in(events, camera, "swamped", "frozen", "unfollowed"),
        "late": frames_in(events, camera, "late"),
        "first_frame": first and first.frame,
        "last_frame": last and last.frame,
    }


def _camera_figures(recording: Recording, camera: str, events: list[Event]) -> dict[str, Any]:
    counter = TrackCounter()
    for tracks in recording.messages("tracks2d", camera=camera):
        counter.add(tracks.frame, tracks.track.tolist())
    return frame_counts(recording, camera, events) | {"tracks": counter.tracks}


def _messages_lost(events: list[Event]) -> dict[str, int]:
    lost: Counter[str] = Counter()
    for event in events:
        if event.kind == "overflow":
            lost.update(event.data["messages"])
    return dict(lost)


def summarize(recording: Recording) -> dict[str, Any]:
    run = Run.of(recording.run)
    events = list(recording.messages("events"))
    cameras = {camera: _camera_figures(recording, camera, events) for camera in recording.cameras}
    counter = TrackCounter()
    wind = MeanWind()
    timed = "positions", "poses"
    latencies = {name: {topic: Latencies() for topic in timed} for name in LATENCIES}
    for topic in timed:
        for message, recorded_ns in recording.timed_messages((topic,)):
            for name in ("latency_ms", "start_latency_ms" if message.time_s < START_S else "steady_latency_ms"):
                latencies[name][topic].add(recorded_ns - message.host_ns)
            if topic == "poses":
                counter.add(message.frame, message.track.tolist())
                wind.add(message)
    totals = Totals(run.fps)
    for crossings in recording.messages("crossings"):
        totals.add(crossings)
    ends = [event for event in events if event.kind == "end"]
    listed = [event for index, event in enumerate(events) if index < MAX_EVENTS or event.kind == "note"]
    return {
        "started_utc": run.started_utc,
        "fps": run.fps,
        "frames": max(camera["frames"] for camera in cameras.values()),
        "cut": recording.cut,
        "ended": ends[0].text if ends else None,
        "problems": recording.problems,
        "cameras": cameras,
        "tracks2d": sum(camera["tracks"] for camera in cameras.values()),
        "tracks3d": counter.tracks,
        "counts": {name: line.totals() for name, line in totals.items()},
        "wind": wind.figures(),
        "warnings": warnings_in(events),
        **{name: {topic: latencies[name][topic].percentiles_ms() for topic in timed} for name in LATENCIES},
        "messages_lost": _messages_lost(events),
        "events": [vars(event) for event in listed],
        "changes": [vars(change) for change in recording.messages("changes")],
        "meta": run.settings.meta,
        "settings": recording.run["rig"],  # as stored, with no defaults added
    }
