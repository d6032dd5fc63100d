"""Each camera's 2D tracks, from footage, a recording or a table."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nodes.shared.run.description import Run
from nodes.shared.selfcalibration.paths import Tracks
from stream.config.text import Table, natural_key
from stream.errors import InputError, warn
from stream.recording.reader import Recording, is_recording
from tools.run.describe import describe_run
from tools.run.launch import launch
from tools.run.request import Request, resolve_settings

COLUMNS = ("time_s", "camera", "track", "x", "y")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


class Source(NamedTuple):
    name: str
    tracks: Tracks
    shape: tuple[int, int] | None = None  # height and width, which a table does not tell
    fingerprint: int | None = None  # of its footage


def read_sources(paths: list[Path], fps: float | None, species: str | None, assignments: list[str]) -> list[Source]:
    sources: list[Source] = []
    for path in paths:
        if is_recording(path):
            found = list(_recorded(Recording(path, warn=False)))
        elif path.suffix.lower() in TABLE_SUFFIXES:
            found = list(_tabled(path))
        else:
            found = _tracked(Request([path], fps=fps, species=species, assignments=assignments))
        sources += found
    names = [source.name for source in sources]
    if len(set(names)) < len(names):
        sources = [source._replace(name=f"cam{number}") for number, source in enumerate(sources, 1)]
    if len(sources) < 2:
        raise InputError(f"{paths[0]}: has one camera; give the footage or the tracks of two or more")
    return sources


def _tracked(request: Request) -> list[Source]:
    warn(f"tracking {request.sources[0]}")
    with tempfile.TemporaryDirectory(prefix="wingstream-") as folder:
        launch(describe_run(resolve_settings(request), live=False), Path(folder), quiet=True)
        return list(_recorded(Recording(Path(folder), warn=False)))


def _recorded(recording: Recording) -> Iterator[Source]:
    """Times are put back on each camera's own clock. Rows that were only predicted are left out."""
    run = Run.of(recording.run)
    for camera, spec in zip(run.cameras, run.settings.cameras, strict=True):
        start_s = camera.start_s + spec.offset_frames * camera.rate / (camera.own_fps or run.fps)
        parts = [Tracks(np.zeros(0), np.zeros(0, int), np.zeros((0, 2)))]
        for rows in recording.messages("tracks2d", camera=camera.name):
            seen = np.isfinite(rows.area) | (run.landmark_mode == "one")
            own_s = (rows.time_s + rows.offset_s - start_s) / camera.rate
            parts.append(Tracks(np.full(seen.sum(), own_s), rows.track[seen], rows.xy[seen]))
        tracks = Tracks(*map(np.concatenate, zip(*parts, strict=True)))
        yield Source(camera.name, tracks, (camera.height, camera.width), getattr(camera, "fingerprint", None))


def _tabled(path: Path) -> Iterator[Source]:
    table = Table(path)
    titled = ((line, [cell.lower() for cell in cells]) for line, cells in table.rows.items())
    header_line, titles = next(((line, cells) for line, cells in titled if set(COLUMNS) <= set(cells)), (0, []))
    if not titles:
        raise InputError(f"{path}: has no row of titles with {', '.join(COLUMNS)}; lay it out like tracks2d.csv")
    time_s, camera, track, x, y = map(titles.index, COLUMNS)
    by_camera: dict[str, list[list[float]]] = {}
    ids: dict[str, int] = {}
    for line in table.rows:
        if line > header_line and (cells := table.padded(line, len(titles)))[camera].lower() != "camera":
            numbers = table.numbers(line, [cells[time_s], cells[x], cells[y]])
            if np.isfinite(numbers).all():
                by_camera.setdefault(cells[camera], []).append([*numbers, ids.setdefault(cells[track], len(ids))])
    if not by_camera:
        raise InputError(f"{path}: holds no track; check that it is the file you meant")
    for name in sorted(by_camera, key=lambda name: natural_key(Path(name))):
        rows = np.array(by_camera[name])
        yield Source(name, Tracks(rows[:, 0], rows[:, 3].astype(int), rows[:, 1:3]))
