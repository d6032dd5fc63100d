"""Paints animals onto a picture: four flat wing panels and an ellipsoid each, by scan lines."""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.model import attitude
from nodes.shared.geometry.kernels import local_projection, pinhole, project
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.simulate.flight import SceneState
from nodes.shared.simulate.wings import bend
from stream.messages import Array

SKY = 4200.0  # counts
HAND_WARMTH = 0.7  # of the arm's: the hand is cooler
FINE = 3  # samples a pixel, each way
BLUR_PX = 0.6  # the lens's standard deviation
MARGIN_PX = 3  # around an animal, for the blur
MAX_SPAN_PX = 600  # An animal that brushes the lens is not drawn.
NEAR_PX = MAX_SPAN_PX  # An animal whose centre is further outside the picture cannot reach into it.
MANY_MOMENTS = 12
SAMPLE_STEPS = (0.7549, 0.5698)  # from one moment's place in the pixel to the next: the R2 sequence, which fills evenly
FAR_PX = 1e6  # beyond any picture
PANELS = 4  # left arm and hand, then right arm and hand
COVER, WARMTH = range(2)  # an animal's layers: the share of a pixel that it hides, and its warmth there
Work = tuple[Array, Array, Array, Array]  # room for a body's axes, its Jacobian, and its corners flat and in 3D


class Anatomy(NamedTuple):
    flat: Array  # (corners, 2), metres: those of all the panels
    panel_starts: Array  # (PANELS + 1,), in `flat`
    root_m: float
    wrist_m: float
    body_length_m: float
    body_width_m: float
    body_counts: float  # above the sky's


class Figures(NamedTuple):
    """An animal as one camera sees it at each moment, in pixels."""

    centres: Array  # (moments, 2): of the body
    corners: Array  # (moments, corners, 2), from that centre
    bodies: Array  # (moments, 3): xx, xy, yy. The body is the points p with p' [[xx, xy], [xy, yy]]^-1 p <= 1.


class Exposure(NamedTuple):
    """The moments that make up one picture."""

    weights: Array  # (moments,), which add up to 1
    shift_px: Array  # (2,): how far the camera's shaking has moved the picture


@kernel
def draw_animals(picture: Array, cameras: Array, state: SceneState, anatomy: Anatomy, exposure: Exposure) -> None:
    """Draws for the first of `cameras`, far animals first. `state` is as `Scene.states` gives it."""
    camera = cameras[0]
    count = len(state.animals)
    moments = len(exposure.weights)
    work = (np.empty((3, 3)), np.empty((2, 3)), anatomy.flat.copy(), np.empty((len(anatomy.flat), 3)))
    figures = Figures(np.empty((moments, 2)), np.empty((moments, len(anatomy.flat), 2)), np.empty((moments, 3)))
    depth = np.empty(count)
    for index in range(count):
        xyz = state.xyz[index]
        depth[index] = pinhole(camera, xyz[0], xyz[1], xyz[2])[2]
    for index in np.argsort(-depth):
        if not _may_show(camera, state, index):
            continue
        for moment in range(moments):
            _project_figure(camera, state, index, moment, anatomy, work, figures)
            figures.centres[moment, 0] += exposure.shift_px[0]
            figures.centres[moment, 1] += exposure.shift_px[1]
        if not np.isnan(figures.corners.sum()):
            _draw_figures(picture, figures, anatomy, exposure.weights, state.animals[index])


@leaf
def _may_show(camera: Record, state: SceneState, index: int) -> bool:
    """Is the animal near the picture at any moment?"""
    for row in range(index, len(state.xyz), len(state.animals)):
        x, y, z = state.xyz[row, 0], state.xyz[row, 1], state.xyz[row, 2]
        column, line = project(camera, x, y, z)
        if -NEAR_PX < column < camera.size[0] + NEAR_PX and -NEAR_PX < line < camera.size[1] + NEAR_PX:
            return True
    return False


