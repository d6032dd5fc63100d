"""Joins runs into blobs, and tells animals from specks, ghosts and swaying edges. Cost follows the foreground."""

import numpy as np

from nodes.kernel import Record, kernel, leaf
from nodes.segment.background import Model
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
        ("second", "f4"),
        ("mass", "f4"),
        ("motion", "f4"),
        ("margins", "f4"),
        ("standing_out", "f4"),
        ("standing_in", "f4"),
    ]
)
REJECTED = -1
SPECK = 0.2  # A blob whose second pixel is below this share of its first is one blinking pixel.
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
def measure(pixels: Array, previous: Array, model: Model, offset: int, runs: Array, blobs: Array) -> None:
    """Contrast, change since the last frame, and whether each run differs from its sides in the frame or the model."""
    for run in runs:
        if run.blob < 0:
            continue
        blob, y, level = blobs[run.blob], run.row, model.level
        peak, second, values, levels = np.int64(blob.peak), np.int64(blob.second), 0, 0
        for column in range(run.start, run.end):
            x = np.uint64(column)
            value, expected = np.int64(pixels[y, x]), np.int64(level[y, x])
            contrast = run.sign * (value - expected - offset)
            peak, second = max(peak, contrast), max(second, min(peak, contrast))
            values, levels = values + value, levels + expected
        for column in range(run.start, run.end if y % MOTION_ROWS == 0 else 0):
            blob.motion += abs(np.int64(pixels[y, column]) - np.int64(previous[y, column]))
            blob.margins += model.margin[y, column]
        length, before, after = run.end - run.start, max(run.start - 1, 0), min(run.end, pixels.shape[1] - 1)
        blob.peak, blob.second = peak, second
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
            or (blob.area > 1 and blob.second < SPECK * blob.peak)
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


def keep_heaviest(blobs: Array, owners: Array, limit: int) -> Array:
    kept = np.sort(owners[np.argsort(-blobs["mass"][owners], kind="stable")[:limit]])
    blobs["owner"][~np.isin(blobs["owner"], kept)] = REJECTED
    return kept


@kernel
def moving_runs(runs: Array, blobs: Array, grow: float) -> Array:
    """The runs of animals that have changed since the last frame by more than noise would."""
    keep = np.zeros(len(runs), np.bool_)
    for i in range(len(runs)):
        if runs[i].blob >= 0 and blobs[runs[i].blob].owner != REJECTED:
            whole = blobs[blobs[runs[i].blob].owner]
            keep[i] = whole.motion >= STILL * whole.margins / grow
    return runs[keep]


@kernel
def cut_patches(
    pixels: Array, model: Model, offset: int, runs: Array, blobs: Array, owners: Array
) -> tuple[Array, Array, Array]:
    """Each owner's box, one pixel wider where the picture allows; its pixels; and its contrast from 0 to 255."""
    boxes, starts = np.empty((len(owners), 4), np.int32), np.zeros(len(owners) + 1, np.int64)
    place = np.empty(len(blobs), np.int64)
    for k, i in enumerate(owners):
        left, top = max(blobs[i].left - 1, 0), max(blobs[i].top - 1, 0)
        width, height = min(blobs[i].right + 1, pixels.shape[1]) - left, min(blobs[i].bottom + 1, pixels.shape[0]) - top
        boxes[k, 0], boxes[k, 1], boxes[k, 2], boxes[k, 3] = left, top, width, height
        starts[k + 1], place[i] = starts[k] + width * height, k
    values, contrast = np.empty(starts[-1], np.uint16), np.zeros(starts[-1], np.uint8)
    for k in range(len(owners)):
        for y in range(boxes[k, 3]):
            for x in range(boxes[k, 2]):
                values[np.uint64(starts[k] + y * boxes[k, 2] + x)] = pixels[boxes[k, 1] + y, np.uint64(boxes[k, 0] + x)]
    for run in runs:
        owner = blobs[run.blob].owner if run.blob >= 0 else REJECTED
        if owner != REJECTED:
            k, scale = place[owner], 254.0 * run.sign / blobs[owner].peak
            base = starts[k] + (run.row - boxes[k, 1]) * boxes[k, 2] - boxes[k, 0]
            for x in range(run.start, run.end):
                change = np.int64(pixels[run.row, np.uint64(x)]) - np.int64(model.level[run.row, np.uint64(x)]) - offset
                contrast[np.uint64(base + x)] = 1 + np.int64(scale * change)
    for k, i in enumerate(owners):
        if blobs[i].has_hole:
            fill_holes(contrast[starts[k] : starts[k + 1]].reshape(boxes[k, 3], boxes[k, 2]))
    return boxes, values, contrast


@kernel
def fill_holes(patch: Array) -> None:
    """Sets to 1 the zeros that cannot be reached from the patch's edge."""
    height, width = patch.shape
    reached, stack, count = np.zeros((height, width), np.bool_), np.empty((height * width, 2), np.int32), 0
    for y in range(height):
        for x in range(0, width, 1 if y in (0, height - 1) else max(width - 1, 1)):
            if patch[y, x] == 0:
                reached[y, x], stack[count, 0], stack[count, 1], count = True, y, x, count + 1
    while count:
        count -= 1
        y, x = stack[count, 0], stack[count, 1]
        for row, column in ((y - 1, x + 0), (y + 1, x + 0), (y + 0, x - 1), (y + 0, x + 1)):
            if 0 <= row < height and 0 <= column < width and patch[row, column] == 0 and not reached[row, column]:
                reached[row, column], stack[count, 0], stack[count, 1], count = True, row, column, count + 1
    for y in range(height):
        for x in range(width):
            if patch[y, x] == 0 and not reached[y, x]:
                patch[y, x] = 1
