"""Tables with a row for every frame from 0, and columns or a file for each animal: DeepLabCut, Anipose and DLTdv."""

import contextlib
import heapq
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from stream.errors import InputError, warn
from stream.messages import Array
from stream.recording.reader import Recording
from tools.recordings.export.rows import model_names, picture_landmarks, world_landmarks, world_names
from tools.shared.sheets import appearing_whole, text_cell, write_whole

MAX_INDIVIDUALS = 500  # With more tracks than this, an individual's columns serve one track after another.
CHUNK_FRAMES = 128
Rows = Callable[[], Iterator[tuple[int, Array, Array]]]  # frame, tracks, and their values (n, points, values)


class Individuals:
    """Which columns each track gets, from a first pass over the rows."""

    def __init__(self, rows: Rows, points: list[str], values: int) -> None:
        self._rows, self.points, self._values, self.frames = rows, points, values, 0
        spans: dict[int, list[int]] = {}
        for frame, tracks, _ in rows():
            self.frames = frame + 1
            for track in tracks.tolist():
                spans.setdefault(track, [frame, frame])[1] = frame
        self._spans, self._lanes, self.shared = spans, dict[int, int](), len(spans) > MAX_INDIVIDUALS
        busy: list[tuple[int, int]] = []
        for track, (first, last) in spans.items():
            reused = self.shared and busy and busy[0][0] + 1 < first  # An empty row parts one track from the next.
            self._lanes[track] = heapq.heappop(busy)[1] if reused else len(busy)
            heapq.heappush(busy, (last, self._lanes[track]))
        self.names = (
            [f"shared{n + 1}" for n in range(len(busy))] if self.shared else [f"track{track}" for track in spans]
        )

    def chunks(self) -> Iterator[tuple[Array, Array]]:
        """Frames, and (frames, individuals, points, values)."""
        rows = self._rows()
        head = next(rows, None)
        for start in range(0, self.frames, CHUNK_FRAMES):
            frames = np.arange(start, min(start + CHUNK_FRAMES, self.frames))
            chunk = np.full((len(frames), len(self.names), len(self.points), self._values), np.nan)
            while head and head[0] <= frames[-1]:
                chunk[head[0] - start, [self._lanes[track] for track in head[1].tolist()]] = head[2]
                head = next(rows, None)
            yield frames, chunk

    def write_key(self, path: Path) -> Path:
        if self.shared:
            warn(f"{len(self._spans)} tracks share {len(self.names)} individuals; see {path}")
        lines = (f"{self.names[self._lanes[track]]},{track},{a},{b}\n" for track, (a, b) in self._spans.items())
        write_whole(path, ["individual,track,first_frame,last_frame\n", *lines], keep_old=True)
        return path


def _in_picture(recording: Recording, camera: str) -> Individuals:
    def rows() -> Iterator[tuple[int, Array, Array]]:
        for m, points in picture_landmarks(recording, camera):
            centre = np.column_stack([m.xy, np.isfinite(m.area) | bool(points.shape[1])])  # 0 while it is hidden
            yield m.frame, m.track, np.concatenate([centre[:, None], points], axis=1)

    return Individuals(rows, ["centre", *model_names(recording)], 3)


def _in_world(recording: Recording) -> Individuals:
    """Values are x, y, z, the residual and the number of views."""
    names = world_names(recording)
    found = slice(1, 1 + len(model_names(recording)))

    def rows() -> Iterator[tuple[int, Array, Array]]:
        for m, points, quality in world_landmarks(recording):
            values = np.empty((len(m.track), 1 + len(names), 5))
            values[:, 0, :3], values[:, 1:, :3], values[..., 3], values[..., 4] = (
                m.xyz,
                points,
                m.residual_px[:, None],
                m.views[:, None],
            )
            values[:, found, 3:] = quality[..., ::-1]
            yield m.frame, m.track, values

    return Individuals(rows, ["centre", *names], 5)


def _text(values: Array, gap: str = "") -> str:
    line = ",".join(["%.9g"] * values.shape[1]) + "\n"
    return ((line * len(values)) % tuple(values.ravel().tolist())).replace("nan", gap)


