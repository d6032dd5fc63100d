"""Finds the bodies in each patch, and describes the silhouette around each."""

from typing import NamedTuple

import numpy as np

from nodes.segment import canvas
from nodes.segment.canvas import LEFT, TOP, Layout, highest
from nodes.segment.cores import MAX_CORES, count_peaks, label_cores
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.numerics.lanes import LANES, STEPS, larger, largest, load, splat, store, total, where_above
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array

BODY = np.dtype(
    [
        ("xy", "f8", 2),
        ("flap", "f4", 2),
        ("core", "f4", 3),
        ("outline", "f4", DIRECTIONS),
        ("hidden", "f4", DIRECTIONS),  # how far the places reach at which it meets another body or the picture's edge
        ("area", "f4"),
        ("peak", "f4"),  # as a share of its blob's
        ("blob", "i8"),
    ]
)
FULL_CONTRAST = 255
BODY_LEVEL = 0.6  # of a core's peak: what is warmer is the body
EDGE_LEVEL = 0.15  # of a core's peak: about half a wing's warmth, where a blurred edge really lies
MEETING_LEVEL = 0.1  # of the blob's peak: the same for two animals that meet, of which one may be cooler
OUTLINE_LEVEL = 0.06  # lower, as blur leaves little of a pointed wing's tip
WING_LEVEL = 0.35  # Warmth is capped here, so that wings weigh as much as the body in the silhouette's centre.
RIM_LEVEL = 0.03  # of the blob's peak: below this lies only the lens's halo
THIN_PX = 5.5  # area over half the rim. In a thicker shape, cores are sought in a blur, so that markings make none.
BLUR_A_PX = 1.8  # the blur's radius, for each pixel of thickness beyond that
HIDDEN_PX = 1.5  # A reach that ends within this of a hidden place may really go further.
NOWHERE = -1e6


class Canvases(NamedTuple):
    warmth: Array
    smooth: Array
    own_warmth: Array  # of one core, in a blob that has several
    own_smooth: Array
    labels: Array
    lanes: Array  # scratch for two vectors


@kernel
def find_bodies(boxes: Array, contrast: Array, dips: Array, shape: tuple[int, int], limit: int) -> Array:
    """A record for each body. `dips` is how deep a saddle noise could make in each patch, in units of its contrast."""
    padded = np.zeros(len(contrast) + LANES, np.uint8)
    put(padded[: len(contrast)], contrast)
    room = 0
    for blob in range(len(boxes)):
        room = max(room, canvas.layout_for(boxes[blob, 2], boxes[blob, 3]).size)
    memory = np.empty((6, room + 2 * LANES), np.float32)
    canvases = Canvases(memory[0], memory[1], memory[2], memory[3], memory[4], memory[5])
    bodies = np.empty(min(limit, MAX_CORES * len(boxes)), BODY)
    count = 0
    start = 0
    for blob in range(len(boxes)):
        box = boxes[blob]
        layout = canvas.layout_for(box[2], box[3])
        canvas.unpack(padded, start, box[2], layout, canvases.warmth)
        start += box[2] * box[3]
        canvas.smooth(canvases.warmth, canvases.smooth, layout)
        field = canvases.smooth
        radius = int(BLUR_A_PX * (_thickness(canvases.warmth, layout) - THIN_PX))
        if radius > 0:
            field = canvases.own_warmth
            canvas.blur(canvases.smooth, field, canvases.own_smooth, layout, radius)
        cores = label_cores(field, layout, canvases.labels, dips[blob]) if count_peaks(field, layout) > 1 else 1
        picture = (LEFT - box[0], TOP - box[1], LEFT - box[0] + shape[1] - 1, TOP - box[1] + shape[0] - 1)
        for core in range(min(cores, len(bodies) - count)):
            body = bodies[count]
            body.blob = blob
            body.hidden[:] = NOWHERE
            if cores > 1:
                _isolate(body.hidden, core, canvases, layout)
                _describe(body, canvases.own_warmth, canvases.own_smooth, layout, picture, canvases.lanes)
            else:
                _describe(body, canvases.warmth, canvases.smooth, layout, picture, canvases.lanes)
            if body.area > 0:
                count += 1
    return bodies[:count]


@leaf
def _thickness(warmth: Array, layout: Layout) -> float:
    """The shape's area over the length of its upper and left rim."""
    edge = FULL_CONTRAST * RIM_LEVEL
    area = rim = splat(0)
    for i in range(layout.first, layout.end, LANES):
        inside = where_above(load(warmth, i), edge, 1, 0)
        area = area + inside
        rim = rim + where_above(load(warmth, i - 1), edge, 0, inside)
        rim = rim + where_above(load(warmth, i - layout.stride), edge, 0, inside)
    return total(area) / (total(rim) + 1)


@leaf
def _extend(reach: Array, x: float, y: float) -> None:
    """Makes the reach in every direction include a point."""
    for direction in range(0, DIRECTIONS, LANES):
        along = load(COSINES, direction) * x + load(SINES, direction) * y
        store(reach, direction, larger(along, load(reach, direction)))