@kernel
def _project_figure(
    camera: Record, state: SceneState, index: int, moment: int, anatomy: Anatomy, work: Work, figures: Figures
) -> None:
    """Fills one moment of `figures`. The body is under weak perspective about its centre."""
    axes, jacobian, flat, points = work
    animal = state.animals[index]
    at = moment * len(state.animals) + index
    attitude(state.velocity[at], state.roll[at], axes)
    column, row = local_projection(camera, state.xyz[at], axes, jacobian)
    for corner in range(len(flat)):
        flat[corner, 0] = anatomy.flat[corner, 0] * animal.chord
    bend(flat, anatomy.root_m, anatomy.wrist_m, state.shape[at], state.flex[at], points)
    for corner in range(len(flat)):
        x, y = _project_point(camera, state.xyz[at], axes, animal.scale, points[corner])
        figures.corners[moment, corner, 0] = x - column
        figures.corners[moment, corner, 1] = y - row
    figures.centres[moment, 0] = column
    figures.centres[moment, 1] = row
    _body_ellipse(animal, anatomy, jacobian, figures.bodies[moment])


@leaf
def _project_point(camera: Record, xyz: Array, axes: Array, scale: float, point: Array) -> tuple[float, float]:
    """The pixel of a point in the frame of a body that lies at `xyz`."""
    x = xyz[0] + scale * _dot(axes[0], point)
    y = xyz[1] + scale * _dot(axes[1], point)
    z = xyz[2] + scale * _dot(axes[2], point)
    return project(camera, x, y, z)


