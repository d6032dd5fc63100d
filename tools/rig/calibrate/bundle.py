"""Bundle adjustment on a wand. Points are triangulated afresh at every step, so only the cameras are unknowns."""

import itertools
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import least_squares

from nodes.shared.geometry.camera import Camera, rotation_matrix
from nodes.shared.geometry.points import triangulated, undistorted
from stream.errors import InputError
from stream.messages import Array

MIN_ROWS, MAX_ROWS = 12, 600  # that each camera must share with others; and that are adjusted on
# How far a lens may move from its start for the cost of one pixel: focal length, centre (in focal lengths), k1, k2.
LENS_SIGMA = np.array([0.05, 0.02, 0.02, 0.1, 0.1])
LENGTH_SHARE = 0.005  # of the wand's length, an error that costs as much as one pixel
OUTLIER_SIGMAS = 3.5  # the usual bound for deviations scaled by their median


@dataclass(frozen=True)
class Solution:
    cameras: list[Camera]
    ends: Array  # (rows, 2, 3)
    errors: Array  # (rows, 2, cameras) in pixels
    kept: Array  # (rows,)

    @property
    def lengths(self) -> Array:
        return np.linalg.norm(self.ends[:, 0] - self.ends[:, 1], axis=1)


def normalized(lenses: list[Camera], xy: Array) -> Array:
    """Pixels (..., cameras, 2) as directions with z = 1."""
    terms = np.array([camera.lens[:4] for camera in lenses])
    return ((undistorted(lenses, xy)[..., :2] - terms[:, 2:]) / terms[:, :2]).reshape(xy.shape)


def essential(first: Array, second: Array, focal_px: float) -> tuple[Array, Array]:
    matrix, inliers = cv2.findEssentialMat(first, second, np.eye(3), cv2.RANSAC, 0.99999, 3 / abs(focal_px), 20000)
    if matrix is None:
        raise InputError("the wand's points fit no pair of cameras; check that the columns or files are in step")
    return matrix[:3], inliers


def _cameras(lenses: list[Camera], values: Array) -> list[Camera]:
    """A row of `values` is a rotation vector, a translation, and the lens's departures from its start."""
    cameras = []
    for start, (*pose, zoom, x, y, k1, k2) in zip(lenses, values, strict=True):
        fx, fy, cx, cy, *terms = start.lens
        lens = fx * (1 + zoom), fy * (1 + zoom), cx + fx * x, cy + fx * y, terms[0] + k1, terms[1] + k2, *terms[2:]
        matrix = np.array([[lens[0], 0, lens[2]], [0, lens[1], lens[3]], [0, 0, 1]])
        projection = matrix @ np.column_stack([rotation_matrix(np.array(pose[:3])), pose[3:]])
        cameras.append(Camera(projection, start.width, start.height, tuple(map(float, lens))))
    return cameras


def _first_guess(lenses: list[Camera], names: list[str], xy: Array, wand_m: float) -> Array:
    """The pair that shares most points from their essential matrix, and then each other camera from the points."""
    rays, values = normalized(lenses, xy).reshape(-1, len(lenses), 2), np.zeros((len(lenses), 11))
    seen = np.isfinite(rays[..., 0])
    a, b = max(itertools.combinations(range(len(lenses)), 2), key=lambda pair: seen[:, pair].all(axis=1).sum())
    if (both := seen[:, a] & seen[:, b]).sum() < 2 * MIN_ROWS:
        raise InputError(f"no two cameras see the wand together {MIN_ROWS} times; digitize about 100 positions")
    matrix, inliers = essential(rays[both, a], rays[both, b], lenses[a].lens[0])
    _, turn, shift, _ = cv2.recoverPose(matrix, rays[both, a], rays[both, b], np.eye(3), mask=inliers)
    values[b, :6], placed = [*cv2.Rodrigues(turn)[0].ravel(), *shift.ravel()], [a, b]
    while True:
        ends = triangulated([_cameras(lenses, values)[c] for c in placed], xy[:, :, placed])[0]
        if len(placed) == len(lenses):
            values[:, 3:6] *= wand_m / np.nanmedian(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1))
            return values
        shared = seen & np.isfinite(points := ends.reshape(-1, 3))[:, :1]
        c = max(set(range(len(lenses))) - set(placed), key=lambda c: shared[:, c].sum())
        own, gate = shared[:, c], 12 / abs(lenses[c].lens[0])
        found = own.sum() >= MIN_ROWS and cv2.solvePnPRansac(
            points[own], rays[own, c], np.eye(3), None, reprojectionError=gate
        )
        if not found or not found[0]:
            raise InputError(f"camera '{names[c]}' shares too few good wand points with the others; add some")
        values[c, :6], placed = [*found[1].ravel(), *found[2].ravel()], [*placed, c]


def _measure(cameras: list[Camera], xy: Array) -> tuple[Array, Array]:
    ends = triangulated(cameras, xy)[0]
    return ends, np.stack([camera.project(ends) for camera in cameras], axis=2) - xy


def adjust(lenses: list[Camera], names: list[str], xy: Array, wand_m: float) -> Solution:
    """`xy` is (rows, 2, cameras, 2), each end in at least two views. Rows that stay far off are rejected."""
    values, kept = _first_guess(lenses, names, xy, wand_m), np.ones(len(xy), bool)
    free = np.ones(values.shape, bool)
    free[np.abs(values).sum(axis=1).argmin(), :6] = False  # One camera holds the world still.

    def costs(unknowns: Array, chosen: Array) -> Array:
        values[free] = unknowns
        ends, errors = _measure(_cameras(lenses, values), chosen)
        stretch = (np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / wand_m - 1) / LENGTH_SHARE
        parts = errors[np.isfinite(chosen)], stretch, (values[:, 6:] / LENS_SIGMA).ravel()
        return np.nan_to_num(np.concatenate(parts), nan=100.0)

    for loss in ("cauchy", "soft_l1", "soft_l1"):
        chosen = xy[kept][:: -(-kept.sum() // MAX_ROWS)]
        values[free] = least_squares(costs, values[free], loss=loss, x_scale="jac", max_nfev=60, args=(chosen,)).x
        ends, errors = _measure(_cameras(lenses, values), xy)
        solution = Solution(_cameras(lenses, values), ends, np.linalg.norm(errors, axis=3), kept)
        kept = _inliers(solution, wand_m)
    scale = wand_m / solution.lengths[kept].mean()
    values[:, 3:6] *= scale
    return Solution(_cameras(lenses, values), scale * ends, solution.errors, kept)


def _inliers(solution: Solution, wand_m: float) -> Array:
    worst = np.fmax.reduce(solution.errors.reshape(len(solution.errors), -1), axis=1)
    stretch = np.abs(solution.lengths / wand_m - 1)
    kept = worst <= max(OUTLIER_SIGMAS * 1.48 * np.nanmedian(worst), 0.5)
    kept &= stretch <= max(OUTLIER_SIGMAS * 1.48 * np.nanmedian(stretch), 0.003)
    if kept.sum() < MIN_ROWS:
        raise InputError(
            "the wand's points fit no rig; check --pixels, the focal length, and that the views are in step"
        )
    return kept
