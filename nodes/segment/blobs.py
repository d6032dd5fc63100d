"""Joins runs into blobs, and tells animals from specks, ghosts and swaying edges. Cost follows the foreground."""

import numpy as np

from nodes.segment.background import CELL_PX, Model
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.numerics.lanes import (
    LANES,
    STEPS,
    Lanes,
    larger,
    largest,
    load,
    load_counts,
    splat,
    total,
    where_above,
)
from stream.messages import Array

BLOB = np.dtype(
    [
        ("left", "i4"),
        ("top", "i4"),
        ("right", "i4"),
        ("bottom", "i4"),
        ("area", "i4"),
        ("sign", "i4"),
        ("first_run", "i4"),
        ("last_run", "i4"),
        ("owner", "i4"),
        ("has_hole", "i4"),
        ("peak", "f4"),
        ("mass", "f4"),
        ("motion", "f4"),
        ("margins", "f4"),
        ("standing_out", "f4"),
        ("standing_in", "f4"),
    ]
)
REJECTED = -1
SPECK = 0.5  # A blob whose other pixels add less than this to its brightest is one blinking pixel.
SWAY_PX = 2  # how far foliage, or the whole picture, may shift without being an animal
GHOST = 2.0  # how much more a ghost stands out in the background than in the frame
STILL = 1.6  # change since the last frame, in noise sigmas, below which a blob is not moving
MOTION_ROWS = 4  # Only one row in so many is compared with the last frame, which has left the cache.
FRAGMENT = 0.6  # A blob this much fainter than one beside it is its wing, or its halo.
NEARBY = 0.2  # the gap to such a fragment, as a share of the larger blob's length


