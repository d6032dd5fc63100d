"""Adds up a run's crossings: the totals, and the rate over time. The monitor and the report share it."""

from collections import Counter
from typing import Any

from stream.messages import Crossings

MAX_BINS = 120
MIN_OBSERVED = 0.1  # of a bin; with less, it is not observed rather than a rate from a glimpse


class LineTotals:
    """Bins double in width as the run grows, so memory stays bounded."""

    def __init__(self, fps: float) -> None:
        self._fps, self.bin_s = fps, 0.5
        self.out = self.back = self.observed_frames = 0
        self._net: Counter[int] = Counter()
        self._observed: Counter[int] = Counter()

    def add(self, crossings: Crossings) -> None:
        self._reach(crossings.time_s)
        out, index = int((crossings.direction > 0).sum()), int(crossings.time_s / self.bin_s)
        self.out, self.back = self.out + out, self.back + len(crossings.direction) - out
        self.observed_frames += crossings.observed_frames
        self._net[index] += 2 * out - len(crossings.direction)
        earlier = min(crossings.frame - round(index * self.bin_s * self._fps) + 1 - crossings.observed_frames, 0)
        spilt = -earlier if index and self._observed[index - 1] else 0  # Those frames lay in the bin before.
        self._observed[index] += crossings.observed_frames - spilt
        self._observed[max(index - 1, 0)] += spilt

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
        self._reach(until_s)
        bins, least = range(int(until_s / self.bin_s) + 1), max(MIN_OBSERVED * self.bin_s * self._fps, 1)
        rates = [
            60 * self._fps * self._net[i] / self._observed[i] if self._observed[i] >= least else None for i in bins
        ]
        return {"bin_s": self.bin_s, "per_minute": rates, "net_by_bin": [self._net[i] for i in bins]}

    def _reach(self, time_s: float) -> None:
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
