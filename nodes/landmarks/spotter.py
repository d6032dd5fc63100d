"""Animals in a whole picture: finds each, and then its landmarks on a crop."""

from pathlib import Path

import numpy as np

from nodes.landmarks import crops
from nodes.landmarks.model import Description, Finder, read_description
from nodes.landmarks.network import NetworkFinder
from nodes.landmarks.parts.finder import Parts, PartsFinder
from stream.messages import Array

LOCATOR_STRIDE = 16  # Its pictures' sides are multiples of this.
TRIED_PLACES = 3  # for each animal that a picture may hold
LEAST_SHARE = 0.5  # of the clearest animal's response and confidence, that another must reach
SAME_ANIMAL = 0.25  # of a crop's side, within which two answers are one animal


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
        if not self.description.locator_scale:
            return crops.whole_square(picture.shape)
        small = self._small(picture)
        return self._square_at(self.finder.locate(small), small, picture)

    def _small(self, picture: Array) -> Array:
        scale = self.description.locator_scale or 1.0
        height, width = (max(round(side * scale / LOCATOR_STRIDE), 1) * LOCATOR_STRIDE for side in picture.shape)
        return crops.standardized(crops.shrink(picture, width, height))

    def _square_at(self, place: Array, small: Array, picture: Array) -> crops.Square:
        centre = (place + 0.5) * picture.shape[::-1] / small.shape[::-1] - 0.5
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
        return self._marked_at(picture, self.locate(picture))

    def predict_all(self, picture: Array) -> Array:
        """(animals, landmarks, 3), from left to right: at most as many as were labelled in one image."""
        if self.description.animals == 1:
            return self.predict(picture)[None]
        from scipy.ndimage import maximum_filter

        small = self._small(picture)
        likely, cell_px = self.finder.locator_map(small)
        cells = np.argwhere(likely == maximum_filter(likely, 3))
        cells = cells[np.argsort(-likely[tuple(cells.T)])][: TRIED_PLACES * self.description.animals]
        excess = likely[tuple(cells.T)] - np.median(likely)
        found: list[Array] = []
        for cell in cells[excess >= LEAST_SHARE * excess[0]]:
            own = self._marked_at(picture, self._square_at((cell[::-1] + 0.5) * cell_px - 0.5, small, picture))
            apart_px = [np.linalg.norm(crops.middle(own) - crops.middle(other)) for other in found]
            if min(apart_px, default=np.inf) > SAME_ANIMAL * self.description.crop_px:
                found.append(own)
        confidences = np.nan_to_num(np.array(found)[..., 2].mean(axis=1), nan=1.0)
        kept = [own for own, sure in zip(found, confidences, strict=True) if sure >= LEAST_SHARE * confidences.max()]
        return np.array(sorted(kept[: self.description.animals], key=lambda own: crops.middle(own)[0]))

    def _marked_at(self, picture: Array, square: crops.Square) -> Array:
        if self.description.locator_scale:
            first = self.mark([crops.cut(picture, square)], [square])[0, 0]
            square = crops.square_around(crops.middle(first), self.description.crop_px)
        return self.mark([crops.cut(picture, square)], [square], careful=True)[0, 0]
