"""Paints animals onto a picture: four flat wing panels and an ellipsoid each, by scan lines."""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.model import articulate, attitude
from nodes.shared.geometry.kernels import local_projection, pinhole, project
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.simulate.flight import SceneState
from stream.messages import Array

SKY = 4200.0  # counts
BODY = 780.0  # counts above the sky's
HAND_WARMTH = 0.7  # of the arm's: the hand is cooler
FINE = 3  # samples a pixel, each way
BLUR_PX = 0.6  # the lens's standard deviation
MARGIN_PX = 3  # around an animal, for the blur
MAX_SPAN_PX = 600  # An animal that brushes the lens is not drawn.
FAR_PX = 1e6  # beyond any picture
PANELS = 4  # left arm and hand, then right arm and hand
COVER, WARMTH = range(2)  # an animal's layers: the share of a pixel that it hides, and its warmth there


class Anatomy(NamedTuple):
    flat: Array  # (corners, 2), metres: those of all the panels
    panel_starts: Array  # (PANELS + 1,), in `flat`
    root_m: float
    wrist_m: float
    body_length_m: float
    body_width_m: float


class Ellipse(NamedTuple):
    """The body's picture: the points p about its centre with p' [[xx, xy], [xy, yy]]^-1 p <= 1, in pixels."""

    xx: float
    xy: float
    yy: float


class Figure(NamedTuple):
    """An animal as one camera sees it."""

    column: float  # of the body's centre
    row: float
    corners: Array  # (corners, 2), pixels from that centre
    panel_starts: Array
    body: Ellipse


@kernel
def draw_animals(picture: Array, cameras: Array, state: SceneState, anatomy: Anatomy) -> None:
    """Draws for the first of `cameras`: far animals first, each body under weak perspective about its centre."""
    camera = cameras[0]
    axes = np.empty((3, 3))
    jacobian = np.empty((2, 3))
    flat = anatomy.flat.copy()
    points = np.empty((len(flat), 3))
    corners = np.empty((len(flat), 2))
    depth = np.empty(len(state.xyz))
    for index, xyz in enumerate(state.xyz):
        depth[index] = pinhole(camera, xyz[0], xyz[1], xyz[2])[2]
    for index in np.argsort(-depth):
        animal = state.animals[index]
        attitude(state.velocity[index], state.roll[index], axes)
        column, row = local_projection(camera, state.xyz[index], axes, jacobian)
        if not (-MAX_SPAN_PX < column < camera.size[0] + MAX_SPAN_PX and abs(row) < camera.size[1] + MAX_SPAN_PX):
            continue
        for corner in range(len(flat)):
            flat[corner, 0] = anatomy.flat[corner, 0] * animal.chord
        articulate(flat, anatomy.root_m, anatomy.wrist_m, state.shape[index], points)
        for corner in range(len(flat)):
            x, y = _project_point(camera, state.xyz[index], axes, animal.scale, points[corner])
            corners[corner, 0] = x - column
            corners[corner, 1] = y - row
        if np.isnan(corners.sum()):
            continue
        body = _body_ellipse(animal, anatomy, jacobian)
        _draw_figure(picture, Figure(column, row, corners, anatomy.panel_starts, body), animal)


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
def _body_ellipse(animal: Record, anatomy: Anatomy, jacobian: Array) -> Ellipse:
    """Scales `jacobian`, in place, so that it maps the unit ball onto the body's picture. The ellipse is then J J'."""
    half_length_m = anatomy.body_length_m / 2 * animal.length
    half_width_m = anatomy.body_width_m / 2 * animal.girth
    for gradient in jacobian:
        gradient[0] = gradient[0] * animal.scale * half_length_m
        gradient[1] = gradient[1] * animal.scale * half_width_m
        gradient[2] = gradient[2] * animal.scale * half_width_m
    return Ellipse(_dot(jacobian[0], jacobian[0]), _dot(jacobian[0], jacobian[1]), _dot(jacobian[1], jacobian[1]))


@kernel
def _draw_figure(picture: Array, figure: Figure, animal: Record) -> None:
    """Samples the figure's box FINE times a pixel each way, and averages the samples into its layers."""
    left, width = _extent(figure.column, figure.corners[:, 0], figure.body.xx**0.5)
    top, height = _extent(figure.row, figure.corners[:, 1], figure.body.yy**0.5)
    outside = left >= picture.shape[1] or top >= picture.shape[0] or left + width <= 0 or top + height <= 0
    if outside or max(width, height) > MAX_SPAN_PX:
        return
    layers = np.zeros((2, height, width), np.float32)
    line = np.empty(FINE * width, np.float32)
    first_x = left - 0.5 + 0.5 / FINE - figure.column
    for fine_row in range(FINE * height):
        y = top - 0.5 + (fine_row + 0.5) / FINE - figure.row
        _scan_line(figure, animal.wing_warmth, first_x, y, line)
        for sample in range(FINE * width):
            if line[sample] > 0:
                layers[COVER, fine_row // FINE, sample // FINE] += 1 / FINE**2
                layers[WARMTH, fine_row // FINE, sample // FINE] += line[sample] / FINE**2
    _blend(picture, layers, left, top, BODY * animal.warmth)


@kernel
def _extent(centre: float, corners: Array, body_reach: float) -> tuple[int, int]:
    """The first pixel of a figure's box along one axis, and their number."""
    first = int(centre + min(corners.min(), -body_reach)) - MARGIN_PX
    last = int(centre + max(corners.max(), body_reach)) + MARGIN_PX
    return first, last + 1 - first


@leaf
def _scan_line(figure: Figure, wing_warmth: float, first_x: float, y: float, line: Array) -> None:
    """Fills `line` with the warmth at each sample from (first_x, y) on: 1 on the body, and 0 beside the animal."""
    line[:] = 0
    for panel in range(PANELS):
        is_hand = panel % 2 == 1
        warmth = wing_warmth * HAND_WARMTH if is_hand else wing_warmth
        start, end = _crossing(figure.corners[figure.panel_starts[panel] : figure.panel_starts[panel + 1]], y)
        first, last = _samples_between(start, end, first_x)
        for sample in range(first, last + 1):
            line[sample] = max(line[sample], warmth)
    xx, xy, yy = figure.body
    if y * y < yy:
        middle = xy * y / yy
        half_chord = np.sqrt((xx * yy - xy * xy) * (yy - y * y)) / yy
        first, last = _samples_between(middle - half_chord, middle + half_chord, first_x)
        for sample in range(first, last + 1):
            line[sample] = 1.0


@leaf
def _samples_between(start: float, end: float, first_x: float) -> tuple[int, int]:
    return int(np.ceil((start - first_x) * FINE)), int(np.floor((end - first_x) * FINE))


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
