"""The true total of a long night, from short windows that a person counts blind.

Windows are drawn without replacement, busy ones more often. The person's count less the measured one is scaled up by
Des Raj's estimator, which is unbiased whatever the counter's errors depend on.
"""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream.messages import Array
from tools.survey.corrections import Entry
from tools.survey.counted import Counted

WINDOW_CROSSINGS = 12  # in a typical window: as many as a person counts without losing their place
WINDOW_S = (0.25, 5.0)  # least and most
RATE_S = (3.0, 20.0)  # over which the rate is smoothed: to follow bursts, and to reach a window that was all missed
EVEN_SHARE = 0.1  # of the draws that take no notice of the rate, as a quiet time may hide animals too
MIN_WINDOWS = 10  # for an interval
CONFIDENCE = 0.95
UNSEEN_ERRORS = 3.0  # With no error in n windows, there may still be one in every n / 3.
NEARBY_S, BUSY_S = 60.0, 5.0  # about a gap, in which the busiest spell is sought; and that spell's length


class Window(NamedTuple):
    frame: int
    frames: int
    chance: float


class Estimate(NamedTuple):
    net: int
    low: int
    high: int
    windows: int
    more_to_halve: int  # windows


def _sums(counted: Counted, edges: Array, weights: Array) -> Array:
    return np.diff(np.append(0, np.cumsum(weights))[counted.crossings["frame"].searchsorted(edges)])


def _smoothed(counts: Array, width: float) -> Array:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(counts.astype(float), max(round(width), 1), mode="reflect").clip(0)


class Audit:
    def __init__(self, counted: Counted, counted_windows: Sequence[Entry] = ()) -> None:
        """The windows keep the length of those that have been counted."""
        self._counted = counted
        self.frames = counted_windows[0].frames if counted_windows else self._window_frames()
        edges = np.append(np.arange(counted.frames.start, counted.frames.stop, self.frames), counted.frames.stop)
        observed = np.diff(counted.observed_before(edges))
        each = _sums(counted, edges, np.ones(len(counted.crossings)))
        rates = observed * sum(_smoothed(each, own * counted.fps / self.frames) for own in RATE_S)
        self._starts = edges[:-1][observed > 0]
        weights = EVEN_SHARE * observed / max(observed.sum(), 1) + (1 - EVEN_SHARE) * rates / max(rates.sum(), 1e-9)
        self._weights = weights[observed > 0]

    def _window_frames(self) -> int:
        counted = self._counted
        edges = np.arange(counted.frames.start, counted.frames.stop + counted.fps, counted.fps)
        each_s = _sums(counted, edges, np.ones(len(counted.crossings)))
        typical = (each_s * _smoothed(each_s, RATE_S[1])).sum() / max(each_s.sum(), 1)  # as the average animal finds it
        return max(round(np.clip(WINDOW_CROSSINGS / max(typical, 1e-9), *WINDOW_S) * counted.fps), 1)

    def next_window(self, done: Sequence[Entry], seed: str) -> Window | None:
        """The same seed gives the same window until it has been counted, so that nobody can pick and choose."""
        left = np.where(np.isin(self._starts, [own.frame for own in done]), 0, self._weights)
        if not left.any():
            return None
        chances = left / left.sum()
        index = np.random.default_rng([zlib.crc32(seed.encode()), len(done)]).choice(len(left), p=chances)
        return Window(int(self._starts[index]), self.frames, float(chances[index]))

    def estimate(self, done: Sequence[Entry]) -> Estimate | None:
        """Of the net count in the time that was observed. None until enough windows have been counted."""
        from scipy.special import stdtrit

        counted, count = self._counted, len(done)
        is_complete = count >= len(self._starts) > 0
        if count < MIN_WINDOWS and not is_complete:
            return None
        edges = np.array([(own.frame, own.frame + own.frames) for own in done])
        errors = (
            np.array([own.out - own.back for own in done]) - _sums(counted, edges, counted.crossings["direction"])[:, 0]
        )
        measured = int(counted.crossings["direction"].sum())
        if is_complete:
            total = measured + int(errors.sum())
            return Estimate(total, total, total, count, 0)
        scales = 1 / np.array([own.chance for own in done])
        totals = measured + np.cumsum(errors) - errors + errors * scales
        quantile, deviation = stdtrit(count - 1, (1 + CONFIDENCE) / 2), totals.std(ddof=1)
        # Misses come in bursts, so the totals are skewed, and the interval is moved by Cornish and Fisher's first term.
        skew = count * ((totals - totals.mean()) ** 3).sum() / ((count - 1) * (count - 2) * deviation**3 + 1e-9)
        shift = np.clip(skew * (2 * quantile**2 + 1) / (6 * math.sqrt(count)), -quantile / 2, quantile / 2)
        reaches = (quantile + np.array([-shift, shift])) * deviation / math.sqrt(count)
        below, above = np.maximum(reaches, UNSEEN_ERRORS * np.median(scales) / count)
        net, more = totals.mean(), min(3 * count, len(self._starts) - count)
        return Estimate(round(net), math.floor(net - below), math.ceil(net + above), count, more)


def most_unobserved(counted: Counted) -> int:
    """The animals that the gaps would hold, if each was as busy as the busiest spell near it."""
    frames, busy = counted.crossings["frame"], BUSY_S * counted.fps
    in_spell = frames.searchsorted(frames + busy) - np.arange(len(frames))
    spell = np.maximum(counted.observed_before(frames + busy) - counted.observed_before(frames), 1)
    rates = in_spell / np.maximum(spell, min(busy, len(counted.frames) - int(np.diff(counted.gaps).sum())) / 2)
    most = 0.0
    for first, stop in counted.gaps.tolist():
        near = slice(*frames.searchsorted([first - NEARBY_S * counted.fps, stop + NEARBY_S * counted.fps]))
        most += (stop - first) * rates[near].max(initial=0)
    return math.ceil(most)
