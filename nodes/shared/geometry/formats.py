"""Calibrations that name their cameras: Wingstream's own, Anipose, Braid and flydra, ROS, and OpenCV."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from pydantic import BaseModel, Field

from nodes.shared.geometry import opencv
from nodes.shared.geometry.camera import FISHEYE_TERMS, Camera, Named, checked_camera
from stream.config.rig import validate
from stream.config.text import parse_yaml
from stream.errors import InputError, warn
from stream.messages import Array

CALIBRATION_FORMAT = 2  # It adds fisheye lenses. A file without one is written as format 1.
UNIT_UNSTATED = (opencv.anipose, opencv.file, opencv.folder)
Reader = Callable[[Path, str], Named]


class FileClock(BaseModel):
    """How one camera's footage lies in time."""

    start_s: float = Field(default=0.0, ge=-1e7, le=1e7)
    rate: float = Field(default=1.0, ge=0.5, le=2)
    fingerprint: int | None = None


def own_clocks(path: Path, text: str) -> dict[str, FileClock]:
    """Those in a Wingstream calibration that has been read without fault, if it has any."""
    cameras = parse_yaml(text, str(path))["cameras"] if reader_for(path, text) is _own else []
    if not any("start_s" in camera for camera in cameras):
        return {}
    return {str(camera["name"]): validate(FileClock, camera, str(path)) for camera in cameras}


def reader_for(path: Path, text: str) -> Reader | None:
    """None for a bare table of DLT coefficients."""
    marks = {
        r"\[cam_\d+\]": opencv.anipose,
        "<single_camera_cal": _flydra,
        "<opencv_storage": opencv.file,
        r"^[^\w\n]*projection\W*:": _own,
        r"(?i:\b(data|camera_?matrix\d?|mtx)\W*:)": opencv.file,
    }
    if path.is_dir():
        return opencv.folder
    for mark, reader in marks.items():
        if re.search(mark, text, re.MULTILINE):
            return reader
    return None


def read(reader: Reader, path: Path, text: str) -> dict[str, Camera]:
    found = []
    try:
        for name, projection, size, lens in reader(path, text):
            found.append((str(name), checked_camera(path, str(name), projection, size, lens)))
    except KeyError as error:
        raise InputError(f"{path}: a camera lacks {error}; export the calibration again") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError, ElementTree.ParseError) as error:
        raise InputError(f"{path}: cannot be read as a calibration ({error}); export it again") from None
    if not found or len(dict(found)) < len(found):
        raise InputError(f"{path}: holds no camera, or two of one name; export the calibration again")
    return dict(found)


def own_text(cameras: dict[str, Camera], clocks: dict[str, FileClock] | None = None) -> str:
    lines = [
        "# A Wingstream calibration. A projection takes metres, z up, to pixels from 0 before distortion.",
        "# A lens is fx, fy, cx, cy, k1, k2, p1, p2, k3, as in OpenCV.",
    ]
    if clocks:
        lines += [
            "# start_s is the first camera's time at a camera's frame 0; rate is its seconds for one of that one's.",
            "# They hold for the footage that has the fingerprint, or for any if there is none.",
        ]
    has_fisheye = any(camera.is_fisheye for camera in cameras.values())
    if has_fisheye:
        lines.append("# A lens of eight numbers is a fisheye: fx, fy, cx, cy, k1, k2, k3, k4.")
    lines += [f"format: {CALIBRATION_FORMAT if has_fisheye else 1}", "cameras:"]
    for name, camera in cameras.items():
        lines.append(f"  - name: {json.dumps(name, ensure_ascii=False)}")
        lines += [f"    {key}: {json.dumps(value)}" for key, value in camera.as_dict().items()]
        if clocks:
            lines += [f"    {key}: {value:.12g}" for key, value in clocks[name] if value is not None]
    return "\n".join(lines) + "\n"


def _own(path: Path, text: str) -> Named:
    content = parse_yaml(text, str(path))
    if (version := int(content.get("format", 1))) > CALIBRATION_FORMAT:
        raise InputError(f"{path}: format {content['format']} is newer than this release reads; upgrade Wingstream")
    for camera in content["cameras"]:
        if len(camera["lens"]) == FISHEYE_TERMS and version < CALIBRATION_FORMAT:
            raise ValueError("a lens has eight numbers, not nine")
        yield camera["name"], camera["projection"], (camera["width"], camera["height"]), camera["lens"]


def _flydra(path: Path, text: str) -> Named:
    """Its matrix gives pixels of the rectified picture, whose focal lengths and centre may be other than the lens's."""
    root = opencv.xml_root(text)
    if root.find("water") is not None:
        raise ValueError("it models a water surface, which is not supported")
    for camera in root.iter("single_camera_calibration"):
        fields = {field.tag: (field.text or "").strip() for field in camera.iter()}
        matrix = np.array(fields["calibration_matrix"].replace(";", " ").split(), float).reshape(3, 4)
        matrix[:, 3] *= float(fields.get("scale_factor", 1))  # 0.001 for millimetres
        pinhole = {key: float(fields.get(key, 1)) for key in ("fc1", "fc2", "cc1", "cc2")}
        rectified = [float(fields.get(f"{key}p", value)) for key, value in pinhole.items()]
        skew = float(fields.get("alpha_c", 0))
        in_rectified = _intrinsic_matrix(*rectified, skew=float(fields.get("alpha_cp", skew)))
        projection = _intrinsic_matrix(*pinhole.values(), skew=skew) @ np.linalg.solve(in_rectified, matrix)
        distortion = [float(fields.get(key, 0)) for key in ("k1", "k2", "p1", "p2", "k3")]
        if skew and any(distortion):
            warn(f"{path}: camera '{fields['cam_id']}' has a skew of {skew:g}, which its lens's distortion leaves out")
        yield fields["cam_id"], projection, fields["resolution"].split(), [*pinhole.values(), *distortion]


def _intrinsic_matrix(fx: float, fy: float, cx: float, cy: float, *, skew: float) -> Array:
    return np.array([[fx, skew * fx, cx], [0, fy, cy], [0, 0, 1]])
