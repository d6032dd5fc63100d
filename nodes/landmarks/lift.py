"""From each view's landmarks to points in the world."""

import numpy as np

from nodes.shared.geometry.kernels import project, triangulate, triangulate_robustly, undistort
from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

GATE_EXTENTS = 0.06  # of an animal's extent in the picture: how far views may disagree on a landmark
SWAP_COST = 0.25  # gates, times a view's confidence: what swapping its left and right must gain


@kernel
def nearest_tracks(cameras: Array, c: int, xyz: Array, xy: Array, size_m: float) -> Array:
    """The row of the 2D track at each animal's place in one view, or -1."""
    rows = np.full(len(xyz), -1)
    for n in range(len(xyz)):
        column, row = project(cameras[c], xyz[n, 0], xyz[n, 1], xyz[n, 2])
        distance = np.sqrt(((xyz[n] - cameras[c].centre) ** 2).sum())
        nearest = (2 + 0.5 * size_m * cameras[c].focal_px / distance) ** 2
        for j in range(len(xy)):
            apart = (xy[j, 0] - column) ** 2 + (xy[j, 1] - row) ** 2
            if apart < nearest:
                rows[n], nearest = j, apart
    return rows


@leaf
def _pick(seen: Array, k: int, mirror: Array, swapped: int, pixels: Array) -> None:
    for c in range(len(seen)):
        for i in range(3):
            pixels[c, i] = seen[c, mirror[k] if swapped >> c & 1 else k, i]


@leaf
def _disagreement(cameras: Array, seen: Array, mirror: Array, swapped: int, gate: float, pixels: Array) -> float:
    total, xyz = 0.0, pixels[len(cameras)]
    for k in range(len(mirror)):
        if mirror[k] != k:
            _pick(seen, k, mirror, swapped, pixels)
            total += min(triangulate(cameras, pixels, xyz) / gate, 3.0)
            for c in range(len(cameras)):
                total += SWAP_COST * pixels[c, 2] if swapped >> c & 1 and not np.isnan(pixels[c, 0]) else 0.0
    return total


@leaf
def _prepare(cameras: Array, seen: Array, min_confidence: float) -> float:
    """Undistorts, turns confidence into weight, and blanks what is doubtful. Returns the animal's extent in pixels."""
    extent = 0.0
    for c in range(len(cameras)):
        left, right, top, bottom = np.inf, -np.inf, np.inf, -np.inf
        for point in seen[c]:
            if np.isnan(point[0]) or point[2] < min_confidence:
                point[:] = np.nan
                continue
            left, right, top, bottom = (
                min(left, point[0]),
                max(right, point[0]),
                min(top, point[1]),
                max(bottom, point[1]),
            )
            point[0], point[1] = undistort(cameras[c], point[0], point[1])
            point[2] = 1.0 if np.isnan(point[2]) else max(point[2], 0.01)
        extent = max(extent, right - left, bottom - top)
    return extent


@kernel
def lift(
    cameras: Array, seen: Array, mirror: Array, gate_px: float, min_confidence: float
) -> tuple[Array, Array, Array]:
    """Points, views and residuals. `seen` is left undistorted, with sides set right and rejected views blank.

    A view that has left and right the other way round from the rest is swapped; of two views, the less confident.
    """
    shape = len(seen), len(mirror)
    xyz, views, residual = np.empty((*shape, 3)), np.zeros(shape, np.int32), np.empty(shape, np.float32)
    pixels = np.zeros((len(cameras) + 1, 3))
    for n in range(len(seen)):
        gate, swapped = max(GATE_EXTENTS * _prepare(cameras, seen[n], min_confidence), gate_px / 2), 0
        least = _disagreement(cameras, seen[n], mirror, 0, gate, pixels)
        for _ in range(len(cameras) // 2):
            before = swapped
            for c in range(len(cameras)):
                cost = _disagreement(cameras, seen[n], mirror, before | 1 << c, gate, pixels)
                if cost < least:
                    least, swapped = cost, before | 1 << c
        given = seen[n].copy()
        for k in range(len(mirror)):
            _pick(given, k, mirror, swapped, pixels)
            residual[n, k], views[n, k] = triangulate_robustly(cameras, pixels, gate, xyz[n, k])
            for c in range(len(cameras)):
                lone = views[n, k] == 0  # Nothing has voted its views out.
                for i in range(3):
                    seen[n, c, k, i] = given[c, mirror[k] if swapped >> c & 1 else k, i] if lone else pixels[c, i]
    return xyz, views, residual
