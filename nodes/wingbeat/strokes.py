"""Labels each silhouette as wings up, level or down, by its likeness to prototypes and by where its wings lie."""

import itertools
from dataclasses import dataclass

import cv2
import numpy as np

from nodes.shared.body.model import ELBOW, articulate, attitude, cycle_table
from nodes.shared.body.species import Species
from nodes.wingbeat.contours import contexts, contour_of, distances
from stream.messages import Array

STROKES = np.array([1.0, 0.0, -1.0])  # up, neutral, down

# The prototypes are drawn from every combination of these.
HEADINGS_DEG = (-80, -45, 0, 45, 80)
ELEVATIONS_DEG = (10, 35)
ROLLS_DEG = (-25, 0, 25)
SPAN_PX = 96  # of the animal in them

VIEW_EVERY = 6  # frames between comparisons with every view
VIEW_MEMORY = 0.3  # the weight of each comparison, in a view's running cost
LIKENESS = 0.02  # the scale of differences in shape distance
MAX_UNLIKENESS = 1.5  # in that scale: the most that shape can count against a stroke
SIDEDNESS = 1.5  # the weight of the side of the path on which the wings lie
MAX_SIDE = 2  # the most that the log ratio of the two sides counts for
RATIO_MEMORY = 0.06  # a frame's weight in the usual ratio, which absorbs the track's bank and the camera's tilt
STEEP_SLOPE = 0.6  # of a path in the picture, from which it counts as level


def model_masks(species: Species) -> list[list[Array]]:
    """For each view, the three key shapes of an animal that flies to the right."""
    cycle = cycle_table(species)
    up = cycle[:, ELBOW].argmax()
    down = cycle[:, ELBOW].argmin()
    downstroke_steps = (down - up) % len(cycle)
    neutral = (up + downstroke_steps // 2) % len(cycle)
    body = _ellipsoid(species)
    animals = [[body, *_panels(species, cycle[step])] for step in (up, neutral, down)]
    axes = np.empty((3, 3))
    views = []
    for heading, elevation, roll in np.radians(list(itertools.product(HEADINGS_DEG, ELEVATIONS_DEG, ROLLS_DEG))):
        attitude(np.array([np.cos(heading), np.sin(heading), 0.0]), roll, axes)
        camera = np.array([[1, 0, 0], [0, np.sin(elevation), -np.cos(elevation)]])
        to_picture = camera @ axes * SPAN_PX / species.span_m
        views.append([_silhouette(pieces, to_picture) for pieces in animals])
    return views


def _ellipsoid(species: Species) -> Array:
    """Points on the body."""
    ring = np.linspace(0, 2 * np.pi, 12)
    sphere = np.array([(np.cos(a), np.sin(a) * np.cos(b), np.sin(a) * np.sin(b)) for a in ring for b in ring])
    return sphere * (np.array([species.body.length_m, species.body.width_m, species.body.width_m]) / 2)


def _panels(species: Species, shape: Array) -> list[Array]:
    """The corners of each arm and hand, in one shape of the wings."""
    wing = species.wing
    panels = []
    for corners, side in itertools.product((wing.arm, wing.hand), (1, -1)):
        bent = np.empty((len(corners), 3))
        articulate(np.array(corners) * (1, side), wing.root_m, wing.wrist_m, shape, bent)
        panels.append(bent)
    return panels


def _silhouette(pieces: list[Array], to_picture: Array) -> Array:
    """The union of the pieces' convex hulls."""
    mask = np.zeros((2 * SPAN_PX, 2 * SPAN_PX), np.uint8)
    for points in pieces:
        hull = cv2.convexHull(np.rint(points @ to_picture.T + SPAN_PX).astype(np.int32))
        cv2.fillConvexPoly(mask, hull, 1)
    return cv2.dilate(mask, np.ones((3, 3), np.uint8))  # as a lens blurs


@dataclass
class Flyer:
    """What is remembered of a track."""

    xy: Array
    frame: int
    velocity: Array  # pixels a frame
    view_costs: Array | None = None  # how unlike it each view's prototypes have been
    usual_ratio: float = 0.0  # the running mean of `_log_ratio`
    seen: int = 0  # frames that have been labelled


class Labeller:
    def __init__(self, views: list[list[Array]]) -> None:
        outlines = [[contour_of(mask > 0) for mask in masks] for masks in views]
        self._prototypes = np.array([[contexts(points) for points in own if points is not None] for own in outlines])

    def label(self, flyer: Flyer, mask: Array, centre: Array) -> float:
        """`centre` is the body's, in the mask. NaN for a shape too small to tell."""
        points = contour_of(mask)
        if points is None:
            return np.nan
        facing = 1 if flyer.velocity[0] >= 0 else -1  # The prototypes fly to the right.
        shape = contexts((points - centre) * (facing, 1))
        view = self._likeliest_view(flyer, shape)
        likeness = -distances(shape, self._prototypes[view]) / LIKENESS
        by_shape = np.maximum(likeness - likeness.max(), -MAX_UNLIKENESS)

        ratio = _log_ratio(flyer.velocity, mask, centre)
        flyer.seen += 1
        flyer.usual_ratio += max(RATIO_MEMORY, 1 / (flyer.seen + 2)) * (ratio - flyer.usual_ratio)
        side = np.clip(ratio - flyer.usual_ratio, -MAX_SIDE, MAX_SIDE)
        by_side = STROKES * side - 0.5 * np.abs(STROKES)  # -(side - stroke)^2 / 2, less what all strokes share
        return float(STROKES[(by_shape + SIDEDNESS * by_side).argmax()])

    def _likeliest_view(self, flyer: Flyer, shape: Array) -> int:
        if flyer.view_costs is None:
            flyer.view_costs = self._view_costs(shape)
        elif flyer.seen % VIEW_EVERY == 0:
            flyer.view_costs = flyer.view_costs + VIEW_MEMORY * (self._view_costs(shape) - flyer.view_costs)
        return int(flyer.view_costs.argmin())

    def _view_costs(self, shape: Array) -> Array:
        """The distance to the nearest of each view's prototypes."""
        costs = distances(shape, self._prototypes.reshape(-1, *shape.shape))
        return costs.reshape(-1, len(STROKES)).min(axis=1)


def _log_ratio(velocity: Array, mask: Array, centre: Array) -> float:
    """The logarithm of area times reach above the path, over the same below."""
    vx, vy = velocity
    slope = vy / vx if abs(vy) < STEEP_SLOPE * abs(vx) else 0.0
    rows, columns = np.nonzero(mask)
    heights = (centre[1] - rows) + slope * (columns - centre[0])
    return float(np.log(_area_times_reach(heights) / _area_times_reach(-heights)))


def _area_times_reach(heights: Array) -> float:
    """Of the pixels above 0. One is added to each, so that an empty side has a logarithm."""
    return ((heights > 0).sum() + 1) * (heights.max(initial=0) + 1)
