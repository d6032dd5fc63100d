"""DLT coefficients and lens profiles, as easyWand, DLTdv and Argus write them."""

import itertools
from pathlib import Path

import numpy as np

from nodes.shared.geometry.camera import NO_LENS, Camera, checked_camera
from stream.config.rig import CalibrationSpec
from stream.config.text import read_numbers
from stream.errors import InputError, warn
from stream.messages import Array

Shapes = dict[str, tuple[int, int]]  # height and width, by camera
MIN_PROFILE_PX = 2  # A focal length or centre below this is not in pixels.
ASPECT_RANGE = (0.4, 2.5)  # of a pixel; a number outside it belongs to some other column
PARTING_GAZES = -0.2  # radians, roughly: cameras that look further apart than this share no view, so are mirrored


def to_opencv(pixels: str, height: int) -> Array:
    """The matrix that takes a pixel of the file's convention to (column, row) from 0."""
    shift_x, sign_y, shift_y = {
        "opencv": (0, 1, 0),
        "dltdv8": (-1, 1, -1),
        "dltdv7": (-1, -1, height),
        "argus": (0, -1, height),
    }[pixels]
    return np.array([[1, 0, shift_x], [0, sign_y, shift_y], [0, 0, 1]], float)


def read_cameras(spec: CalibrationSpec, shapes: Shapes | None) -> dict[str, Camera]:
    """Without `shapes`, or with sizes of 0, the cameras work in the file's own pixels, as a table of points does."""
    path = Path(spec.file or "")
    coefficients = _read_coefficients(path, len(shapes) if shapes else None)
    shapes = shapes or {f"cam{n + 1}": (0, 0) for n in range(coefficients.shape[1])}
    if spec.pixels is None and any(height for height, _ in shapes.values()):
        raise InputError(
            f"{path}: DLT coefficients do not say where pixel (0, 0) is; add --pixels opencv, dltdv8, "
            "dltdv7 (DLTdv 5 to 7) or argus, after the tool that digitized the points"
        )
    profiles = read_profiles(Path(spec.lens), len(shapes)) if spec.lens else [None] * len(shapes)
    cameras = []
    for (name, (height, width)), column, profile in zip(shapes.items(), coefficients.T, profiles, strict=True):
        change = to_opencv(spec.pixels or "", height) if height else np.eye(3)
        lens = lens_of(profile, change) if profile else NO_LENS
        cameras.append(checked_camera(path, name, change @ np.append(column, 1.0).reshape(3, 4), (width, height), lens))
    if not spec.lens and (beside := path.with_name("profile.txt")).is_file():
        warn(f"{beside} is not used; if these coefficients are for undistorted points, add --lens {beside}")
    return dict(zip(shapes, _facing_forward(cameras), strict=True))


def write_coefficients(path: Path, cameras: list[Camera]) -> None:
    columns = [(camera.projection / camera.projection[2, 3]).ravel()[:11] for camera in cameras]
    np.savetxt(path, np.array(columns).T, fmt="%.12g", delimiter=",")


def _read_coefficients(path: Path, count: int | None) -> Array:
    rows = read_numbers(path)
    if len({len(row) for row in rows}) > 1 or not np.isfinite(rows).all():
        raise InputError(f"{path}: some coefficients are missing; expected 11 full rows, with a column per camera")
    table = np.array(rows)
    if table.shape[0] != 11:
        raise InputError(f"{path}: has {len(rows)} rows of numbers; DLT coefficients are 11 rows, a column per camera")
    if count and table.shape[1] != count:
        raise InputError(
            f"{path}: calibrates {table.shape[1]} cameras, but the run has {count}; give one source for "
            "each column, in the same order"
        )
    return table


def read_profiles(path: Path, count: int) -> list[list[float]]:
    rows = read_numbers(path)
    if len(rows) != count:
        raise InputError(f"{path}: describes {len(rows)} lenses, but the run has {count} cameras; give a row for each")
    for row in rows:
        if not _is_profile(row):
            raise InputError(
                f"{path}: expected rows of camera, f, width, height, cx, cy, a flag or aspect ratio, "
                "and up to 5 distortion terms; correct the file"
            )
    return sorted(rows, key=lambda row: row[0])


def _is_profile(row: list[float]) -> bool:
    if not 7 <= len(row) <= 12 or not np.isfinite(row).all():
        return False
    _, focal, _, _, cx, cy, aspect = row[:7]
    is_in_pixels = focal > MIN_PROFILE_PX and max(cx, cy) > MIN_PROFILE_PX
    return is_in_pixels and (aspect == 0 or ASPECT_RANGE[0] < aspect < ASPECT_RANGE[1])


def lens_of(profile: list[float], change: Array) -> tuple[float, ...]:
    """A negative fy carries a flipped y axis, so the distortion terms stay as they are. The size is not trusted."""
    _, focal, _, _, cx, cy, aspect, *terms = profile
    column, row, _ = change @ [cx, cy, 1]
    fy = focal * (aspect or 1.0) * change[1, 1]  # easyWand has a flag, 0 or 1, in the place of Argus's aspect ratio
    missing_terms = [0.0] * (5 - len(terms))
    return tuple(map(float, (focal, fy, column, row, *terms, *missing_terms)))


def _facing_forward(cameras: list[Camera]) -> list[Camera]:
    """DLT leaves open which side of a camera is its front, and the world may be mirrored.

    All cameras share one handedness. Of its two values, take that for which their gazes draw together;
    if they are nearly parallel, take the world as right-handed.
    """
    closing = [
        (a.gaze - b.gaze) @ (b.centre - a.centre) / (np.linalg.norm(b.centre - a.centre) + 1e-12)
        for a, b in itertools.combinations(cameras, 2)
    ]
    origin_behind = all(camera.projection[2, 3] < 0 for camera in cameras)
    # Gazes that part by a little may be real; then the origin, which lies among the wand's points, decides.
    least_closing = 0.0 if origin_behind else PARTING_GAZES
    if closing and np.mean(closing) < least_closing:
        return [Camera(-camera.projection, camera.width, camera.height, camera.lens) for camera in cameras]
    return cameras
