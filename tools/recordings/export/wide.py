"""Tables with a row for every frame from 0, and columns or a file for each animal: DeepLabCut, Anipose and DLTdv."""

import contextlib
import heapq
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nodes.shared.run.description import Run
from stream.config.text import file_name
from stream.errors import InputError, warn
from stream.messages import Array
from stream.recording.reader import Recording
from tools.recordings.calibrations import Calibrations
from tools.recordings.export.rows import model_names, picture_landmarks, world_landmarks, world_names
from tools.shared.sheets import appearing_whole, text_cell, write_whole

MAX_INDIVIDUALS = 500  # With more tracks than this, an individual's columns serve one track after another.
CHUNK_FRAMES = 128  # that are held in memory at once
PICTURE_VALUES = ("x", "y", "likelihood")  # of each point
WORLD_VALUES = ("x", "y", "z", "error", "ncams")  # Anipose's names; the error is the residual in pixels


class FrameRows(NamedTuple):
    frame: int
    tracks: Array
    values: Array  # (tracks, points, values)


class Individuals:
    """Which columns each track gets, from a first pass over the rows."""

    def __init__(self, read_rows: Callable[[], Iterator[FrameRows]], points: list[str], value_count: int) -> None:
        self.points = points
        self._read_rows = read_rows
        self._value_count = value_count
        self._frames = 0
        self._first_frame: dict[int, int] = {}  # by track, in the order in which they begin
        self._last_frame: dict[int, int] = {}
        for frame, tracks, _ in read_rows():
            self._frames = frame + 1
            for track in tracks.tolist():
                self._first_frame.setdefault(track, frame)
                self._last_frame[track] = frame
        self._is_shared = len(self._first_frame) > MAX_INDIVIDUALS
        if self._is_shared:
            self._individual_of = self._share_individuals()
            self.names = [f"shared{index + 1}" for index in range(max(self._individual_of.values()) + 1)]
        else:
            self._individual_of = {track: index for index, track in enumerate(self._first_frame)}
            self.names = [f"track{track}" for track in self._first_frame]

    def _share_individuals(self) -> dict[int, int]:
        """A track takes the individual that has been free longest, if an empty row parts it from the track before."""
        individual_of = {}
        taken: list[tuple[int, int]] = []  # a heap of the last frame that an individual is in use, and its index
        for track, first_frame in self._first_frame.items():
            individual = len(taken)
            if taken and taken[0][0] + 1 < first_frame:
                _, individual = heapq.heappop(taken)
            individual_of[track] = individual
            heapq.heappush(taken, (self._last_frame[track], individual))
        return individual_of

    def chunks(self) -> Iterator[tuple[Array, Array]]:
        """Frames, and (frames, individuals, points, values)."""
        stream = self._read_rows()
        rows = next(stream, None)
        for start in range(0, self._frames, CHUNK_FRAMES):
            frames = np.arange(start, min(start + CHUNK_FRAMES, self._frames))
            chunk = np.full((len(frames), len(self.names), len(self.points), self._value_count), np.nan)
            while rows and rows.frame <= frames[-1]:
                individuals = [self._individual_of[track] for track in rows.tracks.tolist()]
                chunk[rows.frame - start, individuals] = rows.values
                rows = next(stream, None)
            yield frames, chunk

    def write_key(self, path: Path) -> Path:
        if self._is_shared:
            warn(f"{len(self._individual_of)} tracks share {len(self.names)} individuals; see {path}")
        lines = ["individual,track,first_frame,last_frame\n"]
        for track, individual in self._individual_of.items():
            lines.append(f"{self.names[individual]},{track},{self._first_frame[track]},{self._last_frame[track]}\n")
        write_whole(path, lines, keep_old=True)
        return path


def _in_picture(recording: Recording, run: Run, camera: str) -> Individuals:
    names = model_names(run)

    def read_rows() -> Iterator[FrameRows]:
        for tracks, points in picture_landmarks(recording, run, camera):
            # Without a model, the centre's likelihood is 0 while the animal is hidden.
            likelihood = np.ones(len(tracks.track), bool) if names else np.isfinite(tracks.area)
            centre = np.column_stack([tracks.xy, likelihood])
            yield FrameRows(tracks.frame, tracks.track, np.concatenate([centre[:, None], points], axis=1))

    return Individuals(read_rows, ["centre", *names], len(PICTURE_VALUES))


