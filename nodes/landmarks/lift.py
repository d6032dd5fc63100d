"""From each view's landmarks to points in the world.

An animal's `seen` is (cameras, landmarks, 3): x, y and confidence. `mirror` gives each landmark's twin on the other
side, or itself. `swapped` has a bit for each view that has left and right the other way round.
"""

import numpy as np

from nodes.shared.geometry.kernels import project, triangulate, triangulate_robustly, undistort
from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

GATE_EXTENTS = 0.06  # of an animal's extent in the picture: how far views may disagree on a landmark
SWAP_COST = 0.25  # gates, times a view's confidence: what swapping its left and right must gain
MAX_COST = 3.0  # gates that one landmark can cost, so that a wild one does not decide the sides
MIN_WEIGHT = 0.01  # of a landmark that is used at all
MATCH_PX = 2  # A 2D track is an animal's within this of its projection,
MATCH_SIZES = 0.5  # and this share of its size more.


@kernel
def nearest_tracks(cameras: Array, view: int, xyz: Array, xy: Array, size_m: float) -> Array:
    """The row of the 2D track at each animal's place in one view, or -1."""
    camera = cameras[view]
    rows = np.full(len(xyz), -1)
    for animal in range(len(xyz)):
        x, y = project(camera, xyz[animal, 0], xyz[animal, 1], xyz[animal, 2])
        distance_m = np.sqrt(((xyz[animal] - camera.centre) ** 2).sum())
        nearest_px2 = (MATCH_PX + MATCH_SIZES * size_m * camera.focal_px / distance_m) ** 2
        for row in range(len(xy)):
            apart_px2 = (xy[row, 0] - x) ** 2 + (xy[row, 1] - y) ** 2
            if apart_px2 < nearest_px2:
                rows[animal] = row
                nearest_px2 = apart_px2
    return rows


@leaf
def _is_swapped(swapped: int, view: int) -> bool:
    return (swapped >> view) & 1 == 1


@leaf
def _gather(seen: Array, landmark: int, mirror: Array, swapped: int, pixels: Array) -> None:
    """Fills a row of `pixels` for each view: with the landmark, or in a swapped view with its twin."""
    for view in range(len(seen)):
        source = mirror[landmark] if _is_swapped(swapped, view) else landmark
        for i in range(3):
            pixels[view, i] = seen[view, source, i]


@leaf
def _disagreement(cameras: Array, seen: Array, mirror: Array, swapped: int, gate_px: float, pixels: Array) -> float:
    """The residuals, in gates, of the landmarks that have a twin, and the price of the swaps. `pixels` is scratch."""
    xyz = pixels[len(cameras)]
    total = 0.0
    for landmark in range(len(mirror)):
        if mirror[landmark] == landmark:
            continue
        _gather(seen, landmark, mirror, swapped, pixels)
        total += min(triangulate(cameras, pixels, xyz) / gate_px, MAX_COST)
        for view in range(len(cameras)):
            if _is_swapped(swapped, view) and not np.isnan(pixels[view, 0]):
                total += SWAP_COST * pixels[view, 2]
    return total


@leaf
def _best_swaps(cameras: Array, seen: Array, mirror: Array, gate_px: float, pixels: Array) -> int:
    """Greedily swaps the view that helps most. Swapping more than half of them would only mirror the animal."""
    swapped = 0
    least = _disagreement(cameras, seen, mirror, swapped, gate_px, pixels)
    for _ in range(len(cameras) // 2):
        before = swapped
        for view in range(len(cameras)):
            tried = before | (1 << view)
            cost = _disagreement(cameras, seen, mirror, tried, gate_px, pixels)
            if cost < least:
                least = cost
                swapped = tried
    return swapped


@leaf
def _prepare(cameras: Array, seen: Array, min_confidence: float) -> float:
    """Undistorts, turns confidence into weight, and blanks what is doubtful. Returns the animal's extent in pixels."""
    extent_px = 0.0
    for view in range(len(cameras)):
        left = top = np.inf
        right = bottom = -np.inf
        for point in seen[view]:
            if np.isnan(point[0]) or point[2] < min_confidence:
                point[:] = np.nan
                continue
            left = min(left, point[0])
            right = max(right, point[0])
            top = min(top, point[1])
            bottom = max(bottom, point[1])
            point[0], point[1] = undistort(cameras[view], point[0], point[1])
            if np.isnan(point[2]):  # The model gives no confidence.
                point[2] = 1.0
            else:
                point[2] = max(point[2], MIN_WEIGHT)
        extent_px = max(extent_px, right - left, bottom - top)
    return extent_px


@kernel
def lift(
    cameras: Array, seen: Array, mirror: Array, gate_px: float, min_confidence: float
) -> tuple[Array, Array, Array]:
    """Each animal's points, views and residuals. `seen` is left undistorted, sides set right and rejected views blank.

    A view that has left and right the other way round from the rest is swapped; of two views, the less confident.
    """
    shape = (len(seen), len(mirror))
    xyz = np.empty((*shape, 3))
    views = np.zeros(shape, np.int32)
    residual_px = np.empty(shape, np.float32)
    pixels = np.zeros((len(cameras) + 1, 3))  # The last row is scratch for a point.
    for animal in range(len(seen)):
        extent_px = _prepare(cameras, seen[animal], min_confidence)
        own_gate_px = max(GATE_EXTENTS * extent_px, gate_px / 2)
        swapped = _best_swaps(cameras, seen[animal], mirror, own_gate_px, pixels)
        given = seen[animal].copy()
        for landmark in range(len(mirror)):
            _gather(given, landmark, mirror, swapped, pixels)
            residual, agreeing = triangulate_robustly(cameras, pixels, own_gate_px, xyz[animal, landmark])
            residual_px[animal, landmark] = residual
            views[animal, landmark] = agreeing
            if agreeing == 0:  # Nothing has voted its views out, so they all stay.
                _gather(given, landmark, mirror, swapped, pixels)
            for view in range(len(cameras)):
                for i in range(3):
                    seen[animal, view, landmark, i] = pixels[view, i]
    return xyz, views, residual_px
