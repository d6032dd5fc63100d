"""Cameras in OpenCV's terms, as Anipose, ROS and people's own scripts save them."""

import re
import tomllib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nodes.shared.geometry.camera import Named, rotation_matrix
from stream.config.text import MAX_SETTINGS_BYTES, natural_key, parse_yaml, read_text
from stream.errors import warn

LENS_FIT_PX = 0.5  # the most by which the five terms may miss another lens model, anywhere in the picture
FIT_RADIUS = 4  # focal lengths from the axis (76 degrees), up to which another lens model is sampled
FIT_SAMPLES = 4000
# What people call each field, once its name is in lower case and has only letters and digits.
MATRIX = r"cameramatrix|intrinsics?(matrix)?|mtx|[km]"
TERMS = r"dist(ortions?)?(coef\w*)?|d"
TURN = r"r|rvec|rotation(matrix|vector)?"
SHIFT = r"t|tvec|translation(matrix|vector)?"


def anipose(path: Path, text: str) -> Named:
    tables = {int(key[4:]): table for key, table in tomllib.loads(text).items() if re.fullmatch(r"cam_\d+", key)}
    for number, table in sorted(tables.items()):
        name = table.get("name", f"cam_{number}")
        matrix = table["matrix"]
        size = table["size"]
        lens = _lens(f"{path}: camera '{name}'", matrix, table["distortions"], size, bool(table.get("fisheye")))
        yield name, _projection(matrix, table["rotation"], table["translation"]), size, lens


def file(path: Path, text: str) -> Named:
    """One camera of ROS or OpenCV, or the pair of OpenCV's stereo calibration."""
    return _cameras(path, _fields(path, text))


def folder(path: Path, text: str) -> Named:
    """A file for each camera, or the intrinsics and extrinsics of a stereo pair."""
    files = sorted((f for f in path.iterdir() if f.suffix.lower() in (".yaml", ".yml", ".xml")), key=natural_key)
    contents = [_fields(own, read_text(own, MAX_SETTINGS_BYTES)) for own in files]
    if len(files) == 2 and any(map(_is_pair, contents)):
        yield from _cameras(path, contents[0] | contents[1])
        return
    names = [fields.get("cameraname") for fields in contents]
    for own, fields, name in zip(files, contents, names, strict=True):
        if names.count(name) > 1:
            fields["cameraname"] = own.stem
        yield from _cameras(own, fields)


def _fields(path: Path, text: str) -> dict[str, Any]:
    if "<opencv_storage" in text:
        content = {field.tag: _xml_value(field) for field in xml_root(text)}
    else:
        content = parse_yaml(re.sub(r"^%YAML.*|!!opencv-[\w-]+", "", text, flags=re.MULTILINE), str(path))
    fields = {}
    for key, value in content.items():
        plain_key = re.sub(r"[\W_]", "", key.lower())
        fields[plain_key] = value.get("data") if isinstance(value, dict) else value
    return fields


def xml_root(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities")
    return ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text).strip())


def _xml_value(field: ElementTree.Element) -> Any:
    """A number, a list of numbers, or text."""
    data = field.find("data")
    text = " ".join((field if data is None else data).itertext()).strip()
    try:
        numbers = [float(word) for word in text.split()]
    except ValueError:
        return text.strip('"')
    return numbers[0] if len(numbers) == 1 else numbers


def _find(fields: dict[str, Any], names: str, default: Any = None) -> Any:
    return next((value for key, value in fields.items() if re.fullmatch(names, key) and value is not None), default)


def _is_pair(fields: dict[str, Any]) -> bool:
    return isinstance(_find(fields, f"({MATRIX})2"), list)


