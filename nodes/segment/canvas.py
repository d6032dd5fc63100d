"""A patch laid out for branch-free loops: flat floats in a border of zeros, in rows that are whole vectors wide."""

from typing import NamedTuple

from nodes.shared.numerics.kernel import leaf
from nodes.shared.numerics.lanes import LANES, STEPS, larger, largest, load, load_counts, splat, store, where_above
from stream.messages import Array

TOP = 2  # rows of zeros above and below the patch
LEFT = 1  # columns of zeros before it; there is at least as many after it
LEAST_BLURRED = 1e-3  # keeps a pixel inside the shape


class Layout(NamedTuple):
    stride: int
    rows: int
    size: int
    first: int  # the index of the patch's first row
    end: int  # and of the row after its last


class Window(NamedTuple):
    """The part of a canvas that holds one body, in whole vectors, with a border of zeros."""

    left: int
    right: int  # one past its last column
    top: int
    bottom: int


@leaf
def layout_for(width: int, height: int) -> Layout:
    stride = (width + LEFT + LANES) // LANES * LANES
    rows = height + 2 * TOP
    return Layout(stride, rows, stride * rows, TOP * stride, (TOP + height) * stride)


@leaf
def whole(layout: Layout) -> Window:
    return Window(0, layout.stride, TOP, layout.rows - TOP)


@leaf
def unpack(contrast: Array, start: int, width: int, layout: Layout, canvas: Array) -> None:
    """Copies the patch that begins at `start`."""
    for i in range(0, layout.size + LANES, LANES):
        store(canvas, i, 0)
    for y in range(layout.rows - 2 * TOP):
        for x in range(0, width, LANES):
            values = where_above(width - x, load(STEPS, 0), load_counts(contrast, start + y * width + x), 0)
            store(canvas, layout.first + y * layout.stride + LEFT + x, values)


@leaf
def highest(canvas: Array, layout: Layout) -> float:
    top = splat(0)
    for i in range(layout.first, layout.end, LANES):
        top = larger(load(canvas, i), top)
    return largest(top)


@leaf
def smooth(source: Array, target: Array, layout: Layout) -> None:
    """A 3 x 3 binomial filter, kept only where `source` is not 0."""
    for i in range(0, layout.first, LANES):
        store(target, i, 0)
        store(target, layout.end + i, 0)
    for i in range(layout.first, layout.end, LANES):
        above = i - layout.stride
        below = i + layout.stride
        middle = load(source, i)
        corners = load(source, above - 1) + load(source, above + 1) + load(source, below - 1) + load(source, below + 1)
        sides = load(source, above) + load(source, below) + load(source, i - 1) + load(source, i + 1)
        store(target, i, where_above(middle, 0, (corners + sides * 2 + middle * 4) * (1 / 16), 0))


@leaf
def _running_mean(source: Array, target: Array, first: int, step: int, length: int, radius: int) -> None:
    """Along one row or column, with zeros beyond its ends."""
    window = 0.0
    for place in range(-radius, length):
        if place + radius < length:
            window += source[first + (place + radius) * step]
        if place >= 0:
            target[first + place * step] = max(window / (2 * radius + 1), 0.0)
        if place >= radius:
            window -= source[first + (place - radius) * step]


@leaf
def blur(source: Array, target: Array, spare: Array, layout: Layout, radius: int) -> None:
    """Two box filters each way, which come close to a Gaussian at a cost that does not grow with `radius`."""
    for values in (source, target):
        for row in range(layout.rows):
            _running_mean(values, spare, row * layout.stride, 1, layout.stride, radius)
        for column in range(layout.stride):
            _running_mean(spare, target, column, layout.stride, layout.rows, radius)
    for i in range(0, layout.size, LANES):
        store(target, i, where_above(load(source, i), 0, larger(load(target, i), LEAST_BLURRED), 0))
