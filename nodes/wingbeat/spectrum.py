"""The frequency that best explains a window of a wing signal, if one clearly does."""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import leaf
from nodes.shared.numerics.lanes import LANES, store
from nodes.wingbeat.harmonics import TRENDS, WAVES, Window, prepare, unexplained
from stream.messages import Array

MIN_BEATS = 3.0  # in the window; with fewer, the peak is no better than a guess
MIN_SAMPLES = 10  # Seven go to the trend and the waves.

# Steps in frequency are in beats a window, which is about the half width of a peak.
SEARCH_FROM_BEATS = 1.0  # A beat that is too slow is found and refused, not its harmonic taken.
SEARCH_STEP_BEATS = 0.33
FINE_STEP_BEATS = 0.1
MOST_REFINED = 0.15  # of what a peak explains: the most that a search misses of it between two steps

# Evidence is the logarithm of a ratio of likelihoods.
CHANCE_A_CHANNEL = 1.6  # what the waves gain from noise, at a frequency that is given
LUCK_A_CHANNEL = 1.0  # and what they gain on top of that from the choice of a frequency
MIN_EVIDENCE = 4.5  # beyond both: noise then gets a wingbeat in under one row of a hundred
ENOUGH_BEATS = 5.0  # Each one fewer asks for 1 more: a stumble of the tracker can pass for a few beats.
MIN_LEAD = 3.0  # over every other frequency: odds of 20 to 1
EDGE_EVIDENCE = 4.5  # more for a beat at an end of the range, which is taken to be 3 deviations from typical


class Band(NamedTuple):
    """Where the beat may lie."""

    low_hz: float
    typical_hz: float
    high_hz: float
    nyquist_hz: float  # half the frame rate; what is faster is seen below it


class Samples(NamedTuple):
    """A prepared window."""

    window: Window
    size: int
    worth: float  # in samples of equal weight
    span_s: float


class Beat(NamedTuple):
    hz: float  # NaN if there is none
    confidence: float  # the share of the signal that repeats: 0 for what noise gives, and 1 for all
    evidence: float


@leaf
def prepared(window: Window, size: int) -> Samples:
    span_s = np.float64(window.times_s[size - 1] - window.times_s[0]) * size / (size - 1)
    return Samples(window, size, prepare(window, size), span_s)


@leaf
def refine(samples: Samples, near_hz: float) -> Beat:
    """The peak within a third of a beat a window of `near_hz`, if there is one."""
    left = samples.window.left
    step_hz = FINE_STEP_BEATS / samples.span_s
    first_hz = near_hz - step_hz * (LANES - 1) / 2
    store(left, 0, unexplained(samples.window, samples.size, first_hz, step_hz))
    best = 0
    for lane in range(LANES):
        if left[lane] < left[best]:
            best = lane
    hz = np.nan
    if 0 < best < LANES - 1:
        before, least, after = left[best - 1], left[best], left[best + 1]
        hz = first_hz + step_hz * (best + 0.5 * (before - after) / (before - 2 * least + after))
    return _judged(samples, hz, left[best])


@leaf
def _judged(samples: Samples, hz: float, left: float) -> Beat:
    channels = len(samples.window.rows) - TRENDS
    freedom = max(samples.worth - TRENDS - (channels + WAVES) / 2, 1.0)  # Bartlett's, for few samples
    evidence = -freedom / 2 * np.log(max(left, 1e-6)) - CHANCE_A_CHANNEL * channels
    return Beat(hz, max(1 - np.exp(-2 * evidence / freedom), 0.0), evidence - LUCK_A_CHANNEL * channels)


@leaf
def search(samples: Samples, band: Band) -> Beat:
    """The best peak in a range and just beyond. It has no frequency if it may be noise, or another is about as good."""
    step_hz = SEARCH_STEP_BEATS / samples.span_s
    first_hz = max(band.low_hz - step_hz, SEARCH_FROM_BEATS / samples.span_s)
    steps = max(int((min(band.high_hz, band.nyquist_hz) - first_hz) / step_hz) + 2, 1)
    left = samples.window.left
    for step in range(0, steps, LANES):
        store(left, step, unexplained(samples.window, samples.size, first_hz + step * step_hz, step_hz))
    best, rival = _two_least(left[:steps])
    rough = _judged(samples, np.nan, left[best] - MOST_REFINED * (1 - left[best]))
    if rough.evidence < MIN_EVIDENCE:
        return _judged(samples, np.nan, left[best])
    beat = refine(samples, first_hz + best * step_hz)
    surprise = _surprise(beat.hz, band)
    is_clear = beat.evidence >= MIN_EVIDENCE + surprise + max(ENOUGH_BEATS - beat.hz * samples.span_s, 0.0)
    if is_clear and rival >= 0:
        rival_hz = first_hz + rival * step_hz
        lead = beat.evidence - refine(samples, rival_hz).evidence
        is_clear = lead >= MIN_LEAD + max(surprise - _surprise(rival_hz, band), 0.0)
    return Beat(min(beat.hz, 2 * band.nyquist_hz - beat.hz) if is_clear else np.nan, beat.confidence, beat.evidence)


@leaf
def _surprise(hz: float, band: Band) -> float:
    """An unusual beat needs more evidence. A usual one needs no less, so the typical rate never decides a tie."""
    end_hz = band.high_hz if hz > band.typical_hz else band.low_hz
    share = np.log(hz / band.typical_hz) / np.log(end_hz / band.typical_hz)
    return EDGE_EVIDENCE * (share**2 if abs(share) < 1 else 1.0)


@leaf
def _two_least(values: Array) -> tuple[int, int]:
    """The places of the lowest local minimum and of the next, or -1. An end can be one."""
    best = rival = -1
    for place, value in enumerate(values):
        if value > values[max(place - 1, 0)] or value > values[min(place + 1, len(values) - 1)]:
            continue
        if best < 0 or value < values[best]:
            best, rival = place, best
        elif rival < 0 or value < values[rival]:
            rival = place
    return best, rival
