"""DLTdv's tables of digitized points, and the cameras that go with them."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.calibration import read_cameras
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.dlt import to_opencv
from stream.config.rig import CalibrationSpec, validate
from stream.config.text import MISSING, Table
from stream.errors import InputError
from stream.messages import Array
from tools.shared.sheets import text_cell

MAX_SPARSE_CELLS = 1 << 27  # a gigabyte, once it is laid out flat
COLUMN = re.compile(r"(.+?)[\s_.-]*cam[\s_.-]*(\d{1,2})[\s_.-]*([xyuv])", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Points:
    names: list[str]
    xy: Array  # (rows, points, cameras, 2); NaN where a point was not digitized

    def in_opencv(self, pixels: str, heights: list[int]) -> "Points":
        changes = np.array([to_opencv(pixels, height) for height in heights])
        return Points(self.names, self.xy * changes[:, [0, 1], [0, 1]] + changes[:, :2, 2])


class Column(NamedTuple):
    point: str
    camera: int  # as the table numbers it
    axis: int  # 0 for x, 1 for y


def read_points(path: Path) -> Points:
    table = Table(path)
    header = next((line for line, cells in table.rows.items() if any(map(COLUMN.fullmatch, cells))), None)
    if header is None:
        raise InputError(
            f"{path}: has no columns such as pt1_cam1_X; give a DLTdv or Argus xypts table with its header"
        )
    columns = {}
    for place, title in enumerate(table.rows[header]):
        if match := COLUMN.fullmatch(title):
            columns[place] = Column(match[1], int(match[2]), int(match[3] in "yvYV"))
    names = list(dict.fromkeys(column.point for column in columns.values()))
    cameras = sorted({column.camera for column in columns.values()})
    if all(re.fullmatch(r"pt\s*\d{1,9}", name, re.IGNORECASE) for name in names):  # The number says which it is.
        names.sort(key=lambda name: int(name[2:]))
    if not len(set(columns.values())) == len(columns) == 2 * len(names) * len(cameras):
        raise InputError(f"{path}, line {header}: each point needs one X and one Y column for each camera; correct it")
    values = _read_values(path, table, header, list(columns))
    xy = np.empty((len(values), len(names), len(cameras), 2))
    for numbers, column in zip(values.T, columns.values(), strict=True):
        xy[:, names.index(column.point), cameras.index(column.camera), column.axis] = numbers
    xy[np.isnan(xy).any(axis=3)] = np.nan
    return Points(names, xy)


def _read_values(path: Path, table: Table, header: int, places: list[int]) -> Array:
    """(rows, places). A row is a frame. So a row of empty cells counts, unless the file spells its gaps out."""
    width = len(table.rows[header])
    rows = {line: table.padded(line, width) for line in table.rows if line > header}
    if not rows:
        raise InputError(f"{path}: holds no points; check that it is the file you meant")
    filled = [line for line, cells in rows.items() if set(cells) - {"", "-"}]
    if {sum(bool(rows[line][place]) for place in places) for line in filled} == {3}:
        if places != list(range(len(places))):
            raise InputError(f"{path}: is a sparse table whose columns were changed; save it from DLTdv again")
        return _sparse_values(path, table, filled, len(places))
    first, *later = rows
    if (
        {rows[first][place] for place in places} - {""} == {"-"}
        and not any("-" in rows[line] for line in later)
        and later
    ):
        del rows[first]  # a rule under the header, as this file has no dash for a gap
    gaps = {cells[place] for cells in rows.values() for place in places if cells[place].lower() in MISSING}
    if "" in gaps:
        rows |= {line: [""] * width for line in table.blank if line > header}
    elif not gaps:
        unclear = [line for line in table.blank if header < line < max(rows)]
        if unclear:
            raise InputError(
                f"{path}, line {unclear[0]}: an empty row may be a frame or a spacer; write NaN in it, or delete it"
            )
    return np.array([table.numbers(line, [cells[place] for place in places]) for line, cells in sorted(rows.items())])


def _sparse_values(path: Path, table: Table, lines: list[int], width: int) -> Array:
    """DLTdv's sparse table has a row with the size and the number of values, and then each value's row and column."""
    (frames, columns, count), *listed = (table.numbers(line, [*table.rows[line], "", ""][:3]) for line in lines)
    if columns != width or count != len(listed) or not 0 < frames * width <= MAX_SPARSE_CELLS:
        raise InputError(f"{path}, line {lines[0]}: is not the size of this sparse table; save it from DLTdv again")
    values = np.full((int(frames), width), np.nan)
    for line, (row, column, value) in zip(lines[1:], listed, strict=True):
        if not (1 <= row <= frames and 1 <= column <= width and row % 1 == column % 1 == 0):
            raise InputError(f"{path}, line {line}: lies outside the table; save it from DLTdv again")
        values[int(row) - 1, int(column) - 1] = value
    return values


def points_and_cameras(
    path: Path, calibration: Path, pixels: str | None, lens: Path | None
) -> tuple[Points, list[Camera]]:
    """DLT coefficients share the pixels of their points, whichever those are. Other files count as OpenCV does."""
    spec = validate(
        CalibrationSpec, {"file": str(calibration), "pixels": pixels, "lens": lens and str(lens)}, "command line"
    )
    points = read_points(path)
    cameras = list(read_cameras(spec.model_copy(update={"pixels": None})).values())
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
    if path.stem.endswith("xyzpts"):
        return path.with_name(f"{path.stem.removesuffix('xyzpts')}{kind}.csv")
    return path.with_name(f"{path.stem}_{kind}.csv")
