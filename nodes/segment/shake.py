"""Steadies a shaking camera: finds how far each frame has shifted from the background, and shifts it back.

The shift is read from a few hundred pixels on the scene's edges. A scene without edges needs no steadying, and a
camera that stands still pays only for a look at those pixels now and then.
"""

from typing import NamedTuple

import numpy as np

from nodes.segment.state import Model
from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

MAX_SHIFT_PX = 8  # A picture that has moved further is another scene, and is learnt again.
MIN_SHIFT_PX = 0.04  # Less than this is not worth the blur of a resampling.
BORDER_PX = MAX_SHIFT_PX + 3  # Edge pixels lie this far inside the picture, so that no shift reads outside it.
TILES = 20  # each way; the steepest pixel of each tile is an edge pixel
STEEPEST_SHARE = 0.4  # of the steepest slopes, from which a slope is an edge,
EDGE_SIGMAS = (0.8, 2.0)  # within these bounds. Noise has less; on rough rock, the shake itself inflates the noise.
RAMP_PX = 6  # A slope that goes on this far each way is no edge, as a shift along it looks like a change of level.
MIN_EDGE_PIXELS = 10
MIN_SPREAD = 0.5  # of the picture's width or height. Edges that lie closer together may be one animal's.
SLACK_PX = 0.3  # by which an edge may miss its place and still agree with a shift
OUTLIER = 4.0  # squared deviations, beyond which an edge pixel has been crossed by something else
MIN_AGREEING = 0.6  # the share of edge pixels that a shift must explain; swaying branches do not move as one
MAX_COST_SHARE = 0.7  # of the misfit without any shift
PRIOR_PX = 3.0  # Along a straight horizon no shift can be seen, and this holds it near zero.
STEPS = 4  # of Gauss-Newton
STILL_LOOK_EVERY = 4  # frames between looks at a camera that was still
FOLLOW_PX = 2.0  # A lasting shift of this much is no shake, but a new view, or drifting cloud: the model follows it.


class Edges(NamedTuple):
    pixels: Array  # the frame
    places: Array  # (n, 2) x and y
    level: Array  # (n,) what the frame should show at each
    slope: Array  # (n, 2) of the background, for each pixel in x and y
    precision: Array  # (n,) one over the variance of the misfit


def find_edges(mean: Array, sigma: float) -> Array:
    """(n, 2) places of edge pixels, or none if they could not tell a shift of the whole picture."""
    slopes = _steepest_of_tiles(mean)
    least = np.clip(STEEPEST_SHARE * np.sort(slopes[:, 2])[-MIN_EDGE_PIXELS], *np.multiply(EDGE_SIGMAS, sigma))
    places = slopes[slopes[:, 2] > least, :2].astype(np.int64)
    if len(places) < MIN_EDGE_PIXELS or (np.ptp(places, axis=0) < MIN_SPREAD * np.array(mean.shape[::-1])).all():
        return np.zeros((0, 2), np.int64)
    return places


@kernel
def _steepest_of_tiles(mean: Array) -> Array:
    """(tiles, 3): x, y and slope. Every other row is enough."""
    height, width = mean.shape
    best = np.zeros((TILES * TILES, 3))
    for y in range(BORDER_PX, height - BORDER_PX, 2):
        for x in range(BORDER_PX, width - BORDER_PX):
            along_x, along_y = _slope(mean, x, y)
            along_x -= (mean[y, x + RAMP_PX] - mean[y, x - RAMP_PX]) / (2 * RAMP_PX)
            along_y -= (mean[y + RAMP_PX, x] - mean[y - RAMP_PX, x]) / (2 * RAMP_PX)
            steepness = along_x * along_x + along_y * along_y
            tile = y * TILES // height * TILES + x * TILES // width
            if steepness > best[tile, 2]:
                best[tile, 0] = x
                best[tile, 1] = y
                best[tile, 2] = steepness
    for tile in range(len(best)):
        best[tile, 2] = np.sqrt(best[tile, 2])
    return best


