"""What the report shows, gathered in one pass over each stream, in memory that does not grow with the night."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nodes.shared.poses import DETAILS, ERROR_BARS, detail, optional_column
from nodes.shared.run.description import Run
from stream.messages import Array, Event, Poses, Tracks2D
from stream.recording.layout import stream_name
from stream.recording.reader import Recording
from stream.topics import TOPICS
from stream.transport.codec import decode, payload_prefix
from tools.recordings.wind import MeanWind
from tools.shared.shapes import counting_shapes

SAMPLE_FRAMES = 5  # between the rows that are read; no track is shorter
GONE_FRAMES = 200  # without a row, after which a track is summed up
SPARE_TRACKS = 500  # that may have ended before they are looked for, as looking takes a pass over all
MAP_TRACKS = 300  # drawn on the map
TRACK_SAMPLES = 400  # kept for one track
ENOUGH_POSED = 20  # samples with wings; more do not make a track a better example
MAX_GAPS = 200  # listed for a camera
JOINED_FRAMES = 100  # Gaps closer than this are listed as one.


# The columns of a track's samples. In one picture, x and y are pixels, and only the wingbeat is known beside.
TIME, X, Y, Z, SPEED, WINGBEAT, ELBOW = range(7)
BAR_COLUMNS = {name: ELBOW + 1 + index for index, name in enumerate(ERROR_BARS)}
COLUMNS = max(BAR_COLUMNS.values()) + 1


class Example(NamedTuple):
    """The track whose wingbeat is drawn. The greatest is the best."""

    posed_samples: int = 0
    track: int = -1
    middle_s: float = 0.0


@dataclass
class Animals:
    """One value for each track: its median. `paths` is a fair sample of the tracks."""

    speed: list[float] = field(default_factory=list)  # m/s
    height: list[float] = field(default_factory=list)  # m
    wingbeat: list[float] = field(default_factory=list)  # Hz
    error_bars: dict[str, list[float]] = field(default_factory=lambda: {name: [] for name in ERROR_BARS})
    rows_by_detail: Array = field(default_factory=lambda: np.zeros(len(DETAILS), int))  # of those that were read
    paths: list[Array] = field(default_factory=list)
    example: Example = field(default_factory=Example)
    _samples: dict[int, list[list[float]]] = field(default_factory=dict)  # of tracks that are not yet summed up
    _random: random.Random = field(default_factory=lambda: random.Random(0))

    def add(self, rows: Poses | Tracks2D, fps: float) -> None:
        table = np.full((len(rows.track), COLUMNS), np.nan)
        table[:, TIME] = rows.time_s
        table[:, WINGBEAT] = rows.wingbeat_hz
        if isinstance(rows, Poses):
            table[:, X : Z + 1] = rows.xyz
            table[:, SPEED] = np.sqrt((rows.velocity**2).sum(axis=1))
            table[:, ELBOW] = rows.elbow_deg
            for name, column in BAR_COLUMNS.items():
                table[:, column] = optional_column(rows, name)
            if rows.position_error_m is not None:  # Before error bars, wings were given whether measured or not.
                self.rows_by_detail += np.bincount(detail(rows), minlength=len(DETAILS))
        else:
            table[:, X : Y + 1] = rows.xy
        for track, sample in zip(rows.track.tolist(), table.tolist(), strict=True):
            samples = self._samples.setdefault(track, [])
            samples.append(sample)
            if len(samples) > TRACK_SAMPLES:  # An animal that hovers all night is thinned out.
                del samples[1:-1:2]
        if len(self._samples) > 2 * len(rows.track) + SPARE_TRACKS:
            self.close(before_s=rows.time_s - GONE_FRAMES / fps)

    def close(self, before_s: float = np.inf) -> None:
        """Sums up the tracks that were last seen before this time."""
        ended = [track for track, samples in self._samples.items() if samples[-1][TIME] < before_s]
        for track in ended:
            samples = self._samples.pop(track)
            self.height.append(_median(samples, Z))
            self.speed.append(_median(samples, SPEED))
            self.wingbeat.append(_median(samples, WINGBEAT))
            for name, column in BAR_COLUMNS.items():
                self.error_bars[name].append(_median(samples, column))
            if posed := [sample for sample in samples if not math.isnan(sample[WINGBEAT] + sample[ELBOW])]:
                middle_s = posed[len(posed) // 2][TIME]
                self.example = max(self.example, Example(min(len(posed), ENOUGH_POSED), track, middle_s))
            self._offer_path(samples)

    def _offer_path(self, samples: list[list[float]]) -> None:
        """Reservoir sampling, which gives every track so far the same chance of being on the map."""
        place = self._random.randrange(len(self.speed))
        if place >= MAP_TRACKS:
            return
        path = np.array(samples)[:, X : Z + 1]
        if len(self.paths) < MAP_TRACKS:
            self.paths.append(path)
        else:
            self.paths[place] = path


def _median(samples: list[list[float]], column: int) -> float:
    known = sorted(sample[column] for sample in samples if not math.isnan(sample[column]))
    return known[len(known) // 2] if known else np.nan


class Gap(NamedTuple):
    first: int
    last: int
    lost: int  # frames between the two, which need not be all of them


@dataclass
class Coverage:
    """The frames of one camera that gave results, and the spans in which some did not."""

    frames: int = 0
    first: int = 0
    last: int = -1
    gaps: list[Gap] = field(default_factory=list)

    def add(self, frame: int, instants: int) -> None:
        if not self.frames:
            self.first = frame
        elif frame > self.last + instants and len(self.gaps) < MAX_GAPS:
            gap = Gap(self.last + 1, frame - 1, frame - self.last - 1)
            if self.gaps and self.last - self.gaps[-1].last < JOINED_FRAMES:
                before = self.gaps.pop()
                gap = Gap(before.first, gap.last, before.lost + gap.lost)
            self.gaps.append(gap)
        self.frames += 1
        self.last = frame


@dataclass
class Findings:
    run: Run
    coverage: dict[str, Coverage]  # by camera
    events: list[Event]
    changes: list[Any]
    animals: Animals = field(default_factory=Animals)  # in 3D, or else in the first camera's picture
    beat: list[tuple[Poses, int]] = field(default_factory=list)  # one animal's rows through one wingbeat
    wind: MeanWind = field(default_factory=MeanWind)
    pictured: dict[str, Animals] = field(default_factory=dict)  # in each camera that counts, and in the first

    @property
    def frames(self) -> range:
        seen = [coverage for coverage in self.coverage.values() if coverage.frames]
        if not seen:
            return range(0)
        return range(min(coverage.first for coverage in seen), max(coverage.last for coverage in seen) + 1)


def gather(recording: Recording) -> Findings:
    run = Run.of(recording.run)
    found = Findings(
        run=run,
        coverage={name: Coverage() for name in run.names},
        events=list(recording.messages("events")),
        changes=list(recording.messages("changes")),
    )
    found.pictured = {shape["camera"]: Animals() for shape in counting_shapes(recording)}
    if not run.is_3d:
        found.pictured[run.names[0]] = found.animals
    for camera in ("", *run.names):
        _read_results(recording, camera, found)
    for animals in (found.animals, *found.pictured.values()):
        animals.close()
    if found.animals.example.posed_samples:
        found.beat = list(_one_beat(recording, found.animals.example, run))
    return found


def _read_results(recording: Recording, camera: str, found: Findings) -> None:
    """One camera's, or with no camera those in 3D. Most messages are only counted, and never decoded."""
    fps = found.run.fps
    rows_prefix = payload_prefix("tracks2d" if camera else "poses")
    animals = found.pictured.get(camera) if camera else found.animals
    sampled_frame = -SAMPLE_FRAMES
    for entry in recording.entries(stream_name(TOPICS["crossings"], camera, recording.format_version)):
        if entry.payload.startswith(rows_prefix):
            frame = round(entry.time_ns * fps / 1e9)
            if camera:
                coverage = found.coverage[camera]
                follows = frame == coverage.last + 1  # Otherwise the camera may only be slower than the rig.
                coverage.add(frame, 1 if follows else getattr(decode(entry.payload), "instants", 1))
            if animals and frame // SAMPLE_FRAMES > sampled_frame // SAMPLE_FRAMES:
                sampled_frame = frame
                rows = decode(entry.payload)
                if isinstance(rows, Poses | Tracks2D):
                    animals.add(rows, fps)
                if isinstance(rows, Poses):
                    found.wind.add(rows)


def _one_beat(recording: Recording, example: Example, run: Run) -> Iterator[tuple[Poses, int]]:
    until_s = example.middle_s + 1 / run.species.wingbeat_hz.typical
    for poses in recording.messages("poses", from_s=example.middle_s - 0.5 / run.fps, until_s=until_s):
        for row in np.flatnonzero((poses.track == example.track) & ~np.isnan(poses.elbow_deg)):
            yield poses, int(row)
