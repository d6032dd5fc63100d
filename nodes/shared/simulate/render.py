"""Draws a scene as a 14-bit thermal camera would see it, or a hovering animal as an 8-bit one would."""

import numpy as np

from nodes.shared.geometry.camera import camera_table
from nodes.shared.simulate.flight import SceneState
from nodes.shared.simulate.raster import SKY, Anatomy, draw_animals
from nodes.shared.simulate.scene import FRAME_STREAM, SENSOR_STREAM, Scene
from stream.messages import Array

# The thermal picture, in counts
GROUND = 5000.0
HORIZON = 90  # by which the sky is warmer at the foot of the picture
HAZE, HAZE_WAVES = 7, 4  # the amplitude of each broad wave in the sky, and their number
PIXEL_PATTERN, COLUMN_PATTERN = 2, 1.5  # standard deviations of the sensor's fixed pattern
NOISE = 2.5  # standard deviation from frame to frame
NOISE_STARTS = 1 << 16  # Noise is slow to draw, so each frame's is cut from one long run, at one of these places.
BLINK, BLINKING_PIXELS, BLINK_CHANCE = 900, 6, 0.2  # faulty pixels: their jump, their number, and its chance a frame
RIDGE_AT, RIDGE_EDGE_PX = 0.93, 2  # the share of the picture above the ground, and the width of its edge

# The 8-bit picture is made from the thermal one: the sky becomes a lit screen, and warmth a shadow on it.
SCREEN_COUNTS = 19  # to a grey level, which puts the screen near 220
SHADOW_COUNTS = 4  # to a grey level, which makes a body nearly black
MAX_SHADOW = 1000  # counts


def flat_wings(scene: Scene) -> Array:
    """(points, 2): left arm and hand, then right arm and hand."""
    left = np.array([*scene.species.wing.arm, *scene.species.wing.hand])
    return np.concatenate([left, left * [1, -1]])


class Renderer:
    """The pictures of the scene's camera `index`."""

    def __init__(self, scene: Scene, index: int) -> None:
        self._scene = scene
        self._index = index
        camera = scene.cameras[index]
        self._camera = camera_table([camera])
        random = np.random.default_rng([scene.settings.seed, SENSOR_STREAM, index])
        self.background = _background(camera.height, camera.width, random, ground=not scene.hovering)
        self._noise = np.rint(random.normal(0, NOISE, self.background.size + NOISE_STARTS)).astype(np.int16)
        self._blinking = random.integers(self.background.size, size=BLINKING_PIXELS)
        wing = scene.species.wing
        self._anatomy = Anatomy(
            flat=flat_wings(scene),
            panel_starts=np.cumsum([0, len(wing.arm), len(wing.hand), len(wing.arm), len(wing.hand)]),
            root_m=wing.root_m,
            wrist_m=wing.wrist_m,
            body_length_m=scene.species.body.length_m,
            body_width_m=scene.species.body.width_m,
        )

    def animals_on_sky(self, state: SceneState) -> Array:
        """The thermal picture, without noise."""
        picture = self.background.copy()
        draw_animals(picture, self._camera, state, self._anatomy)
        return picture

    def draw(self, frame: int, state: SceneState) -> Array:
        random = np.random.default_rng([self._scene.settings.seed, FRAME_STREAM, self._index, frame])
        picture = self.animals_on_sky(state)
        start = random.integers(NOISE_STARTS)
        noise = self._noise[start : start + picture.size].reshape(picture.shape)
        if self._scene.hovering:
            screen = self.background // SCREEN_COUNTS
            shadow = np.clip(picture - self.background, 0, MAX_SHADOW) // SHADOW_COUNTS
            return np.clip(screen - shadow + noise, 0, 255).astype(np.uint8)
        picture += noise
        blinking = self._blinking[random.random(BLINKING_PIXELS) < BLINK_CHANCE]
        picture.ravel()[blinking] += BLINK
        return picture.view(np.uint16)


def _background(height: int, width: int, random: np.random.Generator, ground: bool) -> Array:
    """Sky that is warmer towards the horizon, with haze, the sensor's fixed pattern, and a ridge."""
    y = np.arange(height)[:, None] / height
    x = np.arange(width) / width
    counts = SKY + HORIZON * y**2 + random.normal(0, PIXEL_PATTERN, (height, width))
    counts += random.normal(0, COLUMN_PATTERN, width)
    for across, down, phase in random.uniform(1, 9, (HAZE_WAVES, 3)):  # radians over the picture
        counts += HAZE * np.sin(across * x + phase) * np.sin(down * y + 2 * phase)
    hill = 0.025 * np.sin(7 * x + random.uniform(0, 6))  # about one across the picture
    bumps = 0.008 * np.sin(31 * x)  # about five
    ridge = RIDGE_AT + hill + bumps
    if ground:
        counts += (GROUND - SKY) * np.clip((y - ridge) * height / RIDGE_EDGE_PX, 0, 1)
    return counts.astype(np.int16)