@leaf
def _slope(mean: Array, x: int, y: int) -> tuple[float, float]:
    """Central differences, averaged over three pixels."""
    along_x = 0.0
    along_y = 0.0
    for beside in range(-1, 2):
        along_x += mean[y + beside, x + 1] - mean[y + beside, x - 1]
        along_y += mean[y + 1, x + beside] - mean[y - 1, x + beside]
    return along_x / 6, along_y / 6


@leaf
def _misfit(edges: Edges, edge: int, shift_x: float, shift_y: float) -> float:
    """The frame at the shifted place, between pixels, less the background."""
    x = edges.places[edge, 0] + shift_x
    y = edges.places[edge, 1] + shift_y
    column = int(x)
    row = int(y)
    right = x - column
    upper = (1 - right) * edges.pixels[row, column] + right * edges.pixels[row, column + 1]
    lower = (1 - right) * edges.pixels[row + 1, column] + right * edges.pixels[row + 1, column + 1]
    return upper + (y - row) * (lower - upper) - edges.level[edge]


@leaf
def _cost(edges: Edges, shift_x: float, shift_y: float) -> tuple[float, float]:
    """The truncated squared misfit with the prior, and the share of edge pixels that agree."""
    cost = (shift_x**2 + shift_y**2) / PRIOR_PX**2
    agreeing = 0
    for edge in range(len(edges.places)):
        deviations = _misfit(edges, edge, shift_x, shift_y) ** 2 * edges.precision[edge]
        cost += min(deviations, OUTLIER)
        if deviations < OUTLIER:
            agreeing += 1
    return cost, agreeing / len(edges.places)


@leaf
def _refine(edges: Edges, shift_x: float, shift_y: float) -> tuple[float, float]:
    """One step of Lucas and Kanade's method, with Cauchy weights."""
    xx = yy = 1 / PRIOR_PX**2
    xy = 0.0
    pull_x = shift_x / PRIOR_PX**2
    pull_y = shift_y / PRIOR_PX**2
    for edge in range(len(edges.places)):
        misfit = _misfit(edges, edge, shift_x, shift_y)
        weight = edges.precision[edge] / (1 + misfit * misfit * edges.precision[edge])
        along_x = edges.slope[edge, 0]
        along_y = edges.slope[edge, 1]
        xx += weight * along_x * along_x
        xy += weight * along_x * along_y
        yy += weight * along_y * along_y
        pull_x += weight * along_x * misfit
        pull_y += weight * along_y * misfit
    determinant = xx * yy - xy * xy
    shift_x -= (yy * pull_x - xy * pull_y) / determinant
    shift_y -= (xx * pull_y - xy * pull_x) / determinant
    return min(max(shift_x, -MAX_SHIFT_PX), MAX_SHIFT_PX), min(max(shift_y, -MAX_SHIFT_PX), MAX_SHIFT_PX)


@leaf
def _search(edges: Edges) -> tuple[float, float]:
    """The best shift by whole pixels."""
    lowest = np.inf
    best = (0.0, 0.0)
    for shift_y in range(-MAX_SHIFT_PX, MAX_SHIFT_PX + 1):
        for shift_x in range(-MAX_SHIFT_PX, MAX_SHIFT_PX + 1):
            cost, _ = _cost(edges, float(shift_x), float(shift_y))
            if cost < lowest:
                lowest = cost
                best = (float(shift_x), float(shift_y))
    return best


