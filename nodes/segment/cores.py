"""Splits a blob among its warm cores. Patches lie flat, `stride` wide, inside a border of zeros."""

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.numerics.lanes import LANES, larger, largest, load, splat, store, total, where_above
from stream.messages import Array

MAX_CORES = 64  # in one blob
CORE_HEIGHT = 0.5  # of the blob's warmest, below which a bump is a wing
CORE_SADDLE = 0.85  # Between two bodies the warmth dips below this share of the cooler one.


@leaf
def smooth_patch(source: Array, target: Array, size: int, stride: int) -> None:
    """A 3x3 binomial filter, kept only where `source` is not 0. Both have spare rows above and below."""
    for i in range(0, size, LANES):
        store(target, i, 0)
    for i in range(2 * stride, size - 2 * stride, LANES):
        above, middle, below = i - stride, load(source, i), i + stride
        corners = load(source, above - 1) + load(source, above + 1) + load(source, below - 1) + load(source, below + 1)
        sides = load(source, above) + load(source, below) + load(source, i - 1) + load(source, i + 1)
        store(target, i, where_above(middle, 0, (corners + sides * 2 + middle * 4) * (1 / 16), 0))


@leaf
def _box(source: Array, target: Array, lines: int, line_step: int, length: int, step: int, radius: int) -> None:
    """A running mean along each line, with zeros beyond its ends."""
    for line in range(lines):
        base, total = line * line_step, 0.0
        for k in range(-radius, length):
            if k + radius < length:
                total += source[base + (k + radius) * step]
            if k >= 0:
                target[base + k * step] = max(total / (2 * radius + 1), 0.0)
            if k >= radius:
                total -= source[base + (k - radius) * step]


@leaf
def blur_patch(source: Array, target: Array, spare: Array, size: int, stride: int, radius: int) -> None:
    """Two box filters each way, which come close to a Gaussian at a cost that does not grow with `radius`."""
    for again in range(2):
        _box(target if again else source, spare, size // stride, stride, stride, 1, radius)
        _box(spare, target, stride, 1, size // stride, stride, radius)
    for i in range(0, size, LANES):
        store(target, i, where_above(load(source, i), 0, larger(load(target, i), 1e-3), 0))


@leaf
def highest(field: Array, size: int) -> float:
    top = splat(0)
    for i in range(0, size, LANES):
        top = larger(load(field, i), top)
    return largest(top)


@leaf
def count_peaks(field: Array, size: int, stride: int) -> int:
    """The local maxima that are high enough to be cores. Of two equal neighbours, the first counts."""
    least, count = CORE_HEIGHT * highest(field, size), splat(0)
    for i in range(2 * stride, size - 2 * stride, LANES):
        above, value, below = i - stride, load(field, i), i + stride
        earlier = larger(
            larger(load(field, above - 1), load(field, above)), larger(load(field, above + 1), load(field, i - 1))
        )
        later = larger(
            larger(load(field, below - 1), load(field, below)), larger(load(field, below + 1), load(field, i + 1))
        )
        count = count + where_above(later, value, 0, where_above(value, larger(earlier, least), 1, 0))
    return int(total(count))


@kernel
def flood(smooth: Array, size: int, stride: int, labels: Array, noise: float) -> int:
    """A watershed from the warmest pixel down, in which a shallow or cool basin joins the one that it meets.

    Fills `labels` with each pixel's core, the warmest first, and returns their number.
    """
    inside: Array = np.empty(size, np.int64)
    area = 0
    for k in range(size):
        inside[area], labels[k], area = k, -1, area + (smooth[k] > 0)
    inside = inside[:area]
    starts = np.zeros(258, np.int64)
    order: Array = np.empty(len(inside), np.int64)
    for pixel in inside:
        starts[256 - np.int64(smooth[pixel])] += 1
    for level in range(257):
        starts[level + 1] += starts[level]
    for i in inside:
        order[starts[255 - np.int64(smooth[i])]] = i
        starts[255 - np.int64(smooth[i])] += 1
    parent, height, basins = np.empty(len(inside), np.int64), np.empty(len(inside), np.float32), 0
    steps, least = (-1, 1, -stride, stride, -stride - 1, -stride + 1, stride - 1, stride + 1), smooth[order[0]]
    for i in order:
        own, warmest = -1, -1.0
        for step in steps:
            other = int(labels[i + step])
            if other < 0:
                continue
            while parent[other] != other:
                other = parent[other]
            if own >= 0 and own != other:
                cooler = max(own, other)
                if height[cooler] < CORE_HEIGHT * least or smooth[i] > CORE_SADDLE * height[cooler] - noise:
                    own = other = parent[cooler] = min(own, other)
            if smooth[i + step] > warmest:
                own, warmest = other, smooth[i + step]
        if own < 0:
            own, parent[basins], height[basins], basins = basins, basins, smooth[i], basins + 1
        labels[i] = own
    core, count = np.zeros(basins, np.int64), 0
    for basin in range(basins):
        if parent[basin] != basin:
            core[basin] = core[parent[basin]]
        elif height[basin] >= CORE_HEIGHT * least and count < MAX_CORES:
            core[basin], count = count, count + 1
    for i in inside:
        labels[i] = core[np.int64(labels[i])]
    return count
