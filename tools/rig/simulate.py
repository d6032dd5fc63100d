"""Renders a simulated scene to files: a TIFF stack or a video per camera, the calibration, a rig file and the truth."""

import contextlib
import csv
import json
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml

from nodes.landmarks.crops import cut, square_around
from nodes.shared.geometry.calibration import read_calibration
from nodes.shared.geometry.dlt import write_coefficients
from nodes.shared.run.description import Run
from nodes.shared.run.settings import Line, Settings
from nodes.shared.shipped import CONFIGS
from nodes.shared.simulate.render import Renderer
from nodes.shared.simulate.scene import Scene
from nodes.shared.simulate.truth import COLUMNS_2D, columns_3d, landmark_names, posed, truth_rows
from stream.config.rig import MAX_CAMERAS, CalibrationSpec, Rig
from stream.errors import InputError, suggestion
from stream.messages import Array
from tools.rig.footage_writers import footage_name, footage_writer
from tools.run.describe import describe_run
from tools.run.request import Request, resolve_settings
from tools.shared.sheets import write_whole
from tools.shared.wording import progress
from tools.train.labels import table_lines

LABEL_CROP_PX = 40
LABELS_A_FRAME = 4  # at most, so that the labels come from many moments and cameras
TRIES_A_LABEL = 20  # frames, after which a scene that seldom shows a whole animal is given up
LABEL_DELAY_S = (1, 60)  # after the footage's end, so that no labelled image is part of it
WRITTEN = ("truth2d.csv", "truth3d.csv", "dltCoefs.csv", "rig.yaml")
PRESETS = CONFIGS / "scenes"


def simulated_rig(
    scene: dict[str, Any], cameras: int | None, assignments: list[str], preset: str | None = None, **flags: Any
) -> Settings:
    """The simulated field rig or a preset, with what the command line changes in it."""
    changes = [f"scene.{key}={value}" for key, value in scene.items() if value is not None]
    if cameras is None and flags.get("calibration"):
        cameras = min(len(read_calibration(CalibrationSpec(file=str(flags["calibration"])))), MAX_CAMERAS)
    if cameras:
        specs = [{"name": f"cam{index + 1}", "simulated": True} for index in range(cameras)]
        changes.append(f"cameras={json.dumps(specs)}")
    rig = CONFIGS / "rigs" / ("lab.yaml" if scene.get("kind") == "hovering" else "simulated.yaml")
    if preset is not None:
        rig = _preset_file(preset)
    settings = resolve_settings(Request([rig], assignments=changes + assignments, **flags))
    if preset and not settings.count.lines:
        x = settings.scene.width / 2
        line = Line(name="middle", camera=settings.cameras[0].name, start=(x, 0), end=(x, settings.scene.height))
        settings.count.lines = [line]
    return settings


def _preset_file(name: str) -> Path:
    files = {path.stem: path for path in sorted(PRESETS.glob("*.yaml"))}
    if name not in files:
        raise InputError(f"--preset {name}: no such preset; {suggestion(name, list(files))}")
    return files[name]


def simulate(settings: Settings, out: Path, labels: int = 0) -> Path:
    """Returns the rig file that runs the scene."""
    run = describe_run(settings, live=False)
    names = [*(footage_name(name, settings.scene) for name in run.names), *WRITTEN]
    if labels:
        names += ["labels.csv", "labeled-data"]
    for name in names:
        if (out / name).exists():
            raise InputError(f"{out} already holds {name}, which is never overwritten; give another --out")
    try:
        out.mkdir(parents=True, exist_ok=True)
        _render(run, out)
        if labels:
            _write_labels(run, out, labels)
        return _write_rig(run, out)
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror}); give another --out") from None


