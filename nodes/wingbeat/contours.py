"""Shape contexts: a silhouette as log-polar histograms around points of its contour, and the cost of matching two."""

import cv2
import numpy as np
from scipy.optimize import linear_sum_assignment

from nodes.shared.numerics.kernel import kernel
from stream.messages import Array

POINTS = 20  # on a contour
RINGS = 3
SECTORS = 10
RINGS_AN_OCTAVE = 1.2  # for each doubling of the distance
RING_OF_MEAN = 1.9  # where the mean distance falls; the rings then part at about 0.6 and 1.06 of it


def contour_of(mask: Array) -> Array | None:
    """POINTS points at equal steps along the longest contour, or None if it is too short to have a shape."""
    contours, _ = cv2.findContours(mask.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    longest = max(contours, key=len, default=np.zeros((0, 1, 2)))[:, 0]
    if len(longest) < POINTS:
        return None
    return longest[np.arange(POINTS) * len(longest) // POINTS].astype(float)


@kernel
def contexts(points: Array) -> Array:
    """(points, RINGS * SECTORS). Distances are in means, so size drops out; angles stay, as cameras stand upright."""
    count = len(points)
    mean = 1e-9
    for a in points:
        for b in points:
            mean += np.hypot(a[0] - b[0], a[1] - b[1]) / count**2
    histograms = np.zeros((count, RINGS * SECTORS), np.float32)
    for i, a in enumerate(points):
        for j, b in enumerate(points):
            if i == j:
                continue
            octaves = np.log2(np.hypot(a[0] - b[0], a[1] - b[1]) / mean + 1e-9)
            ring = min(max(int(octaves * RINGS_AN_OCTAVE + RING_OF_MEAN), 0), RINGS - 1)
            sector = (np.arctan2(b[1] - a[1], b[0] - a[0]) / (2 * np.pi) + 1) * SECTORS
            low = int(sector)  # The vote is shared with the next sector.
            histograms[i, ring * SECTORS + low % SECTORS] += (low + 1 - sector) / (count - 1)
            histograms[i, ring * SECTORS + (low + 1) % SECTORS] += (sector - low) / (count - 1)
    return histograms


@kernel
def chi_squared(own: Array, prototypes: Array) -> Array:
    """(prototypes, points, points): half the sum of (a - b)^2 / (a + b) over the bins of each pair of histograms."""
    costs = np.empty((len(prototypes), len(own), prototypes.shape[1]), np.float32)
    for prototype in range(len(prototypes)):
        for own_point in range(len(own)):
            for their_point in range(prototypes.shape[1]):
                total = np.float32(0)
                for cell in range(own.shape[1]):
                    a = own[own_point, cell]
                    b = prototypes[prototype, their_point, cell]
                    total += (a - b) * (a - b) / (a + b + np.float32(1e-9))
                costs[prototype, own_point, their_point] = total / 2
    return costs


def distances(own: Array, prototypes: Array) -> Array:
    """The mean cost of the best one-to-one matching with each prototype."""
    return np.array([costs[linear_sum_assignment(costs)].mean() for costs in chi_squared(own, prototypes)])
