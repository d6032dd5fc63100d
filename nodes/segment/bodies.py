"""Finds the bodies in each patch, and describes the silhouette around each."""

from typing import NamedTuple

import numpy as np

from nodes.segment import canvas
from nodes.segment.canvas import LEFT, TOP, Layout, Window, highest
from nodes.segment.cores import MAX_CORES, count_peaks, label_cores
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, inlined, kernel, leaf
from nodes.shared.numerics.lanes import (
    LANES,
    STEPS,
    Lanes,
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
NOWHERE = -1e9
# The directions from x round to -x through y; the others are their opposites. None is quite along an axis here, so that
# a point that is NOWHERE along an axis is far back in each.
HALF_COSINES = np.maximum(np.abs(COSINES[:LANES]), np.float32(1e-4))
HALF_SINES = np.maximum(SINES[:LANES], np.float32(1e-4))


class Canvases(NamedTuple):
    warmth: Array
    smooth: Array
    own_warmth: Array  # of one core, in a blob that has several
    own_smooth: Array
    labels: Array
    lanes: Array  # scratch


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
        warmest = field_peak = highest(field, layout)
        radius = int(BLUR_A_PX * (_thickness(canvases.warmth, layout) - THIN_PX))
        if radius > 0:
            field = canvases.own_warmth
            canvas.blur(canvases.smooth, field, canvases.own_smooth, layout, radius)
            field_peak = highest(field, layout)
        peaks, lowest_peak = count_peaks(field, layout, field_peak)
        cores = label_cores(field, layout, canvases.labels, lowest_peak, dips[blob]) if peaks > 1 else 1
        picture = (LEFT - box[0], TOP - box[1], LEFT - box[0] + shape[1] - 1, TOP - box[1] + shape[0] - 1)
        for core in range(min(cores, len(bodies) - count)):
            body = bodies[count]
            body.blob = blob
            body.hidden[:] = NOWHERE
            if cores > 1:
                window, peak = _isolate(body.hidden, core, canvases, layout, MEETING_LEVEL * warmest)
                own = (canvases.own_warmth, canvases.own_smooth, canvases.lanes)
                _describe(body, own, peak, layout.stride, window, picture)
            else:
                own = (canvases.warmth, canvases.smooth, canvases.lanes)
                _describe(body, own, warmest, layout.stride, canvas.whole(layout), picture)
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


@inlined
def _extend(reach: Array, x: float, y: float) -> None:
    """Makes the reach in every direction include a point."""
    for direction in range(0, DIRECTIONS, LANES):
        along = load(COSINES, direction) * x + load(SINES, direction) * y
        store(reach, direction, larger(along, load(reach, direction)))


@leaf
def _isolate(hidden: Array, core: int, canvases: Canvases, layout: Layout, edge: float) -> tuple[Window, float]:
    """Copies one core's pixels to the canvases of its own, and marks where it meets another that is warmer than `edge`.

    Returns where they lie, and their peak.
    """
    warmth = canvases.warmth
    own = canvases.own_warmth
    stride = layout.stride
    left, right, top, bottom = stride, 0, layout.rows, 0
    peak = splat(0)
    for y in range(layout.rows):
        for x in range(0, stride, LANES):
            i = y * stride + x
            labels = load(canvases.labels, i)
            is_own = where_above(labels, core - 0.5, where_above(core + 0.5, labels, 1, 0), 0)
            store(own, i, load(warmth, i) * is_own)
            store(canvases.own_smooth, i, load(canvases.smooth, i) * is_own)
            peak = larger(load(canvases.smooth, i) * is_own, peak)
            if above_bits(is_own, 0):
                left, right, top, bottom = min(left, x), max(right, x + LANES), min(top, y), y + 1
    for y in range(top - 1, bottom + 1):
        for x in range(max(left - LANES, 0), min(right + LANES, stride), LANES):
            i = y * stride + x
            beside = larger(load(own, i - 1), load(own, i + 1))
            beside = larger(beside, larger(load(own, i - stride), load(own, i + stride)))
            meeting = above_bits(where_above(beside, edge, load(warmth, i) - load(own, i), 0), edge)
            while meeting:
                _extend(hidden, x + lowest_bit(meeting), y)
                meeting &= meeting - 1
    return Window(left, right, top, bottom), largest(peak)


@leaf
def _describe(
    body: Record, own: tuple[Array, ...], peak: float, stride: int, window: Window, picture: tuple[int, int, int, int]
) -> None:
    """`own` is the body's warmth, the same smoothed, and scratch. `picture` is the first column and row, and the last,
    of the whole picture, in the canvas's coordinates."""
    warmth, smooth, lanes = own
    _weigh(body, peak, warmth, smooth, stride, window)
    _trace(body.outline, OUTLINE_LEVEL * peak, warmth, stride, window, lanes)
    _hide_at_edges(body.hidden, warmth, EDGE_LEVEL * peak, stride, window, picture)
    for direction in range(DIRECTIONS):
        if body.hidden[direction] > body.outline[direction] - HIDDEN_PX:
            body.outline[direction] = np.nan
        else:
            body.outline[direction] -= COSINES[direction] * body.xy[0] + SINES[direction] * body.xy[1]
    body.xy[0] -= picture[0]
    body.xy[1] -= picture[1]
    body.peak = peak / FULL_CONTRAST


@inlined
def _weigh(body: Record, peak: float, warmth: Array, smooth: Array, stride: int, window: Window) -> None:
    """The body's centre and second moments, the silhouette's area, and the offset between their centres."""
    heat_xx = heat_xy = heat_yy = splat(0)
    heat = heat_x = heat_y = mass = mass_x = mass_y = area = splat(0)
    for left in range(window.left, window.right, LANES):
        x = load(STEPS, 0) + left
        y = splat(window.top - 1)
        for i in range(window.top * stride + left, window.bottom * stride, stride):
            y = y + 1
            hot = larger(load(smooth, i) - BODY_LEVEL * peak, 0)
            heat = heat + hot
            hot_x = hot * x
            hot_y = hot * y
            heat_x = heat_x + hot_x
            heat_y = heat_y + hot_y
            heat_xx = heat_xx + hot_x * x
            heat_xy = heat_xy + hot_x * y
            heat_yy = heat_yy + hot_y * y
            value = load(warmth, i)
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


@inlined
def _trace(reach: Array, edge: float, warmth: Array, stride: int, window: Window, lanes: Array) -> None:
    """How far the contour at `edge` reaches in each direction, between pixels.

    Only the top and bottom crossing of each column can be outermost, and the first and last of each row. The top
    and the first are kept negated, so that each of the four is a running maximum.
    """
    cosines = load(COSINES, 0)
    downward = upward = splat(NOWHERE)  # the reaches in each half of the directions
    for left in range(window.left, window.right, LANES):
        top = bottom = splat(NOWHERE)
        y = splat(window.top - 1)
        for i in range(window.top * stride + left, window.bottom * stride, stride):
            y = y + 1
            top = larger(_crossing(warmth, i, -stride, edge) - y, top)
            bottom = larger(_crossing(warmth, i, stride, edge) + y, bottom)
        store(lanes, 0, top)
        store(lanes, LANES, bottom)
        for lane in range(LANES):
            along = cosines * (left + lane)
            upward = larger(load(HALF_SINES, 0) * lanes[lane] - along, upward)
            downward = larger(load(HALF_SINES, 0) * lanes[LANES + lane] + along, downward)
    for row in range(window.top, window.bottom):
        first = last = splat(NOWHERE)
        for left in range(window.left, window.right, LANES):
            x = load(STEPS, 0) + left
            first = larger(_crossing(warmth, row * stride + left, -1, edge) - x, first)
            last = larger(_crossing(warmth, row * stride + left, 1, edge) + x, last)
        leftmost, rightmost = largest(first), largest(last)
        down = load(SINES, 0) * row
        downward = larger(load(HALF_COSINES, 0) * where_above(cosines, 0, rightmost, leftmost) + down, downward)
        upward = larger(load(HALF_COSINES, 0) * where_above(cosines, 0, leftmost, rightmost) - down, upward)
    store(reach, 0, downward)
    store(reach, LANES, upward)


@inlined
def _crossing(warmth: Array, i: int, step: int, edge: float) -> Lanes:
    """How far towards the next pixel each one stays above `edge`, or NOWHERE if it is not."""
    value = load(warmth, i)
    excess = value - edge
    return where_above(excess, 0, excess / larger(value - load(warmth, i + step), excess), NOWHERE)


@inlined
def _hide_at_edges(
    hidden: Array, warmth: Array, edge: float, stride: int, window: Window, picture: tuple[int, int, int, int]
) -> None:
    left, top, right, bottom = picture
    if left < LEFT and top < TOP and right >= window.right and bottom >= window.bottom:
        return
    for y in range(window.top, window.bottom):
        for x in range(window.left, window.right):
            if warmth[y * stride + x] > edge and (x in (left, right) or y in (top, bottom)):
                _extend(hidden, x, y)
