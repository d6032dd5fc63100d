"""One camera's landmark model at work on a frame's patches."""

from pathlib import Path

import numpy as np

from nodes.landmarks import crops
from nodes.landmarks.sequence import CANDIDATES, Sequence, best_path
from nodes.landmarks.spotter import Spotter
from nodes.shared.numerics.kernel import warming
from nodes.shared.pictures import paint
from nodes.shared.run.description import Run
from stream.messages import Array, Detections

ROOM = 2.3  # A crop is at least this many times its animal's reach.


def squares_of(found: Detections, rows: Array, crop_px: int) -> list[crops.Square]:
    """The crops of some of a frame's bodies."""
    sides = np.fmax(ROOM * np.fmax.reduce(found.outline[rows], axis=1), crop_px)
    return [crops.square_around(xy, side) for xy, side in zip(found.xy[rows].tolist(), sides, strict=True)]


def _patches(found: Detections, rows: Array) -> list[tuple[Array, slice]]:
    """For each body, its blob's box (1, 4), and where that blob's pixels are."""
    starts = np.cumsum([0, *(found.boxes[:, 2] * found.boxes[:, 3])])
    return [(found.boxes[blob, None], slice(starts[blob], starts[blob + 1])) for blob in found.blob[rows]]


def contrast_crops(found: Detections, rows: Array, squares: list[crops.Square]) -> list[Array]:
    """Each body's own blob, on black."""
    return [
        paint(np.zeros((side, side), np.uint8), box, found.contrast[patch], (left, top))
        for (box, patch), (left, top, side) in zip(_patches(found, rows), squares, strict=True)
    ]


class Marker:
    """It sees only what a recording of patches holds, so a replay gives the same landmarks."""

    def __init__(self, run: Run, camera: str) -> None:
        assert run.landmarks
        settings = run.settings.landmarks
        self.spotter = Spotter(Path(run.landmarks.models[camera]["folder"]), settings.shape)
        self.description = self.spotter.description
        self.count = CANDIDATES if settings.sequence else 1  # of candidates for each animal
        self.background = np.zeros((1, 1), np.uint16)
        with warming("landmarks"):
            self.spotter.mark([np.zeros((8, 8), np.uint8)], [(0, 0, 8)])
            if settings.sequence:
                best_path(np.ones((1, 1, 1, 3)), np.zeros(1), 1.0)

    def new_sequence(self) -> Sequence:
        return Sequence(self.spotter.finder.joint, self.description.crop_px)

    def mark(self, found: Detections, rows: Array) -> Array:
        """(rows, count, landmarks, 3) on some of the frame's bodies."""
        squares = squares_of(found, rows, self.description.crop_px)
        if self.description.scaling == "contrast":
            cuts = contrast_crops(found, rows, squares)
        else:
            patches = zip(squares, _patches(found, rows), strict=True)
            cuts = [self._on_background(found, square, box, patch) for square, (box, patch) in patches]
        return self.spotter.mark(cuts, squares, self.count)

    def _on_background(self, found: Detections, square: crops.Square, box: Array, patch: slice) -> Array:
        canvas = crops.cut(self.background, square).astype(np.float32)
        pixels = found.pixels[patch]
        around_animal = pixels[found.contrast[patch] == 0]
        if len(around_animal):  # The scene may have drifted since the background was taken.
            canvas += np.median(around_animal) - np.median(canvas)
        return paint(canvas, box, pixels, square[:2])
