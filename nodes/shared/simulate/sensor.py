"""What the camera does to a picture: a bolometer's tail, the fixed pattern, noise, faulty pixels and automatic gain."""

import math

import cv2
import numpy as np

from nodes.shared.simulate.oscillation import Oscillation
from stream.messages import Array

# In counts
PIXEL_PATTERN, COLUMN_PATTERN = 2, 1.5  # standard deviations of the fixed pattern
NOISE = 2.5  # standard deviation from frame to frame
NOISE_STARTS = 1 << 16  # Noise is slow to draw, so each frame's is cut from one long run, at one of these places.
BLINK, BLINKING_PIXELS, BLINK_CHANCE = 900, 6, 0.2  # faulty pixels: their jump, their number, and its chance a frame

TAIL_LENGTH = 5  # time constants, after which under 1% of the picture is left
MIN_MOMENTS, MAX_MOMENTS = 6, 64

GAIN_BLOCK_PX = 8  # The means of such blocks set the gain, so that noise and faulty pixels hardly move it.
GAIN_CLIPPED = 0.005  # the share of them beyond each end of the range
GAIN_GREYS = (5, 245)  # to which those ends go
MIN_GAIN_RANGE = 100  # counts: a camera limits its gain, or an empty sky would be all noise
BREATHING_HZ = (0.05, 0.6)


def tail(tail_s: float, steps: float) -> tuple[Array, Array]:
    """The moments of an exponentially weighted past, in seconds from their weighted mean, and their weights.

    There are about `steps` of them in the latest time constant. They lie further apart where the tail is fainter.
    """
    if not tail_s:
        return np.zeros(1), np.ones(1)
    count = min(
        max(math.ceil(steps / (1 - math.exp(-1 / 3)) * (1 - math.exp(-TAIL_LENGTH / 3))), MIN_MOMENTS), MAX_MOMENTS
    )
    edges = -3 * np.log(np.linspace(1, math.exp(-TAIL_LENGTH / 3), count + 1))  # ages, in time constants
    weights = -np.diff(np.exp(-edges))
    ages = -np.diff((1 + edges) * np.exp(-edges)) / weights  # the mean of each interval
    weights /= weights.sum()
    return tail_s * (weights @ ages - ages), weights


def fixed_pattern(height: int, width: int, random: np.random.Generator) -> Array:
    return random.normal(0, PIXEL_PATTERN, (height, width)) + random.normal(0, COLUMN_PATTERN, width)


class Noise:
    def __init__(self, shape: tuple[int, ...], random: np.random.Generator) -> None:
        self._shape = shape
        self._size = math.prod(shape)
        self._run = np.rint(random.normal(0, NOISE, self._size + NOISE_STARTS)).astype(np.int16)
        self._blinking = random.integers(self._size, size=BLINKING_PIXELS)

    def frame(self, random: np.random.Generator) -> Array:
        start = random.integers(NOISE_STARTS)
        return self._run[start : start + self._size].reshape(self._shape)

    def blink(self, picture: Array, random: np.random.Generator) -> None:
        picture.ravel()[self._blinking[random.random(BLINKING_PIXELS) < BLINK_CHANCE]] += BLINK


class AutoGain:
    """Stretches each picture over 8 bits, so that whatever is warm in view changes the grey of all the rest.

    Each end of the range also wanders, by `breathing` of the range rms, as it does while a camera's regulator hunts.
    """

    def __init__(self, breathing: float, random: np.random.Generator) -> None:
        self._breathing = breathing
        self._wander = Oscillation(random, BREATHING_HZ, 2)

    def apply(self, picture: Array, time_s: float) -> Array:
        blocks = cv2.resize(picture, None, fx=1 / GAIN_BLOCK_PX, fy=1 / GAIN_BLOCK_PX, interpolation=cv2.INTER_AREA)
        sample = np.sort(blocks.astype(np.float32), axis=None)
        around_end = math.ceil(2 * GAIN_CLIPPED * len(sample))  # A mean of these moves by less than a whole count.
        low = float(sample[:around_end].mean())
        span = max(float(sample[-around_end:].mean()) - low, MIN_GAIN_RANGE)
        offset, stretch = self._breathing * self._wander.at(time_s)
        gain = (GAIN_GREYS[1] - GAIN_GREYS[0]) / (span * math.exp(stretch))
        black = low + offset * span
        return cv2.addWeighted(picture, gain, picture, 0, GAIN_GREYS[0] - gain * black, dtype=cv2.CV_8U)