@leaf
def _root(parent: Array, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def label_runs(runs: Array, min_area: int) -> tuple[Array, Array]:
    """Union-find over runs of one sign that touch, corners too. Returns the blobs, and each run's next in its blob."""
    parent, looped, above = np.arange(len(runs)), np.zeros(len(runs), np.bool_), 0
    for i in range(len(runs)):
        run = runs[i]
        while runs[above].row < run.row - 1 or (runs[above].row < run.row and runs[above].end < run.start):
            above += 1
        j = above
        while runs[j].row < run.row and runs[j].start <= run.end:
            if runs[j].sign == run.sign:
                a, b = _root(parent, i), _root(parent, j)
                looped[i] |= a == b
                parent[max(a, b)] = min(a, b)
            j += 1
    area = np.zeros(len(runs), np.int32)
    for i in range(len(runs)):
        area[_root(parent, i)] += runs[i].end - runs[i].start
    blobs, following, count = np.zeros((area >= min_area).sum(), BLOB), np.full(len(runs), -1), 0
    for i in range(len(runs)):
        run, root = runs[i], _root(parent, i)
        if area[root] < min_area:
            continue
        run.blob = count if root == i else runs[root].blob
        blob = blobs[run.blob]
        if root == i:
            blob.left, blob.top, blob.area, blob.sign, blob.first_run = run.start, run.row, area[i], run.sign, i
            blob.owner, count = count, count + 1
        else:
            following[blob.last_run] = i
        blob.left, blob.right, blob.bottom = min(blob.left, run.start), max(blob.right, run.end), run.row + 1
        blob.last_run, blob.has_hole = i, blob.has_hole | looped[i]
    return blobs, following


@leaf
def counts_at(picture: Array, index: int) -> Lanes:
    """Eight pixels from a flat index. At the picture's very end, the lanes beyond it are 0."""
    if index + LANES <= picture.size:
        return load_counts(picture, index)
    found = splat(0)
    for lane in range(picture.size - index):
        value = picture[(index + lane) // picture.shape[1], (index + lane) % picture.shape[1]]
        found = where_above(load(STEPS, 0), lane - 0.5, where_above(load(STEPS, 0), lane + 0.5, 0, value), found)
    return found


@leaf
def measure(pixels: Array, previous: Array, model: Model, offset: int, runs: Array, blobs: Array) -> None:
    """Contrast, change since the last frame, and whether each run differs from its sides in the frame or the model."""
    for run in runs:
        if run.blob < 0:
            continue
        blob, y, level = blobs[run.blob], run.row, model.level
        peak = in_frame = in_model = splat(0)
        for x in range(run.start, run.end, LANES):
            inside = where_above(run.end - x, load(STEPS, 0), 1, 0)
            value, expected = counts_at(pixels, y * pixels.shape[1] + x), counts_at(level, y * pixels.shape[1] + x)
            peak = larger((value - expected - offset) * inside * run.sign, peak)
            in_frame, in_model = in_frame + value * inside, in_model + expected * inside
        values, levels, blob.peak = total(in_frame), total(in_model), max(blob.peak, largest(peak))
        for column in range(run.start, run.end if y % MOTION_ROWS == 0 else 0):
            blob.motion += abs(np.int64(pixels[y, column]) - np.int64(previous[y, column]))
            blob.margins += model.margin[y, column]
        length, before, after = run.end - run.start, max(run.start - 1, 0), min(run.end, pixels.shape[1] - 1)
        blob.mass += run.sign * (values - levels - length * offset)
        blob.standing_out += run.sign * (values - length * (np.float64(pixels[y, before]) + pixels[y, after]) / 2)
        blob.standing_in -= run.sign * (levels - length * (np.float64(level[y, before]) + level[y, after]) / 2)


@leaf
def _has_seed(pixels: Array, model: Model, offset: int, runs: Array, following: Array, i: int, seed: float) -> bool:
    """Whether a pixel is `seed` margins beyond every background value around it: a swaying edge never is."""
    height, width = pixels.shape
    while i >= 0:
        run, y = runs[i], runs[i].row
        for x in range(run.start, run.end):
            value = run.sign * (np.int64(pixels[y, x]) - offset) - seed * (model.margin[y, x] + 0.5)
            if value > run.sign * np.int64(model.level[y, x]):
                value += model.margin[y, x]  # The neighbours' own fixed pattern is no reason to refuse.
                clear = True
                for row in range(max(y - SWAY_PX, 0), min(y + SWAY_PX + 1, height)):
                    for column in range(max(x - SWAY_PX, 0), min(x + SWAY_PX + 1, width)):
                        clear &= value > run.sign * np.int64(model.level[row, column])
                if clear:
                    return True
        i = following[i]
    return False


@leaf
def judge(
    pixels: Array, model: Model, offset: int, runs: Array, following: Array, blobs: Array, seed: float, polarity: int
) -> None:
    """Rejects what is no animal. A ghost, the place that an animal has left, is wiped from the model at once."""
    for blob in blobs:
        if blob.standing_in > GHOST * max(blob.standing_out, 0.0) and blob.standing_in > 0.5 * blob.mass:
            blob.owner, i = REJECTED, blob.first_run
            while i >= 0:
                for x in range(runs[i].start, runs[i].end):
                    value = min(max(np.int64(pixels[runs[i].row, x]) - offset, 0), 65535)
                    model.mean[runs[i].row, x] = model.level[runs[i].row, x] = value
                i = following[i]
        elif (
            blob.sign == -polarity
            or (blob.area > 1 and blob.mass < (1 + SPECK) * blob.peak)
            or not _has_seed(pixels, model, offset, runs, following, blob.first_run, seed)
        ):
            blob.owner = REJECTED


@leaf
def _reach(blob: Record) -> float:
    return 1 + NEARBY * max(blob.right - blob.left, blob.bottom - blob.top)


@leaf
def _is_fragment(part: Record, whole: Record) -> bool:
    gap = max(part.left - whole.right, whole.left - part.right, part.top - whole.bottom, whole.top - part.bottom)
    return gap <= _reach(whole) and (part.sign != whole.sign or part.peak < FRAGMENT * whole.peak)


@kernel
def gather(blobs: Array) -> Array:
    """Gives each fragment to the heaviest blob beside it, and drops halos. Returns the blobs that remain.

    Blobs come in the order of their top rows, so each is compared only with those that start near it.
    """
    kept, count, furthest = np.empty(len(blobs), np.int64), 0, 0.0
    for i in range(len(blobs)):
        if blobs[i].owner != REJECTED:
            kept[count], count, furthest = i, count + 1, max(furthest, _reach(blobs[i]))
    for a in range(count):
        first = blobs[kept[a]]
        for b in range(a + 1, count):
            second = blobs[kept[b]]
            if second.top - first.bottom > furthest:
                break
            part, whole = (kept[b], kept[a]) if first.mass >= second.mass else (kept[a], kept[b])
            if _is_fragment(blobs[part], blobs[whole]) and blobs[whole].mass >= blobs[blobs[part].owner].mass:
                blobs[part].owner = whole
    for i in kept[:count]:
        while blobs[blobs[i].owner].owner != blobs[i].owner:
            blobs[i].owner = blobs[blobs[i].owner].owner
    owners = 0
    for a in range(count):
        i = kept[a]
        part, whole = blobs[i], blobs[blobs[i].owner]
        if part.owner == i:
            kept[owners], owners = i, owners + 1
        elif part.sign != whole.sign and part.peak < FRAGMENT * whole.peak:
            part.owner = REJECTED
        else:
            whole.left, whole.top = min(whole.left, part.left), min(whole.top, part.top)
            whole.right, whole.bottom = max(whole.right, part.right), max(whole.bottom, part.bottom)
            whole.peak = max(whole.peak, part.peak)
    return kept[:owners]


@kernel
def keep_heaviest(blobs: Array, owners: Array, limit: int) -> Array:
    """At most `limit` of the owners, by raising a bar on their mass. The others are rejected."""
    bar, count = 1.0, len(owners)
    while count > limit:
        bar, before, count = bar * 1.1, count, 0
        for i in owners[:before]:
            if blobs[i].mass >= bar:
                owners[count], count = i, count + 1
    for blob in blobs[: len(blobs) * (count < len(owners))]:
        if blob.owner != REJECTED and blobs[blob.owner].mass < bar:
            blob.owner = REJECTED
    return owners[:count]


@kernel
def moving_runs(runs: Array, blobs: Array, grow: float, stirred: Array, frame: int, pause: int) -> Array:
    """The runs of animals that have changed by more than noise would, within the last `pause` frames.

    Wings stand still at the ends of each stroke, so one frame without change does not make a blob scenery.
    """
    moving = np.zeros(len(blobs), np.bool_)
    for i, blob in enumerate(blobs):
        if blob.owner == i:
            row, column = (blob.top + blob.bottom) // (2 * CELL_PX), (blob.left + blob.right) // (2 * CELL_PX)
            if blob.motion > STILL * blob.margins / grow:
                stirred[row, column] = frame + pause
            moving[i] = frame < stirred[row, column] or blob.margins == 0
    kept, count = np.empty(len(runs), runs.dtype), 0
    for run in runs:
        if run.blob >= 0 and blobs[run.blob].owner != REJECTED:
            kept[count], count = run, count + moving[blobs[run.blob].owner]
    return kept[:count]
