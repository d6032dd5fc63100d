"""Adds up a run's crossings: the totals, and the rate over time. The monitor and the report share it."""

from collections import Counter
from typing import Any

from stream.messages import Crossings

FIRST_BIN_S = 0.5  # two of a counter's reports
MAX_BINS = 120  # as many as a small chart can show
MIN_OBSERVED = 0.1  # of a bin; with less, it is not observed rather than a rate from a glimpse


class LineTotals:
    """Bins double in width as the run grows, so memory stays bounded."""

    def __init__(self, fps: float) -> None:
        self._fps = fps
        self.bin_s = FIRST_BIN_S
        self.out = self.back = self.observed_frames = 0
        self._net: Counter[int] = Counter()  # animals, by bin
        self._observed: Counter[int] = Counter()  # frames, by bin

    def add(self, crossings: Crossings) -> None:
        self._widen_bins(crossings.time_s)
        index = int(crossings.time_s / self.bin_s)
        out = int((crossings.direction > 0).sum())
        back = len(crossings.direction) - out
        self.out += out
        self.back += back
        self.observed_frames += crossings.observed_frames
        self._net[index] += out - back
        # A report's frames may have begun in the bin before, if that was observed.
        frames_before = 0
        if index and self._observed[index - 1]:
            frames_in_bin = crossings.frame - round(index * self.bin_s * self._fps) + 1
            frames_before = max(crossings.observed_frames - frames_in_bin, 0)
        self._observed[index] += crossings.observed_frames - frames_before
        self._observed[max(index - 1, 0)] += frames_before

    def state(self) -> list[Any]:
        return [self.bin_s, self.out, self.back, self.observed_frames, dict(self._net), dict(self._observed)]

    def restore(self, state: list[Any]) -> "LineTotals":
        self.bin_s, self.out, self.back, self.observed_frames = state[:4]
        self._net, self._observed = map(Counter, state[4:])
        return self

    def totals(self) -> dict[str, Any]:
        return {
            "out": self.out,
            "in": self.back,
            "net": self.out - self.back,
            "observed_s": round(self.observed_frames / self._fps, 3),
        }

    def curve(self, until_s: float) -> dict[str, Any]:
        """Net animals a minute of observed time in each bin; None where the line was not observed."""
        self._widen_bins(until_s)
        bins = range(int(until_s / self.bin_s) + 1)
        return {
            "bin_s": self.bin_s,
            "per_minute": [self._per_minute(index) for index in bins],
            "net_by_bin": [self._net[index] for index in bins],
        }

    def _per_minute(self, index: int) -> float | None:
        if self._observed[index] < max(MIN_OBSERVED * self.bin_s * self._fps, 1):
            return None
        return 60 * self._fps * self._net[index] / self._observed[index]

    def _widen_bins(self, time_s: float) -> None:
        """Until `time_s` falls in one of them."""
        while time_s >= MAX_BINS * self.bin_s:
            self.bin_s *= 2
            for counter in (self._net, self._observed):
                halved: Counter[int] = Counter()
                for index, count in counter.items():
                    halved[index // 2] += count
                counter.clear()
                counter.update(halved)


class Totals(dict[str, LineTotals]):
    """By the name of the line or plane."""

    def __init__(self, fps: float) -> None:
        super().__init__()
        self._fps = fps

    def add(self, crossings: Crossings) -> None:
        if crossings.line not in self:
            self[crossings.line] = LineTotals(self._fps)
        self[crossings.line].add(crossings)
