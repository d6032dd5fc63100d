"""Histograms of oriented gradients, and the response of templates to them."""

import cv2
import numpy as np

from nodes.shared.numerics.kernel import kernel
from stream.messages import Array

CELL_PX, SIDE = 4, 5  # A template is SIDE cells each way.
BINS, SIGNED = 9, 4  # of a gradient's line, and coarser ones of its direction, which tell dark from bright
CHANNELS = BINS + SIGNED + 1  # The last is the cell's brightness.
LENGTH = SIDE * SIDE * CHANNELS


@kernel
def _histograms(picture: Array, strength: Array, angle: Array) -> Array:
    """Each pixel votes for its two nearest bins. A cell is divided by the energy of the 3 x 3 around it."""
    rows, columns = picture.shape[0] // CELL_PX, picture.shape[1] // CELL_PX
    cells, energy = np.zeros((rows, columns, CHANNELS), np.float32), np.zeros((rows + 2, columns + 2), np.float32)
    for y in range(rows * CELL_PX):
        for x in range(columns * CELL_PX):
            row, column, turn = y // CELL_PX, x // CELL_PX, angle[y, x] * np.float32(0.5 / np.pi)
            for first, count, place in ((0, BINS, turn * 2 * BINS), (BINS, SIGNED, turn * SIGNED * 1)):
                low = int(place)
                cells[row, column, first + low % count] += strength[y, x] * (low + 1 - place)
                cells[row, column, first + (low + 1) % count] += strength[y, x] * (place - low)
            cells[row, column, CHANNELS - 1] += picture[y, x] * (0.1 / CELL_PX**2)
            energy[row + 1, column + 1] += strength[y, x]
    for row in range(rows):
        for column in range(columns):
            scale = 1 / (energy[row : row + 3, column : column + 3].sum() / 9 + 0.1 * CELL_PX**2)
            for k in range(CHANNELS - 1):
                cells[row, column, k] = np.sqrt(cells[row, column, k] * scale)
    return cells


def windows(picture: Array) -> Array:
    """(rows, columns, LENGTH): the features around each cell of a standardized picture."""
    dx, dy = (cv2.Sobel(picture, cv2.CV_32F, *order, ksize=1) for order in ((1, 0), (0, 1)))
    cells = _histograms(picture, *cv2.cartToPolar(dx, dy))
    padded = np.pad(cells, ((SIDE // 2,) * 2, (SIDE // 2,) * 2, (0, 0)), "edge")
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
