"""Cuts 3D tracks into whole wingbeats, from one top of the stroke to the next, and measures each."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from nodes.shared.body.species import Species
from nodes.shared.poses import known_wind, optional_column
from stream.messages import Array, Poses
from tools.recordings.export.stroke import Stroke, measure_stroke

MAX_POOLED = 7  # beats that may share their frames, when one alone has too few to show its stroke
MAX_SLIP_TURNS = 0.25  # A phase that jumps by more than this, beyond what the frequency explains, has lost count.
LONGEST_BEAT_S = 1.0  # Even the largest birds beat faster, so anything longer is a pause.
MIN_WINGED_SHARE = 0.5  # of a beat's own rows, that must have wings for it to get a stroke
NINE_IN_TEN_SIGMAS = 1.645  # turns the wind's standard deviation into an error bar like the others
MAX_AIRSPEED_ERROR = 0.6  # of the airspeed, beyond which it is not given. A column hardly shows a head wind.
TIP_NAMES = ("left_wingtip", "right_wingtip")

# The columns of a sample, which is what one row of `Poses` says of a beat.
TIME, SPEED, AIRSPEED, AIRSPEED_ERROR, TIP_ERROR = range(5)
TIPS = slice(5, 11)


class Wingbeat(NamedTuple):
    time_s: float  # of the top of the stroke at which it starts, which lies between frames
    track: int
    frame: int  # the nearest
    wingbeat_hz: float
    stroke: Stroke
    beats_pooled: float  # whose frames gave the stroke
    wingtip_error_m: float
    speed_m_s: float
    airspeed_m_s: float
    airspeed_error_m_s: float


class _Cycle(NamedTuple):
    """A whole beat that is not yet measured."""

    frame: int
    start_s: float
    length_s: float
    samples: Array
    turns: Array  # the share of its length that had passed, at each sample that has wings
    winged: Array  # those samples


class _Flapping:
    """One track's unbroken series of beats. Each waits for the neighbours that it may need."""

    def __init__(self, track: int, phase: float, time_s: float) -> None:
        self._track = track
        self._turns = phase % 1  # since the last top of the stroke
        self._time_s = time_s
        self._top: tuple[int, float] | None = None  # the frame and time at which the present beat began
        self._samples: list[list[float]] = []  # since then
        self._cycles: deque[_Cycle] = deque(maxlen=MAX_POOLED)
        self._waiting = 0  # of the last of these

    def step_to(self, phase: float, expected_turns: float) -> float:
        """The turns from the last row to `phase`. The frequency says how many whole ones; NaN if it disagrees."""
        slip = (phase - self._turns - expected_turns + 0.5) % 1 - 0.5
        return expected_turns + slip if abs(slip) <= MAX_SLIP_TURNS else math.nan

    def has_paused(self) -> bool:
        return self._top is not None and self._time_s - self._top[1] > LONGEST_BEAT_S

    def add(self, frame: int, step_turns: float, sample: list[float]) -> list[Wingbeat]:
        measured = []
        self._turns += step_turns
        while self._turns >= 1:
            self._turns -= 1
            frames_ago = self._turns / step_turns
            self._pass_top(round(frame - frames_ago), sample[TIME] - frames_ago * (sample[TIME] - self._time_s))
            if len(self._cycles) == MAX_POOLED:
                measured += self.measure(keep_waiting=MAX_POOLED // 2)
        self._time_s = sample[TIME]
        if self._top:
            self._samples.append(sample)
        return measured

    def _pass_top(self, frame: int, time_s: float) -> None:
        if self._top and self._samples:
            start_frame, start_s = self._top
            samples = np.array(self._samples)
            winged = samples[~np.isnan(samples[:, TIPS]).any(axis=1)]
            turns = (winged[:, TIME] - start_s) / (time_s - start_s)
            self._cycles.append(_Cycle(start_frame, start_s, time_s - start_s, samples, turns, winged))
            self._waiting += 1
        self._top = frame, time_s
        self._samples = []

    def measure(self, keep_waiting: int = 0) -> list[Wingbeat]:
        cycles = list(self._cycles)
        due = range(len(cycles) - self._waiting, len(cycles) - keep_waiting)
        self._waiting -= len(due)
        return [_measured(self._track, cycles, index) for index in due]


def _measured(track: int, cycles: list[_Cycle], index: int) -> Wingbeat:
    cycle = cycles[index]
    speed, airspeed, airspeed_error = cycle.samples[:, [SPEED, AIRSPEED, AIRSPEED_ERROR]].mean(axis=0)
    if not airspeed_error <= MAX_AIRSPEED_ERROR * airspeed:
        airspeed = airspeed_error = np.nan
    stroke = _pooled_stroke(cycles, index)
    return Wingbeat(cycle.start_s, track, cycle.frame, 1 / cycle.length_s, *stroke, speed, airspeed, airspeed_error)


def _pooled_stroke(cycles: list[_Cycle], index: int) -> tuple[Stroke, float, float]:
    """From as few of the nearest beats as show the whole stroke. Also gives their number, and their tips' error bar."""
    if len(cycles[index].winged) >= MIN_WINGED_SHARE * len(cycles[index].samples):
        nearest = sorted(range(len(cycles)), key=lambda other: abs(other - index))
        for count in range(1, len(cycles) + 1):
            turns = np.concatenate([cycles[other].turns for other in nearest[:count]])
            winged = np.concatenate([cycles[other].winged for other in nearest[:count]])
            if stroke := measure_stroke(turns, winged[:, TIPS].reshape(-1, 2, 3)):
                return stroke, count, winged[:, TIP_ERROR].mean()
    return Stroke(), np.nan, np.nan


def _tips_from_shoulders(poses: Poses, root_m: float) -> Array:
    """(animals, 2, 3), as `measure_stroke` takes them."""
    tips = np.full((len(poses.track), 2, 3), np.nan)
    posed = ~np.isnan(poses.quaternion[:, 0])
    if posed.any() and set(TIP_NAMES) <= set(poses.landmark_names):
        in_world = poses.landmarks[:, [poses.landmark_names.index(name) for name in TIP_NAMES]] - poses.xyz[:, None]
        tips[posed] = in_world[posed] @ Rotation.from_quat(poses.quaternion[posed][:, [1, 2, 3, 0]]).as_matrix()
    tips[:, :, 1] = tips[:, :, 1] * (1, -1) - root_m
    return tips


def _samples(poses: Poses, root_m: float) -> Array:
    samples = np.full((len(poses.track), TIPS.stop), np.nan)
    samples[:, TIME] = poses.time_s
    samples[:, SPEED] = np.linalg.norm(poses.velocity, axis=1)
    samples[:, TIP_ERROR] = optional_column(poses, "wingtip_error_m")
    samples[:, TIPS] = _tips_from_shoulders(poses, root_m).reshape(-1, 6)
    if known := known_wind(poses):
        wind, error = known
        through_air = poses.velocity - [*wind, 0]
        samples[:, AIRSPEED] = np.linalg.norm(through_air, axis=1)
        # The wind is worst known along the line of flight, so its errors in x and y go together, and add up in full.
        with np.errstate(invalid="ignore"):
            samples[:, AIRSPEED_ERROR] = NINE_IN_TEN_SIGMAS * np.abs(through_air[:, :2]) @ error / samples[:, AIRSPEED]
    return samples


class _Cutter:
    """A glide, a missing row, or a phase that is unknown or jumps ends a series, and its unfinished beat is dropped."""

    def __init__(self, species: Species, fps: float) -> None:
        self._root_m = species.wing.root_m
        self._fps = fps
        rates = species.wingbeat_hz
        # Where a row has no frequency, the species' will do if none of its frequencies would then count as a slip.
        is_plain = max(rates.high - rates.typical, rates.typical - rates.low) / fps <= MAX_SLIP_TURNS
        self._default_hz = rates.typical if is_plain else np.nan
        self._series: dict[int, _Flapping] = {}  # by track
        self._frame = -1

    def add(self, poses: Poses) -> Iterator[Wingbeat]:
        if poses.frame != self._frame + 1:
            yield from self.finish()
        self._frame = poses.frame
        phases = np.where(optional_column(poses, "gliding") == 1, np.nan, optional_column(poses, "phase"))
        expected = np.where(np.isnan(poses.wingbeat_hz), self._default_hz, poses.wingbeat_hz) / self._fps
        rows = np.flatnonzero(~np.isnan(phases))
        going = {}
        if len(rows):
            columns = poses.track, phases, expected, _samples(poses, self._root_m)
            for track, phase, turns, sample in zip(*(column[rows].tolist() for column in columns), strict=True):
                series = self._series.get(track)
                step = series.step_to(phase, turns) if series else math.nan
                if series and not math.isnan(step) and not series.has_paused():
                    going[track] = self._series.pop(track)
                    yield from series.add(poses.frame, step, sample)
                else:
                    going[track] = _Flapping(track, phase, poses.time_s)
        yield from self.finish()
        self._series = going

    def finish(self) -> Iterator[Wingbeat]:
        for series in self._series.values():
            yield from series.measure()
        self._series = {}


def wingbeats(messages: Iterable[Poses], species: Species, fps: float) -> Iterator[Wingbeat]:
    """In the order in which they start. Only the last few beats of the animals in view are held in memory."""
    cutter = _Cutter(species, fps)
    longest_wait_s = (MAX_POOLED + 1) * (LONGEST_BEAT_S + 1 / fps)
    held: list[Wingbeat] = []  # a heap
    for poses in messages:
        for beat in cutter.add(poses):
            heapq.heappush(held, beat)
        while held and held[0].time_s < poses.time_s - longest_wait_s:
            yield heapq.heappop(held)
    yield from sorted([*held, *cutter.finish()])
