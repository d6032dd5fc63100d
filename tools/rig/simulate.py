"""Renders a simulated scene to files: a TIFF stack per camera, the calibration, a rig file and the truth."""

import contextlib
import csv
import json
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import tifffile
import yaml

from nodes.landmarks.crops import cut, square_around
from nodes.shared.geometry.calibration import read_calibration
from nodes.shared.geometry.dlt import write_coefficients
from nodes.shared.run.description import Run
from nodes.shared.run.settings import Settings
from nodes.shared.shipped import CONFIGS
from nodes.shared.simulate.render import Renderer
from nodes.shared.simulate.scene import Scene
from nodes.shared.simulate.truth import COLUMNS_2D, COLUMNS_3D, landmark_columns, landmark_names, posed, truth_rows
from stream.config.rig import MAX_CAMERAS, CalibrationSpec, Rig
from stream.errors import InputError
from stream.messages import Array
from tools.run.describe import describe_run
from tools.run.request import Request, resolve_settings
from tools.shared.sheets import write_whole
from tools.shared.wording import progress
from tools.train.labels import table_lines

LABEL_CROP_PX = 40
WRITTEN = ("truth2d.csv", "truth3d.csv", "dltCoefs.csv", "rig.yaml")


def simulated_rig(scene: dict[str, Any], cameras: int | None, assignments: list[str], **flags: Any) -> Settings:
    """The simulated field rig, with what the command line changes in it."""
    changes = [f"scene.{key}={value}" for key, value in scene.items() if value is not None]
    if cameras is None and flags.get("calibration"):
        cameras = min(len(read_calibration(CalibrationSpec(file=str(flags["calibration"])))), MAX_CAMERAS)
    if cameras:
        changes.append(f"cameras={json.dumps([{'name': f'cam{n + 1}', 'simulated': True} for n in range(cameras)])}")
    rig = CONFIGS / "rigs" / ("lab.yaml" if scene.get("kind") == "hovering" else "simulated.yaml")
    return resolve_settings(Request([rig], assignments=changes + assignments, **flags))


def simulate(settings: Settings, out: Path, labels: int = 0) -> Path:
    """Returns the rig file that runs the scene."""
    run = describe_run(settings, live=False)
    names = [*(f"{name}.tif" for name in run.names), *WRITTEN, *("labels.csv", "labeled-data") * bool(labels)]
    if taken := [name for name in names if (out / name).exists()]:
        raise InputError(f"{out} already holds {taken[0]}, which is never overwritten; give another --out")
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
    frames = range(max(round((run.settings.scene.seconds or 0) * run.fps), 1))
    with contextlib.ExitStack() as files:
        stacks = [files.enter_context(tifffile.TiffWriter(out / f"{name}.tif", bigtiff=True)) for name in run.names]
        tables = [
            csv.writer(files.enter_context((out / f"truth{n}d.csv").open("w", newline="", encoding="utf-8")))
            for n in (2, 3)
        ]
        tables[0].writerow(COLUMNS_2D)
        tables[1].writerow(COLUMNS_3D + landmark_columns(scene))
        for frame in progress(frames, "Rendering"):
            state = scene.state(frame / run.fps)
            for stack, renderer, spec in zip(stacks, renderers, run.settings.cameras, strict=True):
                own = scene.state((frame + spec.offset_frames) / run.fps) if spec.offset_frames else state
                stack.write(renderer.draw(frame, own), metadata=None)
            for table, rows in zip(tables, truth_rows(scene, run.names, frame, state), strict=True):
                table.writerows(rows)


def _write_labels(run: Run, out: Path, count: int) -> None:
    """Frames from after the footage's end: whole for one that hovers, and else crops around single animals."""
    scene, random = Scene(run.settings.scene, run.species, run.calibration), np.random.default_rng(0)
    renderers = [Renderer(scene, index) for index in range(len(run.names))]
    names, rows = landmark_names(scene.species), list[tuple[object, Array]]()
    (out / "labeled-data").mkdir(exist_ok=True)
    for frame in range(20 * count):
        index, state = frame % len(renderers), scene.state((run.settings.scene.seconds or 0) + random.uniform(1, 60))
        picture, camera = renderers[index].draw(frame, state), run.calibration[index]
        marks, centres = camera.project(posed(scene, state)[1][:, : len(names)]), camera.project(state.xyz)
        whole = np.flatnonzero(((marks > 0) & (marks < picture.shape[::-1])).all(axis=(1, 2)))
        for animal in whole[: min(4, count - len(rows))]:
            left, top, side = (0, 0, 0) if scene.hovering else square_around(centres[animal], LABEL_CROP_PX)
            name = f"labeled-data/img{len(rows):04d}.png"
            cv2.imencode(".png", cut(picture, (left, top, side)) if side else picture)[1].tofile(out / name)
            rows.append((name, marks[animal] - (left, top)))
        if len(rows) == count:
            break
    write_whole(out / "labels.csv", table_lines("simulator", names, ["x", "y"], rows))


def _write_rig(run: Run, out: Path) -> Path:
    """A calibration that was given is referred to as it is, as DLT coefficients alone would lose its lenses."""
    write_coefficients(out / "dltCoefs.csv", run.calibration)
    given = run.settings.calibration
    rig = {
        "format": 1,
        "fps": run.fps,
        "species": run.settings.species,
        "calibration": given.model_dump()
        if given and any(c.lens[4:] != (0,) * 5 for c in run.calibration)
        else {"file": "dltCoefs.csv", "pixels": "opencv"},
        "cameras": [
            spec.model_dump(exclude_defaults=True, exclude={"simulated"}) | {"file": f"{spec.name}.tif"}
            for spec in run.settings.cameras
        ],
        **run.settings.model_dump(exclude=set(Rig.model_fields), exclude_defaults=True),
        "scene": run.settings.scene.model_dump(),
    }
    (out / "rig.yaml").write_text(yaml.safe_dump(rig, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return out / "rig.yaml"
