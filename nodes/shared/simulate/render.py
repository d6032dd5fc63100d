"""Draws a scene as a thermal camera would see it, or a hovering animal as an 8-bit one of visible light would."""

import numpy as np

from nodes.shared.geometry.camera import camera_table
from nodes.shared.simulate.clutter import Clutter, clutter, lay
from nodes.shared.simulate.flight import SceneState
from nodes.shared.simulate.raster import SKY, Anatomy, Exposure, draw_animals
from nodes.shared.simulate.scene import FRAME_STREAM, GAIN_STREAM, SENSOR_STREAM, Scene
from nodes.shared.simulate.scenery import ShakenScenery, scenery
from nodes.shared.simulate.sensor import NOISE, AutoGain, Noise, fixed_pattern, tail
from stream.messages import Array

# From one moment of a streak to the next, an animal moves this far. Its body and the lens's blur fill the gap.
MOMENT_SPANS, MOMENT_PX = 0.025, 0.7
INSTANT = Exposure(weights=np.ones(1), shift_px=np.zeros(2))

# The 8-bit picture is made from the thermal one: the sky becomes a lit screen, and warmth a shadow on it.
SCREEN_COUNTS = 19  # to a grey level, which puts the screen near 220
SHADOW_COUNTS = 4  # to a grey level, which makes a body nearly black
MAX_SHADOW = 1000  # counts


def flat_wings(scene: Scene) -> Array:
    """(points, 2): left arm and hand, then right arm and hand."""
    left = np.array([*scene.species.wing.arm, *scene.species.wing.hand])
    return np.concatenate([left, left * [1, -1]])


def _anatomy(scene: Scene) -> Anatomy:
    wing = scene.species.wing
    return Anatomy(
        flat=flat_wings(scene),
        panel_starts=np.cumsum([0, len(wing.arm), len(wing.hand), len(wing.arm), len(wing.hand)]),
        root_m=wing.root_m,
        wrist_m=wing.wrist_m,
        body_length_m=scene.species.body.length_m,
        body_width_m=scene.species.body.width_m,
        body_counts=scene.settings.contrast_sigma * NOISE,
    )


def _moments(scene: Scene) -> tuple[Array, Array]:
    """Enough of them for the streak of an animal of the usual size and speed."""
    settings = scene.settings
    tail_s = settings.tail_ms / 1000
    streak_spans = tail_s * settings.speed * scene.species.speed_m_s.typical / scene.species.span_m
    return tail(tail_s, streak_spans / (MOMENT_SPANS + MOMENT_PX / settings.span_px))


class Renderer:
    """The pictures of the scene's camera `index`."""

    def __init__(self, scene: Scene, index: int) -> None:
        self._scene = scene
        self._index = index
        settings, camera = scene.settings, scene.cameras[index]
        self._camera = camera_table([camera])
        self._anatomy = _anatomy(scene)
        self._offsets_s, self._weights = _moments(scene)
        self._behind, self._in_front = clutter(scene, index)
        self._gain = AutoGain(settings.breathing, scene.random(GAIN_STREAM, index)) if settings.auto_gain else None

        random = scene.random(SENSOR_STREAM, index)
        pattern = fixed_pattern(camera.height, camera.width, random)
        counts = scenery(scene, index, random)
        self._noise = Noise(counts.shape, random)
        self._shaken = ShakenScenery(counts, settings.shake_px) if settings.shake_px else None
        # Where only small, sharp animals move, the pattern can be part of the background, which saves a pass.
        self._pattern = None
        if self._shaken or self._behind or self._in_front or settings.tail_ms:
            self._pattern = np.rint(pattern).astype(np.int16)
        else:
            counts += pattern
        self.background = counts.astype(np.int16)

    def film(self, frame: int, time_s: float) -> Array:
        """The picture under all the scene's conditions. With a tail, `time_s` is the mean time of what it shows."""
        shift_px = self._scene.shift_px(self._index, time_s)
        picture = self._shaken.moved(shift_px) if self._shaken else self.background.copy()
        self._lay(picture, self._behind, time_s, shift_px)
        states = self._scene.states(time_s, self._offsets_s)
        draw_animals(picture, self._camera, states, self._anatomy, Exposure(self._weights, shift_px))
        self._lay(picture, self._in_front, time_s, shift_px)
        picture = self._read_out(frame, picture)
        return self._gain.apply(picture, time_s) if self._gain else picture

    def animals_on_sky(self, state: SceneState) -> Array:
        """The thermal picture of animals that the caller has posed, without noise or clutter."""
        picture = self.background.copy()
        draw_animals(picture, self._camera, state, self._anatomy, INSTANT)
        return picture

    def draw(self, frame: int, state: SceneState) -> Array:
        """The same, as the sensor gives it."""
        return self._read_out(frame, self.animals_on_sky(state))

    def _lay(self, picture: Array, things: list[Clutter], time_s: float, shift_px: Array) -> None:
        for thing in things:
            for cover, left, top, warmth in thing.patches(time_s, shift_px):
                lay(picture, cover, left, top, SKY + warmth * self._anatomy.body_counts)

    def _read_out(self, frame: int, picture: Array) -> Array:
        random = self._scene.random(FRAME_STREAM, self._index, frame)
        noise = self._noise.frame(random)
        if self._scene.hovering:
            screen = self.background // SCREEN_COUNTS
            shadow = np.clip(picture - self.background, 0, MAX_SHADOW) // SHADOW_COUNTS
            return np.clip(screen - shadow + noise, 0, 255).astype(np.uint8)
        if self._pattern is not None:
            picture += self._pattern
        picture += noise
        self._noise.blink(picture, random)
        return picture.view(np.uint16)