def _render(run: Run, out: Path) -> None:
    scene = Scene(run.settings.scene, run.species, run.calibration)
    renderers = [Renderer(scene, index) for index in range(len(run.names))]
    seconds = run.settings.scene.seconds or 0
    frames = range(max(round(seconds * run.fps), 1))
    with contextlib.ExitStack() as files:
        writers = [files.enter_context(footage_writer(out, name, run.settings.scene, run.fps)) for name in run.names]
        truth_2d = csv.writer(files.enter_context((out / "truth2d.csv").open("w", newline="", encoding="utf-8")))
        truth_3d = csv.writer(files.enter_context((out / "truth3d.csv").open("w", newline="", encoding="utf-8")))
        truth_2d.writerow(COLUMNS_2D)
        truth_3d.writerow(columns_3d(scene))
        for frame in progress(frames, "Rendering"):
            for write, renderer, spec in zip(writers, renderers, run.settings.cameras, strict=True):
                write(renderer.film(frame, (frame + (spec.offset_frames or 0)) / run.fps))
            rows_2d, rows_3d = truth_rows(scene, run.names, frame, frame / run.fps)
            truth_2d.writerows(rows_2d)
            truth_3d.writerows(rows_3d)


def _write_labels(run: Run, out: Path, count: int) -> None:
    """Frames from after the footage's end: whole for one that hovers, and else crops around single animals."""
    scene = Scene(run.settings.scene, run.species, run.calibration)
    renderers = [Renderer(scene, index) for index in range(len(run.names))]
    random = np.random.default_rng(0)
    end_s = run.settings.scene.seconds or 0
    names = landmark_names(scene.species)
    rows: list[tuple[object, Array]] = []
    (out / "labeled-data").mkdir(exist_ok=True)
    for frame in range(TRIES_A_LABEL * count):
        view = frame % len(renderers)
        camera = run.calibration[view]
        time_s = end_s + random.uniform(*LABEL_DELAY_S)
        state = scene.state(time_s)
        picture = renderers[view].film(frame, time_s)
        _, points = posed(scene, state)
        landmarks = camera.project(points[:, : len(names)]) + scene.shift_px(view, time_s)
        centres = camera.project(state.xyz) + scene.shift_px(view, time_s)
        inside = (landmarks > 0) & (landmarks < (camera.width, camera.height))
        whole = np.flatnonzero(inside.all(axis=(1, 2)))
        for animal in whole[: min(LABELS_A_FRAME, count - len(rows))]:
            image = picture
            pixels = landmarks[animal]
            if not scene.hovering:
                left, top, side = square_around(centres[animal], LABEL_CROP_PX)
                image = cut(picture, (left, top, side))
                pixels = pixels - (left, top)
            name = f"labeled-data/img{len(rows):04d}.png"
            _, encoded = cv2.imencode(".png", image)
            encoded.tofile(out / name)
            rows.append((name, pixels))
        if len(rows) == count:
            break
    write_whole(out / "labels.csv", table_lines("simulator", names, ["x", "y"], rows))


def _calibration_entry(run: Run) -> dict[str, Any]:
    """A calibration with lens distortion is referred to as it was given, as DLT coefficients would lose that."""
    given = run.settings.calibration
    distorted = any(camera.is_distorted for camera in run.calibration)
    if given and distorted:
        return given.model_dump()
    return {"file": "dltCoefs.csv", "pixels": "opencv"}


def _write_rig(run: Run, out: Path) -> Path:
    write_coefficients(out / "dltCoefs.csv", run.calibration)
    rig = {
        "format": 1,
        "fps": run.fps,
        "species": run.settings.species,
        "calibration": _calibration_entry(run),
        "cameras": [
            spec.model_dump(exclude_defaults=True, exclude={"simulated"})
            | {"file": footage_name(spec.name, run.settings.scene)}
            for spec in run.settings.cameras
        ],
        **run.settings.model_dump(exclude=set(Rig.model_fields), exclude_defaults=True),
        "scene": run.settings.scene.model_dump(exclude=run.settings.scene.unused_conditions),
    }
    (out / "rig.yaml").write_text(yaml.safe_dump(rig, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return out / "rig.yaml"
