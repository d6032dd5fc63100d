"""Signed and floating-point pixels, such as degrees, as unsigned 16-bit counts."""

import numpy as np

from stream.messages import Array

MOST_COUNT = 65535
BELOW_COUNTS = 16384  # of room under the first frame's lowest value
SPAN_COUNTS = 16384  # the most that the first frame may span, which leaves twice as much above it
NOISE_COUNTS = 2  # at least, so that rounding adds little
SIGMAS_A_MEDIAN = 1.05  # of the difference between two neighbours
USUAL_STEP = 0.01  # for a flat picture: a hundredth of a degree
ROUND_STEPS = np.outer(10.0 ** np.arange(-38, 39), (1, 2, 5)).ravel()


class Scale:
    """A value is `zero` + `step` * its count. The first frame that it is given sets both."""

    def __init__(self) -> None:
        self.zero = self.step = 0.0
        self.has_clipped = False

    def counts(self, pixels: Array) -> Array:
        """A pixel without a value gets the frame's median."""
        values = pixels.astype(np.float64)
        if not (known := np.isfinite(values)).all():
            values[~known] = np.median(values[known]) if known.any() else self.zero
        if not self.step:
            self._choose(values, pixels.dtype)
        counts = np.rint((values - self.zero) / self.step)
        self.has_clipped |= bool(counts.min() < 0 or counts.max() > MOST_COUNT)
        return counts.clip(0, MOST_COUNT).astype(np.uint16)

    def _choose(self, values: Array, stored: np.dtype[np.generic]) -> None:
        if stored.kind == "i" and stored.itemsize <= 2:
            self.zero, self.step = float(np.iinfo(stored.name).min), 1.0
            return
        noise = SIGMAS_A_MEDIAN * np.median(np.abs(np.diff(values.ravel())))
        low, high = np.quantile(values, (0.001, 0.999))  # A dead pixel may hold anything.
        fine = (
            ROUND_STEPS[(ROUND_STEPS.searchsorted(noise / NOISE_COUNTS, "right") - 1).clip(0)] if noise else USUAL_STEP
        )
        wide = ROUND_STEPS[min(ROUND_STEPS.searchsorted((high - low) / SPAN_COUNTS), len(ROUND_STEPS) - 1)]
        self.step = float(f"{max(fine, wide, stored.kind != 'f'):.3g}")
        self.zero = float(f"{self.step * (np.floor(low / self.step) - BELOW_COUNTS):.12g}")
