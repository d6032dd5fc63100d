"""Cuts each blob's pixels out of the frame."""

import numpy as np

from nodes.segment.background import Model
from nodes.segment.blobs import REJECTED, counts_at
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.numerics.lanes import LANES, STEPS, load, load_counts, store_counts, where_above
from stream.messages import Array


@leaf
def _copy_boxes(pixels: Array, boxes: Array, starts: Array, values: Array) -> None:
    """Whole vectors are copied; what spills past a row's end is overwritten by the next row."""
    for k in range(len(boxes)):
        for y in range(boxes[k, 3]):
            source = (boxes[k, 1] + y) * pixels.shape[1] + boxes[k, 0]
            for x in range(0, boxes[k, 2], LANES):
                store_counts(values, starts[k] + y * boxes[k, 2] + x, counts_at(pixels, source + x))


@kernel
def cut_patches(
    pixels: Array, model: Model, offset: int, runs: Array, blobs: Array, owners: Array
) -> tuple[Array, Array, Array]:
    """Each owner's box, one pixel wider where the picture allows; its pixels; and its contrast from 0 to 255."""
    boxes, starts = np.empty((len(owners), 4), np.int32), np.zeros(len(owners) + 1, np.int64)
    place, level = np.empty(len(blobs), np.int64), model.level
    for k, i in enumerate(owners):
        left, top = max(blobs[i].left - 1, 0), max(blobs[i].top - 1, 0)
        width, height = min(blobs[i].right + 1, pixels.shape[1]) - left, min(blobs[i].bottom + 1, pixels.shape[0]) - top
        boxes[k, 0], boxes[k, 1], boxes[k, 2], boxes[k, 3] = left, top, width, height
        starts[k + 1], place[i] = starts[k] + width * height, k
    values, contrast = np.empty(starts[-1] + LANES, np.uint16), np.zeros(starts[-1] + LANES, np.uint8)
    _copy_boxes(pixels, boxes, starts, values)
    for run in runs:
        owner = blobs[run.blob].owner if run.blob >= 0 else REJECTED
        if owner != REJECTED:
            k, scale, row = place[owner], 254.0 * run.sign / blobs[owner].peak, run.row * pixels.shape[1]
            base = starts[k] + (run.row - boxes[k, 1]) * boxes[k, 2] - boxes[k, 0]
            for x in range(run.start, run.end, LANES):
                scaled = (counts_at(pixels, row + x) - counts_at(level, row + x) - offset) * scale + 1
                kept = where_above(run.end - x, load(STEPS, 0), scaled, load_counts(contrast, base + x))
                store_counts(contrast, base + x, kept)
    for k, i in enumerate(owners):
        if blobs[i].has_hole:
            fill_holes(contrast[starts[k] : starts[k + 1]].reshape(boxes[k, 3], boxes[k, 2]))
    return boxes, values[: starts[-1]], contrast[: starts[-1]]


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
