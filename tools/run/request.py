"""From what the user asked for, in a rig file and in flags, to checked settings."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nodes.landmarks.model import model_folder
from nodes.shared.run.settings import Settings
from stream.config.rig import assign, is_camera_address, split_pair, validate
from stream.config.text import read_yaml
from stream.errors import InputError
from tools.run.footage import file_cameras


@dataclass
class Request:
    """The command line's part of a rig. What it gives overrides the rig file."""

    sources: Sequence[Path | str]  # one rig file, or each camera's footage or address
    fps: float | None = None
    species: str | None = None
    calibration: Path | None = None
    pixels: str | None = None
    lens: Path | None = None
    baseline: float | None = None
    focal: float | None = None
    tilt: float | None = None
    record: str | None = None
    assignments: list[str] = field(default_factory=list)  # each --set
    meta: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    landmarks: list[str] = field(default_factory=list)
    start: str | None = None
    join: bool | None = None  # whether the files are one camera's; by default as their names and times say


def is_rig_file(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def resolve_settings(request: Request) -> Settings:
    content = _rig_content(request)
    _apply_flags(content, request)
    return command_line_settings(content)


def command_line_settings(content: dict[str, Any]) -> Settings:
    """Paths that are still relative came from flags, so they start at the current folder."""
    settings = validate(Settings, content, "command line")
    settings.anchor(Path.cwd())
    return settings


def _rig_content(request: Request) -> dict[str, Any]:
    """The rig as plain values, before any flag."""
    given = request.sources
    addresses = [str(source) for source in given if is_camera_address(str(source))]
    sources = [Path(source) for source in given if not is_camera_address(str(source))]
    rig_files = [path for path in sources if is_rig_file(path)]
    if not rig_files:
        cameras = file_cameras(sources, request.join, are_several=bool(request.calibration or request.baseline))
        return {"cameras": _live_cameras(addresses) + cameras}
    rig_file = rig_files[0]
    if len(given) > 1:
        for path in sources:
            if not path.exists():
                raise InputError(f"{path}: no such file; if it belongs to the word before it, put quotes around both")
        raise InputError(f"{rig_file}: a rig file names its own cameras; give it alone, or only footage")
    settings = validate(Settings, read_yaml(rig_file), str(rig_file))
    settings.anchor(rig_file.parent)
    content = settings.model_dump()
    if "species" not in settings.model_fields_set:
        del content["species"]  # A landmark model has to match a species that was chosen, but not the default.
    return content


def _live_cameras(addresses: list[str]) -> list[dict[str, str]]:
    """A network camera is named by its host, and a USB one by its device. Those of one name are numbered."""
    names = []
    for address in addresses:
        if address.lower().startswith("usb:"):
            names.append(re.sub(r"\W+", "-", address[len("usb:") :].removeprefix("/dev/")).strip("-")[:40] or "usb")
        else:
            names.append(re.split(r":\d+|[/?]", address.partition("://")[2].rpartition("@")[2])[0] or "camera")
    return [
        {"name": f"{name}-{number}" if names.count(name) > 1 else name, "url": address}
        for number, (name, address) in enumerate(zip(names, addresses, strict=True), 1)
    ]


def _apply_flags(content: dict[str, Any], request: Request) -> None:
    if request.fps is not None:
        content["fps"] = request.fps
    if request.species is not None:
        content["species"] = request.species
    if request.start is not None:
        content["start"] = request.start
    _add_calibration(content, request)
    if request.record:
        content.setdefault("record", {})["level"] = request.record
    meta = content.setdefault("meta", {})
    meta.update(split_pair(pair, "--meta") for pair in request.meta)
    assign_all(content, request.assignments)
    add_lines(content, request.lines)
    add_models(content, request.landmarks)


def assign_all(content: dict[str, Any], pairs: list[str]) -> dict[str, str]:
    """Applies each `--set`, and returns them by key. As in a rig file, a threshold that is given is a fixed one."""
    assigned = {assign(content, pair): pair for pair in pairs}
    if "segment.seed_sigma" in assigned and "segment.threshold" not in assigned:
        assign(content, "segment.threshold=fixed")
    return assigned


def _add_calibration(content: dict[str, Any], request: Request) -> None:
    flags = {"file": request.calibration, "pixels": request.pixels, "lens": request.lens}
    given: dict[str, Any] = {key: str(value) for key, value in flags.items() if value}
    measures = {"baseline_m": request.baseline, "focal_px": request.focal, "tilt_deg": request.tilt}
    given |= {key: value for key, value in measures.items() if value is not None}
    if not given:
        return
    in_rig = content.get("calibration") or {}
    if not (in_rig or given.keys() & {"file", "baseline_m"}):
        flag = next(iter(given)).partition("_")[0]
        raise InputError(f"--{flag} describes a calibration; add --calibration FILE, or --baseline METRES to find one")
    content["calibration"] = in_rig | given


def add_lines(content: dict[str, Any], flags: list[str], taken: Sequence[str] = ()) -> None:
    """Adds each `--line` to the rig's own, named line1, line2 and so on, but with no name that is `taken`."""
    for flag in flags:
        try:  # --set may have left anything in `content`.
            line = _parse_line(flag, content["cameras"])
            lines = content.setdefault("count", {}).setdefault("lines", [])
            used = [*taken, *(other["name"] for other in lines)]
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError(
                f"--line {flag}: expected CAMERA:X1,Y1,X2,Y2, in pixels, such as cam1:512,0,512,1023"
            ) from None
        names = (f"line{number}" for number in itertools.count(1))
        lines.append({"name": next(name for name in names if name not in used), **line})


def _parse_line(flag: str, cameras: list[dict[str, Any]]) -> dict[str, Any]:
    """A lone camera need not be named."""
    camera, _, numbers = flag.rpartition(":")
    if not camera and len(cameras) == 1:
        camera = cameras[0]["name"]
    if not camera:
        raise ValueError("no camera")
    x1, y1, x2, y2 = map(float, numbers.split(","))
    return {"camera": camera, "start": [x1, y1], "end": [x2, y2]}


def add_models(content: dict[str, Any], flags: list[str]) -> None:
    """Each `--landmarks` is MODEL, or CAMERA=MODEL. A model's folder may have an equals sign in its name."""
    cameras = [camera.get("name") for camera in content["cameras"]]
    for flag in flags:
        section = content.setdefault("landmarks", {})
        camera, _, model = flag.partition("=")
        if model and (camera in cameras or not model_folder(flag).exists()):
            section["models"] = {**section.get("models", {}), camera: model}
        else:
            section["model"] = flag
