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
        sides = np.fmax(ROOM * np.fmax.reduce(found.outline[rows], axis=1), self.description.crop_px)
        squares = [crops.square_around(xy, side) for xy, side in zip(found.xy[rows].tolist(), sides, strict=True)]
        starts = np.cumsum([0, *(found.boxes[:, 2] * found.boxes[:, 3])])
        cuts = [self._crop(found, square, starts, blob) for square, blob in zip(squares, found.blob[rows], strict=True)]
        return self.spotter.mark(cuts, squares, self.count)

    def _crop(self, found: Detections, square: crops.Square, starts: Array, blob: int) -> Array:
        """A blob's own patch, laid on the background. `starts` says where each blob's pixels begin."""
        left, top, side = square
        patch = slice(starts[blob], starts[blob + 1])
        box = found.boxes[blob, None]
        contrast = found.contrast[patch]
        if self.description.scaling == "contrast":
            return paint(np.zeros((side, side), np.uint8), box, contrast, (left, top))
        canvas = crops.cut(self.background, square).astype(np.float32)
        pixels = found.pixels[patch]
        around_animal = pixels[contrast == 0]
        if len(around_animal):  # The scene may have drifted since the background was taken.
            canvas += np.median(around_animal) - np.median(canvas)
        return paint(canvas, box, pixels, (left, top))