def _cameras(path: Path, fields: dict[str, Any]) -> Named:
    model = fields.get("distortionmodel", "plumb_bob")
    if model not in ("plumb_bob", "rational_polynomial", "equidistant", "fisheye"):
        raise ValueError(f"its lens model, {model}, is not supported")
    fisheye = model in ("equidistant", "fisheye") or bool(fields.get("fisheyemodel"))
    size = fields.get("imagesize") or (_find(fields, "(image)?width", 0), _find(fields, "(image)?height", 0))
    pair = _is_pair(fields)
    if pair:
        poses = {"1": (np.eye(3), np.zeros(3)), "2": _pose(fields, needed=True)}
    else:
        poses = {"": _pose(fields, needed=False)}
    for number, pose in poses.items():
        name = f"cam{number}" if pair else str(fields.get("cameraname") or path.stem)
        matrix = _find(fields, f"({MATRIX}){number}")
        terms = _find(fields, f"({TERMS}){number}")
        if matrix is None or terms is None:
            raise KeyError("camera_matrix" if matrix is None else "distortion_coefficients")
        if np.size(terms) == 4 and not {"distortionmodel", "fisheyemodel"} & fields.keys():
            warn(f"{path}: four terms are taken as k1, k2, p1, p2; for a fisheye, add 'distortion_model: fisheye'")
        yield name, _projection(matrix, *pose), size, _lens(f"{path}: camera '{name}'", matrix, terms, size, fisheye)


def _pose(fields: dict[str, Any], needed: bool) -> tuple[Any, Any]:
    """A lone camera may stand at the origin. A ROS pair's pose is in its rectification and projection."""
    turn = _find(fields, TURN)
    shift = _find(fields, SHIFT)
    if turn is not None and shift is not None:
        return turn, shift
    if needed or turn is not None or shift is not None:
        raise KeyError("R" if turn is None else "T")
    if "projectionmatrix" not in fields:
        return np.eye(3), np.zeros(3)
    turn = np.array(fields.get("rectificationmatrix", np.eye(3)), float).reshape(3, 3).T
    rectified = np.array(fields["projectionmatrix"], float).reshape(3, 4)
    if np.tril(rectified[:, :3], -1).any():
        raise KeyError("R")
    return turn, turn @ np.linalg.solve(rectified[:, :3], rectified[:, 3])


def _projection(matrix: Any, rotation: Any, translation: Any) -> Any:
    rotation = np.array(rotation, float)
    turn = rotation_matrix(rotation.ravel()) if rotation.size == 3 else rotation.reshape(3, 3)
    return np.array(matrix, float).reshape(3, 3) @ np.column_stack([turn, np.array(translation, float).reshape(3)])


def _lens(origin: str, matrix: Any, terms: Any, size: Any, fisheye: bool) -> list[float]:
    """A fisheye has eight numbers. A rational lens becomes the five terms that fit it best, if they fit well."""
    (fx, _, cx), (_, fy, cy), _ = np.array(matrix, float).reshape(3, 3)
    k = np.pad(np.array(terms, float).ravel(), (0, 8))
    if k[8:].any():
        raise ValueError("its lens has thin-prism or tilt terms, which are not supported")
    if fisheye:
        if k[4:].any():
            raise ValueError("its fisheye lens has more than four terms")
        return [fx, fy, cx, cy, *k[:4]]
    if not k[5:].any():
        return [fx, fy, cx, cy, *k[:5]]
    radius = np.linspace(0, FIT_RADIUS, FIT_SAMPLES)
    # The terms are k1, k2, p1, p2, k3 above the fraction, and k4, k5, k6 below it.
    bent = radius * np.polyval([k[4], k[1], k[0], 1], radius**2) / np.polyval([k[7], k[6], k[5], 1], radius**2)
    corner = np.hypot(max(cx, float(size[0]) - cx) / fx, max(cy, float(size[1]) - cy) / fy)
    seen = np.logical_and.accumulate(bent <= corner)
    powers = radius[seen, None] ** [3, 5, 7]
    k1, k2, k3 = fitted = np.linalg.lstsq(powers, (bent - radius)[seen])[0]
    miss_px = max(fx, fy) * np.abs(powers @ fitted - (bent - radius)[seen]).max()
    if not miss_px <= LENS_FIT_PX:
        raise ValueError(f"its lens is too wide for OpenCV's ordinary five terms, which miss it by {miss_px:.1f} px")
    warn(f"{origin}: its lens is taken as the nearest five-term one, which is within {miss_px:.2f} px")
    return [fx, fy, cx, cy, k1, k2, *k[2:4], k3]
