"""Proposes by how much one camera started after another, without knowing which animal is which.

Each camera's crowd is summed into signals over time. An animal that both cameras see adds to the signals of both, so
at the right delay they are correlated, though every other animal is noise.
"""

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

from nodes.shared.selfcalibration.likeness import standardized, whitened
from nodes.shared.selfcalibration.paths import Paths
from stream.messages import Array

STEPS_A_SCALE = 2  # of the signals, in the paths' time scale
TREND_SCALES = 12  # Slower changes are taken out: the emergence swells alike at every delay.
MIN_OVERLAP_SCALES = 30
APART_SCALES = 2  # between two proposals
MAX_STEPS = 6000  # of the second camera's signals, over which its clock cannot drift by a step
WAVES = 96  # random ones, whose sums tell whether two crowds move alike in the picture
WAVE_LENGTHS = np.array([2.0, 0.5, 0.7, 0.4, 1.5, 0.8])  # deviations of `Paths.motion` by which one animal may differ


def propose_delays(first: Paths, second: Paths, count: int, most_delay_s: float) -> list[float]:
    """Times on the first camera's clock at which the second's may have been 0, the likeliest first.

    One measure suits any two cameras. The other is sharper, but needs them to see the animals from much the same side.
    """
    step_s = first.scale_s / STEPS_A_SCALE
    times = [np.arange(paths.first_s.min(), paths.last_s.max(), step_s) for paths in (first, second)]
    times[1] = _busiest(second, times[1])
    (plain, waves), (other_plain, other_waves) = _signals(first, times[0]), _signals(second, times[1])
    length = scipy.fft.next_fast_len(len(plain) + len(other_plain))
    lags = np.arange(1 - len(other_plain), len(plain))

    def spectra(own: Array, other: Array) -> tuple[Array, Array]:
        return scipy.fft.rfft(own, length, axis=0), scipy.fft.rfft(other, length, axis=0).conj()

    own, other = spectra(plain, other_plain)
    in_any_way = (scipy.fft.irfft(own[:, :, None] * other[:, None], length, axis=0)[lags] ** 2).sum(axis=(1, 2))
    own, other = spectra(waves, other_waves)
    alike = scipy.fft.irfft((own * other).sum(axis=1), length)[lags]
    own, other = spectra((plain**2).sum(axis=1), (other_plain**2).sum(axis=1))
    overlap = scipy.fft.irfft(own * other, length)[lags]  # what chance would give
    least = min(MIN_OVERLAP_SCALES * STEPS_A_SCALE * plain.shape[1] ** 2, overlap.max() / 2)
    delays_s = times[0][0] - times[1][0] + lags * step_s
    overlap = np.where((overlap > least) & (np.abs(delays_s) <= most_delay_s), overlap, np.inf)

    chosen: list[int] = []
    measures = [alike / np.sqrt(overlap), in_any_way / overlap]
    for turn in range(count):
        measure = measures[turn % 2]
        best = int(measure.argmax())
        if measure[best] > 0:
            chosen.append(best)
            for each in measures:
                each[max(best - APART_SCALES * STEPS_A_SCALE, 0) : best + APART_SCALES * STEPS_A_SCALE + 1] = 0
    return delays_s[chosen].tolist()


def _busiest(paths: Paths, times_s: Array) -> Array:
    if len(times_s) <= MAX_STEPS:
        return times_s
    seen = np.cumsum(np.sqrt(np.bincount(paths.present(times_s)[0], minlength=len(times_s))))
    first = (seen[MAX_STEPS:] - seen[:-MAX_STEPS]).argmax()
    return times_s[first : first + MAX_STEPS]


def _signals(paths: Paths, times_s: Array) -> tuple[Array, Array]:
    """The crowd's summed motion, whitened, and its summed waves. Paths fade in and out, as views' edges differ."""
    instant, path = paths.present(times_s)
    time_s = times_s[instant]
    motion = standardized(paths.motion(path, time_s))
    from_end = np.minimum(time_s - paths.first_s[path], paths.last_s[path] - time_s) / paths.scale_s
    crowd = np.bincount(instant, minlength=len(times_s))
    weights = np.tanh(from_end / 2) / np.sqrt(crowd[instant])
    summed = csr_array((weights.astype(np.float32), (instant, np.arange(len(path)))), (len(times_s), len(path)))
    angles = (motion @ (np.random.default_rng(0).normal(size=(WAVES, 6)) / WAVE_LENGTHS).T).astype(np.float32)
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    plain, waves = summed @ np.column_stack([motion, np.ones(len(path))]), summed @ (waves - waves.mean(axis=0))
    plain, waves = (own - gaussian_filter1d(own, TREND_SCALES * STEPS_A_SCALE, axis=0) for own in (plain, waves))
    return whitened(plain), waves
