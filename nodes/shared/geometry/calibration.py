"""Calibration files of any tool, told apart by their content, as cameras in metres with z up."""

import dataclasses
import itertools
import math
import re
from pathlib import Path

import numpy as np

from nodes.shared.geometry import dlt, formats
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.dlt import Shapes
from stream.config.rig import CalibrationSpec
from stream.config.text import MAX_SETTINGS_BYTES, read_text
from stream.errors import InputError, warn
from stream.messages import Array

UNITS_M = {"m": 1.0, "cm": 0.01, "mm": 0.001}
SAME_PLACE = 1e-3  # of the widest baseline: two cameras nearer than this have one pose
MIN_BASELINE_M = 0.1  # stands for the widest baseline where that is less
MAX_BASELINE_M = 50  # Cameras that stand further apart than this are taken to be measured in millimetres.
UP = {"z": (0, 1, 2), "x": (1, 2, 0), "y": (2, 0, 1)}  # the file's axes that become x, y and z


def read_calibration(spec: CalibrationSpec, shapes: Shapes | None = None) -> list[Camera]:
    """In the order of `shapes`: by name where the file has the same names, and else as it lists them."""
    return list(read_cameras(spec, shapes).values())


def read_cameras(spec: CalibrationSpec, shapes: Shapes | None = None) -> dict[str, Camera]:
    path = Path(spec.file or "")
    unit = str(spec.unit or "")
    if path.suffix.lower() == ".mat" or (path.is_dir() and not any(path.glob("*.[xXyY]*[mM][lL]"))):
        raise InputError(f"{path}: is no calibration that can be read; give one such as easyWand's dltCoefs.csv")
    text = "" if path.is_dir() else read_text(path, MAX_SETTINGS_BYTES)
    if reader := formats.reader_for(path, text):
        if spec.lens or spec.pixels not in (None, "opencv"):
            raise InputError(f"{path}: states its own lenses and pixel convention; leave out --lens and --pixels")
        cameras = _matched(path, formats.read(reader, path, text), shapes)
        if not unit and reader in formats.UNIT_UNSTATED:
            unit = _board_unit(path, cameras)
    else:
        cameras = dlt.read_cameras(spec, shapes)
    _check(path, cameras)
    to_file = _to_file_axes(spec.up, unit or "m")
    return {name: camera.with_projection(camera.projection @ to_file) for name, camera in cameras.items()}


def read_clocks(spec: CalibrationSpec, names: list[str]) -> list[formats.FileClock]:
    """Of the cameras that the file has under these names. Empty if it holds no clocks."""
    path = Path(spec.file or "")
    clocks = formats.own_clocks(path, read_text(path)) if path.is_file() else {}
    return [clocks[name] for name in names] if clocks else []


def _to_file_axes(up: str, unit: str) -> Array:
    """(4, 4): from metres with z up to the file's own axes and unit."""
    axes = np.eye(3)[:, UP[up[-1]]]
    if up.startswith("-"):
        axes = axes * [1, -1, -1]  # half a turn about x, which keeps the handedness
    transform = np.eye(4)
    transform[:3, :3] = axes / UNITS_M[unit]
    return transform


def _board_unit(path: Path, cameras: dict[str, Camera]) -> str:
    """These tools keep the unit of the calibration board, and do not say which it was."""
    apart = [np.linalg.norm(a.centre - b.centre) for a, b in itertools.combinations(cameras.values(), 2)]
    unit = "mm" if max(apart, default=0) > MAX_BASELINE_M else "m"
    if apart:
        told = f"does not state its unit; taken as {unit}, as cameras stand {max(apart):.4g} apart"
        warn(f"{path} {told} (calibration.unit sets it)")
    return unit


def _matched(path: Path, cameras: dict[str, Camera], shapes: Shapes | None) -> dict[str, Camera]:
    if shapes is None:
        if not all(camera.width for camera in cameras.values()):
            raise InputError(f"{path}: does not state the pictures' size; add image_width and image_height to it")
        return cameras
    names = [_camera_of(source, cameras) for source in shapes]
    if "" in names or len(set(names)) < len(names):
        names = list(cameras)
        if len(names) == len(shapes) > 1:
            pairs = ", ".join(f"{source} is '{name}'" for name, source in zip(names, shapes, strict=True))
            warn(f"{path}: its cameras have other names than the sources, and are taken in order: {pairs}")
    if len(names) != len(shapes):
        raise InputError(
            f"{path}: calibrates {len(cameras)} cameras ({', '.join(cameras)}), but the run has {len(shapes)}; give "
            "one source for each, in that order, or name the sources after them"
        )
    for name, (source, (height, width)) in zip(names, shapes.items(), strict=True):
        if not cameras[name].width:
            cameras[name] = dataclasses.replace(cameras[name], width=width, height=height)
        if width and (cameras[name].width, cameras[name].height) != (width, height):
            raise InputError(
                f"{path}: camera '{name}' was calibrated at {cameras[name].width} x {cameras[name].height}, but "
                f"{source} is {width} x {height}; use the calibration that was made for this footage"
            )
    return {name: cameras[name] for name in names}


def _camera_of(source: str, cameras: dict[str, Camera]) -> str:
    """The one camera that the source is named after, or nothing."""
    if source in cameras:
        return source
    named = [camera for camera in cameras if _is_named_in(camera, source)]
    return named[0] if len(named) == 1 else ""


def _is_named_in(camera: str, source: str) -> bool:
    """Anipose calls the camera of trial-camA 'A', and ROS that of left 'narrow_stereo/left'."""
    word = re.escape(camera.rpartition("/")[2])
    if re.search(rf"cam(era)?[\W_]?{word}(?![^\W_])", source, re.IGNORECASE):
        return True
    if word.isdigit() and "cam" in source.lower():  # A number elsewhere in the name may be the trial's.
        return False
    return bool(re.search(rf"(?<![^\W_]){word}(?![^\W_])", source, re.IGNORECASE))


def _check(path: Path, cameras: dict[str, Camera]) -> None:
    pairs = {(a, b): math.dist(cameras[a].centre, cameras[b].centre) for a, b in itertools.combinations(cameras, 2)}
    for (first, second), apart in pairs.items():
        if apart < SAME_PLACE * max(*pairs.values(), MIN_BASELINE_M):
            raise InputError(f"{path}: cameras '{first}' and '{second}' stand in the same place; calibrate again")
