"""Finds the bodies in each blob, and describes the silhouette around each.

A patch is copied into a flat buffer, with two rows of zeros above and below and a column on each side, and rows
that are whole vectors wide. Every pass over it is then one branch-free loop.
"""

import numpy as np

from nodes.segment.cores import MAX_CORES, blur_patch, count_peaks, flood, highest, smooth_patch
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.numerics.lanes import (
    LANES,
    STEPS,
    larger,
    largest,
    load,
    load_counts,
    splat,
    store,
    total,
    where_above,
)
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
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
BODY_LEVEL = 0.6  # of a core's peak: what is warmer is the body
EDGE_LEVEL = 0.15  # of a core's peak: about half a wing's warmth, where a blurred edge really lies
OUTLINE_LEVEL = 0.06  # lower, as blur leaves little of a pointed wing's tip
WING_LEVEL = 0.35  # Warmth is capped here, so that wings weigh as much as the body in the silhouette's centre.
RIM_LEVEL = 0.03  # of the blob's peak: below this lies only the lens's halo
THIN_PX = 5.5  # area over half the rim. In a thicker shape, cores are sought in a blur, so that markings make none.
NOWHERE = -1e6


@leaf
def _unpack(contrast: Array, start: int, width: int, height: int, warmth: Array, stride: int) -> float:
    """Copies a patch into `warmth`, and returns its thickness."""
    for i in range(0, stride * (height + 4) + LANES, LANES):
        store(warmth, i, 0)
    for y in range(height):
        for x in range(0, width, LANES):
            values = where_above(width - x, load(STEPS, 0), load_counts(contrast, start + y * width + x), 0)
            store(warmth, (y + 2) * stride + 1 + x, values)
    area, rim, edge = splat(0), splat(0), 255 * RIM_LEVEL
    for i in range(2 * stride, stride * (height + 2), LANES):
        inside = where_above(load(warmth, i), edge, 1, 0)
        area = area + inside
        rim = (
            rim
            + where_above(load(warmth, i - 1), edge, 0, inside)
            + where_above(load(warmth, i - stride), edge, 0, inside)
        )
    return total(area) / (total(rim) + 1)


@leaf
def _reach(reach: Array, x: float, y: float) -> None:
    for d in range(0, DIRECTIONS, LANES):
        store(reach, d, larger(load(COSINES, d) * x + load(SINES, d) * y, load(reach, d)))


@leaf
def _weigh(body: Record, peak: float, warmth: Array, smooth: Array, rows: int, stride: int) -> None:
    """The body's centre, the silhouette's area, and the offset between their centres."""
    heat = heat_x = heat_y = mass = mass_x = mass_y = area = splat(0)
    for left in range(0, stride, LANES):
        x = load(STEPS, 0) + left
        for y in range(2, rows - 2):
            value, hot = load(warmth, y * stride + left), larger(load(smooth, y * stride + left) - BODY_LEVEL * peak, 0)
            inside = where_above(value, EDGE_LEVEL * peak, 1, 0)
            weight = where_above(value, WING_LEVEL * peak, WING_LEVEL * peak, value) * inside
            heat, heat_x, heat_y, area = heat + hot, heat_x + hot * x, heat_y + hot * y, area + inside
            mass, mass_x, mass_y = mass + weight, mass_x + weight * x, mass_y + weight * y
    body.xy[0], body.xy[1], body.area = total(heat_x) / total(heat), total(heat_y) / total(heat), total(area)
    body.flap[0], body.flap[1] = total(mass_x) / total(mass) - body.xy[0], total(mass_y) / total(mass) - body.xy[1]


@leaf
def _trace(reach: Array, edge: float, warmth: Array, rows: int, stride: int, scratch: Array) -> None:
    """How far the contour at `edge` reaches in each direction, between pixels.

    Only the top and bottom crossing of each column can be outermost, and the first and last of each row.
    """
    reach[:] = NOWHERE
    for left in range(0, stride, LANES):
        top = bottom = splat(NOWHERE)  # The top is kept negated.
        for y in range(2, rows - 2):
            i = y * stride + left
            value, above, below = load(warmth, i), load(warmth, i - stride), load(warmth, i + stride)
            excess = value - edge
            top = larger(where_above(excess, 0, excess / larger(value - above, excess) - y, NOWHERE), top)
            bottom = larger(where_above(excess, 0, excess / larger(value - below, excess) + y, NOWHERE), bottom)
        store(scratch, 0, top)
        store(scratch, LANES, bottom)
        for lane in range(LANES):
            if scratch[LANES + lane] > NOWHERE:
                _reach(reach, left + lane, -scratch[lane])
                _reach(reach, left + lane, scratch[LANES + lane])
    for y in range(2, rows - 2):
        first = last = splat(NOWHERE)
        for left in range(0, stride, LANES):
            i, x = y * stride + left, load(STEPS, 0) + left
            value, before, after = load(warmth, i), load(warmth, i - 1), load(warmth, i + 1)
            excess = value - edge
            first = larger(where_above(excess, 0, excess / larger(value - before, excess) - x, NOWHERE), first)
            last = larger(where_above(excess, 0, excess / larger(value - after, excess) + x, NOWHERE), last)
        if largest(last) > NOWHERE:
            _reach(reach, -largest(first), y)
            _reach(reach, largest(last), y)


