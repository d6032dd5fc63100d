"""What stands still behind the animals: the sky or a wall, and the ground."""

import math

import cv2
import numpy as np

from nodes.shared.simulate.raster import BLUR_PX, SKY
from nodes.shared.simulate.scene import USUAL, WALL_STREAM, Scene
from nodes.shared.simulate.sensor import NOISE
from stream.messages import Array

HORIZON = 90  # counts by which the sky is warmer at the foot of the picture
HAZE, HAZE_WAVES = 7, 4  # the amplitude of each broad wave in the sky, in counts, and their number
RIDGE_AT, RIDGE_EDGE_PX = 0.93, 2  # the share of the picture above the ground, and the width of its edge
ROCK_SLOPE = 1.3  # Its texture's amplitude falls as this power of the frequency. Natural scenes have 1 to 1.5.
ROCK_PATCH_PX = 250  # Broader patches are no stronger than those of this size.


def scenery(scene: Scene, view: int, random: np.random.Generator) -> Array:
    """In counts. The sky is warmer towards the horizon, and hazy. A wall hides it."""
    settings, camera = scene.settings, scene.cameras[view]
    y = np.arange(camera.height)[:, None] / camera.height
    x = np.arange(camera.width) / camera.width
    sky = SKY + HORIZON * y**2 + np.zeros_like(x)
    for across, down, phase in random.uniform(1, 9, (HAZE_WAVES, 3)):  # radians over the picture
        sky += HAZE * np.sin(across * x + phase) * np.sin(down * y + 2 * phase)
    sky = SKY + (sky - SKY) * settings.contrast_sigma / USUAL.contrast_sigma  # or its haze would outshine faint animals
    hill = 0.025 * np.sin(7 * x + random.uniform(0, 6))  # about one across the picture
    bumps = 0.008 * np.sin(31 * x)  # about five
    if scene.hovering:
        return sky
    ground = np.clip((y - (RIDGE_AT + hill + bumps)) * camera.height / RIDGE_EDGE_PX, 0, 1)
    counts = sky + settings.ground_sigma * NOISE * ground
    if settings.wall_warmth is not None:
        warmth = settings.wall_warmth + settings.wall_texture * _rock(sky.shape, scene.random(WALL_STREAM, view))
        counts += (1 - ground) * (SKY + warmth * settings.contrast_sigma * NOISE - sky)
    return counts


def _rock(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """A fractal texture as the lens shows it, of mean 0 and standard deviation 1."""
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))  # cycles a pixel
    amplitude = np.maximum(frequency, 1 / ROCK_PATCH_PX) ** -ROCK_SLOPE * np.exp(
        -2 * (np.pi * BLUR_PX * frequency) ** 2
    )
    texture = np.fft.irfft2(np.fft.rfft2(random.normal(size=shape)) * amplitude, shape)
    return (texture - texture.mean()) / texture.std()


class ShakenScenery:
    """The scenery, mirrored beyond the picture's edge, so that it can be moved by any part of a pixel."""

    MARGIN_SHAKES = 4  # Twelve sinusoids of this rms, shared between two axes, reach 3.5 times as far.
    TAPS = 4

    def __init__(self, counts: Array, shake_px: float) -> None:
        self._shape = counts.shape
        self._margin = math.ceil(self.MARGIN_SHAKES * shake_px) + self.TAPS
        self._counts = np.pad(counts, self._margin, "reflect").astype(np.float32)

    def moved(self, shift_px: Array) -> Array:
        (left, top), (across, down) = np.divmod(self._margin - shift_px, 1)
        height, width = self._shape
        window = self._counts[int(top) - 1 : int(top) + height + 2, int(left) - 1 : int(left) + width + 2]
        moved = cv2.sepFilter2D(window, -1, _cubic_taps(across), _cubic_taps(down), anchor=(0, 0))
        return moved[:height, :width].astype(np.int16)


def _cubic_taps(part: float) -> Array:
    """Catmull-Rom weights of the pixels at -1, 0, 1 and 2. Linear ones would blur the picture more at half a pixel."""
    powers = part ** np.arange(4)
    return powers @ np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
