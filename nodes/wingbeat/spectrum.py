"""The frequency of a wing signal, from the FFT of a sliding window."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

MIN_BEATS = 2.7  # in the window; with fewer, the peak is no better than a guess
MIN_FRAMES_A_BEAT = 3.0
PADDING = 2  # times the window, for the interpolation of the peak
SUBHARMONIC_SHARE = 0.25  # of a peak's power: a peak at half its frequency with this much is the true beat
TRACE_CONFIDENCE = 0.5  # the least for a whole trace: half of its power must repeat

# The taper is b (0.3 + 0.7 b), with b = 1 - t^2 for t from -1 to 1: a bell that needs no cosine.
TAPER_LINEAR, TAPER_SQUARE = np.float32(0.3), np.float32(0.7)
TAPER_MEAN = 0.57
MIN_COVER = 0.2  # of a full window's weight; one with less is mostly gaps
MIN_SPAN_FRAMES = 4  # With fewer, next to nothing is left once the trend is removed.

# Widths in the spectrum are in beats a window, which is its resolution.
SEARCH_FROM_BEATS = 0.7 * MIN_BEATS  # A beat that is a little too slow is found and refused, not its harmonic taken.
SUBHARMONIC_WITHIN_BEATS = 0.4  # of half the peak's frequency
SUBHARMONIC_APART_BEATS = 1.5  # from the peak, so as not to be part of it
LOBE_BEATS = 1.3  # on each side of a tone, over which the taper spreads its power
MAX_CHANCE = 0.9  # caps the share of noise in the lobes, as the confidence is divided by the rest
MIN_POWER = 1e-30  # keeps the logarithm finite
NO_PEAK = 0  # in place of a bin


class Band(NamedTuple):
    low: float  # cycles a frame
    high: float
    min_confidence: float


class TaperSums(NamedTuple):
    """Float32 sums over a window of its taper w, with the time t running from -1 to 1."""

    w: np.float32
    wt: np.float32
    wtt: np.float32
    ww: np.float32


@kernel
def prepare(signal: Array, weight: Array, out: Array) -> tuple[int, float]:
    """Writes `signal` (channels, frames) without its trend, weighted and tapered, to `out`.

    Only the span from the first to the last frame with any weight is used. Returns the length of that
    span, and the signal's root mean square.
    """
    start = 0
    end = len(weight)
    while start < end and weight[start] == 0:
        start += 1
    while end > start and weight[end - 1] == 0:
        end -= 1
    span = end - start
    taper = np.empty(span, np.float32)
    sums = _fill_taper(weight[start:end], taper)
    out[:] = 0
    if span < MIN_SPAN_FRAMES or sums.w < MIN_COVER * span * TAPER_MEAN:
        return 0, 0.0
    energy = np.float32(0)
    for channel in range(len(signal)):
        target = out[channel]
        _detrend(signal[channel, start:end], taper, sums, target)
        for frame in range(span):
            energy += target[frame] * target[frame]
    return span, np.sqrt(energy / sums.ww)


@leaf
def _fill_taper(weight: Array, taper: Array) -> TaperSums:
    """Fills `taper` with the bell times each frame's weight."""
    span = len(taper)
    w = wt = wtt = ww = np.float32(0)
    for frame in range(span):
        t = np.float32(2 * frame + 1) / np.float32(span) - np.float32(1)
        bell = np.float32(1) - t * t
        value = weight[frame] * bell * (TAPER_LINEAR + TAPER_SQUARE * bell)
        taper[frame] = value
        w += value
        wt += value * t
        wtt += value * t * t
        ww += value * value
    return TaperSums(w, wt, wtt, ww)


@leaf
def _detrend(values: Array, taper: Array, sums: TaperSums, target: Array) -> None:
    """target = taper * (values - line), for the line that fits by least squares with the taper as weights."""
    span = len(taper)
    step = np.float32(2 / span)
    wy = wty = np.float32(0)
    for frame in range(span):
        t = (np.float32(frame) + np.float32(0.5)) * step - np.float32(1)
        wy += taper[frame] * values[frame]
        wty += taper[frame] * t * values[frame]
    slope = (sums.w * wty - sums.wt * wy) / (sums.w * sums.wtt - sums.wt * sums.wt)
    mean = (wy - slope * sums.wt) / sums.w
    for frame in range(span):
        t = (np.float32(frame) + np.float32(0.5)) * step - np.float32(1)
        target[frame] = taper[frame] * (values[frame] - mean - slope * t)


