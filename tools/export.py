"""Writes a recording's results as CSV tables, a frame at a time."""

import contextlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from nodes.body.species import Species
from stream.errors import InputError
from stream.messages import Array, Crossings, Poses, Tracks2D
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


def _lines_2d(messages: Iterable[Tracks2D]) -> Iterator[str]:
    yield COLUMNS_2D + "\n"
    for m in messages:
        yield _lines(
            f"{m.frame},{m.time_s:.6f},{text_cell(m.camera)},",
            f"%d,%.2f,%.2f,%.0f,%.3f,%.2f,{m.published_frame}",
            m.track,
            m.xy,
            m.area,
            m.wingbeat_hz,
            m.wingbeat_confidence,
        )


def _lines_3d(messages: Iterable[Poses], landmarks: list[str]) -> Iterator[str]:
    names = [text_cell(f"{name}_{axis}") for name in landmarks for axis in "xyz"]
    yield ",".join([COLUMNS_3D, *names, MORE_3D]) + "\n"
    formats = "%d" + ",%.5f" * 3 + ",%.3f" + ",%.5f" * 4 + ",%.1f" * 2 + ",%.5f" * len(names)
    for m in messages:
        yield _lines(
            f"{m.frame},{m.time_s:.6f},{m.published_frame},",
            formats + ",%.3f,%.3f,%.3f,%.4f,%.2f,%d,%.2f",
            m.track,
            m.xyz,
            m.wingbeat_hz,
            m.quaternion,
            m.elbow_deg,
            m.wrist_deg,
            m.landmarks.reshape(-1, len(names)),
            m.velocity,
            m.span_m,
            m.wingbeat_confidence,
            m.views,
            m.residual_px,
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
    landmarks = list(Species.model_validate(recording.run["species"]).landmark_points)
    tables = {
        "tracks2d.csv": _lines_2d(recording.messages("tracks2d")),
        "tracks3d.csv": _lines_3d(recording.messages("poses"), landmarks),
        "crossings.csv": _lines_crossings(recording.messages("crossings")),
    }
    for name, lines in tables.items():
        write_whole(folder / name, lines)
    write_whole(folder / "summary.json", [json.dumps(summarize(recording), indent=1), "\n"])
    return [folder / name for name in (*tables, "summary.json")]
