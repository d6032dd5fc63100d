"""DLT coefficients and lens profiles, as easyWand, DLTdv and Argus write them."""

import itertools
from pathlib import Path

import numpy as np

from nodes.geometry.camera import NO_LENS, Camera
from stream.errors import InputError
from stream.messages import Array
from stream.rig import CalibrationSpec
from stream.text import read_numbers

Shapes = dict[str, tuple[int, int]]  # height and width, by camera
MIN_BASELINE_M = 1e-4


def to_opencv(pixels: str, height: int) -> Array:
    """The matrix that takes a pixel of the file's convention to (column, row) from 0."""
    shift_x, sign_y, shift_y = {
        "opencv": (0, 1, 0),
        "dltdv8": (-1, 1, -1),
        "dltdv7": (-1, -1, height),
        "argus": (0, -1, height),
    }[pixels]
    return np.array([[1, 0, shift_x], [0, sign_y, shift_y], [0, 0, 1]], float)


def read_calibration(spec: CalibrationSpec, shapes: Shapes) -> list[Camera]:
    path = Path(spec.file)
    coefficients = _read_coefficients(path, len(shapes))
    if spec.pixels is None:
        raise InputError(
            f"{path}: DLT coefficients do not say where pixel (0, 0) is; add --pixels opencv, dltdv8, "
            "dltdv7 (DLTdv 5 to 7) or argus, after the tool that digitized the points"
        )
    profiles = _read_profiles(Path(spec.lens), len(shapes)) if spec.lens else [None] * len(shapes)
    cameras = []
    for (name, (height, width)), column, profile in zip(shapes.items(), coefficients.T, profiles, strict=True):
        change = to_opencv(spec.pixels, height)
        projection = change @ np.append(column, 1.0).reshape(3, 4)
        if np.linalg.cond(projection[:, :3]) > 1e10:
            raise InputError(f"{path}: the coefficients of camera '{name}' describe no camera; calibrate again")
        lens = _lens(profile, change) if profile else NO_LENS
        cameras.append(Camera(projection / np.linalg.norm(projection[2, :3]), width, height, lens))
    for (first, a), (second, b) in itertools.combinations(zip(shapes, cameras, strict=True), 2):
        if np.linalg.norm(a.centre - b.centre) < MIN_BASELINE_M:
            raise InputError(f"{path}: cameras '{first}' and '{second}' stand in the same place; calibrate again")
    return _facing_forward(cameras)


def write_coefficients(path: Path, cameras: list[Camera]) -> None:
    """In the `opencv` convention."""
    columns = [(camera.projection / camera.projection[2, 3]).ravel()[:11] for camera in cameras]
    np.savetxt(path, np.array(columns).T, fmt="%.12g", delimiter=",")


def _read_coefficients(path: Path, count: int) -> Array:
    rows = read_numbers(path)
    if len({len(row) for row in rows}) > 1 or not np.isfinite(rows).all():
        raise InputError(f"{path}: some coefficients are missing; expected 11 full rows, with a column per camera")
    table = np.array(rows)
    if table.shape[0] != 11:
        raise InputError(f"{path}: has {len(rows)} rows of numbers; DLT coefficients are 11 rows, a column per camera")
    if table.shape[1] != count:
        raise InputError(
            f"{path}: calibrates {table.shape[1]} cameras, but the run has {count}; give one source for "
            "each column, in the same order"
        )
    return table


def _read_profiles(path: Path, count: int) -> list[list[float]]:
    rows = read_numbers(path)
    if len(rows) != count:
        raise InputError(f"{path}: describes {len(rows)} lenses, but the run has {count} cameras; give a row for each")
    for row in rows:
        if not 7 <= len(row) <= 12 or not np.isfinite(row).all() or row[1] <= 0:
            raise InputError(
                f"{path}: expected rows of camera, f, width, height, cx, cy, a flag or aspect ratio, "
                "and up to 5 distortion terms; correct the file"
            )
    return sorted(rows, key=lambda row: row[0])


def _lens(profile: list[float], change: Array) -> tuple[float, ...]:
    """A negative fy carries a flipped y axis, so the distortion terms stay as they are. The size is not trusted."""
    _, focal, _, _, cx, cy, aspect, *terms = profile
    column, row, _ = change @ [cx, cy, 1]
    fy = focal * (aspect or 1.0) * change[1, 1]  # easyWand has a flag, 0 or 1, in the place of Argus's aspect ratio
    return tuple(map(float, (focal, fy, column, row, *terms, *[0.0] * (5 - len(terms)))))


def _facing_forward(cameras: list[Camera]) -> list[Camera]:
    """DLT leaves open which side of a camera is its front, and the world may be mirrored.

    All cameras share one handedness. Of its two values, take that for which their gazes draw together;
    if they are nearly parallel, take the world as right-handed.
    """
    signed = [
        Camera(c.projection * np.sign(np.linalg.det(c.projection[:, :3])), c.width, c.height, c.lens) for c in cameras
    ]
    closing = [
        (a.gaze - b.gaze) @ (b.centre - a.centre) / np.linalg.norm(b.centre - a.centre)
        for a, b in itertools.combinations(signed, 2)
    ]
    origin_behind = all(camera.projection[2, 3] < 0 for camera in signed)
    # Gazes that part by a little may be real; then the origin, which lies among the wand's points, decides.
    mirrored = bool(closing) and np.mean(closing) < (0.0 if origin_behind else -0.2)
    return [Camera(-c.projection, c.width, c.height, c.lens) for c in signed] if mirrored else signed
