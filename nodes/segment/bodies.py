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
THIN_PX = 4.5  # area over half the rim. In a thicker shape, cores are sought in a blur, so that markings make none.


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
def _flood(smooth: Array, inside: Array, stride: int, labels: Array, noise: float) -> int:
    """A watershed from the warmest pixel down, in which a shallow or cool basin joins the one that it meets.

    Fills `labels` with each pixel's core, the warmest first, and returns their number.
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
def _unpack(patch: Array, width: int, warmth: Array, places: Array) -> tuple[int, float]:
    """Copies a patch into `warmth`, and lists its pixels in `places`. Returns their number, and their thickness."""
    stride, area, rim = width + 2, 0, 1
    for y in range(len(patch) // width):
        for x in range(width):
            value = patch[np.uint64(y * width + x)]
            if value:
                i = np.uint64((y + 1) * stride + x + 1)
                warmth[i], places[area], area = value, i, area + 1
                rim += (warmth[i - np.uint64(1)] == 0) + (warmth[i - np.uint64(stride)] == 0)
    return area, area / rim


@kernel
def _label_cores(
    buffers: Array, size: int, stride: int, inside: Array, radius: int, labels: Array, noise: float
) -> int:
    warmth, smooth, spare, field = buffers[0], buffers[1], buffers[2], buffers[3 if radius > 0 else 1]
    _smooth(warmth, smooth, spare, size, stride)
    for again in range(2 if radius > 0 else 0):
        _box(field if again else smooth, spare, size // stride, stride, stride, 1, radius)
        _box(spare, field, stride, 1, size // stride, stride, radius)
    top = np.float32(0)
    for i in inside:
        top = max(top, field[i])
    if _count_peaks(field, inside, stride, CORE_HEIGHT * top) > 1:
        return _flood(field, inside, stride, labels, noise)
    for i in inside:
        labels[i] = 0
    return 1


@kernel
def find_bodies(boxes: Array, contrast: Array, noise: Array, shape: tuple[int, int], limit: int) -> Array:
    """A record for each body. `noise`, for each blob, is in units of its contrast; `peak` is a share of its blob's."""
    room = 0
    for blob in range(len(boxes)):
        room = max(room, (boxes[blob, 2] + 2) * (boxes[blob, 3] + 2))
    buffers, labels, places = np.empty((4, room), np.float32), np.empty(room, np.int64), np.empty(room, np.int64)
    bodies, count, start = np.empty(min(limit, MAX_CORES * len(boxes)), BODY), 0, 0
    warmth, smooth = buffers[0], buffers[1]
    for blob in range(len(boxes)):
        left, top, width, height = boxes[blob, 0] - 1, boxes[blob, 1] - 1, boxes[blob, 2], boxes[blob, 3]
        stride, size = width + 2, (width + 2) * (height + 2)
        warmth[:size] = 0
        labels[:size] = -1
        area, thickness = _unpack(contrast[start : start + width * height], width, warmth, places)
        start, inside = start + width * height, places[:area]
        cores = _label_cores(buffers, size, stride, inside, int(1.5 * (thickness - THIN_PX)), labels, noise[blob])
        limits = (-left, -top, shape[1] - 1 - left, shape[0] - 1 - top)
        for core in range(min(cores, len(bodies) - count)):
            body, peak = bodies[count], np.float32(0)
            for i in inside:
                peak = max(peak, smooth[i] if labels[i] == core else peak)
            _describe(body, core, peak, warmth, smooth, labels, inside, stride, limits)
            body.xy[0], body.xy[1], body.peak, body.blob = body.xy[0] + left, body.xy[1] + top, peak / 255, blob
            count += body.area > 0
    return bodies[:count]
