"""The one pass over the frame, which lists the stretches of each row that differ from the background."""

import numpy as np

from nodes.segment.state import WHITE, Model, Picture
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.numerics.lanes import PIXELS, beyond, lowest_bit, prefetch
from stream.messages import Array

RUN = np.dtype(
    [
        ("row", "i4"),
        ("start", "i4"),
        ("end", "i4"),  # one past its last pixel
        ("sign", "i4"),  # 1 if it is brighter than the background, -1 if darker
        ("blob", "i4"),  # -1 for none
        ("next", "i4"),  # the next run of its blob, or -1
    ]
)
TOO_MANY = -1
AHEAD_PX = 1024  # that are fetched early, as the processor's own look-ahead stops at the end of each page


@leaf
def find_runs(pixels: Array, model: Model, offset: int, least_margin: int, runs: Array) -> int:
    """Fills `runs` with the pixels beyond both their own margin and `least_margin`. Returns their number, or TOO_MANY.

    Blocks of 32 pixels are tested at once against `least_margin`, and only the few that exceed it against their own
    margins, which spares the fetching of most of those. Runs are read off the resulting bits.
    """
    height, width = pixels.shape
    level = model.level
    margin = model.margin
    up = min(max(offset, 0), WHITE)
    down = min(max(-offset, 0), WHITE)
    count = 0
    for y in range(height):
        for left in range(0, width, PIXELS):
            if left + PIXELS <= width:
                prefetch(pixels, y * width + left + AHEAD_PX)
                prefetch(level, y * width + left + AHEAD_PX)
                bright, dark = beyond(pixels, level, least_margin, y * width + left, up, down)
                if bright | dark == 0:
                    continue
                own_bright, own_dark = beyond(pixels, level, margin, y * width + left, up, down)
                bright &= own_bright
                dark &= own_dark
            else:
                bright = dark = 0
                for x in range(left, width):
                    change = np.int64(pixels[y, x]) - min(max(level[y, x] + offset, 0), WHITE)
                    limit = max(int(np.int64(margin[y, x])), least_margin)
                    bright |= np.int64(change > limit) << (x - left)
                    dark |= np.int64(-change > limit) << (x - left)
            count = _append_runs(runs, count, y, left, bright, dark)
            if count == TOO_MANY:
                return TOO_MANY
    return count


@leaf
def _append_runs(runs: Array, count: int, y: int, left: int, bright: int, dark: int) -> int:
    """`bright` and `dark` have a bit for each pixel of the block at `left`. A run may go on from the block before."""
    while bright | dark:
        start = lowest_bit(bright | dark)
        sign = 1 if bright >> start & 1 else -1
        end = start + lowest_bit(~((bright if sign > 0 else dark) >> start))
        bright = bright >> end << end
        dark = dark >> end << end
        run = runs[max(count - 1, 0)]
        goes_on = count > 0 and start == 0 and run.end == left and run.row == y and run.sign == sign
        if not goes_on:
            if count == len(runs):
                return TOO_MANY
            run = runs[count]
            count += 1
            run.row = y
            run.start = left + start
            run.sign = sign
            run.blob = run.next = -1
        run.end = left + end
    return count


@kernel
def smooth_difference(picture: Picture, level: Array, gain: float) -> Array:
    """The frame, with its difference from the background blurred by a 3 x 3 binomial filter and multiplied by `gain`.

    With a gain that restores the noise to a single pixel's, the same margins serve for the result.
    """
    pixels = picture.pixels
    height, width = pixels.shape
    result = np.empty((height, width), np.uint16)
    columns = np.zeros(width + 2, np.float32)  # sums down three rows, with a zero at each end
    inner = columns[1:]
    after = columns[2:]
    scale = np.float32(gain / 16)
    offset = np.float32(picture.offset)
    for y in range(height):
        above = max(y - 1, 0)
        below = min(y + 1, height - 1)
        for x in range(width):
            seen = np.float32(pixels[above, x]) + np.float32(2) * pixels[y, x] + pixels[below, x]
            expected = np.float32(level[above, x]) + np.float32(2) * level[y, x] + level[below, x]
            inner[x] = seen - expected - np.float32(4) * offset
        for x in range(width):
            value = level[y, x] + offset + scale * (columns[x] + np.float32(2) * inner[x] + after[x])
            result[y, x] = np.int32(min(max(value + np.float32(0.5), np.float32(0)), np.float32(WHITE)))
    return result
