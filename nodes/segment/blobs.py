"""Joins runs into blobs, and measures them. The cost follows the foreground, not the picture."""

import numpy as np

from nodes.segment.state import Model, Picture
from nodes.shared.numerics.kernel import Record, inlined, kernel, leaf
from nodes.shared.numerics.lanes import (
    LANES,
    STEPS,
    Lanes,
    larger,
    largest,
    load,
    load_counts,
    prefetch,
    splat,
    total,
    where_above,
)
from stream.messages import Array

BLOB = np.dtype(
    [
        ("left", "i4"),
        ("top", "i4"),
        ("right", "i4"),  # one past its last column
        ("bottom", "i4"),
        ("area", "i4"),
        ("sign", "i4"),
        ("first_run", "i4"),
        ("last_run", "i4"),
        ("peak_run", "i4"),
        ("has_hole", "i4"),
        ("peak", "f4"),  # the greatest contrast to the background, without its sign
        ("mass", "f4"),  # the sum of the contrast
        ("motion", "f4"),  # the sum, over some rows, of the change since the last frame
        ("margins", "f4"),  # and of the margins of the same pixels
        ("in_frame", "f4"),  # how far its runs stand out from the pixels at their ends, summed, in the frame
        ("in_model", "f4"),  # and the opposite way in the background
        ("strength", "f4"),  # as in `Detections`
        ("owner", "i4"),  # the blob that holds its animal's body: itself, another, or REJECTED
        ("owner_gap", "f4"),  # px
        ("opposite_peak", "f4"),  # of an owner's parts of the other sign
    ]
)
REJECTED = -1
MOTION_ROWS = 4  # Only one row in so many is compared with the last frame, which has left the cache.
AHEAD_RUNS = 12  # whose pixels are fetched early, for the same reason
STILL_SIGMAS = 1.6  # the mean change since the last frame, below which a blob is not moving; noise alone gives 1.1


@leaf
def _root(parent: Array, run: int) -> int:
    while parent[run] != run:
        parent[run] = parent[parent[run]]
        run = parent[run]
    return run


@leaf
def _join_touching(runs: Array, parent: Array, closes_loop: Array) -> None:
    """Union-find over runs of one sign that touch, corners too. The root of a set is its first run."""
    first_above = 0
    for index in range(len(runs)):
        run = runs[index]
        while runs[first_above].row < run.row - 1 or (
            runs[first_above].row < run.row and runs[first_above].end < run.start
        ):
            first_above += 1
        above = first_above
        while runs[above].row < run.row and runs[above].start <= run.end:
            if runs[above].sign == run.sign:
                own_root = _root(parent, index)
                other_root = _root(parent, above)
                closes_loop[index] |= own_root == other_root
                parent[max(own_root, other_root)] = min(own_root, other_root)
            above += 1


@kernel
def label_runs(runs: Array) -> Array:
    """The blobs, in the order of their top rows. Each run is given its `blob` and its `next`."""
    parent = np.empty(len(runs), np.int64)
    closes_loop = np.zeros(len(runs), np.bool_)
    for index in range(len(runs)):
        parent[index] = index
    _join_touching(runs, parent, closes_loop)
    count = 0
    for index in range(len(runs)):
        if parent[index] == index:
            runs[index].blob = count
            count += 1
    blobs = np.zeros(count, BLOB)
    for index in range(len(runs)):
        run = runs[index]
        run.blob = runs[_root(parent, index)].blob
        blob = blobs[run.blob]
        if blob.area == 0:
            blob.left = run.start
            blob.top = run.row
            blob.sign = run.sign
            blob.first_run = blob.peak_run = index
            blob.owner = run.blob
        else:
            runs[blob.last_run].next = index
        blob.last_run = index
        blob.area += run.end - run.start
        blob.left = min(blob.left, run.start)
        blob.right = max(blob.right, run.end)
        blob.bottom = run.row + 1
        blob.has_hole |= closes_loop[index]
    return blobs


@inlined
def counts_at(picture: Array, index: int) -> Lanes:
    """Eight pixels from a flat index. At the picture's very end, the lanes beyond it are 0."""
    return load_counts(picture, index) if index + LANES <= picture.size else _last_counts(picture, index)


@leaf
def _last_counts(picture: Array, index: int) -> Lanes:
    lanes = load(STEPS, 0)
    found = splat(0)
    for lane in range(picture.size - index):
        value = picture[(index + lane) // picture.shape[1], (index + lane) % picture.shape[1]]
        found = where_above(lanes, lane - 0.5, where_above(lanes, lane + 0.5, 0, value), found)
    return found


@leaf
def measure(picture: Picture, model: Model, runs: Array, blobs: Array) -> None:
    """Adds each run's contrast, its change since the last frame, and how it stands out, to its blob."""
    pixels = picture.pixels
    level = model.level
    width = pixels.shape[1]
    for index in range(len(runs)):
        _fetch(picture, model, runs[min(index + AHEAD_RUNS, len(runs) - 1)])
        run = runs[index]
        blob = blobs[run.blob]
        y = run.row
        peaks = seen = expected = splat(0)
        for x in range(run.start, run.end, LANES):
            inside = where_above(run.end - x, load(STEPS, 0), 1, 0)
            values = counts_at(pixels, y * width + x)
            levels = counts_at(level, y * width + x)
            peaks = larger((values - levels - picture.offset) * inside * run.sign, peaks)
            seen = seen + values * inside
            expected = expected + levels * inside
        peak = largest(peaks)
        blob.peak_run = index if peak > blob.peak else blob.peak_run
        blob.peak = max(blob.peak, peak)
        length = run.end - run.start
        before = max(run.start - 1, 0)
        after = min(run.end, width - 1)
        blob.mass += run.sign * (total(seen) - total(expected) - length * picture.offset)
        blob.in_frame += run.sign * (total(seen) - length * (np.float64(pixels[y, before]) + pixels[y, after]) / 2)
        blob.in_model -= run.sign * (total(expected) - length * (np.float64(level[y, before]) + level[y, after]) / 2)
        if y % MOTION_ROWS == 0:
            _add_motion(picture, model, run, blob)


@inlined
def _fetch(picture: Picture, model: Model, run: Record) -> None:
    index = run.row * picture.pixels.shape[1] + run.start
    prefetch(picture.pixels, index)
    prefetch(model.level, index)
    if run.row % MOTION_ROWS == 0:
        prefetch(picture.previous, index)


@inlined
def _add_motion(picture: Picture, model: Model, run: Record, blob: Record) -> None:
    row = run.row * picture.pixels.shape[1]
    motion = margins = splat(0)
    for x in range(run.start, run.end, LANES):
        inside = where_above(run.end - x, load(STEPS, 0), 1, 0)
        change = (counts_at(picture.pixels, row + x) - counts_at(picture.previous, row + x)) * inside
        motion = motion + larger(change, 0 - change)
        margins = margins + counts_at(model.margin, row + x) * inside
    blob.motion += total(motion)
    blob.margins += total(margins)


@leaf
def has_changed(blob: Record, state: Record) -> bool:
    """Whether it differs from the last frame by more than noise would."""
    return blob.motion > STILL_SIGMAS * blob.margins / state.grow_sigma
