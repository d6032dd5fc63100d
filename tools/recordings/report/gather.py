"""What the report shows, gathered in one pass over each stream, in memory that does not grow with the night."""

import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nodes.shared.run.description import Run
from nodes.shared.totals import Totals
from stream.messages import Array, Crossings, Event, Poses, Tracks2D
from stream.recording.reader import Recording
from stream.transport.codec import decode, payload_prefix

EVERY = 5  # frames between the rows that are read; no track is shorter
GONE_FRAMES = 200  # without a row, after which a track is summed up
MAP_TRACKS, TRACK_POINTS = 300, 400
MAX_GAPS = 200  # listed for a camera
JOINED_FRAMES = 100  # Gaps closer than this are listed as one.
STOPPING_FRAMES = 8  # Cameras stop one after another, and the last frames of the slowest are no loss.


@dataclass
class Animals:
    """One value for each track: its median. `paths` is a fair sample of the tracks."""

    speed: list[float] = field(default_factory=list)
    height: list[float] = field(default_factory=list)
    wingbeat: list[float] = field(default_factory=list)
    paths: list[Array] = field(default_factory=list)
    best_posed: tuple[int, int, float] = (0, -1, 0.0)  # rows with a pose, track, and a time in its middle
    _open: dict[int, list[list[float]]] = field(default_factory=dict)
    _random: random.Random = field(default_factory=lambda: random.Random(0))

    def add(self, rows: Poses | Tracks2D, fps: float) -> None:
        """A row here is time, x, y, z, speed, wingbeat, and qw."""
        table = np.full((len(rows.track), 7), np.nan)
        table[:, 0], table[:, 5] = rows.time_s, rows.wingbeat_hz
        if isinstance(rows, Poses):
            table[:, 1:4], table[:, 4], table[:, 6] = (
                rows.xyz,
                np.sqrt((rows.velocity**2).sum(axis=1)),
                rows.quaternion[:, 0],
            )
        else:
            table[:, 1:3] = rows.xy
        for track, row in zip(rows.track.tolist(), table.tolist(), strict=True):
            points = self._open.setdefault(track, [])
            points.append(row)
            if len(points) > TRACK_POINTS:  # An animal that hovers all night is thinned out.
                del points[1:-1:2]
        if len(self._open) > 2 * len(rows.track) + 500:
            self.close(before_s=rows.time_s - GONE_FRAMES / fps)

    def close(self, before_s: float = np.inf) -> None:
        for track in [track for track, points in self._open.items() if points[-1][0] < before_s]:
            points = self._open.pop(track)
            for values, column in ((self.height, 3), (self.speed, 4), (self.wingbeat, 5)):
                values.append(_median([point[column] for point in points]))
            posed = min(sum(point[5] + point[6] == point[5] + point[6] for point in points), 20)  # not NaN
            self.best_posed = max(self.best_posed, (posed, track, points[len(points) // 2][0]))
            if (place := self._random.randrange(len(self.speed))) < MAP_TRACKS:
                place = len(self.paths) if len(self.paths) < MAP_TRACKS else place
                self.paths[place : place + 1] = [np.array(points)[:, 1:4]]


def _median(values: list[float]) -> float:
    known = sorted(value for value in values if value == value)
    return known[len(known) // 2] if known else np.nan


@dataclass
class Coverage:
    """The frames of one camera that gave results, and the spans in which some did not: first, last and how many."""

    frames: int = 0
    first: int = 0
    last: int = -1
    gaps: list[tuple[int, int, int]] = field(default_factory=list)

    def add(self, frame: int) -> None:
        if not self.frames:
            self.first = frame
        elif frame > self.last + 1 and len(self.gaps) < MAX_GAPS:
            joins = self.gaps and self.last - self.gaps[-1][1] < JOINED_FRAMES
            first, _, lost = self.gaps.pop() if joins else (self.last + 1, 0, 0)
            self.gaps.append((first, frame - 1, lost + frame - self.last - 1))
        self.frames, self.last = self.frames + 1, frame


@dataclass
class Findings:
    run: Run
    totals: Totals
    animals: Animals
    coverage: dict[str, Coverage]
    events: list[Event]
    changes: list[Any]
    beat: list[tuple[Poses, int]]  # one animal's rows through one wingbeat
    last: int | None = None  # the frame at which a live run was stopped

    @property
    def in_3d(self) -> bool:
        return len(self.run.calibration) > 1

    def missing(self, camera: str) -> int:
        own, last = self.coverage[camera], self.frames.stop - 1 if self.last is None else self.last
        return max(own.last, last) + 1 - self.frames.start - own.frames

    @property
    def frames(self) -> range:
        seen = [coverage for coverage in self.coverage.values() if coverage.frames] or [Coverage()]
        return range(min(coverage.first for coverage in seen), max(coverage.last for coverage in seen) + 1)


def gather(recording: Recording) -> Findings:
    run = Run.of(recording.run)
    events, changes = (list(recording.messages(topic)) for topic in ("events", "changes"))
    found = Findings(run, Totals(run.fps), Animals(), {name: Coverage() for name in run.names}, events, changes, [])
    crossings, sampled = payload_prefix("crossings"), "" if found.in_3d else run.names[0]
    for camera in ("", *run.names):
        rows = payload_prefix("tracks2d" if camera else "poses")
        for entry in recording.entries(f"results-{camera}" if camera else "results"):
            if entry.payload.startswith(rows):
                frame = round(entry.time_ns * run.fps / 1e9)
                if camera:
                    found.coverage[camera].add(frame)
                if (
                    camera == sampled
                    and frame % EVERY == 0
                    and isinstance(m := decode(entry.payload), Poses | Tracks2D)
                ):
                    found.animals.add(m, run.fps)
            elif entry.payload.startswith(crossings) and isinstance(m := decode(entry.payload), Crossings):
                found.totals.add(m)
    found.animals.close()
    newest = max(coverage.last for coverage in found.coverage.values())
    if recording.run["live"]:
        found.last = min(c.last for c in found.coverage.values() if c.last >= newest - STOPPING_FRAMES)
    found.beat = list(_one_beat(recording, found.animals, run))
    return found


def _one_beat(recording: Recording, animals: Animals, run: Run) -> Iterator[tuple[Poses, int]]:
    posed, track, from_s = animals.best_posed
    for poses in recording.messages("poses", from_s=from_s, until_s=from_s + 1 / run.species.wingbeat_hz.typical):
        for row in np.flatnonzero((poses.track == track) & ~np.isnan(poses.elbow_deg)) if posed else ():
            yield poses, int(row)