@leaf
def _dot(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@leaf
def _body_ellipse(animal: Record, anatomy: Anatomy, jacobian: Array, ellipse: Array) -> None:
    """Scales `jacobian`, in place, so that it maps the unit ball onto the body's picture. The ellipse is then J J'."""
    half_length_m = anatomy.body_length_m / 2 * animal.length
    half_width_m = anatomy.body_width_m / 2 * animal.girth
    for gradient in jacobian:
        gradient[0] = gradient[0] * animal.scale * half_length_m
        gradient[1] = gradient[1] * animal.scale * half_width_m
        gradient[2] = gradient[2] * animal.scale * half_width_m
    ellipse[0] = _dot(jacobian[0], jacobian[0])
    ellipse[1] = _dot(jacobian[0], jacobian[1])
    ellipse[2] = _dot(jacobian[1], jacobian[1])


@kernel
def _draw_figures(picture: Array, figures: Figures, anatomy: Anatomy, weights: Array, animal: Record) -> None:
    """Adds the moments up in one pair of layers, which covers the animal's streak and no more."""
    moments = len(weights)
    boxes = np.empty((moments, 4), np.int64)  # left, right, top, bottom
    for moment in range(moments):
        boxes[moment, 0], boxes[moment, 1] = _extent(figures, moment, 0)
        boxes[moment, 2], boxes[moment, 3] = _extent(figures, moment, 1)
        if max(boxes[moment, 1] - boxes[moment, 0], boxes[moment, 3] - boxes[moment, 2]) > MAX_SPAN_PX:
            return
    left, right, top, bottom = boxes[:, 0].min(), boxes[:, 1].max(), boxes[:, 2].min(), boxes[:, 3].max()
    if left >= picture.shape[1] or top >= picture.shape[0] or right <= 0 or bottom <= 0:
        return
    layers = np.zeros((2, bottom - top, right - left), np.float32)
    line = np.zeros(FINE * (right - left), np.float32)
    # Many moments, each sampled at another place in the pixel, smooth a large body's edge as fine samples do.
    fine = 1 if moments >= MANY_MOMENTS and figures.bodies[0, 2] > 1 else FINE
    for moment in range(moments):
        across = (0.5 + moment * SAMPLE_STEPS[0]) % 1
        down = (0.5 + moment * SAMPLE_STEPS[1]) % 1
        first_x = left - 0.5 + across / fine - figures.centres[moment, 0]
        share = weights[moment] / fine**2
        corners, body = figures.corners[moment], figures.bodies[moment]
        for fine_row in range(fine * (boxes[moment, 2] + 1 - top), fine * (boxes[moment, 3] - 1 - top)):
            y = top - 0.5 + (fine_row + down) / fine - figures.centres[moment, 1]
            first, last = _scan_line(corners, body, anatomy.panel_starts, animal.wing_warmth, first_x, y, fine, line)
            _gather(line, first, last, fine, share, layers, fine_row // fine)
    _blend(picture, layers, left, top, anatomy.body_counts * animal.warmth)


@leaf
def _extent(figures: Figures, moment: int, axis: int) -> tuple[int, int]:
    """The first pixel of a figure's box along one axis, and the one after its last."""
    high = figures.bodies[moment, 2 * axis] ** 0.5
    low = -high
    for corner in figures.corners[moment]:
        low = min(low, corner[axis])
        high = max(high, corner[axis])
    centre = figures.centres[moment, axis]
    return int(centre + low) - MARGIN_PX, int(centre + high) + MARGIN_PX + 1


@leaf
def _scan_line(
    corners: Array, body: Array, starts: Array, wing_warmth: float, first_x: float, y: float, fine: int, line: Array
) -> tuple[int, int]:
    """Marks the warmth, 1 on the body, at each sample from (first_x, y) on. Returns the first and last marked."""
    lowest = len(line)
    highest = -1
    for part in range(PANELS + 1):
        if part < PANELS:
            is_hand = part % 2 == 1
            warmth = wing_warmth * HAND_WARMTH if is_hand else wing_warmth
            start, end = _crossing(corners[starts[part] : starts[part + 1]], y)
        else:
            warmth = 1.0
            start, end = _chord(body, y)
        if start <= end:
            first, last = int(np.ceil((start - first_x) * fine)), int(np.floor((end - first_x) * fine))
            for sample in range(first, last + 1):
                line[sample] = max(line[sample], warmth)
            lowest = min(lowest, first)
            highest = max(highest, last)
    return lowest, highest


@leaf
def _gather(line: Array, first: int, last: int, fine: int, share: float, layers: Array, row: int) -> None:
    """Moves a line's samples into a row of the layers, which leaves the line empty."""
    for sample in range(first, last + 1):
        if line[sample] > 0:
            column = sample if fine == 1 else sample // FINE
            layers[COVER, row, column] += share
            layers[WARMTH, row, column] += line[sample] * share
            line[sample] = 0


@leaf
def _chord(ellipse: Array, y: float) -> tuple[float, float]:
    """As `_crossing`, for the body."""
    xx, xy, yy = ellipse[0], ellipse[1], ellipse[2]
    if y * y >= yy:
        return FAR_PX, -FAR_PX
    middle = xy * y / yy
    half_chord = np.sqrt((xx * yy - xy * xy) * (yy - y * y)) / yy
    return middle - half_chord, middle + half_chord


@leaf
def _crossing(polygon: Array, y: float) -> tuple[float, float]:
    """Where a convex polygon starts and ends on a scan line. If it misses the line, it ends before it starts."""
    start = FAR_PX
    end = -FAR_PX
    for corner in range(len(polygon)):
        x1, y1 = polygon[corner - 1, 0], polygon[corner - 1, 1]
        x2, y2 = polygon[corner, 0], polygon[corner, 1]
        if (y1 <= y) != (y2 <= y):
            x = x1 + (y - y1) * (x2 - x1) / (y2 - y1)
            start = min(start, x)
            end = max(end, x)
    return start, end


@leaf
def _blend(picture: Array, layers: Array, left: int, top: int, body_counts: float) -> None:
    """Blurs the layers as the lens does, with three taps of its variance, and lays them over the picture."""
    side = BLUR_PX**2 / 2
    taps = (side, 1 - 2 * side, side)
    for y in range(max(1, -top), min(layers.shape[1] - 1, picture.shape[0] - top)):
        for x in range(max(1, -left), min(layers.shape[2] - 1, picture.shape[1] - left)):
            cover = 0.0
            warmth = 0.0
            for down in range(3):
                for across in range(3):
                    tap = taps[across] * taps[down]
                    cover += tap * layers[COVER, y + down - 1, x + across - 1]
                    warmth += tap * layers[WARMTH, y + down - 1, x + across - 1]
            counts = picture[top + y, left + x] * (1 - cover) + cover * SKY + warmth * body_counts
            picture[top + y, left + x] = counts + 0.5  # rounded
