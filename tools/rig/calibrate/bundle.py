"""Bundle adjustment on a wand. Points are triangulated afresh at every step, so only the cameras are unknowns."""

import itertools
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import least_squares

from nodes.shared.geometry.camera import Camera, rotation_matrix
from nodes.shared.geometry.points import triangulated, undistorted
from nodes.shared.numerics.robust import SIGMAS_A_MEDIAN
from stream.errors import InputError
from stream.messages import Array

MIN_ROWS = 12  # that each camera must share with others
MAX_ROWS = 600  # that are adjusted on
# A camera's unknowns: a rotation vector, a translation, and the lens's departures from its start.
UNKNOWNS = 11
POSE = slice(0, 6)
TRANSLATION = slice(3, 6)
LENS = slice(6, UNKNOWNS)
# How far a lens may move from its start for the cost of one pixel: focal length, centre (in focal lengths), k1, k2.
LENS_SIGMA = np.array([0.05, 0.02, 0.02, 0.1, 0.1])
LENGTH_SHARE = 0.005  # of the wand's length, an error that costs as much as one pixel
OUTLIER_SIGMAS = 3.5  # the usual bound for deviations scaled by their median
LEAST_OUTLIER_PX = 0.5  # A row with less error is never rejected, however exact the others are.
LEAST_OUTLIER_STRETCH = 0.003  # the same for its length, as a share of the wand's
PAIR_GATE_PX = 3  # from its epipolar line, within which a point supports a pair's geometry
PLACING_GATE_PX = 12  # the same in placing a further camera; wider, as the points themselves are still rough
RANSAC_CONFIDENCE = 0.99999
RANSAC_TRIES = 20000
LOST_POINT_PX = 100.0  # the cost of a point that cannot be triangulated
MAX_STEPS = 60  # of each round of least squares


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
    matrix, inliers = cv2.findEssentialMat(
        first, second, np.eye(3), cv2.RANSAC, RANSAC_CONFIDENCE, PAIR_GATE_PX / abs(focal_px), RANSAC_TRIES
    )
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
    rays = normalized(lenses, xy).reshape(-1, len(lenses), 2)
    values = np.zeros((len(lenses), UNKNOWNS))
    seen = np.isfinite(rays[..., 0])
    pairs = itertools.combinations(range(len(lenses)), 2)
    first, second = max(pairs, key=lambda pair: seen[:, pair].all(axis=1).sum())
    both = seen[:, first] & seen[:, second]
    if both.sum() < 2 * MIN_ROWS:
        raise InputError(f"no two cameras see the wand together {MIN_ROWS} times; digitize about 100 positions")
    matrix, inliers = essential(rays[both, first], rays[both, second], lenses[first].lens[0])
    _, turn, shift, _ = cv2.recoverPose(matrix, rays[both, first], rays[both, second], np.eye(3), mask=inliers)
    values[second, POSE] = [*cv2.Rodrigues(turn)[0].ravel(), *shift.ravel()]
    placed = [first, second]
    while True:
        cameras = _cameras(lenses, values)
        ends = triangulated([cameras[view] for view in placed], xy[:, :, placed])[0]
        if len(placed) == len(lenses):
            values[:, TRANSLATION] *= wand_m / np.nanmedian(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1))
            return values
        points = ends.reshape(-1, 3)
        shared = seen & np.isfinite(points)[:, :1]
        view = max(set(range(len(lenses))) - set(placed), key=lambda view: shared[:, view].sum())
        rows = shared[:, view]
        values[view, POSE] = _pose_from_points(points[rows], rays[rows, view], lenses[view], names[view])
        placed.append(view)


def _pose_from_points(points: Array, rays: Array, camera: Camera, name: str) -> Array:
    """The rotation vector and translation of a camera that sees these points along these rays."""
    if len(points) >= MIN_ROWS:
        gate = PLACING_GATE_PX / abs(camera.lens[0])
        found, rotation, translation, _ = cv2.solvePnPRansac(points, rays, np.eye(3), None, reprojectionError=gate)
        if found:
            return np.concatenate([rotation.ravel(), translation.ravel()])
    raise InputError(f"camera '{name}' shares too few good wand points with the others; add some")


def _measure(cameras: list[Camera], xy: Array) -> tuple[Array, Array]:
    ends = triangulated(cameras, xy)[0]
    return ends, np.stack([camera.project(ends) for camera in cameras], axis=2) - xy


def adjust(lenses: list[Camera], names: list[str], xy: Array, wand_m: float) -> Solution:
    """`xy` is (rows, 2, cameras, 2), each end in at least two views. Rows that stay far off are rejected."""
    values = _first_guess(lenses, names, xy, wand_m)
    kept = np.ones(len(xy), bool)
    free = np.ones(values.shape, bool)
    free[np.abs(values).sum(axis=1).argmin(), POSE] = False  # One camera holds the world still.

    def costs(unknowns: Array, chosen: Array) -> Array:
        values[free] = unknowns
        ends, errors = _measure(_cameras(lenses, values), chosen)
        stretch = (np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / wand_m - 1) / LENGTH_SHARE
        parts = errors[np.isfinite(chosen)], stretch, (values[:, LENS] / LENS_SIGMA).ravel()
        return np.nan_to_num(np.concatenate(parts), nan=LOST_POINT_PX)

    for loss in ("cauchy", "soft_l1", "soft_l1"):
        chosen = xy[kept][:: -(-kept.sum() // MAX_ROWS)]
        values[free] = least_squares(
            costs, values[free], loss=loss, x_scale="jac", max_nfev=MAX_STEPS, args=(chosen,)
        ).x
        ends, errors = _measure(_cameras(lenses, values), xy)
        solution = Solution(_cameras(lenses, values), ends, np.linalg.norm(errors, axis=3), kept)
        kept = _inliers(solution, wand_m)
    scale = wand_m / solution.lengths[kept].mean()
    values[:, TRANSLATION] *= scale
    return Solution(_cameras(lenses, values), scale * ends, solution.errors, kept)


def _inliers(solution: Solution, wand_m: float) -> Array:
    worst = np.fmax.reduce(solution.errors.reshape(len(solution.errors), -1), axis=1)
    stretch = np.abs(solution.lengths / wand_m - 1)
    kept = worst <= max(OUTLIER_SIGMAS * SIGMAS_A_MEDIAN * np.nanmedian(worst), LEAST_OUTLIER_PX)
    kept &= stretch <= max(OUTLIER_SIGMAS * SIGMAS_A_MEDIAN * np.nanmedian(stretch), LEAST_OUTLIER_STRETCH)
    if kept.sum() < MIN_ROWS:
        raise InputError(
            "the wand's points fit no rig; check --pixels, the focal length, and that the views are in step"
        )
    return kept