@leaf
def _isolate(hidden: Array, core: int, edge: float, labels: Array, buffers: Array, size: int, stride: int) -> None:
    """Copies one core's pixels to buffers 2 and 3, and marks how far the places reach where it meets another."""
    warmth, smooth = buffers[0], buffers[1]
    for i in range(0, size, LANES):
        own = where_above(load(labels, i), core - 0.5, where_above(core + 0.5, load(labels, i), 1, 0), 0)
        store(buffers[2], i, load(warmth, i) * own)
        store(buffers[3], i, load(smooth, i) * own)
    mine = buffers[2]
    for i in range(2 * stride, size - 2 * stride, LANES):
        others = larger(load(warmth, i) - load(mine, i) - edge, 0)
        beside = larger(
            larger(load(mine, i - 1), load(mine, i + 1)), larger(load(mine, i - stride), load(mine, i + stride))
        )
        if largest(where_above(beside, edge, others, 0)) > 0:
            for j in range(i, i + LANES):
                if warmth[j] - mine[j] > edge < max(mine[j - 1], mine[j + 1], mine[j - stride], mine[j + stride]):
                    _reach(hidden, j % stride, j // stride)


@leaf
def _hide_beyond_picture(hidden: Array, warmth: Array, edge: float, rows: int, stride: int, corner: Array) -> None:
    """`corner` is the first and last column and row of the picture, in the buffer's coordinates."""
    if corner[0] >= 1 or corner[1] >= 2 or corner[2] < stride or corner[3] < rows:
        for y in range(rows):
            for x in range(stride):
                if warmth[y * stride + x] > edge and (x in (corner[0], corner[2]) or y in (corner[1], corner[3])):
                    _reach(hidden, x, y)


@leaf
def _describe(
    body: Record, core: int, cores: int, labels: Array, buffers: Array, rows: int, stride: int, corner: Array
) -> None:
    size, own = rows * stride, 2 * (cores > 1)
    body.hidden[:] = NOWHERE
    if cores > 1:
        _isolate(body.hidden, core, EDGE_LEVEL * 0.7 * highest(buffers[1], size), labels, buffers, size, stride)
    warmth, smooth = buffers[own], buffers[own + 1]
    peak = highest(smooth, size)
    _weigh(body, peak, warmth, smooth, rows, stride)
    _trace(body.outline, OUTLINE_LEVEL * peak, warmth, rows, stride, buffers[4])
    _hide_beyond_picture(body.hidden, warmth, EDGE_LEVEL * peak, rows, stride, corner)
    for d in range(DIRECTIONS):
        reach = body.outline[d] - COSINES[d] * body.xy[0] - SINES[d] * body.xy[1]
        body.outline[d] = np.nan if body.hidden[d] > body.outline[d] - 1.5 else reach
    body.xy[0], body.xy[1], body.peak = body.xy[0] - corner[0], body.xy[1] - corner[1], peak / 255


@leaf
def _stride(width: int) -> int:
    return (width + 1 + LANES) // LANES * LANES


@kernel
def find_bodies(boxes: Array, contrast: Array, noise: Array, shape: tuple[int, int], limit: int) -> Array:
    """A record for each body. `noise`, for each blob, is in units of its contrast; `peak` is a share of its blob's."""
    padded, room = np.zeros(len(contrast) + LANES, np.uint8), 2 * LANES
    put(padded[: len(contrast)], contrast)
    for blob in range(len(boxes)):
        room = max(room, _stride(boxes[blob, 2]) * (boxes[blob, 3] + 4) + 2 * LANES)
    buffers, labels, corner = np.empty((5, room), np.float32), np.empty(room, np.float32), np.empty(4, np.int64)
    bodies, count, start = np.empty(min(limit, MAX_CORES * len(boxes)), BODY), 0, 0
    warmth, smooth, blurred, spare = buffers[0], buffers[1], buffers[2], buffers[3]
    for blob in range(len(boxes)):
        width, height = boxes[blob, 2], boxes[blob, 3]
        stride, rows = _stride(width), height + 4
        radius = int(1.8 * (_unpack(padded, start, width, height, warmth, stride) - THIN_PX))
        start, size, cores = start + width * height, stride * rows, 1
        smooth_patch(warmth, smooth, size, stride)
        if radius > 0:
            blur_patch(smooth, blurred, spare, size, stride, radius)
        if count_peaks(blurred if radius > 0 else smooth, size, stride) > 1:
            cores = flood(blurred if radius > 0 else smooth, size, stride, labels, noise[blob])
        corner[0], corner[1] = 1 - boxes[blob, 0], 2 - boxes[blob, 1]
        corner[2], corner[3] = corner[0] + shape[1] - 1, corner[1] + shape[0] - 1
        for core in range(min(cores, len(bodies) - count)):
            _describe(bodies[count], core, cores, labels, buffers, rows, stride, corner)
            bodies[count].blob = blob
            count += bodies[count].area > 0
    return bodies[:count]
