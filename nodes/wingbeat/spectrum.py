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


class Band(NamedTuple):
    low: float  # cycles a frame
    high: float
    min_confidence: float


@kernel
def prepare(signal: Array, weight: Array, out: Array) -> tuple[int, float]:
    """Writes `signal` (channels, frames) without its trend, weighted and tapered, to `out`.

    Only the span from the first to the last frame with any weight is used. Returns the length of that
    span, and the signal's root mean square.
    """
    first, last = 0, len(weight)
    while first < last and weight[first] == 0:
        first += 1
    while last > first and weight[last - 1] == 0:
        last -= 1
    count, taper = last - first, np.empty(last - first, np.float32)
    w = wt = wtt = ww = np.float32(0)
    for i in range(count):
        t = np.float32(2 * i + 1) / np.float32(count) - np.float32(1)
        bell = np.float32(1) - t * t
        taper[i] = value = weight[np.uint64(first + i)] * bell * (np.float32(0.3) + np.float32(0.7) * bell)
        w, wt, wtt, ww = w + value, wt + value * t, wtt + value * t * t, ww + value * value
    out[:] = 0
    if count < 4 or w < 0.2 * count * 0.57:  # Mostly gaps. 0.57 is the taper's mean.
        return 0, 0.0
    energy, step = np.float32(0), np.float32(2 / count)
    for channel in range(len(signal)):
        values, target, wy, wty = signal[channel, first:last], out[channel], np.float32(0), np.float32(0)
        for i in range(count):
            t = (np.float32(i) + np.float32(0.5)) * step - np.float32(1)
            wy, wty = wy + taper[i] * values[i], wty + taper[i] * t * values[i]
        slope = (w * wty - wt * wy) / (w * wtt - wt * wt)
        mean = (wy - slope * wt) / w
        for i in range(count):
            t = (np.float32(i) + np.float32(0.5)) * step - np.float32(1)
            target[i] = taper[i] * (values[i] - mean - slope * t)
            energy += target[i] * target[i]
    return count, np.sqrt(energy / ww)


@leaf
def _top(power: Array, low: float, high: float) -> int:
    """The highest local maximum between two bins, or 0."""
    best = 0
    for k in range(max(int(low), 1), min(int(np.ceil(high)) + 1, len(power) - 1)):
        if power[k - 1] < power[k] >= power[k + 1] and (best == 0 or power[k] > power[best]):
            best = k
    return best


@leaf
def _lobe(power: Array, centre: float, width: float) -> float:
    return power[max(int(np.ceil(centre - width)), 0) : int(centre + width) + 1].sum()


@kernel
def pick(spectra: Array, spans: Array, band: Band, results: Array) -> None:
    """Fills `results` (n, 2) with cycles a frame, and a confidence: the share of the signal that repeats at that rate.

    Power is summed over channels, and the peak is interpolated by a parabola through its logarithm.
    """
    bins = spectra.shape[2]
    size, power = 2 * (bins - 1), np.empty(bins, np.float32)
    results[:] = np.nan
    for n in range(len(spectra)):
        if spans[n] == 0:
            continue
        power[:] = 1e-30
        for channel in range(spectra.shape[1]):
            for k in range(bins):
                power[k] += spectra[n, channel, k].real ** 2 + spectra[n, channel, k].imag ** 2
        resolution = size / spans[n]
        low = max(band.low * size, 0.7 * MIN_BEATS * resolution)
        peak = _top(power, low, band.high * size)
        half = _top(power, max(peak / 2 - 0.4 * resolution, low), peak / 2 + 0.4 * resolution)
        if half and half < peak - 1.5 * resolution and power[half] > SUBHARMONIC_SHARE * power[peak]:
            peak = half
        if peak == 0:
            continue
        before, top, after = np.log(power[peak - 1]), np.log(power[peak]), np.log(power[peak + 1])
        centre, width = peak + 0.5 * (before - after) / (before - 2 * top + after), 1.3 * resolution
        repeating = _lobe(power, centre, width) + _lobe(power, 2 * centre, width)
        rest = power[min(int(centre / 2), peak - int(width)) if peak > width else 0 :].sum()  # Slow drift is no noise.
        chance = min(4 * width / bins, 0.9)
        results[n, 1] = confidence = min(max((repeating / rest - chance) / (1 - chance), 0.0), 1.0)
        enough = centre >= MIN_BEATS * resolution and confidence >= band.min_confidence
        if enough and band.low <= centre / size <= band.high:
            results[n, 0] = centre / size


def measure(windows: Array, spans: Array, band: Band) -> Array:
    """(n, 2) from prepared windows (n, channels, frames)."""
    results = np.empty((len(windows), 2))
    pick(scipy.fft.rfft(windows, PADDING * windows.shape[2]), spans, band, results)
    return results


def estimate(signal: Array, fps: float, low_hz: float = 0.0, high_hz: float = np.inf) -> tuple[float, float]:
    """The wingbeat in Hz of one whole trace (frames,) or (channels, frames), and its confidence. NaN marks gaps."""
    channels: Array = np.atleast_2d(signal).astype(np.float32)
    known: Any = np.isfinite(channels).all(axis=0)
    window = np.empty_like(channels)
    span, _ = prepare(np.where(known, channels, np.float32(0)), known.astype(np.float32), window)
    band = Band(low_hz / fps, min(high_hz / fps, 1 / MIN_FRAMES_A_BEAT), 0.5)
    rate, confidence = measure(window[None], np.array([span]), band)[0]
    return float(rate * fps), float(confidence)
