"""Histograms of oriented gradients, and the response of templates to them."""

import cv2
import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

CELL_PX = 4
SIDE = 5  # cells, each way, of a template
BINS = 9  # of a gradient's line, over half a turn
SIGNED = 4  # coarser bins of its direction, over a whole turn, which tell dark from bright
CHANNELS = BINS + SIGNED + 1  # The last is the cell's brightness.
LENGTH = SIDE * SIDE * CHANNELS
BRIGHTNESS_WEIGHT = 0.1  # of a cell's mean, against its histograms
ENERGY_FLOOR = 0.1  # gradient for each pixel, added to the divisor so that the noise of a flat cell stays small


@leaf
def _vote(cell: Array, first: int, bins: int, place: float, strength: float) -> None:
    """Shares `strength` between the two bins about `place`, in the circular histogram that starts at `first`."""
    low = int(place)
    cell[first + low % bins] += strength * (low + 1 - place)
    cell[first + (low + 1) % bins] += strength * (place - low)


@kernel
def _histograms(picture: Array, strength: Array, angle: Array) -> Array:
    """Each pixel votes for its two nearest bins. A cell is divided by the energy of the 3 x 3 around it."""
    rows = picture.shape[0] // CELL_PX
    columns = picture.shape[1] // CELL_PX
    cells = np.zeros((rows, columns, CHANNELS), np.float32)
    energy = np.zeros((rows + 2, columns + 2), np.float32)  # with a border
    for y in range(rows * CELL_PX):
        for x in range(columns * CELL_PX):
            row = y // CELL_PX
            column = x // CELL_PX
            turns = angle[y, x] * np.float32(0.5 / np.pi)
            _vote(cells[row, column], 0, BINS, turns * 2 * BINS, strength[y, x])
            _vote(cells[row, column], BINS, SIGNED, turns * SIGNED, strength[y, x])
            cells[row, column, CHANNELS - 1] += picture[y, x] * (BRIGHTNESS_WEIGHT / CELL_PX**2)
            energy[row + 1, column + 1] += strength[y, x]
    for row in range(rows):
        for column in range(columns):
            mean_energy = energy[row : row + 3, column : column + 3].sum() / 9
            scale = 1 / (mean_energy + ENERGY_FLOOR * CELL_PX**2)
            for channel in range(CHANNELS - 1):
                cells[row, column, channel] = np.sqrt(cells[row, column, channel] * scale)
    return cells


def windows(picture: Array) -> Array:
    """(rows, columns, LENGTH): the features around each cell of a standardized picture."""
    dx = cv2.Sobel(picture, cv2.CV_32F, 1, 0, ksize=1)
    dy = cv2.Sobel(picture, cv2.CV_32F, 0, 1, ksize=1)
    strength, angle = cv2.cartToPolar(dx, dy)
    cells = _histograms(picture, strength, angle)
    border = (SIDE // 2, SIDE // 2)
    padded = np.pad(cells, (border, border, (0, 0)), "edge")
    around = np.lib.stride_tricks.sliding_window_view(padded, (SIDE, SIDE, CHANNELS))
    return around.reshape(*cells.shape[:2], LENGTH)


def turning(side: int, angle: float) -> Array:
    """(2, 3): turns a square about its middle."""
    return cv2.getRotationMatrix2D(((side - 1) / 2,) * 2, np.degrees(angle), 1.0)


def turned_windows(crop: Array, angle: float) -> Array:
    return windows(cv2.warpAffine(crop, turning(len(crop), angle), crop.shape, borderMode=cv2.BORDER_REPLICATE))


def to_cells(pixels: Array) -> Array:
    return (pixels + 0.5) / CELL_PX - 0.5


def to_pixels(cells: Array) -> Array:
    return (cells + 0.5) * CELL_PX - 0.5
