"""Samples from the segmenter's patches, labelled by landmarks whose places in the world are known."""

import numpy as np

from nodes.landmarks import crops
from nodes.landmarks.marker import contrast_crops, squares_of
from nodes.landmarks.model import Description, mirror_order
from nodes.shared.geometry.camera import Camera
from stream.messages import Array, Detections
from tools.train.samples import Samples

MATCH_SPANS = 0.2  # A body is an animal's within this of its projection, which allows for a sensor's tail.
SHIFT = 0.01  # of a crop's side. It is small, as a run's crops are centred on the body too.
Example = tuple[Array, Array]  # a crop as the network takes it, and its landmarks


def examples(
    found: Detections, camera: Camera, xyz: Array, landmarks: Array, span_m: float, description: Description
) -> list[Example]:
    """Of the animals at `xyz` that have a body in `found`, and whose `landmarks` (n, points, 3) are all in the picture.

    Labels are laid about the body as it was found, because the pose stage takes them so.
    """
    if not len(xyz) or not len(found.xy):
        return []
    centres = camera.project(xyz)
    points = camera.project(landmarks)
    gates_px = MATCH_SPANS * span_m * camera.focal_px / np.linalg.norm(xyz - camera.centre, axis=1)
    apart = np.linalg.norm(centres[:, None] - found.xy, axis=2)
    is_whole = ((points >= 0) & (points < (camera.width, camera.height))).all(axis=(1, 2))
    animals = np.flatnonzero(is_whole & (apart.min(axis=1) < gates_px))
    rows = apart[animals].argmin(axis=1)
    is_unshared = np.bincount(rows)[rows] == 1
    animals, rows = animals[is_unshared], rows[is_unshared]
    labels = points[animals] - centres[animals, None] + found.xy[rows, None]
    squares = squares_of(found, rows, description.crop_px)
    side = description.input_px
    return [
        (crops.shrink(crop, side, side), (own - square[:2] + 0.5) * side / square[2] - 0.5)
        for crop, own, square in zip(contrast_crops(found, rows, squares), labels, squares, strict=True)
    ]


def patch_samples(made: list[Example], description: Description) -> Samples:
    """A silhouette does not say which wing is nearer, so either naming of the sides is right."""
    pictures, points = zip(*made, strict=True)
    side = description.input_px
    mirror = mirror_order(description.landmarks)
    centres = np.full((len(made), 2), (side - 1) / 2)
    return Samples(list(pictures), np.array(points), centres, side, mirror, False, SHIFT, either_side=mirror)