def _in_world(recording: Recording, run: Run) -> Individuals:
    """A model's landmarks have a residual and views of their own. The other points have their animal's."""
    names = ["centre", *world_names(run)]
    modelled = slice(1, 1 + len(model_names(run)))
    error = WORLD_VALUES.index("error")
    ncams = WORLD_VALUES.index("ncams")

    def read_rows() -> Iterator[FrameRows]:
        for poses, points, views, residual_px in world_landmarks(recording, run):
            values = np.empty((len(poses.track), len(names), len(WORLD_VALUES)))
            values[:, 0, :3] = poses.xyz
            values[:, 1:, :3] = points
            values[..., error] = poses.residual_px[:, None]
            values[..., ncams] = poses.views[:, None]
            values[:, modelled, error] = residual_px
            values[:, modelled, ncams] = views
            yield FrameRows(poses.frame, poses.track, values)

    return Individuals(read_rows, names, len(WORLD_VALUES))


def _as_text(table: Array, gap: str = "") -> str:
    row_format = ",".join(["%.9g"] * table.shape[1]) + "\n"
    rows = (row_format * len(table)) % tuple(table.ravel().tolist())
    return rows.replace("nan", gap)


def _views(recording: Recording) -> Iterator[tuple[str, Individuals]]:
    """Each camera by its name, and the world by none, if they hold any track."""
    run = Run.of(recording.run)
    for camera in run.names:
        individuals = _in_picture(recording, run, camera)
        if individuals.names:
            yield camera, individuals
    individuals = _in_world(recording, run)
    if individuals.names:
        yield "", individuals


def export_dlc(recording: Recording, folder: Path) -> Iterator[Path]:
    for camera, individuals in _views(recording):
        if camera:
            path = folder / f"{file_name(camera)}_dlc.csv"
            lines = _dlc_lines(individuals, PICTURE_VALUES)
        else:
            path = folder / "dlc_3d.csv"
            lines = _dlc_lines(individuals, WORLD_VALUES[:3])
        write_whole(path, lines, keep_old=True)
        yield path
        yield individuals.write_key(path.with_suffix(".tracks.csv"))


def _dlc_lines(individuals: Individuals, coords: tuple[str, ...]) -> Iterator[str]:
    columns = list(itertools.product(["wingstream"], individuals.names, map(text_cell, individuals.points), coords))
    for level, title in enumerate(("scorer", "individuals", "bodyparts", "coords")):
        yield ",".join([title, *(column[level] for column in columns)]) + "\n"
    for frames, chunk in individuals.chunks():
        table = chunk[..., : len(coords)].reshape(len(frames), -1)
        yield _as_text(np.column_stack([frames, table]))


def export_dltdv(recording: Recording, folder: Path) -> Iterator[Path]:
    """Points are numbered individual by individual. Pixels count from 1, as in DLTdv 8."""
    for camera, individuals in _views(recording):
        if camera:
            path = folder / f"{file_name(camera)}_xypts.csv"
            lines = _dltdv_lines(individuals, ["cam1_X", "cam1_Y"], origin=1)
        else:
            path = folder / "xyzpts.csv"
            lines = _dltdv_lines(individuals, ["X", "Y", "Z"], origin=0)
        write_whole(path, lines, keep_old=True)
        yield path
        yield _write_point_key(individuals, path.with_suffix(".points.csv"))
        yield individuals.write_key(path.with_suffix(".tracks.csv"))
        if not camera:
            views, titles = _in_all_pictures(recording, individuals)
            write_whole(folder / "xypts.csv", _dltdv_lines(views, titles, origin=1), keep_old=True)
            yield folder / "xypts.csv"


