"""Calibrations that name their cameras: Wingstream's own, Anipose, Braid and flydra, ROS, and OpenCV."""

import json
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nodes.geometry.camera import Camera, checked_camera, rotation_matrix
from stream.errors import InputError
from stream.text import parse_yaml, read_text

CALIBRATION_FORMAT = 1
Named = Iterator[tuple[str, Any, Any, Any]]  # name, projection, width and height, lens
Reader = Callable[[Path, str], Named]


def reader_for(path: Path, text: str) -> Reader | None:
    """None for a bare table of DLT coefficients."""
    marks = {
        r"\[cam_\d+\]": _anipose,
        "<single_camera_cal": _flydra,
        r"^\W*projection\W*:": _own,
        r"\bdata\W*:": _opencv,
    }
    return _folder if path.is_dir() else next((r for m, r in marks.items() if re.search(m, text, re.MULTILINE)), None)


def read(reader: Reader, path: Path, text: str) -> dict[str, Camera]:
    try:
        found = [(str(n), checked_camera(path, str(n), p, size, lens)) for n, p, size, lens in reader(path, text)]
    except KeyError as error:
        raise InputError(f"{path}: a camera lacks {error}; export the calibration again") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError, ElementTree.ParseError) as error:
        raise InputError(f"{path}: cannot be read as a calibration ({error}); export it again") from None
    if not found or len(dict(found)) < len(found):
        raise InputError(f"{path}: holds no camera, or two of one name; export the calibration again")
    return dict(found)


def own_text(cameras: dict[str, Camera]) -> str:
    lines = [
        "# A Wingstream calibration. A projection takes metres, z up, to pixels from 0 before distortion.",
        "# A lens is fx, fy, cx, cy, k1, k2, p1, p2, k3, as in OpenCV.",
        f"format: {CALIBRATION_FORMAT}",
        "cameras:",
    ]
    for name, camera in cameras.items():
        lines.append(f"  - name: {json.dumps(name, ensure_ascii=False)}")
        lines += [f"    {key}: {json.dumps(value)}" for key, value in camera.as_dict().items()]
    return "\n".join(lines) + "\n"


def _own(path: Path, text: str) -> Named:
    content = parse_yaml(text, str(path))
    if content.get("format", 1) > CALIBRATION_FORMAT:
        raise InputError(f"{path}: format {content['format']} is newer than this release reads; upgrade Wingstream")
    for camera in content["cameras"]:
        yield camera["name"], camera["projection"], (camera["width"], camera["height"]), camera["lens"]


def _pinhole(matrix: Any, terms: Any, rotation: Any, translation: Any) -> tuple[Any, list[float]]:
    matrix, terms, rotation = (
        np.array(matrix, float).reshape(3, 3),
        np.array(terms, float).ravel(),
        np.array(rotation, float),
    )
    if terms[5:].any():
        raise ValueError("its lens has more than the terms k1, k2, p1, p2 and k3")
    turn = rotation_matrix(rotation.ravel()) if rotation.size == 3 else rotation.reshape(3, 3)
    lens = [matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2], *np.pad(terms, (0, 5))[:5]]
    return matrix @ np.column_stack([turn, np.array(translation, float).reshape(3)]), lens


def _anipose(path: Path, text: str) -> Named:
    tables = {int(key[4:]): table for key, table in tomllib.loads(text).items() if re.fullmatch(r"cam_\d+", key)}
    for number, table in sorted(tables.items()):
        if table.get("fisheye"):
            raise ValueError("it is a fisheye calibration, and only the ordinary lens model is supported")
        projection, lens = _pinhole(table["matrix"], table["distortions"], table["rotation"], table["translation"])
        yield table.get("name", f"cam_{number}"), projection, table["size"], lens


def _flydra(path: Path, text: str) -> Named:
    """Its matrix gives pixels of the rectified picture, whose focal lengths and centre may be other than the lens's."""
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities")
    root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text).strip())
    if root.find("water") is not None:
        raise ValueError("it models a water surface, which is not supported")
    for camera in root.iter("single_camera_calibration"):
        fields = {field.tag: (field.text or "").strip() for field in camera.iter()}
        matrix = np.array(fields["calibration_matrix"].replace(";", " ").split(), float).reshape(3, 4)
        matrix[:, 3] /= float(fields.get("scale_factor", 1))
        lens = [float(fields.get(key, 1)) for key in ("fc1", "fc2", "cc1", "cc2")]
        rectified = [
            float(fields.get(f"{key}p", own)) for key, own in zip(("fc1", "fc2", "cc1", "cc2"), lens, strict=True)
        ]
        raw, ideal = (np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) for fx, fy, cx, cy in (lens, rectified))
        lens += [float(fields.get(key, 0)) for key in ("k1", "k2", "p1", "p2", "k3")]
        yield fields["cam_id"], raw @ np.linalg.solve(ideal, matrix), fields["resolution"].split(), lens


def _opencv(path: Path, text: str) -> Named:
    """One camera of ROS or OpenCV, or the pair of OpenCV's stereo calibration. A ROS pair's pose is in R and P."""
    content = parse_yaml(re.sub(r"^%YAML.*|!!opencv-\w+", "", text, flags=re.MULTILINE).lstrip(), str(path))
    fields = {key.lower().replace("_", ""): v["data"] if isinstance(v, dict) else v for key, v in content.items()}

    def first(*keys: str, default: Any = None) -> Any:
        found = next((fields[key] for key in keys if key in fields), default)
        return fields[keys[0]] if found is None else found

    if first("distortionmodel", default="plumb_bob") not in ("plumb_bob", "rational_polynomial") or fields.get(
        "fisheyemodel"
    ):
        raise ValueError("it is a fisheye calibration, and only the ordinary lens model is supported")
    size = fields.get("imagesize") or (first("imagewidth", "width"), first("imageheight", "height"))
    rotation, translation = (
        first("r", "rvec", "rotation", default=np.eye(3)),
        first("t", "tvec", "translation", default=[0] * 3),
    )
    if "projectionmatrix" in fields:
        rotation = np.reshape(first("rectificationmatrix", default=np.eye(3)), (3, 3)).T.astype(float)
        rectified = np.array(fields["projectionmatrix"], float).reshape(3, 4)
        translation = rotation @ np.linalg.solve(rectified[:, :3], rectified[:, 3])
    if {"m2", "k2", "cameramatrix2"} & fields.keys():
        for n, pose in ((1, (np.eye(3), [0] * 3)), (2, (first("r"), first("t")))):
            own = _pinhole(first(f"m{n}", f"k{n}", f"cameramatrix{n}"), first(f"d{n}", f"distcoeffs{n}"), *pose)
            yield f"cam{n}", own[0], size, own[1]
        return
    terms = first("distortioncoefficients", "distcoeffs", "d", default=[])
    projection, lens = _pinhole(first("cameramatrix", "k"), terms, rotation, translation)
    yield first("cameraname", default=path.stem), projection, size, lens


def _folder(path: Path, text: str) -> Named:
    """A ROS or OpenCV file for each camera."""
    for file in sorted(file for file in path.iterdir() if file.suffix.lower() in (".yaml", ".yml")):
        yield from _opencv(file, read_text(file))


UNIT_UNSTATED = (_anipose, _opencv, _folder)
