"""The normal equations of one frame: how the figure should change, to explain the views better.

There are three kinds of measurement: the outline's reaches, the body's axis from its grey values, and the wing tips
that a landmark model has found. Each is a line, with a residual r, a weight W and derivatives J by the figure.
"""

import numpy as np

from nodes.pose.figure import (
    AHEAD,
    ARM,
    ASYMMETRY,
    BLUR,
    BODY_LENGTH,
    CHORD,
    CORNERS,
    FIGURE,
    HALO,
    HAND,
    LENGTH,
    ON_ARM,
    ON_HAND,
    PITCH,
    ROLL,
    SIZE,
    TIP_LOSS,
    TIPWARD,
    UP,
    WING_FORWARD,
    WING_SMEAR,
    YAW,
    bend,
    fill_axes,
)
from nodes.pose.image_term import INDEPENDENT, OUTLIER_SIGMAS, Projection, bend_wing, projection, sightlines
from nodes.pose.state import LINES, RESIDUAL, WEIGHT, WEIGHTED, Model
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, STEPS, Lanes, load, root, splat, store, total, where_above
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array

AXIS_NOISE = np.radians(3.5)  # of the body's axis in a view, and on top of that
AXIS_NOISE_PX = 0.5  # over its length
AXIS_SMEAR_NOISE = 0.3  # radians, for a smear as long as the body, which turns the axis towards the path
SLANT_YAW_SIGMA = 2.0  # radians, head on. It is large as the filter takes a lasting error for many separate ones.
MAX_SLANT = 0.65  # the sine of a heading's angle out of the picture, beyond which the path tells the yaw better
TIP_NOISE_PX, TIP_NOISE_SPANS = 0.5, 0.02  # of a landmark
# The four lines of a view's two landmarks: x and y of the left tip, and then of the right. The other lanes are unused.
TIP_XS = np.array([1, 0, 1, 0, 1, 1, 1, 1], np.float32)
TIP_SIDES = np.array([1, 1, -1, -1, 1, 1, 1, 1], np.float32)
Triple = tuple[Lanes, Lanes, Lanes]
Place = tuple[Lanes, Lanes, Lanes, Lanes]  # on the flat wing: ON_ARM, what shows of ON_HAND, AHEAD and TIPWARD


@leaf
def linearize(model: Model, views: Array, tolerance: float, parameters: int) -> float:
    """Fills `work.normal` for the first `parameters` of `work.figure`. Returns the reaches' loss, as `score` does."""
    work = model.work
    figure = work.figure
    bend_wing(model, figure)
    fill_axes(figure[ROLL], figure[PITCH], figure[YAW], work.axes)
    work.turns[ROLL, 0] = 1.0
    work.turns[PITCH, 1] = -np.cos(figure[ROLL])
    work.turns[PITCH, 2] = np.sin(figure[ROLL])
    for axis in range(3):
        work.turns[YAW, axis] = work.axes[2, axis]

    for row in range(WEIGHT + 1):  # The first vector holds a body's axis for each view.
        store(work.lines, row * LINES, 0)
    used = LANES
    loss = splat(0)
    for index, view in enumerate(views):
        pixels = projection(view, work.axes)
        _axis_line(model, view, pixels, tolerance, index)
        for first in range(0, DIRECTIONS, LANES):
            loss = loss + _reach_lines(model, view, pixels, first, tolerance, used)
            used += LANES
        if not np.isnan(view.wingtips[0, 0] + view.wingtips[1, 0]):
            _tip_lines(model, view, pixels, tolerance, used)
            used += LANES
    _multiply(work.lines, used, parameters, work.normal)
    return total(loss)


@leaf
def marginalize(normal: Array, pivot: int, sigma: float, parameters: int, scratch: Array) -> None:
    """Lets the number that the pictures show differ from the one sought by `sigma`:

    H -= H_k H_k' / (H_kk + 1 / sigma^2).
    """
    for column in range(0, FIGURE, LANES):
        store(scratch, column, load(normal, pivot * FIGURE + column))
    scale = 1 / (normal[pivot, pivot] + 1 / sigma**2)
    for row in range(parameters):
        for column in range(0, FIGURE, LANES):
            place = row * FIGURE + column
            store(normal, place, load(normal, place) - load(scratch, column) * (scale * scratch[row]))


@leaf
def slant(moment: Record, yaw: float) -> float:
    """The sine of a heading's angle out of the picture."""
    return (np.cos(yaw) * moment.gaze[0] + np.sin(yaw) * moment.gaze[1]) / moment.views if moment.views else 0.0


@leaf
def doubt_slanting(model: Model, moment: Record, parameters: int) -> None:
    """An animal that flies towards a camera or away seems turned more to the side than it is, in frame after frame."""
    work = model.work
    sigma = SLANT_YAW_SIGMA * slant(moment, moment.usual[YAW]) ** 4 + 1e-6
    for angle in (PITCH, YAW):
        marginalize(work.normal, angle, sigma, parameters, work.other)


