"""One camera's tracks as smooth paths, and the pairs of them that two cameras see at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.points import undistorted
from stream.messages import Array

MAX_GAP_FRAMES = 4.5  # A track with a longer gap is two paths.
MIN_ROWS = 6  # of a path
NEIGHBOURS = 6  # on each side, to which a parabola is fitted
WINDOW_SIGMAS = 2.5  # that they span
MOTION_SHARE = 0.1  # The crowd's time scale is that in which an animal flies this share of its extent in the picture.
LONG_SCALES = 20  # about twice the time in which an animal crosses the picture
STRETCH_SCALES = 4  # after which such a path has gone elsewhere
SPELL_STEPS = 24  # instants in a row that are kept or left out together
GOLDEN = (5**0.5 - 1) / 2  # picks a share of them that keeps step with nothing


class Tracks(NamedTuple):
    """Rows of one camera, as in tracks2d.csv."""

    time_s: Array  # on its own clock, from its frame 0
    track: Array
    xy: Array


class Clock(NamedTuple):
    """The reference's time is start_s + rate * a camera's own."""

    start_s: float = 0.0
    rate: float = 1.0

    def own(self, time_s: Array) -> Array:
        return (time_s - self.start_s) / self.rate

    def seen_from(self, other: "Clock") -> "Clock":
        """This clock with `other`'s camera as the reference."""
        return Clock((self.start_s - other.start_s) / other.rate, self.rate / other.rate)


class Paths:
    """Places are directions with z = 1, so that the lens is out of them. Paths are numbered from 0."""

    def __init__(self, tracks: Tracks, lens: Camera) -> None:
        fx, fy, cx, cy = lens.lens[:4]
        self.focal_px = float(np.sqrt(abs(fx * fy)))
        order = np.lexsort((tracks.time_s, tracks.track))
        places = (undistorted([lens], tracks.xy[order, None])[:, 0, :2] - (cx, cy)) / (fx, fy)
        known = np.isfinite(places).all(axis=1)
        time_s, track, places = tracks.time_s[order][known], tracks.track[order][known], places[known]
        steps_s = np.diff(time_s)
        goes_on = (np.diff(track) == 0) & (steps_s > 0)
        self.frame_s = float(np.median(steps_s[goes_on])) if goes_on.any() else np.nan
        path = np.cumsum(np.append(False, ~goes_on | (steps_s > MAX_GAP_FRAMES * self.frame_s)))[: len(track)]
        is_long = np.bincount(path)[path] >= MIN_ROWS
        self._time_s, self._places = time_s[is_long], places[is_long]
        _, self._first_row, self._path, rows = np.unique(path[is_long], True, True, True)
        self._last_row = self._first_row + rows - 1
        self.first_s, self.last_s = self._time_s[self._first_row], self._time_s[self._last_row]
        self._span_s = np.ptp(self._time_s) + 1 if len(rows) else 1.0
        self._keys = self._path * self._span_s + self._time_s
        self._fine = self._coarse = np.zeros((0, 3, 2))
        self.scale_s = np.nan

    def __len__(self) -> int:
        return len(self.first_s)

    def motion_s(self) -> float:
        """The time over which these animals' motion is best compared with another camera's."""
        apart = MIN_ROWS - 1
        same = self._path[apart:] == self._path[:-apart]
        speeds = np.linalg.norm(self._places[apart:] - self._places[:-apart], axis=1)[same] / (apart * self.frame_s)
        extent = np.linalg.norm(np.ptp(np.quantile(self._places, (0.02, 0.98), axis=0), axis=0))
        longest_s = np.quantile(self.last_s - self.first_s, 0.9) / 4
        return float(max(min(MOTION_SHARE * extent / max(speeds.mean(), 1e-9), longest_s), 2 * self.frame_s))

    def smooth(self, fine_s: float, scale_s: float) -> None:
        """All cameras must be smoothed over the same times, so that they lose the same detail."""
        self.scale_s = scale_s
        self._fine = self._parabolas(fine_s)
        self._coarse = self._parabolas(scale_s) * np.array([1, scale_s, scale_s**2])[:, None]

    def _parabolas(self, sigma_s: float) -> Array:
        """(rows, 3, 2): the terms of a parabola about each row, fitted with Gaussian weights."""
        stride = max(round(WINDOW_SIGMAS * sigma_s / self.frame_s / NEIGHBOURS), 1)
        near = np.arange(len(self._path))[:, None] + stride * np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
        inside = (near >= self._first_row[self._path, None]) & (near <= self._last_row[self._path, None])
        near = near.clip(0, len(self._path) - 1)
        times = (self._time_s[near] - self._time_s[:, None]) / sigma_s
        powers = np.stack([np.ones_like(times), times, times**2], axis=1)
        weighted = powers * (inside * np.exp(-0.5 * times**2))[:, None]
        normal = weighted @ powers.swapaxes(1, 2) + np.diag([0, 1e-6, 1e-3])  # A short path is taken to be straight.
        return np.linalg.solve(normal, weighted @ self._places[near]) / np.array([1, sigma_s, sigma_s**2])[:, None]

    def _row_before(self, path: Array, time_s: Array) -> Array:
        row = np.searchsorted(self._keys, path * self._span_s + time_s) - 1
        return row.clip(self._first_row[path], self._last_row[path] - 1)

    def at(self, path: Array, time_s: Array) -> Array:
        """(n, 2): a blend of the parabolas on both sides. Beyond its ends a path goes straight on."""
        row = self._row_before(path, time_s)
        since_s = (time_s - self._time_s[row])[:, None]
        step_s = (self._time_s[row + 1] - self._time_s[row])[:, None]
        before, after = self._fine[row], self._fine[row + 1]
        share = (since_s / step_s).clip(0, 1)
        bend = (1 - share) * before[:, 2] + share * after[:, 2]
        early = before[:, 0] + since_s * before[:, 1]
        late = after[:, 0] + (since_s - step_s) * after[:, 1]
        return early + share * (late - early) + bend * share * (1 - share) * step_s**2

    def motion(self, path: Array, time_s: Array) -> Array:
        """(n, 6): the place, and how it changes and bends over `scale_s`."""
        row = self._row_before(path, time_s)
        terms = self._coarse[row]
        terms[:, 0] += terms[:, 1] * ((time_s - self._time_s[row]) / self.scale_s)[:, None]
        return terms.reshape(-1, 6)

    def stretch(self, path: Array, time_s: Array) -> Array:
        """Numbers the parts of the paths that count as separate evidence. Only a long path has several."""
        is_long = self.last_s[path] - self.first_s[path] > LONG_SCALES * self.scale_s
        part = (is_long * (time_s - self.first_s[path]) / (STRETCH_SCALES * self.scale_s)).astype(int)
        return part * len(self) + path

    def present(self, times_s: Array) -> tuple[Array, Array]:
        """Each instant's number and each path that is seen then, in the order of the instants, which must rise."""
        first = np.searchsorted(times_s, self.first_s + self.frame_s)  # The ends are often cut by the picture's edge.
        counts = (np.searchsorted(times_s, self.last_s - self.frame_s) - first).clip(0)
        instant = ranges(first, counts)
        order = np.argsort(instant, kind="stable")
        return instant[order], np.repeat(np.arange(len(self)), counts)[order]


