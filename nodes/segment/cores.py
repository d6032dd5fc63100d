"""Splits a blob among its warm cores, which are the bodies of animals that touch."""

import numpy as np

from nodes.segment.canvas import Layout
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.numerics.lanes import (
    LANES,
    above_bits,
    larger,
    largest,
    load,
    lowest_bit,
    splat,
    store,
    total,
    where_above,
)
from stream.messages import Array

MAX_CORES = 64  # in one blob
CORE_HEIGHT = 0.5  # of the blob's warmest, below which a bump is a wing
CORE_SADDLE = 0.85  # Between two bodies the warmth dips below this share of the cooler one.
LEVELS = 256  # of warmth
NO_CORE, OUTSIDE = -1, -2


@leaf
def count_peaks(warmth: Array, layout: Layout, warmest: float) -> tuple[int, float]:
    """The number of local maxima that are high enough to be cores, and the lowest's height.

    Of two equal neighbours, the first counts.
    """
    least = CORE_HEIGHT * warmest
    count = splat(0)
    depth = splat(0)
    for i in range(layout.first, layout.end, LANES):
        above = i - layout.stride
        below = i + layout.stride
        value = load(warmth, i)
        if not above_bits(value, least):
            continue
        earlier = larger(load(warmth, above - 1), load(warmth, above))
        earlier = larger(earlier, larger(load(warmth, above + 1), load(warmth, i - 1)))
        later = larger(load(warmth, below - 1), load(warmth, below))
        later = larger(later, larger(load(warmth, below + 1), load(warmth, i + 1)))
        is_peak = where_above(later, value, 0, where_above(value, larger(earlier, least), 1, 0))
        count = count + is_peak
        depth = larger(is_peak * (warmest - value), depth)
    return int(total(count)), warmest - largest(depth)


@kernel
def label_cores(warmth: Array, layout: Layout, labels: Array, lowest_peak: float, dip: float) -> int:
    """Returns the number of cores. If there are several, `labels` gets each pixel's, with the warmest core as 0.

    A saddle must be `dip` deeper than CORE_SADDLE, as noise makes saddles too. Only the few pixels above the deepest
    such saddle can decide that, so only they are flooded in order.
    """
    order = np.empty(layout.size + 1, np.int64)
    count = _sort_warm_pixels(warmth, layout, max(CORE_SADDLE * lowest_peak - dip, 0.0), order)
    for i in range(0, layout.size, LANES):
        store(labels, i, NO_CORE)
    summits = _flood(warmth, layout, order[:count], labels, dip)
    if len(summits) > 1:
        _spread(warmth, layout, order, count, labels, summits)
    return len(summits)


@kernel
def _sort_warm_pixels(warmth: Array, layout: Layout, least: float, order: Array) -> int:
    """A counting sort of the pixels above `least`, the warmest first. Returns their number."""
    warm = np.empty(layout.size, np.int64)
    starts = np.zeros(LEVELS + 1, np.int32)
    count = 0
    for i in range(layout.first, layout.end, LANES):
        bits = above_bits(load(warmth, i), least)
        while bits:
            pixel = i + lowest_bit(bits)
            bits &= bits - 1
            warm[count] = pixel
            count += 1
            starts[LEVELS - np.int64(warmth[pixel])] += 1
    for rank in range(LEVELS):
        starts[rank + 1] += starts[rank]
    for index in range(count):
        rank = LEVELS - 1 - int(np.int64(warmth[warm[index]]))
        order[starts[rank]] = warm[index]
        starts[rank] += 1
    return count


@kernel
def _flood(warmth: Array, layout: Layout, order: Array, labels: Array, dip: float) -> Array:
    """A watershed from the warmest pixel down, in which a shallow or cool basin joins the one that it meets.

    Labels the pixels of `order` with their core, or NO_CORE, and returns each core's warmest pixel.
    """
    parent = np.empty(len(order), np.int64)
    summit = np.empty(len(order), np.int64)
    basins = 0
    least_height = CORE_HEIGHT * warmth[order[0]]
    stride = layout.stride
    for pixel in order:
        own = NO_CORE
        warmest_beside = -1.0
        for step in (-1, 1, -stride, stride, -stride - 1, -stride + 1, stride - 1, stride + 1):
            other = int(labels[pixel + step])
            if other == NO_CORE:
                continue
            while parent[other] != other:
                other = parent[other]
            if own != NO_CORE and own != other:
                cooler = max(own, other)
                height = warmth[summit[cooler]]
                if height < least_height or warmth[pixel] > CORE_SADDLE * height - dip:
                    own = other = parent[cooler] = min(own, other)
            if warmth[pixel + step] > warmest_beside:
                own = other
                warmest_beside = warmth[pixel + step]
        if own == NO_CORE:
            own = parent[basins] = basins
            summit[basins] = pixel
            basins += 1
        labels[pixel] = own
    core_of = np.empty(basins, np.int64)
    cores = 0
    for basin in range(basins):  # A basin's parent comes before it.
        if parent[basin] != basin:
            core_of[basin] = core_of[parent[basin]]
        elif warmth[summit[basin]] >= least_height and cores < MAX_CORES:
            core_of[basin] = cores
            summit[cores] = summit[basin]
            cores += 1
        else:
            core_of[basin] = NO_CORE
    for pixel in order:
        labels[pixel] = core_of[np.int64(labels[pixel])]
    return summit[:cores]


@leaf
def _spread(warmth: Array, layout: Layout, queue: Array, count: int, labels: Array, summits: Array) -> None:
    """Gives the other pixels to the core that is nearest through the shape, or for a detached part, in a line."""
    for i in range(0, layout.size, LANES):
        store(labels, i, where_above(load(warmth, i), 0, load(labels, i), OUTSIDE))
    end = np.uint64(0)
    for pixel in queue[:count]:
        queue[end] = pixel
        end += np.uint64(labels[np.uint64(pixel)] != NO_CORE)
    head = np.uint64(0)
    while head < end:  # It has no branch for a pixel, which the processor could not foresee.
        pixel = queue[head]
        head += np.uint64(1)
        own = labels[np.uint64(pixel)]
        for step in (-1, 1, -layout.stride, layout.stride):
            neighbour = np.uint64(pixel + step)
            other = labels[neighbour]
            is_new = np.uint64(other == NO_CORE)
            labels[neighbour] = other + np.float32(is_new) * (own - other)
            queue[end] = neighbour
            end += is_new
    for i in range(layout.first, layout.end, LANES):
        detached = above_bits(load(labels, i), OUTSIDE) & above_bits(0, load(labels, i))
        while detached:
            pixel = i + lowest_bit(detached)
            detached &= detached - 1
            labels[pixel] = _nearest(pixel, summits, layout.stride)


@leaf
def _nearest(pixel: int, summits: Array, stride: int) -> int:
    nearest = 0
    least = np.inf
    for core in range(len(summits)):
        distance2 = (pixel % stride - summits[core] % stride) ** 2 + (pixel // stride - summits[core] // stride) ** 2
        if distance2 < least:
            nearest = core
            least = distance2
    return nearest
