"""What every way of calibrating reads and writes."""

import re
from pathlib import Path

import numpy as np

from nodes.shared.geometry import dlt
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.formats import FileClock, own_text
from nodes.shared.geometry.lenses import shapes_about_centres
from stream.config.rig import CalibrationSpec, validate
from stream.errors import InputError
from tools.shared.sheets import appearing_whole, write_whole


def check_options(folder: Path, lens: Path | None, focal_px: float | None, pixels: str | None) -> None:
    validate(CalibrationSpec, {"file": "", "pixels": pixels}, "command line")
    if (folder / "calibration.yaml").exists():
        raise InputError(f"{folder} already holds a calibration, which is never overwritten; give another --to")
    if not lens and not focal_px:
        raise InputError("add --lens FILE, or --focal with the lens's focal length over the size of a pixel")


def table_shapes(size: str | None, lens: Path | None, count: int) -> list[tuple[int, int]]:
    """The height and width of the pictures from which a table was made."""
    if match := re.fullmatch(r"(\d+)x(\d+)", size or ""):
        return [(int(match[2]), int(match[1]))] * count
    if lens and not size:
        return shapes_about_centres(lens, count)
    raise InputError("the size of the pictures is needed; add --size WIDTHxHEIGHT, such as 640x512")


def write_calibration(
    cameras: dict[str, Camera], pixels: str, folder: Path, clocks: dict[str, FileClock] | None = None
) -> None:
    """The DLT coefficients and their lens profile count pixels as the user's own files do."""
    theirs = []
    profile = []
    for number, camera in enumerate(cameras.values(), 1):
        back = np.linalg.inv(dlt.to_opencv(pixels, camera.height))
        fx, fy, cx, cy, k1, k2, p1, p2, k3 = camera.lens
        theirs.append(camera.with_projection(back @ camera.projection))
        row = (
            number,
            fx,
            camera.width,
            camera.height,
            *(back @ [cx, cy, 1])[:2],
            fy / fx,
            k1,
            k2,
            p1 * back[1, 1],
            p2,
            k3,
        )
        profile.append(" ".join(f"{value:.10g}" for value in row) + "\n")
    with appearing_whole(folder / "dltCoefs.csv", keep_old=True) as partial:
        dlt.write_coefficients(partial, theirs)
    write_whole(folder / "profile.txt", profile, keep_old=True)
    write_whole(folder / "calibration.yaml", [own_text(cameras, clocks)])