def _views(recording: Recording) -> Iterator[tuple[str, Individuals]]:
    """Each camera by its name, and the world by none, if they hold any track."""
    views = (
        (camera, _in_picture(recording, camera) if camera else _in_world(recording))
        for camera in (*recording.cameras, "")
    )
    return ((camera, individuals) for camera, individuals in views if individuals.names)


def export_dlc(recording: Recording, folder: Path) -> Iterator[Path]:
    def lines(own: Individuals, axes: list[str]) -> Iterator[str]:
        columns = [
            ("wingstream", name, text_cell(point), axis) for name in own.names for point in own.points for axis in axes
        ]
        for title, cells in zip(
            ("scorer", "individuals", "bodyparts", "coords"), zip(*columns, strict=True), strict=True
        ):
            yield ",".join([title, *cells]) + "\n"
        for frames, chunk in own.chunks():
            yield _text(np.column_stack([frames, chunk[..., :3].reshape(len(frames), -1)]))

    for camera, individuals in _views(recording):
        path = folder / (f"{camera}_dlc.csv" if camera else "dlc_3d.csv")
        write_whole(path, lines(individuals, ["x", "y", "likelihood" if camera else "z"]), keep_old=True)
        yield from (path, individuals.write_key(path.with_suffix(".tracks.csv")))


def export_dltdv(recording: Recording, folder: Path) -> Iterator[Path]:
    """Points are numbered individual by individual. Pixels count from 1, as in DLTdv 8."""

    def lines(own: Individuals, axes: list[str], shift: int) -> Iterator[str]:
        yield ",".join(f"pt{n + 1}_{axis}" for n in range(len(own.names) * len(own.points)) for axis in axes) + "\n"
        yield from (_text(chunk[..., : len(axes)].reshape(len(chunk), -1) + shift, "NaN") for _, chunk in own.chunks())

    for camera, own in _views(recording):
        path = folder / (f"{camera}_xypts.csv" if camera else "xyzpts.csv")
        write_whole(path, lines(own, ["cam1_X", "cam1_Y"] if camera else [*"XYZ"], int(bool(camera))), keep_old=True)
        pairs = enumerate(f"{name},{text_cell(point)}\n" for name in own.names for point in own.points)
        write_whole(
            key := path.with_suffix(".points.csv"),
            ["point,individual,landmark\n", *(f"pt{n + 1},{p}" for n, p in pairs)],
            keep_old=True,
        )
        yield from (path, key, own.write_key(path.with_suffix(".tracks.csv")))


def export_anipose(recording: Recording, folder: Path) -> Iterator[Path]:
    """A score is 1 where there is a point. The axes are the world's, so M is the identity and the centre is 0."""
    if not (own := _in_world(recording)).names:
        raise InputError(f"{recording.folder}: holds no 3D track, and Anipose's tables are 3D; use --format dlc")
    titles = [text_cell(f"{point}_{end}") for point in own.points for end in ("x", "y", "z", "error", "ncams", "score")]
    titles += [*(f"M_{i}{j}" for i in range(3) for j in range(3)), *(f"center_{i}" for i in range(3)), "fnum"]
    paths = [folder / f"{name}.csv" for name in own.names]
    with contextlib.ExitStack() as stack:
        partials = [stack.enter_context(appearing_whole(path, keep_old=True)) for path in paths]
        for frames, chunk in own.chunks():
            scored = np.concatenate([chunk, 0 * chunk[..., :1] + 1], axis=3).reshape(len(frames), len(paths), -1)
            tail = np.column_stack([np.tile([*np.eye(3).ravel(), 0, 0, 0], (len(frames), 1)), frames])
            for lane, partial in enumerate(partials):  # One at a time, as a system limits the files that are open.
                with partial.open("a" if frames[0] else "w", encoding="utf-8", newline="") as file:
                    file.write((",".join(titles) + "\n") * (not frames[0]) + _text(np.hstack([scored[:, lane], tail])))
    yield from (*paths, own.write_key(folder / "tracks.txt"))
