"""One calibrated camera: a projection matrix, and OpenCV's lens distortion after it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stream.errors import InputError
from stream.messages import Array

Named = Iterator[tuple[str, Any, Any, Any]]  # what a file says of each camera: name, projection, size, lens
NO_LENS = (1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
FISHEYE_TERMS = 8
MAX_CONDITION = 1e10  # A projection that is nearer than this to singular has no centre.
CAMERA = np.dtype(
    [
        ("projection", "f8", (3, 4)),
        ("lens", "f8", 9),
        ("is_fisheye", "i8"),
        ("size", "f8", 2),  # width and height, px
        ("centre", "f8", 3),  # m
        ("rays", "f8", (3, 3)),  # turns an undistorted pixel into a direction
        ("focal_px", "f8"),
        ("lens_limit", "f8"),  # the squared radius beyond which the distortion folds back
    ]
)


@dataclass(frozen=True)
class Camera:
    projection: Array  # (3, 4) world to undistorted pixel, scaled so that the third row gives depth in metres
    width: int
    height: int
    lens: tuple[float, ...] = NO_LENS  # fx, fy, cx, cy, and k1, k2, p1, p2, k3, or a fisheye's k1 to k4

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Camera":
        return cls(np.array(fields["projection"], float), fields["width"], fields["height"], tuple(fields["lens"]))

    def as_dict(self) -> dict[str, Any]:
        return {**vars(self), "projection": self.projection.tolist(), "lens": list(self.lens)}

    def with_projection(self, projection: Array) -> "Camera":
        return Camera(projection / np.linalg.norm(projection[2, :3]), self.width, self.height, self.lens)

    @property
    def is_fisheye(self) -> bool:
        """If so, the distorted radius is a polynomial in the angle from the axis."""
        return len(self.lens) == FISHEYE_TERMS

    @property
    def is_distorted(self) -> bool:
        return self.is_fisheye or any(self.lens[4:])

    @property
    def rays(self) -> Array:
        return np.linalg.inv(self.projection[:, :3])

    @property
    def centre(self) -> Array:
        return -self.rays @ self.projection[:, 3]

    @property
    def focal_px(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.projection[:, :3]))))

    @property
    def lens_limit(self) -> float:
        """The squared radius at which the distorted radius stops growing: the first root of its derivative."""
        if self.is_fisheye:
            slopes = np.roots([*(np.array(self.lens[4:]) * (3, 5, 7, 9))[::-1], 1])
            angles = [np.sqrt(root.real) for root in slopes if not root.imag and root.real > 0]
            return float(np.tan(min([*angles, np.pi / 2])) ** 2)
        k1, k2, _, _, k3 = self.lens[4:]
        turning = [root.real for root in np.roots([7 * k3, 5 * k2, 3 * k1, 1]) if not root.imag and root.real > 0]
        return float(min(turning, default=np.inf))

    @property
    def gaze(self) -> Array:
        """The unit direction through the middle of the picture, or the optical axis if its size is not known."""
        ray = self.rays @ [(self.width - 1) / 2, (self.height - 1) / 2, 1] if self.width else self.projection[2, :3]
        return ray / np.linalg.norm(ray)

    def project(self, xyz: Array) -> Array:
        """(..., 3) in the world to (..., 2) in the picture; NaN behind the camera."""
        image = xyz @ self.projection[:, :3].T + self.projection[:, 3]
        fx, fy, cx, cy, *terms = self.lens
        depth = np.where(image[..., 2] > 0, image[..., 2], np.nan)
        x = (image[..., 0] / depth - cx) / fx
        y = (image[..., 1] / depth - cy) / fy
        r2 = np.where(x * x + y * y < self.lens_limit, x * x + y * y, np.nan)
        if self.is_fisheye:
            radius = np.sqrt(r2) + 1e-12
            radial = np.arctan(radius) * np.polyval([*terms[::-1], 1], np.arctan(radius) ** 2) / radius
            return np.stack([fx * x * radial + cx, fy * y * radial + cy], axis=-1)
        k1, k2, p1, p2, k3 = terms
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        u = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        v = y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        return np.stack([fx * u + cx, fy * v + cy], axis=-1)


def checked_camera(path: Path, name: str, projection: Any, size: Any, lens: Any) -> Camera:
    """Every calibration file's cameras end here. The world is taken as right-handed."""
    matrix = np.array(projection, float).reshape(3, 4)
    terms = np.array(lens, float).reshape(FISHEYE_TERMS if np.size(lens) == FISHEYE_TERMS else 9)
    is_complete = np.isfinite(matrix).all() and np.isfinite(terms).all() and terms[:2].all()
    if not is_complete or np.linalg.cond(matrix[:, :3]) > MAX_CONDITION:
        raise InputError(f"{path}: the numbers of camera '{name}' describe no camera; calibrate again")
    width, height = map(int, size)
    camera = Camera(matrix, width, height, tuple(terms.tolist()))
    return camera.with_projection(matrix * np.sign(np.linalg.det(matrix[:, :3])))


def rotation_matrix(vector: Array) -> Array:
    """Rodrigues' formula: the turn about `vector` by its length."""
    angle = np.linalg.norm(vector)
    cross = np.cross(np.eye(3), vector)
    return np.eye(3) + np.sinc(angle / np.pi) * cross + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * cross @ cross


def camera_table(cameras: Sequence[Camera]) -> Array:
    """The cameras as records, for kernels."""
    fields = [
        (c.projection, (*c.lens, 0)[:9], c.is_fisheye, (c.width, c.height), c.centre, c.rays, c.focal_px, c.lens_limit)
        for c in cameras
    ]
    return np.array(fields, CAMERA)


def looking_at(centre: Array, target: Array, focal_px: float, width: int, height: int) -> Camera:
    """An upright pinhole camera."""
    forward = (target - centre) / np.linalg.norm(target - centre)
    right = np.cross(forward, [0.0, 0.0, 1.0])
    right /= np.linalg.norm(right)
    rotation = np.array([right, np.cross(forward, right), forward])
    matrix = np.array([[focal_px, 0, (width - 1) / 2], [0, focal_px, (height - 1) / 2], [0, 0, 1]])
    return Camera(matrix @ np.column_stack([rotation, -rotation @ centre]), width, height)
