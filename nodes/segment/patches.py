"""Cuts each animal's pixels out of the frame."""

from typing import NamedTuple

import numpy as np

from nodes.segment.blobs import REJECTED, counts_at
from nodes.segment.state import Model, Picture
from nodes.shared.numerics.kernel import Record, inlined, kernel, leaf
from nodes.shared.numerics.lanes import LANES, STEPS, larger, load, load_counts, store_counts, where_above
from stream.messages import Array

PEAK_CONTRAST = 254.0  # above the 1 that any pixel of a blob has
WING_SHARE = 0.3  # of the body's contrast, at which a part of the other sign is drawn: that of a wing against the sky
MAX_WING_GAIN = 2.5  # on such a part, which may be only a little of a wing, or ringing


class Patches(NamedTuple):
    """As in `Detections`."""

    boxes: Array
    pixels: Array
    contrast: Array


@kernel
def cut_patches(picture: Picture, model: Model, runs: Array, blobs: Array, owners: Array) -> Patches:
    """Each owner's box, one pixel wider where the picture allows; its pixels; and its contrast from 0 to 255.

    Parts of the other sign get the contrast of wings, so that an animal looks the same before any background.
    Rows are written as whole vectors; what spills past a row's end is overwritten by the next row.
    """
    height, width = picture.pixels.shape
    boxes = np.empty((len(owners), 4), np.int32)
    starts = np.zeros(len(owners) + 1, np.int64)
    patch_of = np.empty(len(blobs), np.int64)
    for patch, index in enumerate(owners):
        boxes[patch, 0] = max(blobs[index].left - 1, 0)
        boxes[patch, 1] = max(blobs[index].top - 1, 0)
        boxes[patch, 2] = min(blobs[index].right + 1, width) - boxes[patch, 0]
        boxes[patch, 3] = min(blobs[index].bottom + 1, height) - boxes[patch, 1]
        starts[patch + 1] = starts[patch] + boxes[patch, 2] * boxes[patch, 3]
        patch_of[index] = patch
    size = starts[-1]
    values = np.empty(size + LANES, np.uint16)
    contrast = np.zeros(size + LANES, np.uint8)
    _copy_boxes(picture.pixels, boxes, starts, values)
    for run in runs:
        owner = blobs[run.blob].owner
        if owner != REJECTED:
            patch = patch_of[owner]
            row_start = starts[patch] + (run.row - boxes[patch, 1]) * boxes[patch, 2] - boxes[patch, 0]
            _draw_run(picture, model.level, run, _scale(blobs[owner], run.sign), contrast, row_start)
    for patch, index in enumerate(owners):
        if blobs[index].has_hole:
            fill_holes(contrast[starts[patch] : starts[patch + 1]], boxes[patch, 2])
    return Patches(boxes, values[:size], contrast[:size])


@leaf
def _copy_boxes(pixels: Array, boxes: Array, starts: Array, values: Array) -> None:
    for patch in range(len(boxes)):
        width = boxes[patch, 2]
        for y in range(boxes[patch, 3]):
            source = (boxes[patch, 1] + y) * pixels.shape[1] + boxes[patch, 0]
            for x in range(0, width, LANES):
                store_counts(values, starts[patch] + y * width + x, counts_at(pixels, source + x))


@inlined
def _scale(owner: Record, sign: int) -> float:
    """From the difference between frame and background to a patch's contrast."""
    if sign == owner.sign:
        return sign * PEAK_CONTRAST / owner.peak
    return sign * PEAK_CONTRAST * min(WING_SHARE / owner.opposite_peak, MAX_WING_GAIN / owner.peak)


@inlined
def _draw_run(picture: Picture, level: Array, run: Record, scale: float, contrast: Array, row_start: int) -> None:
    row = run.row * level.shape[1]
    for x in range(run.start, run.end, LANES):
        difference = counts_at(picture.pixels, row + x) - counts_at(level, row + x) - picture.offset
        drawn = larger(difference * scale, 0) + 1  # After smoothing, a run may hold a pixel of the wrong sign.
        kept = where_above(run.end - x, load(STEPS, 0), drawn, load_counts(contrast, row_start + x))
        store_counts(contrast, row_start + x, kept)


@kernel
def fill_holes(patch: Array, width: int) -> None:
    """Sets to 1 the zeros of a flat patch that cannot be reached from its edge. The flood has no branch a pixel."""
    size = len(patch)
    is_closed = np.zeros(size + 2 * width, np.uint8)  # with a row of room on each side
    queue = np.empty(size + 1, np.uint32)
    for pixel in range(size):
        is_closed[np.uint64(width + pixel)] = patch[pixel] == 0
    end = np.uint64(0)
    for row_start in range(width, size + width, width):
        is_edge_row = not width < row_start < size
        for pixel in range(row_start, row_start + width, 1 if is_edge_row else max(width - 1, 1)):
            queue[end] = pixel
            end += is_closed[pixel]
            is_closed[pixel] = 0
    head = np.uint64(0)
    row = int(np.int64(width))
    while head < end:
        for step in (-row, row, -1, 1):  # Rows join at their ends, on the edge.
            neighbour = np.uint64(queue[head] + step)
            queue[end] = neighbour
            end += is_closed[neighbour]
            is_closed[neighbour] = 0
        head += np.uint64(1)
    for pixel in range(size):
        patch[pixel] |= is_closed[np.uint64(width + pixel)]
