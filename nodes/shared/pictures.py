"""Pictures for people: patches put back in their places, and counts stretched to 8 bits."""

import numpy as np

from stream.messages import Array

GAMMA = 0.7  # lifts faint wings
LEAST_RANGE = 24  # counts; less would stretch the noise of an empty sky over the whole scale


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

    def __call__(self, picture: Array, animals: Array) -> Array:
        sample = picture[:: max(picture.shape[0] // 48, 1), :: max(picture.shape[1] // 48, 1)]
        wanted = np.percentile(sample, (0.5, 99.5))
        if len(animals):
            darkest, brightest = np.percentile(animals[:: len(animals) // 2000 + 1], (0.5, 99.5))
            wanted = np.array([min(wanted[0], darkest), max(wanted[1], brightest)])
        self._range = wanted if self._range is None else 0.8 * self._range + 0.2 * wanted
        return self.apply(picture)

    def apply(self, picture: Array) -> Array:
        assert self._range is not None
        low = max(int(self._range[0]) - 1, 0)
        steps = max(int(self._range[1]) - low, LEAST_RANGE)
        table = np.full(max(1 << 8 * picture.itemsize, low + steps), 255, np.uint8)
        table[:low], table[low : low + steps] = 0, 255 * (np.arange(steps) / steps) ** GAMMA
        return table.take(picture)