@leaf
def _reach_lines(model: Model, view: Record, pixels: Projection, first: int, tolerance: float, column: int) -> Lanes:
    """A reach is that of the furthest part, so its derivatives are those of that part alone. Returns the losses."""
    work = model.work
    figure = work.figure
    lines = work.lines
    forward, left, up = sightlines(pixels, load(COSINES, first), load(SINES, first))
    side = where_above(left, 0, 1, -1)
    point, place = _furthest_corner(model, (forward, left * side, up))
    smear = load(view.smear, first)
    wing = _wing_rows(model, (forward, left, up), side, point, place, column)
    wing = wing + figure[BLUR] + smear * figure[WING_SMEAR]

    length2 = np.float32((model.species.half_length_m * figure[BODY_LENGTH]) ** 2)
    width2 = np.float32(model.species.half_width_m**2)
    ellipsoid = root(forward * forward * length2 + (left * left + up * up) * width2)
    body = ellipsoid * figure[SIZE] + figure[HALO] + smear
    is_body = where_above(body, wing, 1, 0)
    is_wing = 1 - is_body
    for row in range(RESIDUAL):
        store(lines, row * LINES + column, load(lines, row * LINES + column) * is_wing)
    lever = is_body * forward * figure[SIZE] / ellipsoid
    for angle in (PITCH, YAW):
        turned = (left * work.turns[angle, 2] - up * work.turns[angle, 1]) * lever * (length2 - width2)
        store(lines, angle * LINES + column, load(lines, angle * LINES + column) + turned)
    store(lines, SIZE * LINES + column, load(lines, SIZE * LINES + column) + is_body * ellipsoid)
    store(lines, BODY_LENGTH * LINES + column, lever * forward * (length2 / figure[BODY_LENGTH]))
    store(lines, HALO * LINES + column, is_body)
    store(lines, BLUR * LINES + column, is_wing)
    store(lines, WING_SMEAR * LINES + column, is_wing * smear)

    residual = load(view.reach, first) - where_above(body, wing, body, wing)
    return _weigh(lines, column, residual, load(view.precision, first), load(view.weight, first), tolerance)


@leaf
def _furthest_corner(model: Model, along: Triple) -> tuple[Triple, Place]:
    """For each sightline, the corner of the left wing that lies furthest: its x, y and z, and its place."""
    corners = model.work.corners
    flat = model.species.corners
    reach = splat(-np.inf)
    x = y = z = on_arm = on_hand = ahead = tipward = splat(0)
    for corner in range(CORNERS):
        own = along[0] * corners[corner, 0] + along[1] * corners[corner, 1] + along[2] * corners[corner, 2]
        x = where_above(own, reach, corners[corner, 0], x)
        y = where_above(own, reach, corners[corner, 1], y)
        z = where_above(own, reach, corners[corner, 2], z)
        on_arm = where_above(own, reach, flat[corner, ON_ARM], on_arm)
        on_hand = where_above(own, reach, flat[corner, ON_HAND], on_hand)
        ahead = where_above(own, reach, flat[corner, AHEAD], ahead)
        tipward = where_above(own, reach, flat[corner, TIPWARD], tipward)
        reach = where_above(own, reach, own, reach)
    return (x, y, z), (on_arm, on_hand - tipward * (model.work.figure[TIP_LOSS] * model.work.pixel_m), ahead, tipward)


@leaf
def _wing_rows(model: Model, sightline: Triple, side: Lanes, point: Triple, place: Place, column: int) -> Lanes:
    """Fills in the derivatives for a point of the wing on `side`. Returns how far it lies along the sightline."""
    work = model.work
    figure = work.figure
    lines = work.lines
    size = figure[SIZE]
    forward, left, up = sightline
    outward = left * side
    for bone, first in enumerate((ARM, HAND)):
        for value in range(3):
            motion = work.bones[bone, value]
            along = forward * motion[0] + outward * motion[1] + up * motion[2]
            store(lines, (first + value) * LINES + column, along * place[bone] * size)
    hand = work.bones[1, LENGTH]
    along = forward * hand[0] + outward * hand[1] + up * hand[2]
    store(lines, TIP_LOSS * LINES + column, along * place[3] * (-size * figure[HAND + LENGTH] * work.pixel_m))
    raised = (load(lines, (ARM + UP) * LINES + column) + load(lines, (HAND + UP) * LINES + column)) * side
    store(lines, ASYMMETRY * LINES + column, raised)

    x, y, z = point[0], point[1] * side, point[2]
    torque = (y * up - z * left, z * forward - x * up, x * left - y * forward)
    for angle in range(3):
        turn = work.turns[angle]
        store(lines, angle * LINES + column, (torque[0] * turn[0] + torque[1] * turn[1] + torque[2] * turn[2]) * size)
    unit_reach = x * forward + y * left + z * up
    store(lines, SIZE * LINES + column, unit_reach)
    store(lines, CHORD * LINES + column, forward * place[2] * size)
    store(lines, WING_FORWARD * LINES + column, forward * (size * model.species.span_m))
    for row in (BLUR, HALO, BODY_LENGTH, WING_SMEAR):
        store(lines, row * LINES + column, 0)
    return unit_reach * size + raised * figure[ASYMMETRY]


