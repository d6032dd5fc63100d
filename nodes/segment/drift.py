"""How a whole picture differs from the model: by an offset, by a gain, and by noise."""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import Record, kernel, leaf
from stream.messages import Array

PLACES = 128  # that are probed, scattered over the picture
PIXELS_A_PLACE = 4  # side by side, as they cost one fetch from memory
MEDIAN_EVERY = 8  # One probe in so many gives the first guess.
SIGMAS_A_MAD = 1.48  # of a Gaussian
OUTLIER_SIGMAS = 3.5  # beyond which a probe has hit an animal
FLAT_SIGMAS = 3.0  # A scene whose own spread is less than this says nothing of the gain.
FITS = 3


class Drift(NamedTuple):
    """frame - model = offset + gain * (model - pivot) + noise"""

    offset: float
    gain: float
    pivot: float
    noise: float
    gain_effect: float  # how far the gain moves a typical pixel


def probe_places(pixel_count: int) -> Array:
    """Indexes into the flattened picture."""
    firsts = np.sort(np.random.default_rng(0).integers(pixel_count, size=PLACES))
    return (firsts[:, None] + np.arange(PIXELS_A_PLACE)).ravel() % pixel_count


@leaf
def _median(values: Array) -> float:
    """Of a few values, by counting, which vectorizes and compiles far sooner than a sort."""
    for value in values:
        below = 0
        above = 0
        for other in range(len(values)):
            below += values[other] < value
            above += values[other] > value
        if 2 * max(below, above) <= len(values):
            return np.float64(value)
    return 0.0


@kernel
def measure_drift(pixels: Array, mean: Array, places: Array, state: Record) -> Drift:
    """Least squares on the probes that have not clipped, a few times over, each without the outliers of the last."""
    levels = np.empty(len(places), np.float32)
    changes = np.empty(len(places), np.float32)
    flat_pixels = pixels.ravel()
    flat_mean = mean.ravel()
    count = 0
    pivot = 0.0
    for place in places:
        if flat_mean[place] < state.white - state.count:
            levels[count] = flat_mean[place]
            changes[count] = flat_pixels[place] - flat_mean[place]
            pivot += flat_mean[place]
            count += 1
    few = np.empty((count + MEDIAN_EVERY - 1) // MEDIAN_EVERY, np.float32)
    for probe in range(len(few)):
        few[probe] = changes[probe * MEDIAN_EVERY]
    offset = _median(few)
    for probe in range(len(few)):
        few[probe] = abs(few[probe] - offset)
    drift = Drift(offset, 0.0, pivot / max(count, 1), SIGMAS_A_MAD * _median(few), 0.0)
    for _ in range(FITS):
        drift = _fit(levels[:count], changes[:count], drift, state.count)
    return drift


@leaf
def _fit(levels: Array, changes: Array, before: Drift, one_count: int) -> Drift:
    """A line through the probes that lie near the line `before`. Rounding alone can move a pixel by `one_count`."""
    limit = OUTLIER_SIGMAS * before.noise + one_count
    kept = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
    for probe in range(len(levels)):
        x = levels[probe] - before.pivot
        y = changes[probe] - before.offset
        if abs(y - before.gain * x) <= limit:
            kept += 1
            sum_x += x
            sum_y += y
            sum_xx += x * x
            sum_xy += x * y
            sum_yy += y * y
    kept = max(kept, 1.0)
    variance_x = max(sum_xx / kept - (sum_x / kept) ** 2, 0.0)
    variance_y = sum_yy / kept - (sum_y / kept) ** 2
    covariance = sum_xy / kept - sum_x * sum_y / kept**2
    gain = covariance / (variance_x + (FLAT_SIGMAS * before.noise + one_count) ** 2)
    offset = before.offset + (sum_y - gain * sum_x) / kept
    noise = np.sqrt(max(variance_y - gain * covariance, 0.0))
    return Drift(offset, gain, before.pivot, noise, abs(gain) * np.sqrt(variance_x))
