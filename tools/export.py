"""Writes a recording's results as CSV tables, a frame at a time."""

import contextlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nodes.body.species import Species
from stream.errors import InputError
from stream.messages import Array, Crossings, Poses
from stream.recording.reader import Recording
from tools.summary import summarize

COLUMNS_2D = "frame,time_s,camera,track,x,y,area,wingbeat_hz,wingbeat_confidence,published_frame"
COLUMNS_3D = "frame,time_s,published_frame,track,x,y,z,wingbeat_hz,qw,qx,qy,qz,elbow_deg,wrist_deg"
MORE_3D = "vx,vy,vz,span_m,wingbeat_confidence,views,residual_px"


def text_cell(text: str) -> str:
    """Quoted where CSV needs it, and kept from being run as a formula by a spreadsheet."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\n\r\t') else text


def _lines(prefix: str, formats: str, *columns: Array) -> str:
    """One format call a frame, which is several times faster than the csv module."""
    table = np.column_stack(columns)
    text = (f"\0{formats}\n" * len(table)) % tuple(table.ravel().tolist())
    return text.replace("nan", "").replace("\0", prefix)


def with_landmarks(recording: Recording, topic: str, camera: str | None = None) -> Iterator[tuple[Any, Any]]:
    """Each "tracks2d" or "poses" message, with the model's landmarks on the same tracks, or None."""
    names = recording.cameras if topic == "tracks2d" else [None]
    kind = "landmarks2d" if topic == "tracks2d" else "landmarks3d"
    streams = {name or "": recording.messages(kind, camera=name) for name in names if model_names(recording)}
    heads = {name: next(stream, None) for name, stream in streams.items()}
    for rows in recording.messages(topic, camera=camera):
        while (head := heads.get(rows.camera)) and head.frame < rows.frame:
            heads[rows.camera] = next(streams[rows.camera], None)
        yield rows, head if head and head.frame == rows.frame else None


def model_names(recording: Recording) -> list[str]:
    models = recording.run.get("landmarks")
    return models["names"] if models and models["mode"] != "evidence" else []


def world_names(recording: Recording) -> list[str]:
    return list(
        dict.fromkeys([*Species.model_validate(recording.run["species"]).landmark_points, *model_names(recording)])
    )


def world_landmarks(recording: Recording) -> Iterator[tuple[Poses, Array, Array]]:
    """Poses, the points of `world_names` with a model's in the place of the body's, and its views and residuals."""
    names, found = world_names(recording), model_names(recording)
    places = [names.index(name) for name in found]
    for poses, marks in with_landmarks(recording, "poses"):
        points, quality = (
            np.full((len(poses.track), len(names), 3), np.nan),
            np.zeros((len(poses.track), len(found), 2)),
        )
        points[:, : len(poses.landmark_names)] = poses.landmarks
        points[:, places] = marks.landmarks if marks else np.nan
        quality[..., 0], quality[..., 1] = (marks.views, marks.residual_px) if marks else (0, np.nan)
        yield poses, points, quality


def _columns(names: list[str], *suffixes: str) -> list[str]:
    return [text_cell(f"{name}_{suffix}") for name in names for suffix in suffixes]


def _lines_2d(recording: Recording) -> Iterator[str]:
    names = model_names(recording)
    yield ",".join([COLUMNS_2D, *_columns(names, "x", "y", "likelihood")]) + "\n"
    for m, marks in with_landmarks(recording, "tracks2d"):
        points = (
            np.dstack([marks.landmarks, marks.confidence]) if marks else np.full((len(m.xy), len(names), 3), np.nan)
        )
        yield _lines(
            f"{m.frame},{m.time_s:.6f},{text_cell(m.camera)},",
            f"%d,%.2f,%.2f,%.0f,%.3f,%.2f,{m.published_frame}" + ",%.2f,%.2f,%.3f" * len(names),
            *(m.track, m.xy, m.area, m.wingbeat_hz, m.wingbeat_confidence, points.reshape(len(m.xy), 3 * len(names))),
        )


def _lines_3d(recording: Recording) -> Iterator[str]:
    axes, quality = _columns(world_names(recording), *"xyz"), _columns(model_names(recording), "views", "residual_px")
    yield ",".join([COLUMNS_3D, *axes, MORE_3D, *quality]) + "\n"
    formats = "%d" + ",%.5f" * 3 + ",%.3f" + ",%.5f" * 4 + ",%.1f" * 2 + ",%.5f" * len(axes)
    formats += ",%.3f,%.3f,%.3f,%.4f,%.2f,%d,%.2f" + ",%d,%.2f" * (len(quality) // 2)
    for m, points, marks in world_landmarks(recording):
        yield _lines(
            f"{m.frame},{m.time_s:.6f},{m.published_frame},",
            formats,
            *(m.track, m.xyz, m.wingbeat_hz, m.quaternion, m.elbow_deg, m.wrist_deg, points.reshape(-1, len(axes))),
            *(m.velocity, m.span_m, m.wingbeat_confidence, m.views, m.residual_px),
            marks.reshape(len(marks), len(quality)),
        )


def _lines_crossings(messages: Iterable[Crossings]) -> Iterator[str]:
    yield "frame,time_s,line,track,direction\n"
    for m in messages:
        yield _lines(f"{m.frame},{m.time_s:.6f},{text_cell(m.line)},", "%d,%d", m.track, m.direction)


@contextlib.contextmanager
def appearing_whole(path: Path) -> Iterator[Path]:
    """Gives a file to write, which becomes `path` only once it is complete."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); give another --to") from None
    finally:
        if partial.exists():
            partial.unlink()


def write_whole(path: Path, pieces: Iterable[str]) -> None:
    with appearing_whole(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)


def export_csv(recording: Recording, folder: Path) -> list[Path]:
    tables = {
        "tracks2d.csv": _lines_2d(recording),
        "tracks3d.csv": _lines_3d(recording),
        "crossings.csv": _lines_crossings(recording.messages("crossings")),
    }
    for name, lines in tables.items():
        write_whole(folder / name, lines)
    write_whole(folder / "summary.json", [json.dumps(summarize(recording), indent=1), "\n"])
    return [folder / name for name in (*tables, "summary.json")]
