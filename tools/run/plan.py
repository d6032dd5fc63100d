"""From what the user asked for to the description of a run, with every input checked before anything starts."""

import importlib.metadata
import itertools
import platform
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from nodes.acquire.footage import open_footage
from nodes.acquire.probe import describe_camera
from nodes.shared.body.species import Species, load_species
from nodes.shared.geometry.calibration import read_calibration
from nodes.shared.geometry.camera import Camera
from nodes.shared.run.settings import Settings
from nodes.shared.tracking.rows import LAG
from stream.config.rig import CameraSpec, assign, split_pair, validate
from stream.config.text import read_yaml
from stream.errors import InputError, warn
from tools.run.models import add_models, describe_fit, describe_models, read_prototypes

RATE_TOLERANCE = 0.002  # 29.97 and 30 fps drift apart by a frame every half minute, but pass for one rate
LIBRARIES = ("wingstream", "numpy", "numba", "scipy", "pyzmq", "harvesters", "av", "mcap", "blosc2")


@dataclass
class Request:
    """The command line's part of a rig. What it gives overrides the rig file."""

    sources: list[Path]
    fps: float | None = None
    species: str | None = None
    calibration: Path | None = None
    pixels: str | None = None
    lens: Path | None = None
    record: str | None = None
    assignments: list[str] = field(default_factory=list)
    meta: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    landmarks: list[str] = field(default_factory=list)