@leaf
def _isolate(hidden: Array, core: int, canvases: Canvases, layout: Layout) -> None:
    """Copies one core's pixels to the canvases of its own, and marks where it meets another."""
    warmth = canvases.warmth
    own = canvases.own_warmth
    for i in range(0, layout.size, LANES):
        labels = load(canvases.labels, i)
        is_own = where_above(labels, core - 0.5, where_above(core + 0.5, labels, 1, 0), 0)
        store(own, i, load(warmth, i) * is_own)
        store(canvases.own_smooth, i, load(canvases.smooth, i) * is_own)
    edge = MEETING_LEVEL * highest(canvases.smooth, layout)
    stride = layout.stride
    for i in range(layout.first, layout.end, LANES):
        beside = larger(load(own, i - 1), load(own, i + 1))
        beside = larger(beside, larger(load(own, i - stride), load(own, i + stride)))
        meeting = where_above(beside, edge, load(warmth, i) - load(own, i), 0)
        if largest(meeting) > edge:
            store(canvases.lanes, 0, meeting)
            for lane in range(LANES):
                if canvases.lanes[lane] > edge:
                    _extend(hidden, i % stride + lane, i // stride)


@leaf
def _describe(
    body: Record, warmth: Array, smooth: Array, layout: Layout, picture: tuple[int, int, int, int], lanes: Array
) -> None:
    """`picture` is the first column and row, and the last, of the whole picture, in the canvas's coordinates."""
    peak = highest(smooth, layout)
    _weigh(body, peak, warmth, smooth, layout)
    _trace(body.outline, OUTLINE_LEVEL * peak, warmth, layout, lanes)
    _hide_at_edges(body.hidden, warmth, EDGE_LEVEL * peak, layout, picture)
    for direction in range(DIRECTIONS):
        if body.hidden[direction] > body.outline[direction] - HIDDEN_PX:
            body.outline[direction] = np.nan
        else:
            body.outline[direction] -= COSINES[direction] * body.xy[0] + SINES[direction] * body.xy[1]
    body.xy[0] -= picture[0]
    body.xy[1] -= picture[1]
    body.peak = peak / FULL_CONTRAST


@leaf
def _weigh(body: Record, peak: float, warmth: Array, smooth: Array, layout: Layout) -> None:
    """The body's centre and second moments, the silhouette's area, and the offset between their centres."""
    heat_xx = heat_xy = heat_yy = splat(0)
    heat = heat_x = heat_y = mass = mass_x = mass_y = area = splat(0)
    for left in range(0, layout.stride, LANES):
        x = load(STEPS, 0) + left
        for y in range(TOP, layout.rows - TOP):
            hot = larger(load(smooth, y * layout.stride + left) - BODY_LEVEL * peak, 0)
            heat = heat + hot
            hot_x = hot * x
            hot_y = hot * y
            heat_x = heat_x + hot_x
            heat_y = heat_y + hot_y
            heat_xx = heat_xx + hot_x * x
            heat_xy = heat_xy + hot_x * y
            heat_yy = heat_yy + hot_y * y
            value = load(warmth, y * layout.stride + left)
            inside = where_above(value, EDGE_LEVEL * peak, 1, 0)
            weight = where_above(value, WING_LEVEL * peak, WING_LEVEL * peak, value) * inside
            area = area + inside
            mass = mass + weight
            mass_x = mass_x + weight * x
            mass_y = mass_y + weight * y
    body.area = total(area)
    body.xy[0] = total(heat_x) / total(heat)
    body.xy[1] = total(heat_y) / total(heat)
    body.core[0] = total(heat_xx) / total(heat) - body.xy[0] ** 2
    body.core[1] = total(heat_xy) / total(heat) - body.xy[0] * body.xy[1]
    body.core[2] = total(heat_yy) / total(heat) - body.xy[1] ** 2
    body.flap[0] = total(mass_x) / total(mass) - body.xy[0]
    body.flap[1] = total(mass_y) / total(mass) - body.xy[1]


@leaf
def _trace(reach: Array, edge: float, warmth: Array, layout: Layout, lanes: Array) -> None:
    """How far the contour at `edge` reaches in each direction, between pixels.

    Only the top and bottom crossing of each column can be outermost, and the first and last of each row. The top
    and the first are kept negated, so that each of the four is a running maximum.
    """
    reach[:] = NOWHERE
    stride = layout.stride
    for left in range(0, stride, LANES):
        top = bottom = splat(NOWHERE)
        for y in range(TOP, layout.rows - TOP):
            i = y * stride + left
            value = load(warmth, i)
            excess = value - edge
            upwards = excess / larger(value - load(warmth, i - stride), excess) - y
            downwards = excess / larger(value - load(warmth, i + stride), excess) + y
            top = larger(where_above(excess, 0, upwards, NOWHERE), top)
            bottom = larger(where_above(excess, 0, downwards, NOWHERE), bottom)
        store(lanes, 0, top)
        store(lanes, LANES, bottom)
        for lane in range(LANES):
            if lanes[LANES + lane] > NOWHERE:
                _extend(reach, left + lane, -lanes[lane])
                _extend(reach, left + lane, lanes[LANES + lane])
    for y in range(TOP, layout.rows - TOP):
        first = last = splat(NOWHERE)
        for left in range(0, stride, LANES):
            i = y * stride + left
            x = load(STEPS, 0) + left
            value = load(warmth, i)
            excess = value - edge
            leftwards = excess / larger(value - load(warmth, i - 1), excess) - x
            rightwards = excess / larger(value - load(warmth, i + 1), excess) + x
            first = larger(where_above(excess, 0, leftwards, NOWHERE), first)
            last = larger(where_above(excess, 0, rightwards, NOWHERE), last)
        if largest(last) > NOWHERE:
            _extend(reach, -largest(first), y)
            _extend(reach, largest(last), y)


@leaf
def _hide_at_edges(
    hidden: Array, warmth: Array, edge: float, layout: Layout, picture: tuple[int, int, int, int]
) -> None:
    left, top, right, bottom = picture
    if left < LEFT and top < TOP and right >= layout.stride and bottom >= layout.rows:
        return
    for y in range(layout.rows):
        for x in range(layout.stride):
            if warmth[y * layout.stride + x] > edge and (x in (left, right) or y in (top, bottom)):
                _extend(hidden, x, y)
