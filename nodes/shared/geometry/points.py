"""Many points at once, from pixels as they were seen."""

import numpy as np

from nodes.shared.geometry.camera import Camera, camera_table
from nodes.shared.geometry.kernels import triangulate_robustly, undistort
from nodes.shared.numerics.kernel import kernel
from stream.messages import Array


@kernel
def _undistort_all(cameras: Array, seen: Array) -> None:
    for point in seen:
        for camera in range(len(cameras)):
            point[camera, 0], point[camera, 1] = undistort(cameras[camera], point[camera, 0], point[camera, 1])


@kernel
def triangulate_all(cameras: Array, seen: Array, gate_px: float) -> tuple[Array, Array]:
    """`seen` is (points, cameras, 3), as `undistorted` gives it. Views that are left out become NaN in it."""
    xyz = np.zeros((len(seen), 3))
    residual = np.empty(len(seen))
    for point in range(len(seen)):
        residual[point], _ = triangulate_robustly(cameras, seen[point], gate_px, xyz[point])
    return xyz, residual


def undistorted(cameras: list[Camera], xy: Array) -> Array:
    """(n, cameras, 3) from (..., cameras, 2), with a weight of 1."""
    seen = np.ones((xy.size // (2 * len(cameras)), len(cameras), 3))
    seen[..., :2] = xy.reshape(-1, len(cameras), 2)
    _undistort_all(camera_table(cameras), seen)
    return seen


def triangulated(cameras: list[Camera], xy: Array, gate_px: float = 1e9) -> tuple[Array, Array]:
    """Points (..., 3) and their residuals, leaving out views that disagree by more than the gate."""
    xyz, residual = triangulate_all(camera_table(cameras), undistorted(cameras, xy), float(gate_px))
    return xyz.reshape(*xy.shape[:-2], 3), residual.reshape(xy.shape[:-2])


def triangulated_as_dltdv(cameras: list[Camera], xy: Array) -> tuple[Array, Array]:
    """The plain least-squares solution of the DLT equations, with the twelfth coefficient 1."""
    pixels = undistorted(cameras, xy)[..., :2]
    matrices = np.array([camera.projection / (camera.projection[2, 3] or 1) for camera in cameras])
    rows = np.nan_to_num(matrices[:, :2] - pixels[..., None] * matrices[:, 2:]).reshape(len(pixels), -1, 4)
    views = np.isfinite(pixels[..., 0]).sum(axis=1)
    solutions = -(np.linalg.pinv(rows[..., :3]) @ rows[..., 3:])[..., 0]
    xyz = np.where(views[:, None] >= 2, solutions, np.nan)
    image = np.einsum("cij,nj->nci", matrices[..., :3], xyz) + matrices[..., 3]
    squares = np.nansum((image[..., :2] / image[..., 2:] - pixels) ** 2, axis=(1, 2))
    residual = np.sqrt(squares / np.where(views >= 2, 2 * views - 3, np.nan))
    return xyz.reshape(*xy.shape[:-2], 3), residual.reshape(xy.shape[:-2])