def ranges(firsts: Array, counts: Array) -> Array:
    """Each range(first, first + count), one after another."""
    return np.arange(counts.sum()) + np.repeat(firsts - np.cumsum(counts) + counts, counts)


@dataclass(frozen=True)
class Encounters:
    """Every path of one camera with every path of another that is seen at the same instant: a row for each."""

    time_s: Array  # on the first camera's clock
    first: Array  # its path
    second: Array
    first_sighting: Array  # numbers each path at each instant
    second_sighting: Array
    couple: Array  # numbers each pair of paths, a stretch at a time
    most_matches: int  # rows that could be right at once

    def best_of_both(self, values: Array) -> Array:
        """Whether each row has the highest value among those of its first sighting, and of its second."""
        is_best = np.ones(len(values), bool)
        for sighting in (self.first_sighting, self.second_sighting):
            highest = np.full(sighting.max(initial=0) + 1, -np.inf)
            np.maximum.at(highest, sighting, values)
            is_best &= values == highest[sighting]
        return is_best


def encounters(first: Paths, second: Paths, clock: Clock, times_s: Array) -> Encounters:
    """`clock` is the second camera's, and `times_s` are on the first's."""
    instant, path = first.present(times_s)
    other_instant, other_path = second.present(clock.own(times_s))
    counts = np.bincount(other_instant, minlength=len(times_s))
    own = np.repeat(np.arange(len(path)), counts[instant])
    other = ranges((np.cumsum(counts) - counts)[instant], counts[instant])
    stretch = first.stretch(path[own], times_s[instant[own]])
    couple = np.unique(stretch * len(second) + other_path[other], return_inverse=True)[1]
    most = int(np.minimum(counts, np.bincount(instant, minlength=len(times_s))).sum())
    return Encounters(times_s[instant[own]], path[own], other_path[other], own, other, couple, most)


def instants(first: Paths, second: Paths, clock: Clock, step_s: float, most_rows: int) -> Array:
    """Times on the first camera's clock at which both film, thinned to give about `most_rows` of encounters."""
    start_s = max(first.first_s.min(), clock.start_s + clock.rate * second.first_s.min())
    end_s = min(first.last_s.max(), clock.start_s + clock.rate * second.last_s.max())
    times_s = np.arange(start_s, end_s, step_s)
    counts = [
        np.bincount(own.present(t)[0], minlength=len(t)) for own, t in ((first, times_s), (second, clock.own(times_s)))
    ]
    return times_s[kept_spells(counts[0] * counts[1], most_rows)]


def kept_spells(rows: Array, most_rows: int) -> Array:
    """Which instants to keep, given each one's rows. Whole spells are, so that a couple is seen more than once."""
    spell = np.arange(len(rows)) // SPELL_STEPS
    return (rows > 0) & (spell * GOLDEN % 1 < most_rows / max(rows.sum(), 1))
