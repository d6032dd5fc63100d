"""Finds the bodies in a blob by their warm cores, and describes the silhouette around each.

Patches are copied into flat buffers with a border of zeros, so that no loop checks its bounds.
"""

import numpy as np

from nodes.kernel import Record, kernel
from nodes.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array

BODY = np.dtype(
    [
        ("xy", "f8", 2),
        ("flap", "f4", 2),
        ("outline", "f4", DIRECTIONS),
        ("hidden", "f4", DIRECTIONS),
        ("area", "f4"),
        ("peak", "f4"),
        ("blob", "i8"),
    ]
)
MAX_CORES = 64  # in one blob
CORE_HEIGHT = 0.5  # of the blob's warmest, below which a bump is a wing
CORE_SADDLE = 0.85  # Between two bodies the warmth dips below this share of the cooler one.
BODY_LEVEL = 0.6  # of a core's peak: what is warmer is the body
EDGE_LEVEL = 0.15  # of a core's peak: about half a wing's warmth, where a blurred edge really lies
WING_LEVEL = 0.35  # Warmth is capped here, so that wings weigh as much as the body in the silhouette's centre.
SHARP_RADIUS_PX = 5.0  # Thicker shapes are smoothed more, so that markings do not become cores.


@kernel
def _smooth(source: Array, target: Array, spare: Array, size: int, stride: int) -> None:
    """A 3x3 binomial filter."""
    spare[0] = spare[size - 1] = 0
    for i in range(size - 2):
        spare[i + 1] = source[i] + np.float32(2) * source[i + 1] + source[i + 2]
    above, middle, below, out = spare[:size], spare[stride:size], spare[2 * stride : size], target[stride:size]
    for i in range(size - 2 * stride):
        out[i] = (above[i] + np.float32(2) * middle[i] + below[i]) * np.float32(1 / 16)
    target[:stride] = 0
    target[size - stride : size] = 0


@kernel
def _count_peaks(smooth: Array, inside: Array, stride: int, least: float) -> int:
    count = 0
    for i in inside:
        value = smooth[i]
        if value >= least and value > max(smooth[i - 1], smooth[i - stride]):
            later = max(smooth[i + 1], smooth[i + stride], smooth[i + stride - 1], smooth[i + stride + 1])
            count += value >= later and value > max(smooth[i - stride - 1], smooth[i - stride + 1])
    return count


@kernel
def _flood(smooth: Array, inside: Array, stride: int, labels: Array, peaks: Array) -> int:
    """A watershed from the warmest pixel down, in which a shallow or cool basin joins the one that it meets.

    Fills `labels` with each pixel's core and `peaks` with the cores' heights, and returns their number.
    """
    starts, order = np.zeros(258, np.int64), np.empty(len(inside), np.int64)
    for i in inside:
        starts[256 - np.int64(smooth[i])] += 1
    starts = np.cumsum(starts)
    for i in inside:
        order[starts[255 - np.int64(smooth[i])]] = i
        starts[255 - np.int64(smooth[i])] += 1
    parent, height, basins = np.empty(len(inside), np.int64), np.empty(len(inside), np.float32), 0
    steps, least = (-1, 1, -stride, stride, -stride - 1, -stride + 1, stride - 1, stride + 1), smooth[order[0]]
    for i in order:
        own, warmest = -1, -1.0
        for step in steps:
            other = labels[i + step]
            if other < 0:
                continue
            while parent[other] != other:
                other = parent[other]
            if own >= 0 and own != other:
                cooler = max(own, other)
                if height[cooler] < CORE_HEIGHT * least or smooth[i] > CORE_SADDLE * height[cooler]:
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
            core[basin], peaks[count], count = count, height[basin], count + 1
    for i in inside:
        labels[i] = core[labels[i]]
    return count


@kernel
def _reach(reach: Array, x: float, y: float) -> None:
    for d in range(DIRECTIONS):
        along = COSINES[d] * np.float32(x) + SINES[d] * np.float32(y)
        reach[d] = along if along > reach[d] else reach[d]