def _in_all_pictures(recording: Recording, world: Individuals) -> tuple[Individuals, list[str]]:
    """Where each camera saw the points of the 3D tracks, numbered alike. Points that no picture has stay empty."""
    run = Run.of(recording.run)
    calibrations = Calibrations(recording)

    def read_rows() -> Iterator[FrameRows]:
        readers = [picture_landmarks(recording, run, camera) for camera in run.names]
        views = [next(reader, None) for reader in readers]
        for poses in recording.messages("poses"):
            values = np.full((len(poses.track), len(world.points), len(run.names), 2), np.nan)
            for index, camera in enumerate(calibrations.at(poses.frame).values()):
                while (view := views[index]) and view[0].frame < poses.frame:
                    views[index] = next(readers[index], None)
                if view and view[0].frame == poses.frame and len(view[0].track) and len(poses.track):
                    tracks, marks = view
                    seen = np.concatenate([tracks.xy[:, None], marks[..., :2]], axis=1)
                    apart_px = np.linalg.norm(camera.project(poses.xyz)[:, None] - tracks.xy, axis=2)
                    apart_px[np.isnan(apart_px + tracks.area) if not marks.size else np.isnan(apart_px)] = np.inf
                    near = apart_px.min(axis=1) < run.settings.track.gate_px
                    values[near, : seen.shape[1], index] = seen[apart_px.argmin(axis=1)[near]]
            yield FrameRows(poses.frame, poses.track, values.reshape(*values.shape[:2], 2 * len(run.names)))

    titles = [f"cam{number + 1}_{axis}" for number in range(len(run.names)) for axis in "XY"]
    return Individuals(read_rows, world.points, len(titles)), titles


def _dltdv_lines(individuals: Individuals, axes: list[str], origin: int) -> Iterator[str]:
    points = len(individuals.names) * len(individuals.points)
    yield ",".join(f"pt{point + 1}_{axis}" for point in range(points) for axis in axes) + "\n"
    for frames, chunk in individuals.chunks():
        table = chunk[..., : len(axes)].reshape(len(frames), -1)
        yield _as_text(table + origin, gap="NaN")


def _write_point_key(individuals: Individuals, path: Path) -> Path:
    lines = ["point,individual,landmark\n"]
    for number, (name, point) in enumerate(itertools.product(individuals.names, individuals.points), start=1):
        lines.append(f"pt{number},{name},{text_cell(point)}\n")
    write_whole(path, lines, keep_old=True)
    return path


def export_anipose(recording: Recording, folder: Path) -> Iterator[Path]:
    """A score is 1 where there is a point. The axes are the world's, so M is the identity and the centre is 0."""
    individuals = _in_world(recording, Run.of(recording.run))
    if not individuals.names:
        raise InputError(f"{recording.folder}: holds no 3D track, and Anipose's tables are 3D; use --format dlc")
    titles = [text_cell(f"{point}_{value}") for point in individuals.points for value in (*WORLD_VALUES, "score")]
    titles += [f"M_{row}{column}" for row in range(3) for column in range(3)]
    titles += ["center_0", "center_1", "center_2", "fnum"]
    axes_and_centre = [*np.eye(3).ravel(), 0, 0, 0]
    paths = [folder / f"{name}.csv" for name in individuals.names]
    with contextlib.ExitStack() as stack:
        partials = [stack.enter_context(appearing_whole(path, keep_old=True)) for path in paths]
        for partial in partials:
            partial.write_text(",".join(titles) + "\n", encoding="utf-8", newline="")
        for frames, chunk in individuals.chunks():
            score = np.where(np.isfinite(chunk[..., :1]), 1.0, np.nan)
            scored = np.concatenate([chunk, score], axis=3).reshape(len(frames), len(paths), -1)
            last_columns = np.column_stack([np.tile(axes_and_centre, (len(frames), 1)), frames])
            for individual, partial in enumerate(partials):  # One at a time, as a system limits its open files.
                with partial.open("a", encoding="utf-8", newline="") as file:
                    file.write(_as_text(np.hstack([scored[:, individual], last_columns])))
    yield from paths
    yield individuals.write_key(folder / "tracks.txt")
