"""Pictures for people: patches put back in their places, and counts stretched to 8 bits."""

import numpy as np

from stream.messages import Array

MOVING_COUNTS = 16  # of 8 bits, from one frame to the next; a codec's noise changes a pixel by less
GAMMA = 0.7  # lifts faint wings
LEAST_RANGE = 24  # counts; less would stretch the noise of an empty sky over the whole scale
RANGE_PERCENTILES = (0.5, 99.5)  # taken as black and white, so that a few dead or hot pixels do not count
SAMPLED_SIDE = 48  # pixels along each side of a picture from which its range is taken
SAMPLED_ANIMAL_PIXELS = 2000  # the most from which the animals' range is taken
OLD_SHARE = 0.8  # of the range that is kept from one picture to the next
NEW_SHARE = 0.2  # and that the latest picture gives


def paint(canvas: Array, boxes: Array, values: Array, corner: tuple[int, int] = (0, 0), over: bool = True) -> Array:
    """Draws patches on a canvas whose top-left pixel is `corner`. Unless `over`, the larger value stays."""
    starts = np.cumsum([0, *(boxes[:, 2] * boxes[:, 3])])
    for (left, top, width, height), start in zip((boxes - (*corner, 0, 0)).tolist(), starts.tolist(), strict=False):
        if -width < left < canvas.shape[1] and -height < top < canvas.shape[0]:
            target = canvas[max(top, 0) : top + height, max(left, 0) : left + width]
            patch = values[start : start + width * height].reshape(height, width)[max(-top, 0) :, max(-left, 0) :]
            patch = patch[: target.shape[0], : target.shape[1]]
            target[:] = patch if over else np.maximum(target, patch)
    return canvas


class Stretch:
    """Follows the range of a camera's scene and animals, smoothly, so that the picture does not flicker."""

    def __init__(self) -> None:
        self._range: Array | None = None

    def __call__(self, picture: Array, animals: Array | None = None) -> Array:
        """Without the `animals`' pixels, the picture's darkest and brightest stand for them."""
        if animals is None:
            animals = np.array([picture.min(), picture.max()])
        sample = picture[:: max(picture.shape[0] // SAMPLED_SIDE, 1), :: max(picture.shape[1] // SAMPLED_SIDE, 1)]
        wanted = np.percentile(sample, RANGE_PERCENTILES)
        if len(animals):
            darkest, brightest = np.percentile(animals[:: len(animals) // SAMPLED_ANIMAL_PIXELS + 1], RANGE_PERCENTILES)
            wanted = np.array([min(wanted[0], darkest), max(wanted[1], brightest)])
        if self._range is None:
            self._range = wanted
        else:
            self._range = OLD_SHARE * self._range + NEW_SHARE * wanted
        return self.apply(picture)

    def apply(self, picture: Array) -> Array:
        assert self._range is not None
        low = max(int(self._range[0]) - 1, 0)
        steps = max(int(self._range[1]) - low, LEAST_RANGE)
        table = np.full(max(1 << 8 * picture.itemsize, low + steps), 255, np.uint8)
        table[:low] = 0
        table[low : low + steps] = 255 * (np.arange(steps) / steps) ** GAMMA
        return table.take(picture)
