"""A running Gaussian for each pixel, and the one pass over the frame that tests it.

The test reads only two 16-bit pictures, `level` and `margin`. The float32 mean and variance behind them
are brought up to date for a few rows each frame, which cuts the memory traffic to a third.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.numerics.lanes import PIXELS, beyond, lowest_bit
from stream.messages import Array

RUN = np.dtype([("row", "i4"), ("start", "i4"), ("end", "i4"), ("sign", "i4"), ("blob", "i4")])
CELL_PX = 8
SAMPLES = 15  # frames behind the first median
PROBES = 128, 4  # places, and neighbouring pixels at each, that tell the whole picture's drift and noise
MAX_FIRST_SPREAD = 3.0  # A pixel starts at most this much noisier than the picture, or wings would hide themselves.


class Model(NamedTuple):
    mean: Array
    variance: Array
    level: Array  # the mean, rounded
    margin: Array  # how far from `level` a background pixel may be
    ignored: Array
    stirred: Array  # for each cell of CELL_PX, the frame until which an animal there counts as moving


def empty_model(height: int, width: int) -> Model:
    shape = height, width
    mean, variance, level, margin, ignored = (np.zeros(shape, kind) for kind in ("f4", "f4", "u2", "u2", "?"))
    return Model(mean, variance, level, margin, ignored, np.zeros((height // CELL_PX + 1, width // CELL_PX + 1), int))


@kernel
def learn_first(frames: Array, model: Model) -> None:
    """The mean starts as each pixel's median, so animals that pass leave no trace.

    Its spread is taken on the quieter side of the median, where they do not inflate it. Rows are sorted
    by compare-and-swap across frames, which vectorizes along the row.
    """
    count, height, width = frames.shape
    rows = np.empty((count, width), np.uint16)
    for y in range(height):
        for k in range(count):
            for x in range(width):
                rows[k, x] = frames[k, y, x]
        for sweep in range(count):
            for k in range(sweep % 2, count - 1, 2):
                lower, upper = rows[k], rows[k + 1]
                for x in range(width):
                    a, b = lower[x], upper[x]
                    lower[x], upper[x] = min(a, b), max(a, b)
        for x in range(width):
            median = np.float32(rows[count // 2, x])
            spread = min(median - rows[count // 6, x], rows[count - 1 - count // 6, x] - median)
            model.mean[y, x], model.variance[y, x] = median, spread * spread


@leaf
def refresh_row(model: Model, y: int, floor: float, grow: float) -> None:
    mean, variance, level, margin = model.mean[y], model.variance[y], model.level[y], model.margin[y]
    ignored, least, factor, top = model.ignored[y], np.float32(floor * floor), np.float32(grow), np.float32(65535)
    for x in range(len(mean)):
        level[x] = np.int32(min(max(mean[x] + np.float32(0.5), np.float32(0)), top))
    for x in range(len(mean)):
        reach = min(factor * np.sqrt(max(variance[x], least)), top)
        margin[x] = np.int32(max(reach, np.float32(1))) | -np.int32(ignored[x])


@leaf
def _median(values: Array) -> float:
    """Of a few values, by counting, which vectorizes and compiles far sooner than a sort."""
    for value in values:
        below = above = 0
        for i in range(len(values)):
            below, above = below + (values[i] < value), above + (values[i] > value)
        if 2 * max(below, above) <= len(values):
            return np.float64(value)
    return 0.0


@kernel
def probe(pixels: Array, model: Model, places: Array) -> tuple[float, float, float, float, float]:
    """How the whole picture differs from the model: offset, gain, its pivot, the noise left, and the gain's effect.

    Least squares on scattered pixels, three times over, each time without the outliers of the last.
    """
    flat, means = pixels.ravel(), model.mean.ravel()
    level, change = np.empty(len(places), np.float32), np.empty(len(places), np.float32)
    for i in range(len(places)):
        level[i] = means[places[i]]
        change[i] = flat[places[i]] - level[i]
    offset, gain, pivot = _median(change[::8].copy()), 0.0, level.mean() * 1.0
    noise, spread = 1.48 * _median(np.abs(change[::8] - np.float32(offset))), 0.0
    for _ in range(3):
        n = sx = sy = sxx = sxy = syy = 0.0
        for i in range(len(places)):
            x, y = level[i] - pivot, change[i] - offset
            keep = abs(y - gain * x) <= 3.5 * noise + 1.0
            n, sx, sy = n + keep, sx + keep * x, sy + keep * y
            sxx, sxy, syy = sxx + keep * x * x, sxy + keep * x * y, syy + keep * y * y
        n = max(n, 1.0)
        sxx, sxy, syy = sxx - sx * sx / n, sxy - sx * sy / n, syy - sy * sy / n
        gain = sxy / (sxx + n * (3 * noise + 1.0) ** 2)  # A flat picture says nothing of its gain.
        offset, noise = offset + (sy - gain * sx) / n, np.sqrt(max(syy - gain * sxy, 0.0) / n)
        spread = np.sqrt(max(sxx, 0.0) / n)
    return offset, gain, pivot, noise, abs(gain) * spread


@leaf
def find_runs(pixels: Array, model: Model, offset: int, least_margin: int, runs: Array) -> int:
    """Lists the stretches of each row that are brighter (sign 1) or darker (-1) than the background allows.

    Blocks of 32 pixels are tested at once against `least_margin`, and only the few that exceed it against their
    own margins. Runs are read off the resulting bits. Returns the number of runs, or -1 if they do not fit.
    """
    height, width = pixels.shape
    level, margin, count = model.level, model.margin, 0
    up, down = min(max(offset, 0), 65535), min(max(-offset, 0), 65535)
    for y in range(height):
        for left in range(0, width, PIXELS):
            if left + PIXELS <= width:
                bright, dark = beyond(pixels, level, least_margin, y * width + left, up, down)
                if bright | dark == 0:
                    continue
                bright, dark = beyond(pixels, level, margin, y * width + left, up, down)
            else:
                bright = dark = 0
                for x in range(left, width):
                    change = np.int64(pixels[y, x]) - min(max(level[y, x] + offset, 0), 65535)
                    bright |= np.int64(change > np.int64(margin[y, x])) << (x - left)
                    dark |= np.int64(-change > np.int64(margin[y, x])) << (x - left)
            while bright | dark:
                start = lowest_bit(bright | dark)
                sign = 1 if bright >> start & 1 else -1
                end = start + lowest_bit(~((bright if sign > 0 else dark) >> start))
                bright, dark, run = bright >> end << end, dark >> end << end, runs[max(count - 1, 0)]
                if not (count and start == 0 and run.end == left and run.row == y and run.sign == sign):
                    if count == len(runs):
                        return -1
                    run, count = runs[count], count + 1
                    run.row, run.start, run.sign, run.blob = y, left + start, sign, -1
                run.end = left + end
    return count


@leaf
def apply_gain(model: Model, gain: float, pivot: float, floor: float, grow: float) -> None:
    for y in range(len(model.mean)):
        mean = model.mean[y]
        for x in range(len(mean)):
            mean[x] += np.float32(gain) * (mean[x] - np.float32(pivot))
        refresh_row(model, y, floor, grow)


@kernel
def learn_rows(
    pixels: Array,
    model: Model,
    offset: int,
    spared: Array,
    first: int,
    stride: int,
    rate: float,
    floor: float,
    grow: float,
) -> None:
    """mean += rate * d and variance += rate * (d^2 - variance) on every `stride`-th row.

    d is clipped to the margin, so one bright frame cannot blind a pixel while a restless one still widens.
    Pixels of the `spared` runs, the moving animals, are left alone: one that hovers is never absorbed.
    """
    rates, next_run = np.empty(pixels.shape[1], np.float32), 0
    for y in range(first, pixels.shape[0], stride):
        rates[:] = rate
        while next_run < len(spared) and spared[next_run].row <= y:
            if spared[next_run].row == y:
                rates[max(spared[next_run].start - 1, 0) : spared[next_run].end + 1] = 0
            next_run += 1
        values, mean, variance, margin = pixels[y], model.mean[y], model.variance[y], model.margin[y]
        for x in range(len(values)):
            limit = np.float32(margin[x])
            change = min(max(np.float32(values[x]) - np.float32(offset) - mean[x], -limit), limit)
            mean[x] += rates[x] * change
            variance[x] += rates[x] * (change * change - variance[x])
        refresh_row(model, y, floor, grow)