def is_rig_file(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def resolve_settings(request: Request) -> Settings:
    first = request.sources[0]
    if len(request.sources) > 1 and (rigs := [path for path in request.sources if is_rig_file(path)]):
        if stray := [path for path in request.sources if not path.exists()]:
            raise InputError(f"{stray[0]}: no such file; if it belongs to the word before it, put quotes around both")
        raise InputError(f"{rigs[0]}: a rig file names its own cameras; give it alone, or only footage")
    if is_rig_file(first):
        settings = validate(Settings, read_yaml(first), str(first))
        settings.anchor(first.parent)
        content = settings.model_dump(exclude={"species"} - settings.model_fields_set)
    else:
        content = {"cameras": [{"name": _stem(path), "file": str(path)} for path in request.sources]}
    _apply_flags(content, request)
    settings = validate(Settings, content, "command line")
    settings.anchor(Path.cwd())
    return settings


def _stem(path: Path) -> str:
    return path.resolve().name if path.is_dir() else path.stem


def _apply_flags(content: dict[str, Any], request: Request) -> None:
    content |= {key: value for key, value in (("fps", request.fps), ("species", request.species)) if value is not None}
    flags = {"file": request.calibration, "pixels": request.pixels, "lens": request.lens}
    if given := {key: str(value) for key, value in flags.items() if value}:
        if "file" not in given and not content.get("calibration"):
            raise InputError(f"--{next(iter(given))} describes a calibration; add --calibration FILE")
        content["calibration"] = {**(content.get("calibration") or {}), **given}
    if request.record:
        content["record"] = {**content.get("record", {}), "level": request.record}
    content["meta"] = {**content.get("meta", {}), **dict(split_pair(pair, "--meta") for pair in request.meta)}
    for pair in request.assignments:
        assign(content, pair)
    add_lines(content, request.lines)
    add_models(content, request.landmarks)


def add_lines(content: dict[str, Any], flags: list[str], taken: Sequence[str] = ()) -> None:
    """Adds each `--line` to the rig's own, named line1, line2 and so on. A lone camera need not be named."""
    for flag in flags:
        camera, _, numbers = flag.rpartition(":")
        try:
            camera = camera or (content["cameras"][0]["name"] if len(content["cameras"]) == 1 else "")
            x1, y1, x2, y2 = map(float, numbers.split(",") if camera else ())
            lines = content.setdefault("count", {}).setdefault("lines", [])
            names = [*taken, *(line["name"] for line in lines)]
            name = next(f"line{n}" for n in itertools.count(1) if f"line{n}" not in names)
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError(
                f"--line {flag}: expected CAMERA:X1,Y1,X2,Y2, in pixels, such as cam1:512,0,512,1023"
            ) from None
        lines.append({"name": name, "camera": camera, "start": [x1, y1], "end": [x2, y2]})


def check_counting(settings: Settings, cameras: list[dict[str, Any]], calibrated: bool) -> None:
    if settings.count.planes and not calibrated:
        raise InputError("count.planes: a plane needs two or more calibrated cameras; use --line in one picture")
    for line in settings.count.lines:
        camera = next(camera for camera in cameras if camera["name"] == line.camera)
        spans = zip(line.start, line.end, (camera["width"], camera["height"]), strict=True)
        if any(max(a, b) < 0 or min(a, b) >= size for a, b, size in spans):
            raise InputError(
                f"line '{line.name}' lies outside the picture of {line.camera}, which is "
                f"{camera['width']} x {camera['height']}; give its ends in pixels"
            )


def describe_cameras(settings: Settings, names: list[str]) -> dict[str, dict[str, Any]]:
    return {spec.name: _describe(spec, settings) for spec in settings.cameras if spec.name in names}


def describe_run(
    settings: Settings, live: bool, loops: int = 1, described: dict[str, Any] | None = None
) -> dict[str, Any]:
    """What every node is told, and what the recording's manifest holds."""
    species = load_species(settings.species)
    described = described or describe_cameras(settings, [spec.name for spec in settings.cameras])
    cameras = [{"name": spec.name, **described[spec.name]} for spec in settings.cameras]
    pacing = [n for n, spec in enumerate(settings.cameras) if settings.sync.primary in (None, spec.name)]
    fps = settings.fps or _common_rate([cameras[n] for n in pacing], [settings.cameras[n] for n in pacing])
    if len({bool(spec.genicam) for spec in settings.cameras}) > 1:
        raise InputError("the rig mixes GenICam cameras with other sources, which share no clock; use one kind")
    if loops > 1 and not all(spec.file for spec in settings.cameras):
        raise InputError("--loop plays files again, but the rig has other sources; leave it out")
    calibration = calibrate(settings, species, cameras)
    check_counting(settings, cameras, len(calibration) > 1)
    run = {
        **provenance(),
        "live": live or any(spec.genicam for spec in settings.cameras),
        "loops": loops,
        "fps": fps,
        "lag_frames": LAG,
        "cameras": cameras,
        "calibration": [camera.as_dict() for camera in calibration],
        "prototypes": read_prototypes(settings),
        "landmarks": describe_models(settings, species, cameras),
        "species": species.model_dump(mode="json"),
        "rig": settings.model_dump(mode="json"),
    }
    return run | {"prior": describe_fit(settings, species, run)}


def provenance() -> dict[str, Any]:
    now = datetime.now(UTC)
    return {
        "started_utc": now.isoformat(timespec="milliseconds"),
        "started_local": now.astimezone().isoformat(timespec="milliseconds"),
        "time_zone": now.astimezone().tzname(),
        "versions": {
            "python": platform.python_version(),
            "system": f"{platform.system()} {platform.machine()}",
            **{name: importlib.metadata.version(name) for name in LIBRARIES},
        },
    }


def calibrate(settings: Settings, species: Species, cameras: list[dict[str, Any]]) -> list[Camera]:
    if settings.calibration:
        return read_calibration(settings.calibration, {c["name"]: (c["height"], c["width"]) for c in cameras})
    if any(spec.simulated for spec in settings.cameras):
        from nodes.shared.simulate.scene import field_cameras, lab_cameras

        place = lab_cameras if settings.scene.kind == "hovering" else field_cameras
        return place(len(cameras), settings.scene.width, settings.scene.height, species)
    return []


def _describe(spec: CameraSpec, settings: Settings) -> dict[str, Any]:
    if spec.genicam:
        return {"frames": None, **describe_camera(spec.name, spec.genicam, settings.sync, settings.fps)}
    if spec.file:
        return _describe_file(Path(spec.file), spec, settings)
    scene = settings.scene
    frames = round(scene.seconds * settings.fps) if scene.seconds and settings.fps else None
    return {
        "width": scene.width,
        "height": scene.height,
        "bits": 8 if scene.kind == "hovering" else 16,
        "fps": None,
        "frames": frames,
    }


def _describe_file(path: Path, spec: CameraSpec, settings: Settings) -> dict[str, Any]:
    first = (footage := open_footage(path)).first()
    if footage.count and -spec.offset_frames >= footage.count:
        raise InputError(f"{path}: has {footage.count} frames, all of which offset_frames skips; correct that")
    if footage.kept_fps and not settings.fps:
        warn(f"{path} states {footage.fps:g} fps, but is taken at the {footage.kept_fps:.5g} that it holds")
    if footage.warning:
        warn(f"{path}: {footage.warning}")
    return {
        "width": first.shape[1],
        "height": first.shape[0],
        "bits": 8 * first.itemsize,
        "fps": footage.kept_fps or footage.fps,
        "frames": footage.count,
        "fingerprint": footage.fingerprint(),
    }


def _common_rate(cameras: list[dict[str, Any]], specs: list[CameraSpec]) -> float:
    for camera, spec in zip(cameras, specs, strict=True):
        if not camera["fps"]:
            raise InputError(f"{spec.file or f'camera {spec.name!r}'}: does not state its frame rate; add --fps N")
        if abs(camera["fps"] / cameras[0]["fps"] - 1) > RATE_TOLERANCE:
            raise InputError(
                f"{spec.file or spec.name}: runs at {camera['fps']:g} fps, but {cameras[0]['name']} at "
                f"{cameras[0]['fps']:g}; use one rate, or give the true one with --fps N"
            )
    return float(cameras[0]["fps"])