@leaf
def _weigh(lines: Array, column: int, residual: Lanes, precision: Lanes, weight: Lanes, tolerance: float) -> Lanes:
    """The weight is Cauchy's, 1 / (1 + e^2 / OUTLIER_SIGMAS^2), so a far line still pulls. Returns the losses."""
    squared = residual * residual * precision
    store(lines, RESIDUAL * LINES + column, residual)
    robust = weight / (squared * (1 / (OUTLIER_SIGMAS * tolerance) ** 2) + 1)
    store(lines, WEIGHT * LINES + column, robust * precision * INDEPENDENT)
    return weight * squared / (squared + OUTLIER_SIGMAS**2)


@leaf
def _tip_lines(model: Model, view: Record, pixels: Projection, tolerance: float, column: int) -> None:
    """The landmarks go to the tips in whichever order fits better, as a model often confuses left and right."""
    work = model.work
    tip = model.species.tip
    x, y, z = bend(work.figure, work.bones, model.species.span_m, tip, 0.0)
    sightline = sightlines(pixels, load(TIP_XS, 0), 1 - load(TIP_XS, 0))
    place = (splat(tip[ON_ARM]), splat(tip[ON_HAND]), splat(tip[AHEAD]), splat(0))
    predicted = _wing_rows(model, sightline, load(TIP_SIDES, 0), (splat(x), splat(y), splat(z)), place, column)
    tips = view.wingtips
    left = 0 if (tips[0, 0] - tips[1, 0]) * pixels[1] + (tips[0, 1] - tips[1, 1]) * pixels[4] > 0 else 1
    measured = work.gain
    for axis in range(2):
        measured[axis] = tips[left, axis]
        measured[2 + axis] = tips[1 - left, axis]
    is_used = where_above(4, load(STEPS, 0), 1, 0)
    precision = splat(1 / (TIP_NOISE_PX + TIP_NOISE_SPANS * view.span_px) ** 2 / INDEPENDENT)
    _weigh(work.lines, column, (load(measured, 0) - predicted) * is_used, precision, is_used * view.clarity, tolerance)


@leaf
def _axis_line(model: Model, view: Record, pixels: Projection, tolerance: float, column: int) -> None:
    """The angle in the picture from the figure's forward to the long axis of the body's warmth."""
    xx, xy, yy = view.core[0], view.core[1], view.core[2]
    if np.isnan(xx):
        return
    work = model.work
    x, y = pixels[0], pixels[3]
    squared = x * x + y * y
    # Axes have no head or tail, so they are compared as vectors of twice their angle.
    cosine = (x * x - y * y) * (xx - yy) + 4 * x * y * xy
    sine = (x * x - y * y) * 2 * xy - 2 * x * y * (xx - yy)
    residual = 0.5 * np.arctan2(sine, cosine)
    for angle in (PITCH, YAW):
        to_left, to_up = work.turns[angle, 2], -work.turns[angle, 1]
        moved_x = pixels[1] * to_left + pixels[2] * to_up
        moved_y = pixels[4] * to_left + pixels[5] * to_up
        work.lines[angle, column] = (x * moved_y - y * moved_x) / squared
    length_px = 2 * model.species.half_length_m * np.sqrt(squared)
    width_px = 2 * model.species.half_width_m * view.span_px / model.species.span_m
    excess_px = max(length_px - width_px, 1e-3)  # Seen head on, a body is round.
    variance = AXIS_NOISE**2 + (AXIS_NOISE_PX / excess_px) ** 2 + (AXIS_SMEAR_NOISE * view.smear_px / length_px) ** 2
    work.lines[RESIDUAL, column] = residual
    work.lines[WEIGHT, column] = (
        INDEPENDENT * view.clarity / (variance + (residual / (OUTLIER_SIGMAS * tolerance)) ** 2)
    )


@leaf
def _multiply(lines: Array, used: int, parameters: int, normal: Array) -> None:
    """Three sums at a time share their loads, and do not wait for each other. `parameters` is a multiple of three."""
    for row in range(parameters):
        right = splat(0)
        for line in range(0, used, LANES):
            weighted = load(lines, row * LINES + line) * load(lines, WEIGHT * LINES + line)
            store(lines, WEIGHTED * LINES + line, weighted)
            right = right + weighted * load(lines, RESIDUAL * LINES + line)
        normal[row, RESIDUAL] = total(right)
        for column in range(row - row % 3, parameters, 3):
            first = second = third = splat(0)
            for line in range(0, used, LANES):
                weighted = load(lines, WEIGHTED * LINES + line)
                first = first + weighted * load(lines, column * LINES + line)
                second = second + weighted * load(lines, (column + 1) * LINES + line)
                third = third + weighted * load(lines, (column + 2) * LINES + line)
            for offset, product in enumerate((first, second, third)):
                other = np.uint64(column + offset)
                normal[row, other] = normal[other, row] = total(product)
