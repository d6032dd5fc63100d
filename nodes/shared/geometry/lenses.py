"""Cameras whose lenses are known, and whose poses are yet to be found."""

from pathlib import Path

import numpy as np

from nodes.shared.geometry import dlt
from nodes.shared.geometry.camera import Camera
from stream.messages import Array

SIZE_STEP_PX = 16  # Pictures' sides are multiples of this, or nearly.


def lens_cameras(
    shapes: list[tuple[int, int]], profile: Path | None, focal_px: float | None, pixels: str | None
) -> list[Camera]:
    """`shapes` are heights and widths. Real lens profiles hold wrong sizes, so those are not used."""
    profiles = dlt.read_profiles(profile, len(shapes)) if profile else []
    cameras = []
    for index, (height, width) in enumerate(shapes):
        lens: tuple[float, ...] = (focal_px or 1.0, focal_px or 1.0, (width - 1) / 2, (height - 1) / 2, *(0.0,) * 5)
        if profiles:  # A flipped y axis is undone in full, so that the world comes out right-handed.
            fx, fy, cx, cy, k1, k2, p1, p2, k3 = dlt.lens_of(profiles[index], dlt.to_opencv(pixels or "opencv", height))
            lens = fx, abs(fy), cx, cy, k1, k2, p1 * np.sign(fy), p2, k3
        cameras.append(Camera(np.eye(3, 4), width, height, lens))
    return cameras


def shapes_about_centres(profile: Path, count: int) -> list[tuple[int, int]]:
    """A guess at each picture's height and width, where nothing else tells them."""
    rows = dlt.read_profiles(profile, count)
    return [
        (SIZE_STEP_PX * round(2 * row[5] / SIZE_STEP_PX), SIZE_STEP_PX * round(2 * row[4] / SIZE_STEP_PX))
        for row in rows
    ]


def posed(camera: Camera, turn: Array, centre: Array, lens: tuple[float, ...] | None = None) -> Camera:
    """`turn` takes the world's directions to the camera's, whose x is right, y down and z ahead."""
    fx, fy, cx, cy, *_ = lens = tuple(map(float, lens or camera.lens))
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    return Camera(matrix @ np.column_stack([turn, -turn @ centre]), camera.width, camera.height, lens)
