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
HEADINGS_DEG, ELEVATIONS_DEG, ROLLS_DEG = (-80, -45, 0, 45, 80), (10, 35), (-25, 0, 25)  # of the prototypes' views
SPAN_PX = 96
VIEW_EVERY, VIEW_MEMORY = 6, 0.3  # frames between looks at every view, and the weight of each look
LIKENESS, SIDEDNESS = 0.02, 1.5  # the scale of differences in shape distance, and the weight of the wings' side
RATIO_MEMORY = 0.06  # a frame's weight in the usual ratio, which absorbs the track's bank and the camera's tilt


def model_masks(species: Species) -> list[list[Array]]:
    """For each view, the three key shapes of an animal that flies to the right."""
    cycle, wing, views, axes = cycle_table(species), species.wing, [], np.empty((3, 3))
    top, bottom = cycle[:, ELBOW].argmax(), cycle[:, ELBOW].argmin()
    keys = cycle[[top, (top + (bottom - top) % len(cycle) // 2) % len(cycle), bottom]]
    ring = np.linspace(0, 2 * np.pi, 12)
    body = np.array([(np.cos(a), np.sin(a) * np.cos(b), np.sin(a) * np.sin(b)) for a in ring for b in ring])
    body *= np.array([species.body.length_m, species.body.width_m, species.body.width_m]) / 2
    for heading, up, roll in np.radians(list(itertools.product(HEADINGS_DEG, ELEVATIONS_DEG, ROLLS_DEG))):
        attitude(np.array([np.cos(heading), np.sin(heading), 0.0]), roll, axes)
        to_picture = np.array([[1, 0, 0], [0, np.sin(up), -np.cos(up)]]) @ axes * SPAN_PX / species.span_m
        views.append([np.zeros((2 * SPAN_PX, 2 * SPAN_PX), np.uint8) for _ in keys])
        for mask, key in zip(views[-1], keys, strict=True):
            for flat in (np.array(panel) * (1, side) for panel in (wing.arm, wing.hand) for side in (1, -1)):
                articulate(flat, wing.root_m, wing.wrist_m, key, bent := np.empty((len(flat), 3)))
                for points in (bent, body):
                    hull = cv2.convexHull(np.rint(points @ to_picture.T + SPAN_PX).astype(np.int32))
                    cv2.fillConvexPoly(mask, hull, 1)
            mask[:] = cv2.dilate(mask, np.ones((3, 3), np.uint8))  # as a lens blurs
    return views


@dataclass
class Flyer:
    """What is remembered of a track."""

    xy: Array
    frame: int
    velocity: Array
    view_costs: Array | None = None
    usual_ratio: float = 0.0
    seen: int = 0


class Labeller:
    def __init__(self, views: list[list[Array]]) -> None:
        outlines = [[contour_of(mask > 0) for mask in masks] for masks in views]
        self._prototypes = np.array([[contexts(points) for points in own if points is not None] for own in outlines])

    def label(self, flyer: Flyer, mask: Array, centre: Array) -> float:
        """`centre` is the body's, in the mask. NaN for a shape too small to tell."""
        if (points := contour_of(mask)) is None:
            return np.nan
        own = contexts((points - centre) * (1 if flyer.velocity[0] >= 0 else -1, 1))
        if flyer.view_costs is None or flyer.seen % VIEW_EVERY == 0:
            costs = distances(own, self._prototypes.reshape(-1, *own.shape)).reshape(-1, len(STROKES)).min(axis=1)
            flyer.view_costs = (
                costs if flyer.view_costs is None else flyer.view_costs + VIEW_MEMORY * (costs - flyer.view_costs)
            )
        ratio, flyer.seen = self._ratio(flyer, mask, centre), flyer.seen + 1
        flyer.usual_ratio += max(RATIO_MEMORY, 1 / (flyer.seen + 2)) * (ratio - flyer.usual_ratio)
        side = np.clip(ratio - flyer.usual_ratio, -2, 2)
        likeness = -distances(own, self._prototypes[flyer.view_costs.argmin()]) / LIKENESS
        scores = np.maximum(likeness - likeness.max(), -1.5) + SIDEDNESS * (STROKES * side - 0.5 * np.abs(STROKES))
        return float(STROKES[scores.argmax()])

    @staticmethod
    def _ratio(flyer: Flyer, mask: Array, centre: Array) -> float:
        """The logarithm of area times reach above the path, over the same below. A steep path counts as level."""
        (vx, vy), (rows, columns) = flyer.velocity, np.nonzero(mask)
        slope = vy / vx if abs(vy) < 0.6 * abs(vx) else 0.0
        height = (centre[1] - rows) + slope * (columns - centre[0])
        above, below = (((side > 0).sum() + 1) * (side.max(initial=0) + 1) for side in (height, -height))
        return float(np.log(above / below))
