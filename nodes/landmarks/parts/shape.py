"""How well the silhouette that a pose implies lies on the picture's edges.

Each part has a radius. A limb's two sides run along the line between its parts, and flare as their radii differ.
"""

import cv2
import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

RADII = np.geomspace(0.012, 0.2, 9)  # of the animal's size, which is the summed length of its limbs
ORIENTATIONS = 6  # of edges, over half a turn
SAMPLES = 6  # points tested on each side of a limb
FAR = 0.04  # of the crop's side: an edge further off than this is no evidence
ODDNESS = 0.04  # the cost of a squared deviation from the prior, where a limb that fits no edge costs 1
EDGE_SHARE = 0.2  # of the pixels, the strongest, which may be edges
FAINTEST_EDGE = 0.08  # of the strongest gradient, so that a plain background gives no edges
BLUR_PX = 0.8  # the deviation of the smoothing that keeps noise from making edges
CANNY_LOW, CANNY_HIGH = 100, 200  # Canny takes integers, so gradients are scaled to put the threshold at the higher.
RADIUS, TAPER, LENGTH = range(3)  # a part's traits


def edge_distances(crop: Array) -> Array:
    """(ORIENTATIONS, side, side): how far the nearest edge of each direction is, from 0 to 1."""
    smooth = cv2.GaussianBlur(crop, (0, 0), BLUR_PX)
    dx = cv2.Sobel(smooth, cv2.CV_32F, 1, 0)
    dy = cv2.Sobel(smooth, cv2.CV_32F, 0, 1)
    strength = cv2.magnitude(dx, dy)
    strong = float(np.quantile(strength[::2, ::2], 1 - EDGE_SHARE))
    gain = CANNY_HIGH / max(strong, FAINTEST_EDGE * float(strength.max()), 1e-3)
    edges = cv2.Canny(
        (dx * gain).astype(np.int16), (dy * gain).astype(np.int16), CANNY_LOW, CANNY_HIGH, L2gradient=True
    )
    along = np.arctan2(dx, -dy) * (ORIENTATIONS / np.pi)
    distances_px = []
    for orientation in range(ORIENTATIONS):
        apart = (along - orientation + ORIENTATIONS / 2) % ORIENTATIONS - ORIENTATIONS / 2
        aligned = (np.abs(apart) < 1) & (edges > 0)
        distances_px.append(cv2.distanceTransform((~aligned).view(np.uint8), cv2.DIST_L2, 3))
    return np.minimum(np.array(distances_px) / (FAR * len(crop)), np.float32(1))


@leaf
def chamfer(distances: Array, start: Array, end: Array, start_radius: float, end_radius: float) -> float:
    """The mean distance from a limb's two sides to edges that run the same way."""
    length = np.hypot(end[0] - start[0], end[1] - start[1]) + 1e-6
    normal_x = (start[1] - end[1]) / length
    normal_y = (end[0] - start[0]) / length
    last = distances.shape[1] - 1
    total = 0.0
    for side in (-1, 1):
        x = start[0] + side * start_radius * normal_x
        y = start[1] + side * start_radius * normal_y
        dx = end[0] + side * end_radius * normal_x - x
        dy = end[1] + side * end_radius * normal_y - y
        orientation = int(np.rint(np.arctan2(dy, dx) * ORIENTATIONS / np.pi)) % ORIENTATIONS
        for sample in range(SAMPLES):
            share = (sample + 0.5) / SAMPLES
            row = min(max(int(y + share * dy + 0.5), 0), last)
            column = min(max(int(x + share * dx + 0.5), 0), last)
            total += distances[orientation, row, column]
    return total / (2 * SAMPLES)


@leaf
def _squared_deviations(prior: Array, traits: tuple[float, float, float]) -> float:
    total = 0.0
    for trait, value in enumerate(traits):
        total += ((value - prior[trait, 0]) / prior[trait, 1]) ** 2
    return total


@kernel
def shape_cost(distances: Array, pose: Array, parents: Array, prior: Array, traits: Array) -> float:
    """The least cost over the parts' radii, by dynamic programming on the tree.

    Fills `traits` (parts, 3) with what `prior` (parts, 3, 2) holds the mean and deviation of, all free of scale:
    the logarithms of a part's radius, of its ratio to its parent's, and of its limb's share of the size.
    """
    parts = len(pose)
    lengths = np.zeros(parts)
    size = 1e-6
    for part in range(1, parts):
        parent = parents[part]
        lengths[part] = np.hypot(pose[part, 0] - pose[parent, 0], pose[part, 1] - pose[parent, 1]) + 0.5
        size += lengths[part]
    log_radii = np.log(RADII)
    costs = np.zeros((parts, len(RADII)))  # of all that hangs from a part, for each of its radii
    choice = np.zeros((parts, len(RADII)), np.int64)  # a part's best radius, for each of its parent's
    traits[:] = 0.0
    for part in range(parts - 1, 0, -1):
        parent = parents[part]
        traits[part, LENGTH] = np.log(lengths[part] / size)
        for upper in range(len(RADII)):  # the parent's radius
            least = np.inf
            for own in range(len(RADII)):
                tried = (log_radii[own], log_radii[own] - log_radii[upper], traits[part, LENGTH])
                cost = costs[part, own] + ODDNESS * _squared_deviations(prior[part], tried)
                cost += chamfer(distances, pose[parent], pose[part], size * RADII[upper], size * RADII[own])
                if cost < least:
                    least = cost
                    choice[part, upper] = own
            costs[parent, upper] += least
    picked = np.full(parts, costs[0].argmin())
    for part in range(1, parts):
        upper = picked[parents[part]]
        picked[part] = choice[part, upper]
        traits[part, RADIUS] = log_radii[picked[part]]
        traits[part, TAPER] = log_radii[picked[part]] - log_radii[upper]
    return costs[0].min()
