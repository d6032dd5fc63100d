"""DLTdv's tables of digitized points, and the cameras that go with them."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nodes.shared.geometry.calibration import read_cameras
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.dlt import to_opencv
from stream.config.rig import CalibrationSpec, validate
from stream.config.text import MISSING, Table
from stream.errors import InputError
from stream.messages import Array
from tools.shared.sheets import text_cell

COLUMN = re.compile(r"(.+?)[\s_.-]*cam[\s_.-]*(\d{1,2})[\s_.-]*([xyuv])", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Points:
    names: list[str]
    xy: Array  # (rows, points, cameras, 2); NaN where a point was not digitized

    def in_opencv(self, pixels: str, heights: list[int]) -> "Points":
        changes = np.array([to_opencv(pixels, height) for height in heights])
        return Points(self.names, self.xy * changes[:, [0, 1], [0, 1]] + changes[:, :2, 2])


def read_points(path: Path) -> Points:
    """A row is a frame. So a row of empty cells counts, unless the file spells its gaps out."""
    table = Table(path)
    header = next((line for line, cells in table.rows.items() if any(map(COLUMN.fullmatch, cells))), None)
    if header is None:
        raise InputError(
            f"{path}: has no columns such as pt1_cam1_X; give a DLTdv or Argus xypts table with its header"
        )
    titles = table.rows[header]
    found = {
        n: (m[1], int(m[2]), int(m[3] in "yvYV")) for n, title in enumerate(titles) if (m := COLUMN.fullmatch(title))
    }
    names, cameras = list(dict.fromkeys(own[0] for own in found.values())), sorted({own[1] for own in found.values()})
    if all(re.fullmatch(r"pt\s*\d{1,9}", name, re.IGNORECASE) for name in names):  # The number says which it is.
        names.sort(key=lambda name: int(name[2:]))
    if not len(set(found.values())) == len(found) == 2 * len(names) * len(cameras):
        raise InputError(f"{path}, line {header}: each point needs one X and one Y column for each camera; correct it")
    rows = {line: table.padded(line, len(titles)) for line in table.rows if line > header}
    if not rows:
        raise InputError(f"{path}: holds no points; check that it is the file you meant")
    if max(len(table.rows[line]) for line in rows) == 3 < len(titles):
        raise InputError(f"{path}: is a sparse table of row, column and value; export the points as a flat CSV file")
    gaps = {cells[n] for cells in rows.values() for n in found if cells[n].lower() in MISSING}
    if "" in gaps:
        rows |= {line: [""] * len(titles) for line in table.blank if line > header}
    elif not gaps and (unclear := [line for line in table.blank if header < line < max(rows)]):
        raise InputError(
            f"{path}, line {unclear[0]}: an empty row may be a frame or a spacer; write NaN in it, or delete it"
        )
    values = np.array([table.numbers(line, [cells[n] for n in found]) for line, cells in sorted(rows.items())])
    xy = np.empty((len(rows), len(names), len(cameras), 2))
    for column, (name, camera, axis) in zip(values.T, found.values(), strict=True):
        xy[:, names.index(name), cameras.index(camera), axis] = column
    xy[np.isnan(xy).any(axis=3)] = np.nan
    return Points(names, xy)


def points_and_cameras(
    path: Path, calibration: Path, pixels: str | None, lens: Path | None
) -> tuple[Points, list[Camera]]:
    """DLT coefficients share the pixels of their points, whichever those are. Other files count as OpenCV does."""
    spec = validate(
        CalibrationSpec, {"file": str(calibration), "pixels": pixels, "lens": lens and str(lens)}, "command line"
    )
    points, cameras = read_points(path), list(read_cameras(spec.model_copy(update={"pixels": None})).values())
    if points.xy.shape[2] != len(cameras):
        raise InputError(
            f"{calibration}: calibrates {len(cameras)} cameras, but {path} has {points.xy.shape[2]}; give the "
            "calibration that belongs to these points"
        )
    if not cameras[0].height:
        return points, cameras
    if pixels is None:
        raise InputError(f"{path}: does not say where pixel (0, 0) is; add --pixels opencv, dltdv8, dltdv7 or argus")
    return points.in_opencv(pixels, [camera.height for camera in cameras]), cameras


def point_lines(titles: list[str], values: Array) -> Iterator[str]:
    yield ",".join(map(text_cell, titles)) + "\n"
    for row in values.reshape(len(values), len(titles)):
        yield (",".join(["%.7f"] * len(titles)) % tuple(row.tolist())).replace("nan", "NaN") + "\n"


def sibling(path: Path, kind: str) -> Path:
    """xyzpts.csv has xyzres.csv beside it, and any other name has its own with a suffix."""
    return path.with_name(f"{path.stem.removesuffix('xyzpts')}{'' if path.stem.endswith('xyzpts') else '_'}{kind}.csv")