@kernel
def find_shift(pixels: Array, mean: Array, variance: Array, places: Array, offset: float) -> tuple[float, float]:
    """How far the scene has moved in the frame, in x and y. Zero unless a shift explains the edges clearly better."""
    count = len(places)
    edges = Edges(pixels, places, np.empty(count), np.empty((count, 2)), np.empty(count))
    for edge in range(count):
        x = places[edge, 0]
        y = places[edge, 1]
        along_x, along_y = _slope(mean, x, y)
        edges.level[edge] = mean[y, x] + offset
        edges.slope[edge, 0] = along_x
        edges.slope[edge, 1] = along_y
        edges.precision[edge] = 1 / (1 + variance[y, x] + SLACK_PX**2 * (along_x**2 + along_y**2))
    still_cost, still_agreeing = _cost(edges, 0.0, 0.0)
    shift_x, shift_y = (0.0, 0.0) if still_agreeing > (1 + MIN_AGREEING) / 2 else _search(edges)
    for _ in range(STEPS):
        shift_x, shift_y = _refine(edges, shift_x, shift_y)
        if max(abs(shift_x), abs(shift_y)) < MIN_SHIFT_PX:
            return 0.0, 0.0
    cost, agreeing = _cost(edges, shift_x, shift_y)
    if agreeing < MIN_AGREEING or cost > MAX_COST_SHARE * still_cost:
        return 0.0, 0.0
    return shift_x, shift_y


def shift_back(pixels: Array, shift: tuple[float, float], beyond: Array) -> Array:
    """The frame sampled at each pixel plus `shift`, with a Catmull-Rom spline. `beyond` fills what it does not show."""
    import cv2  # A steady camera need not load it.

    whole = np.floor(shift).astype(int)
    taps_x, taps_y = (_catmull_rom(fraction) for fraction in np.subtract(shift, whole))
    moved = cv2.sepFilter2D(pixels, -1, taps_x, taps_y, anchor=(1, 1), borderType=cv2.BORDER_REPLICATE)
    source, target = _overlap(pixels.shape, whole)
    steady = beyond.copy()
    inner = (slice(1, -2),) * 2  # The spline needs a pixel before its place and two after.
    steady[target][inner] = moved[source][inner]
    return steady


def _catmull_rom(t: float) -> Array:
    """The weights of the pixels at -1, 0, 1 and 2, for a place `t` after pixel 0."""
    return np.array([-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, t**2 * (t - 1)]) / 2


def _overlap(shape: tuple[int, ...], shift: Array) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The part of a picture that lies `shift` (x, y) from the part of another that it covers."""
    steps = list(zip(shape, shift[::-1].tolist(), strict=True))
    source = tuple(slice(max(step, 0), size + min(step, 0)) for size, step in steps)
    target = tuple(slice(max(-step, 0), size + min(-step, 0)) for size, step in steps)
    return source, target


class Steadier:
    def __init__(self, model: Model, sigma: float, memory_frames: float) -> None:
        self._model = model
        self._sigma = sigma
        self._memory_frames = memory_frames
        self._places = find_edges(model.mean, sigma)
        self._lasting = np.zeros(2)  # the running mean of the shift
        self._wait = 0  # frames until the next look
        self.shift = (0.0, 0.0)  # of the last frame

    def steady(self, pixels: Array, offset: int, look: bool = False) -> Array:
        """The frame in the background's place. It is the same array if nothing has moved, or it did not `look`."""
        self._wait -= 1
        if (self._wait > 0 and not look) or not len(self._places):
            return pixels
        if np.abs(self._lasting).max() > FOLLOW_PX:
            self._move_model(np.rint(self._lasting).astype(int))
        model, was_still = self._model, self.shift == (0, 0)
        self.shift = find_shift(pixels, model.mean, model.variance, self._places, float(offset))
        self._lasting += (self.shift - self._lasting) / self._memory_frames
        if self.shift == (0, 0):
            self._wait = STILL_LOOK_EVERY if was_still else 0
            return pixels
        background = np.clip(model.level + np.float32(offset), 0, None).astype(np.uint16) if offset else model.level
        return shift_back(pixels, self.shift, background)

    def _move_model(self, shift: Array) -> None:
        source, target = _overlap(self._model.mean.shape, -shift)
        for picture in (self._model.mean, self._model.variance, self._model.level):
            picture[target] = picture[source]
        self._lasting -= shift
        self._places = find_edges(self._model.mean, self._sigma)
