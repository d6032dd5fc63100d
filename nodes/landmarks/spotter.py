"""One animal in a whole picture: finds it, and then its landmarks on a crop."""

from pathlib import Path

import numpy as np

from nodes.landmarks import crops
from nodes.landmarks.model import Description, Finder, read_description
from nodes.landmarks.network import NetworkFinder
from nodes.landmarks.parts.finder import Parts, PartsFinder
from stream.messages import Array

LOCATOR_STRIDE = 16  # Its pictures' sides are multiples of this.


def load_finder(folder: Path, description: Description, by_shape: bool) -> Finder:
    if description.method == "parts":
        return PartsFinder(Parts.load(folder), by_shape)
    return NetworkFinder(folder, description)


class Spotter:
    def __init__(self, folder: Path, by_shape: bool = True) -> None:
        self.description = read_description(folder)
        self.finder = load_finder(folder, self.description, by_shape)

    def locate(self, picture: Array) -> crops.Square:
        """The square that holds the animal. For a model of crops, that is the whole picture."""
        scale = self.description.locator_scale
        if not scale:
            return crops.whole_square(picture.shape)
        height, width = (max(round(side * scale / LOCATOR_STRIDE), 1) * LOCATOR_STRIDE for side in picture.shape)
        place = self.finder.locate(crops.standardized(crops.shrink(picture, width, height)))
        centre = (place + 0.5) * picture.shape[::-1] / (width, height) - 0.5
        return crops.square_around(centre, self.description.crop_px)

    def mark(self, cuts: list[Array], squares: list[crops.Square], count: int = 1, careful: bool = False) -> Array:
        """(n, count, landmarks, 3) in the picture's pixels, all in one batch."""
        side = self.description.input_px
        if not cuts:
            return np.zeros((0, count, len(self.description.landmarks), 3), np.float32)
        batch = np.array([crops.prepared(crop, side) for crop in cuts])
        return crops.to_picture(self.finder.find(batch, count, careful), squares, side)

    def predict(self, picture: Array) -> Array:
        """(landmarks, 3) in a still picture."""
        square = self.locate(picture)
        if self.description.locator_scale:
            first = self.mark([crops.cut(picture, square)], [square])[0, 0]
            square = crops.square_around(crops.middle(first), self.description.crop_px)
        return self.mark([crops.cut(picture, square)], [square], careful=True)[0, 0]