@leaf
def _highest_peak(power: Array, low_bin: float, high_bin: float) -> int:
    """The bin of the highest local maximum between two others, or NO_PEAK."""
    best = NO_PEAK
    start = max(int(low_bin), 1)
    end = min(int(np.ceil(high_bin)) + 1, len(power) - 1)
    for index in range(start, end):
        is_peak = power[index - 1] < power[index] and power[index] >= power[index + 1]
        if is_peak and (best == NO_PEAK or power[index] > power[best]):
            best = index
    return best


@leaf
def _fundamental(power: Array, low_bin: float, high_bin: float, bins_a_beat: float) -> int:
    """The highest peak, or one at half its frequency that is strong enough to be the true beat."""
    peak = _highest_peak(power, low_bin, high_bin)
    within = SUBHARMONIC_WITHIN_BEATS * bins_a_beat
    half = _highest_peak(power, max(peak / 2 - within, low_bin), peak / 2 + within)
    apart = half < peak - SUBHARMONIC_APART_BEATS * bins_a_beat
    if half != NO_PEAK and apart and power[half] > SUBHARMONIC_SHARE * power[peak]:
        return half
    return peak


@leaf
def _interpolate(power: Array, peak: int) -> float:
    """The top, between bins, of a parabola through the logarithm of the power."""
    before = np.log(power[peak - 1])
    top = np.log(power[peak])
    after = np.log(power[peak + 1])
    return peak + 0.5 * (before - after) / (before - 2 * top + after)


@leaf
def _lobe_power(power: Array, centre: float, half_width: float) -> float:
    start = max(int(np.ceil(centre - half_width)), 0)
    return power[start : int(centre + half_width) + 1].sum()


@leaf
def _confidence(power: Array, peak: int, centre: float, bins_a_beat: float) -> float:
    """The share of the power in the beat and its second harmonic: 0 for what white noise gives, and 1 for all."""
    half_width = LOBE_BEATS * bins_a_beat
    repeating = _lobe_power(power, centre, half_width) + _lobe_power(power, 2 * centre, half_width)
    drift_bins = 0  # Slow drift is no noise, so these are left out.
    if peak > half_width:
        drift_bins = min(int(centre / 2), peak - int(half_width))
    share = repeating / power[drift_bins:].sum()
    chance = min(4 * half_width / len(power), MAX_CHANCE)  # the two lobes' share of the bins
    return min(max((share - chance) / (1 - chance), 0.0), 1.0)


@kernel
def _pick(spectra: Array, spans: Array, band: Band, rates: Array, confidences: Array) -> None:
    """Finds the beat in each of `spectra` (windows, channels, bins), with the power summed over the channels."""
    windows, channels, bins = spectra.shape
    fft_length = 2 * (bins - 1)
    power = np.empty(bins, np.float32)
    rates[:] = np.nan
    confidences[:] = np.nan
    for window in range(windows):
        if spans[window] == 0:
            continue
        power[:] = MIN_POWER
        for channel in range(channels):
            for index in range(bins):
                value = spectra[window, channel, index]
                power[index] += value.real**2 + value.imag**2
        bins_a_beat = fft_length / spans[window]
        low_bin = max(band.low * fft_length, SEARCH_FROM_BEATS * bins_a_beat)
        peak = _fundamental(power, low_bin, band.high * fft_length, bins_a_beat)
        if peak == NO_PEAK:
            continue
        centre = _interpolate(power, peak)
        confidences[window] = _confidence(power, peak, centre, bins_a_beat)
        rate = centre / fft_length
        enough = centre >= MIN_BEATS * bins_a_beat and confidences[window] >= band.min_confidence
        if enough and band.low <= rate <= band.high:
            rates[window] = rate


def measure(windows: Array, spans: Array, band: Band) -> tuple[Array, Array]:
    """Cycles a frame and confidences, or NaN, for prepared windows (n, channels, frames)."""
    rates = np.empty(len(windows))
    confidences = np.empty(len(windows))
    spectra = scipy.fft.rfft(windows, PADDING * windows.shape[2])
    _pick(spectra, spans, band, rates, confidences)
    return rates, confidences


def estimate(signal: Array, fps: float, low_hz: float = 0.0, high_hz: float = np.inf) -> tuple[float, float]:
    """The wingbeat in Hz of one whole trace (frames,) or (channels, frames), and its confidence. NaN marks gaps."""
    channels: Array = np.atleast_2d(signal).astype(np.float32)
    known: Any = np.isfinite(channels).all(axis=0)
    window = np.empty_like(channels)
    span, _ = prepare(np.where(known, channels, np.float32(0)), known.astype(np.float32), window)
    band = Band(low_hz / fps, min(high_hz / fps, 1 / MIN_FRAMES_A_BEAT), TRACE_CONFIDENCE)
    rates, confidences = measure(window[None], np.array([span]), band)
    return float(rates[0] * fps), float(confidences[0])
