"""How well the silhouette that a pose implies lies on the picture's edges.

Each part has a radius. A limb's two sides run along the line between its parts, and flare as their radii differ.
"""

import cv2
import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

RADII = np.geomspace(0.012, 0.2, 9)  # of the animal's size, which is the summed length of its limbs
ORIENTATIONS, SAMPLES = 6, 6  # of edges; and the points tested on each side of a limb
FAR = 0.04  # of the crop's side: an edge further off than this is no evidence
ODDNESS = 0.04  # the cost of a squared deviation from the prior, where a limb that fits no edge costs 1
EDGE_SHARE = 0.2  # of the pixels, the strongest, which may be edges


def edge_distances(crop: Array) -> Array:
    """(ORIENTATIONS, side, side): how far the nearest edge of each direction is, from 0 to 1."""
    smooth = cv2.GaussianBlur(crop, (0, 0), 0.8)
    dx, dy = (cv2.Sobel(smooth, cv2.CV_32F, *order) for order in ((1, 0), (0, 1)))
    strength = cv2.magnitude(dx, dy)
    high = max(float(np.quantile(strength[::2, ::2], 1 - EDGE_SHARE)), 0.08 * float(strength.max()), 1e-3)
    edges = cv2.Canny(
        (dx * (200 / high)).astype(np.int16), (dy * (200 / high)).astype(np.int16), 100, 200, L2gradient=True
    )
    along = np.arctan2(dx, -dy) * (ORIENTATIONS / np.pi)
    fits = (np.abs((along - n + ORIENTATIONS / 2) % ORIENTATIONS - ORIENTATIONS / 2) < 1 for n in range(ORIENTATIONS))
    far = [cv2.distanceTransform((~(fit & (edges > 0))).view(np.uint8), cv2.DIST_L2, 3) for fit in fits]
    return np.minimum(np.array(far) / (FAR * len(crop)), np.float32(1))


@leaf
def chamfer(distances: Array, start: Array, end: Array, first: float, second: float) -> float:
    length = np.hypot(end[0] - start[0], end[1] - start[1]) + 1e-6
    nx, ny, total, last = (start[1] - end[1]) / length, (end[0] - start[0]) / length, 0.0, distances.shape[1] - 1
    for side in (-1, 1):
        x, y = start[0] + side * first * nx, start[1] + side * first * ny
        dx, dy = end[0] + side * second * nx - x, end[1] + side * second * ny - y
        own = distances[int(np.rint(np.arctan2(dy, dx) * ORIENTATIONS / np.pi)) % ORIENTATIONS]
        for n in range(SAMPLES):
            share = (n + 0.5) / SAMPLES
            total += own[min(max(int(y + share * dy + 0.5), 0), last), min(max(int(x + share * dx + 0.5), 0), last)]
    return total / (2 * SAMPLES)


@kernel
def shape_cost(distances: Array, pose: Array, parents: Array, prior: Array, traits: Array) -> float:
    """The least cost over the parts' radii, by dynamic programming on the tree.

    Fills `traits` (parts, 3) with what `prior` (parts, 3, 2) holds the mean and deviation of, all free of scale:
    the logarithms of a part's radius, of its ratio to its parent's, and of its limb's share of the size.
    """
    parts, size, steps = len(pose), 1e-6, np.log(RADII)
    lengths, costs, choice = np.zeros(parts), np.zeros((parts, len(RADII))), np.zeros((parts, len(RADII)), np.int64)
    for k in range(1, parts):
        lengths[k] = np.hypot(pose[k, 0] - pose[parents[k], 0], pose[k, 1] - pose[parents[k], 1]) + 0.5
        size += lengths[k]
    traits[:] = 0.0
    for k in range(parts - 1, 0, -1):
        traits[k, 2] = np.log(lengths[k] / size)
        for a in range(len(RADII)):
            least = np.inf
            for b in range(len(RADII)):
                odd = 0.0
                for n, value in enumerate((steps[b], steps[b] - steps[a], traits[k, 2])):
                    odd += ((value - prior[k, n, 0]) / prior[k, n, 1]) ** 2
                cost = (
                    costs[k, b]
                    + ODDNESS * odd
                    + chamfer(distances, pose[parents[k]], pose[k], size * RADII[a], size * RADII[b])
                )
                if cost < least:
                    least, choice[k, a] = cost, b
            costs[parents[k], a] += least
    picked = np.full(parts, costs[0].argmin())
    for k in range(1, parts):
        picked[k] = choice[k, picked[parents[k]]]
        traits[k, 0], traits[k, 1] = steps[picked[k]], steps[picked[k]] - steps[picked[parents[k]]]
    return costs[0].min()
