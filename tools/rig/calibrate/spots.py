"""The warm ends of a wand, or a thrown object, in footage."""

import contextlib
import itertools
from pathlib import Path

import numpy as np

from nodes.acquire.footage import CutShortError, open_footage
from nodes.segment.segmenter import Segmenter
from nodes.shared.geometry.camera import Camera
from nodes.shared.run.settings import SegmentSettings
from stream.errors import InputError
from stream.messages import Array
from tools.rig.calibrate.bundle import MAX_ROWS, MIN_ROWS, essential, normalized

LEARNING_FRAMES = 60  # from which the background is learnt
ASSUMED_FPS = 30.0  # of footage that states none
CLEAR_RATIO = 3  # One order of the ends must fit this many times better than the other, or the frame is left out.
DISTINCT = 0.75  # The next warmest body must be cooler than this share of the spots, or the frame is left out.


def find_spots(files: list[Path], count: int) -> Array:
    """(frames, count, cameras, 2): the warmest bodies, where they are whole, apart and distinct."""
    views = [list(_spots(file, count)) for file in files]
    return np.stack([view[: min(map(len, views))] for view in views], axis=2)


def _spots(file: Path, count: int) -> list[Array]:
    footage = open_footage(file)
    shape = footage.first().shape
    segmenter = Segmenter(shape, footage.fps or ASSUMED_FPS, SegmentSettings())
    first_frames = []
    with contextlib.suppress(CutShortError):
        for load in itertools.islice(footage.loaders(), LEARNING_FRAMES):
            first_frames.append(load())
    segmenter.learn(first_frames)
    spots = []
    with contextlib.suppress(CutShortError):
        for load in footage.loaders():
            spots.append(np.full((count, 2), np.nan))
            found = segmenter.segment(load())
            if not found or len(found["xy"]) < count:
                continue
            peaks = np.abs(found["peak"])
            warmest, others = np.split(np.argsort(-peaks), [count])
            xy = found["xy"][warmest]
            is_distinct = (peaks[others] < DISTINCT * peaks[warmest[-1]]).all()
            margin = np.sqrt(found["area"][warmest, None])
            is_whole = ((xy > margin) & (xy < np.array(shape[::-1]) - margin)).all()
            if is_distinct and is_whole:
                spots[-1] = xy
    return spots


def _off_lines(lines: Array, ends: Array) -> Array:
    """How far each row's two ends lie off their epipolar lines, together."""
    return np.abs((lines[..., :2] * ends).sum(2) + lines[..., 2]).sum(1)


def match_ends(lenses: list[Camera], names: list[str], xy: Array) -> Array:
    """Puts the two ends in the same order in every view, by which order fits the geometry of a settled view."""
    xy = xy.copy()
    seen = np.isfinite(xy[:, 0, :, 0])
    settled = [0]
    for _ in names[1:]:
        pairs = ((a, b) for a in settled for b in range(len(names)) if b not in settled)
        a, b = max(pairs, key=lambda pair: seen[:, pair].all(axis=1).sum())
        rows = np.flatnonzero(seen[:, a] & seen[:, b])
        if len(rows) < MIN_ROWS:
            raise InputError(
                f"camera '{names[b]}' sees two warm ends in too few frames with the others; wave it longer"
            )
        first, second = (normalized(lenses, xy[rows])[:, :, c] for c in (a, b))
        some = slice(None, None, -(-len(rows) // MAX_ROWS))
        either = np.concatenate([second[some], second[some, ::-1]]).reshape(-1, 2)
        matrix, _ = essential(np.tile(first[some], (2, 1, 1)).reshape(-1, 2), either, 2 * lenses[a].lens[0])
        lines = np.pad(first, ((0, 0), (0, 0), (0, 1)), constant_values=1) @ matrix.T
        straight = _off_lines(lines, second)
        crossed = _off_lines(lines, second[:, ::-1])
        swapped = rows[crossed < straight]
        xy[swapped, :, b] = xy[swapped, ::-1, b]
        clear = rows[np.maximum(straight, crossed) > CLEAR_RATIO * np.minimum(straight, crossed)]
        xy[np.setdiff1d(np.arange(len(xy)), clear), :, b] = np.nan
        seen[:, b] = np.isfinite(xy[:, 0, b, 0])
        settled.append(b)
    return xy