@kernel
def _describe(
    body: Record,
    core: int,
    peak: float,
    warmth: Array,
    smooth: Array,
    labels: Array,
    inside: Array,
    stride: int,
    limits: tuple[int, int, int, int],
) -> None:
    """Centre, area and outline of one core's pixels. `limits` are the columns and rows of the picture's edge."""
    level, edge, cap = BODY_LEVEL * peak, EDGE_LEVEL * peak, WING_LEVEL * peak
    total = sum_x = sum_y = mass = mass_x = mass_y = area = 0.0
    reach, hidden, y, row_start = body.outline, body.hidden, 0, 0
    reach[:] = hidden[:] = -1e6
    for i in inside:
        while i >= row_start + stride:
            y, row_start = y + 1, row_start + stride
        if labels[i] != core:
            continue
        x, value, weight = i - row_start, warmth[i], max(smooth[i] - level, 0.0)
        total, sum_x, sum_y = total + weight, sum_x + weight * x, sum_y + weight * y
        if value <= edge:
            continue
        weight = min(value, cap)
        area, mass, mass_x, mass_y = area + 1, mass + weight, mass_x + weight * x, mass_y + weight * y
        for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            beside = i + dx + dy * stride
            if warmth[beside] <= edge:
                share = (value - edge) / (value - warmth[beside])
                _reach(reach, x + share * dx, y + share * dy)
            elif labels[beside] != core:
                _reach(hidden, x + 2 * dx, y + 2 * dy)
        if x == limits[0] or y == limits[1] or x == limits[2] or y == limits[3]:
            _reach(hidden, x, y)
    body.xy[0], body.xy[1], body.area = sum_x / total, sum_y / total, area
    body.flap[0], body.flap[1] = mass_x / mass - body.xy[0], mass_y / mass - body.xy[1]
    for d in range(DIRECTIONS):
        unknown = hidden[d] > reach[d] - 1.0
        reach[d] = np.nan if unknown else reach[d] - COSINES[d] * body.xy[0] - SINES[d] * body.xy[1]


@kernel
def find_bodies(boxes: Array, contrast: Array, shape: tuple[int, int], limit: int) -> Array:
    """A record for each body. `peak` is a share of its blob's."""
    room = 0
    for blob in range(len(boxes)):
        room = max(room, (boxes[blob, 2] + 2) * (boxes[blob, 3] + 2))
    warmth, smooth, spare = np.empty(room, np.float32), np.empty(room, np.float32), np.empty(room, np.float32)
    labels, places, peaks = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(MAX_CORES)
    bodies, count, start = np.empty(min(limit, MAX_CORES * len(boxes)), BODY), 0, 0
    for blob in range(len(boxes)):
        left, top, width, height = boxes[blob, 0] - 1, boxes[blob, 1] - 1, boxes[blob, 2], boxes[blob, 3]
        stride, size, area, rim = width + 2, (width + 2) * (height + 2), 0, 1
        warmth[:size] = 0
        labels[:size] = -1
        for y in range(height):
            for x in range(width):
                value = contrast[np.uint64(start + y * width + x)]
                if value:
                    i = (y + 1) * stride + x + 1
                    warmth[i], places[area], area = value, i, area + 1
                    rim += (warmth[i - 1] == 0) + (warmth[i - stride] == 0)
        start, inside = start + width * height, places[:area]
        _smooth(warmth, smooth, spare, size, stride)
        for _ in range(min(int((area / rim / SHARP_RADIUS_PX) ** 2 * 2), 40) - 1):
            _smooth(smooth, smooth, spare, size, stride)
        peaks[0], cores = 0.0, 1
        for i in inside:
            peaks[0] = max(peaks[0], smooth[i])
        if _count_peaks(smooth, inside, stride, CORE_HEIGHT * peaks[0]) > 1:
            cores = _flood(smooth, inside, stride, labels, peaks)
        else:
            for i in inside:
                labels[i] = 0
        for core in range(min(cores, len(bodies) - count)):
            body, limits = bodies[count], (-left, -top, shape[1] - 1 - left, shape[0] - 1 - top)
            _describe(body, core, peaks[core], warmth, smooth, labels, inside, stride, limits)
            body.xy[0], body.xy[1], body.peak, body.blob = body.xy[0] + left, body.xy[1] + top, peaks[core] / 255, blob
            count += body.area > 0
    return bodies[:count]
