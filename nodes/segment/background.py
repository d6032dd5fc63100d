"""Learns the background: at first from a median, and then from a few rows of each frame."""

import numpy as np

from nodes.segment.state import WHITE, Model, Picture
from nodes.shared.numerics.kernel import Record, kernel, leaf
from stream.messages import Array

SAMPLES = 15  # frames behind the first median
MAX_FIRST_SPREAD = 3.0  # A pixel starts at most this much noisier than the picture, or wings would hide themselves.


@kernel
def learn_first(frames: Array, mean: Array, variance: Array) -> None:
    """The mean starts as each pixel's median, so animals that pass leave no trace.

    A sixth of a Gaussian lies beyond one deviation on each side. The spread is read there, on the quieter side of
    the median, where animals do not inflate it.
    """
    count, height, width = frames.shape
    rows = np.empty((count, width), np.uint16)
    for y in range(height):
        for sample in range(count):
            for x in range(width):
                rows[sample, x] = frames[sample, y, x]
        _sort_columns(rows)
        for x in range(width):
            median = np.float32(rows[count // 2, x])
            spread = min(median - rows[count // 6, x], rows[count - 1 - count // 6, x] - median)
            mean[y, x] = median
            variance[y, x] = spread * spread


@leaf
def _sort_columns(rows: Array) -> None:
    """An odd-even transposition sort, whose compare-and-swap vectorizes along the row."""
    for sweep in range(len(rows)):
        for row in range(sweep % 2, len(rows) - 1, 2):
            lower = rows[row]
            upper = rows[row + 1]
            for x in range(len(lower)):
                smaller = min(lower[x], upper[x])
                upper[x] = max(lower[x], upper[x])
                lower[x] = smaller


@leaf
def usual_sigma(state: Record) -> float:
    return max(state.noise_floor, state.noise)


@leaf
def _refresh_row(model: Model, state: Record, y: int) -> None:
    """Brings `level` and `margin` up to date. An ignored pixel gets a margin of all ones, without a branch."""
    mean = model.mean[y]
    level = model.level[y]
    white = np.float32(WHITE)
    for x in range(len(mean)):
        level[x] = np.int32(min(max(mean[x] + np.float32(0.5), np.float32(0)), white))
    variance = model.variance[y]
    margin = model.margin[y]
    ignored = model.ignored[y]
    least_variance = np.float32(usual_sigma(state) ** 2)
    sigmas = np.float32(state.grow_sigma)
    for x in range(len(mean)):
        reach = min(sigmas * np.sqrt(max(variance[x], least_variance)), white)
        margin[x] = np.int32(max(reach, np.float32(1))) | -np.int32(ignored[x])


@leaf
def rescale(model: Model, state: Record, offset: float, gain: float, pivot: float) -> None:
    """mean += offset + gain * (mean - pivot), as automatic gain does to the picture. What has clipped stays so."""
    white = np.float32(state.white)
    clipped = white - np.float32(state.count)
    for y in range(len(model.mean)):
        mean = model.mean[y]
        for x in range(len(mean)):
            moved = mean[x] + np.float32(offset) + np.float32(gain) * (mean[x] - np.float32(pivot))
            mean[x] = min(moved, white) if mean[x] < clipped else mean[x]
        _refresh_row(model, state, y)


@kernel
def learn_rows(picture: Picture, model: Model, state: Record, spared: Array) -> None:
    """mean += rate * d and variance += rate * (d^2 - variance), on every `row_stride`-th row.

    d is clipped to the margin, so one bright frame cannot blind a pixel while a restless one still widens.
    Pixels of the `spared` runs, the moving animals, are left alone: one that hovers is never absorbed.
    """
    samples_so_far = SAMPLES + state.frames // state.row_stride
    rate = min(max(state.row_stride / state.memory_frames, 1 / samples_so_far), 1.0)
    height, width = picture.pixels.shape
    rates = np.empty(width, np.float32)
    offset = np.float32(picture.offset)
    next_run = 0
    for y in range(state.frames % state.row_stride, height, state.row_stride):
        rates[:] = rate
        while next_run < len(spared) and spared[next_run].row <= y:
            run = spared[next_run]
            if run.row == y:
                rates[max(run.start - 1, 0) : run.end + 1] = 0
            next_run += 1
        pixels = picture.pixels[y]
        mean = model.mean[y]
        variance = model.variance[y]
        margin = model.margin[y]
        for x in range(width):
            limit = np.float32(margin[x])
            change = min(max(np.float32(pixels[x]) - offset - mean[x], -limit), limit)
            mean[x] += rates[x] * change
            variance[x] += rates[x] * (change * change - variance[x])
        _refresh_row(model, state, y)
