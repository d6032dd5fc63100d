"""Squares cut from pictures, as finders take them, and the way back to the picture's pixels."""

import cv2
import numpy as np

from stream.messages import Array

cv2.setNumThreads(1)
HALVE_FROM = 1.8  # times the wanted size; the last, bilinear step then shrinks by less than this
Square = tuple[int, int, int]  # left, top, side


def square_around(centre: Array, side: float) -> Square:
    return round(centre[0] - (side - 1) / 2), round(centre[1] - (side - 1) / 2), round(side)


def whole_square(shape: tuple[int, ...]) -> Square:
    return square_around((np.array(shape[::-1]) - 1) / 2, max(shape))


def cut(picture: Array, square: Square) -> Array:
    """A copy. What lies outside the picture repeats its edge."""
    left, top, side = square
    if left >= 0 and top >= 0 and top + side <= picture.shape[0] and left + side <= picture.shape[1]:
        return picture[top : top + side, left : left + side].copy()
    rows = picture.take(np.arange(top, top + side), axis=0, mode="clip")
    return rows.take(np.arange(left, left + side), axis=1, mode="clip")


def shrink(picture: Array, width: int, height: int) -> Array:
    """Halving is several times faster than OpenCV's general area filter, and as free of aliasing."""
    while picture.shape[1] >= HALVE_FROM * width and picture.shape[0] >= HALVE_FROM * height:
        picture = cv2.resize(picture, (picture.shape[1] // 2, picture.shape[0] // 2), interpolation=cv2.INTER_LINEAR)
    return cv2.resize(picture.astype(np.float32), (width, height), interpolation=cv2.INTER_LINEAR)


def standardized(crop: Array) -> Array:
    """Mean 0 and deviation 1, so that one model serves any bit depth and exposure."""
    mean, deviation = cv2.meanStdDev(crop)
    return (crop - np.float32(mean[0, 0])) * np.float32(1 / (deviation[0, 0] + 1e-3))


def prepared(crop: Array, input_px: int) -> Array:
    return standardized(shrink(crop, input_px, input_px))


def to_picture(points: Array, squares: list[Square], input_px: int) -> Array:
    """(n, count, landmarks, 3), from the finder's pixels to the picture's."""
    boxes = np.array(squares, np.float32).reshape(-1, 1, 1, 3)
    corners = boxes[..., :2]
    sides = boxes[..., 2:]
    placed = points.astype(np.float32)
    placed[..., :2] = (points[..., :2] + 0.5) * sides / input_px - 0.5 + corners
    return placed


def middle(points: Array) -> Array:
    """Of the box around the known landmarks (landmarks, 2 or more)."""
    return (np.fmin.reduce(points[:, :2]) + np.fmax.reduce(points[:, :2])) / 2
