"""Who flies where. Each animal follows from the seed and its number, so every process sees the same scene."""

import dataclasses
import math

import numpy as np

from nodes.shared.body.species import Species
from nodes.shared.geometry.camera import Camera, looking_at
from nodes.shared.run.settings import FieldConditions, SceneSettings
from nodes.shared.simulate.flight import ANIMAL, SceneState, fly
from nodes.shared.simulate.oscillation import Oscillation
from nodes.shared.simulate.stroke import stroke_of
from nodes.shared.simulate.variation import (
    KINDS,
    LOOP,
    MAX_SWIRLS,
    Colony,
    draw_attitude,
    draw_build,
    draw_detours,
    draw_flight,
    draw_glide,
    draw_hovering,
    draw_stroke,
    draw_traits,
)
from stream.messages import Array

# Independent random numbers from one seed, so that one condition does not change another
COLONY_STREAM, ANIMAL_STREAM, SENSOR_STREAM, FRAME_STREAM = range(4)
WALL_STREAM, FOLIAGE_STREAM, INSECT_STREAM, ROTOR_STREAM, PEOPLE_STREAM, SHAKE_STREAM, GAIN_STREAM = range(4, 11)
MANNER_STREAM = 11

# The rigs. Their lengths are shares of the distance at which an animal has the given span.
USUAL = FieldConditions()
FIELD_FOCAL_PX = USUAL.focal_px
FIELD_TARGET = (0.0, 0.95, 0.39)
FIELD_SPACING = 0.115
LAB_FOCAL_PX, LAB_SPAN_PX = 2400.0, 200.0
LAB_RADIUS = 0.85
LAB_SPACING_DEG = 60.0

# How strongly the middle of the view is drawn to the usual distance. Nearly parallel gazes hardly fix it themselves.
PARALLEL_COSINE = 0.9
PARALLEL_PULL, CROSSING_PULL = 1e-3, 1e-6
MIN_DEPTH_SPANS = 5  # Gazes that meet nearer than this to a camera, or behind it, give no middle.

SHAKE_HZ = (0.5, 6)  # of a tripod in the wind

# The stream
SLANT = 0.25  # radians off the middle camera's x axis, so that paths also change in depth
LOOP_WIDTHS = 1.5  # of the view: the length of a loop
REACH_WIDTHS = 1.3  # of the view: how far before and after the middle an animal is simulated
ARRIVAL_JITTER = 3  # mean intervals by which an animal may be late, so that they come in clumps
SAMPLE_ANIMALS, SAMPLE_TIMES = 200, 60  # from which the time in view is estimated
MIN_SHARE_IN_VIEW = 0.01  # bounds the number of animals for cameras that hardly see the stream


def place_cameras(count: int, settings: SceneSettings, species: Species) -> list[Camera]:
    if settings.kind == "hovering":
        return lab_cameras(count, settings.width, settings.height, species)
    return field_cameras(count, settings.width, settings.height, species, settings)


def field_cameras(
    count: int, width: int, height: int, species: Species, conditions: FieldConditions = USUAL
) -> list[Camera]:
    """Cameras in a loose row, about 1.5 m apart for a bat, looking 18 degrees up."""
    distance = conditions.focal_px * species.span_m / conditions.span_px
    target = distance * np.array(FIELD_TARGET)
    cameras = []
    for index in range(count):
        x = FIELD_SPACING * (index - (count - 1) / 2)
        y = 0.03 * (index % 2) - 0.02  # staggered in depth and height, so that they are not in line
        z = 0.08 + 0.025 * (index % 3)
        cameras.append(looking_at(distance * np.array([x, y, z]), target, conditions.focal_px, width, height))
    return cameras


def lab_cameras(count: int, width: int, height: int, species: Species) -> list[Camera]:
    """Cameras on an arc, 60 degrees apart or as far as a circle allows, looking down on an animal at the origin."""
    distance = LAB_FOCAL_PX * species.span_m / LAB_SPAN_PX
    squeeze = min(1.0, 360 / LAB_SPACING_DEG / count)
    bearings = np.radians(LAB_SPACING_DEG * (np.arange(count) - (count - 1) / 2)) * squeeze
    cameras = []
    for index, bearing in enumerate(bearings):
        z = 0.45 + 0.1 * (index % 2)  # about 30 degrees up, and staggered
        place = distance * np.array([-LAB_RADIUS * np.cos(bearing), LAB_RADIUS * np.sin(bearing), z])
        cameras.append(looking_at(place, np.zeros(3), LAB_FOCAL_PX, width, height))
    return cameras


def _middle_of_view(cameras: list[Camera], species: Species, span_px: float) -> Array:
    """Where the gazes meet, by least squares, drawn slightly to the distance at which an animal is `span_px` across."""
    usual = np.mean(
        [camera.centre + camera.gaze * camera.focal_px * species.span_m / span_px for camera in cameras], axis=0
    )
    parallel = len(cameras) < 2 or cameras[0].gaze @ cameras[-1].gaze > PARALLEL_COSINE
    pull = PARALLEL_PULL if parallel else CROSSING_PULL
    matrix = np.zeros((3, 3))
    vector = np.zeros(3)
    for camera in cameras:
        across_gaze = np.eye(3) - np.outer(camera.gaze, camera.gaze)
        matrix += across_gaze
        vector += across_gaze @ camera.centre
    middle = np.linalg.solve(matrix + pull * np.eye(3), vector + pull * usual)
    if all((middle - camera.centre) @ camera.gaze > MIN_DEPTH_SPANS * species.span_m for camera in cameras):
        return middle
    return usual


class Scene:
    def __init__(self, settings: SceneSettings, species: Species, cameras: list[Camera]) -> None:
        self.settings = settings
        self.species = species
        self.cameras = cameras
        self.hovering = settings.kind == "hovering"
        self.middle = _middle_of_view(cameras, species, settings.span_px)
        self._stroke, self._glide_phase = stroke_of(species, settings.stroke)
        self._shakes = [Oscillation(self.random(SHAKE_STREAM, view), SHAKE_HZ, 2) for view in range(len(cameras))]

        camera = cameras[len(cameras) // 2]
        view_width_m = float(np.linalg.norm(self.middle - camera.centre)) * camera.width / camera.focal_px
        right = camera.rays[:, 0]
        speed_m_s = settings.speed * species.speed_m_s.typical
        kind = KINDS[settings.kind]
        if settings.spread is not None:
            kind = dataclasses.replace(kind, spread=settings.spread)
        self.spread = kind.spread
        self._colony = Colony(
            species=species,
            kind=kind,
            traits=draw_traits(self.random(COLONY_STREAM)),
            middle=self.middle,
            view_width_m=view_width_m,
            heading=math.atan2(right[1], right[0]) + SLANT,
            speed_m_s=speed_m_s,
            loop_s=LOOP_WIDTHS * view_width_m / speed_m_s,
        )
        self._reach_s = REACH_WIDTHS * view_width_m / speed_m_s
        if settings.swirling > 0:
            self._reach_s += self._colony.loop_s * MAX_SWIRLS * max(LOOP) / 2
        if kind.circling > 0:
            self._reach_s += self._colony.loop_s
        self._arrivals_hz = 1.0 if self.hovering else settings.in_view / self._seconds_in_view()
        self._records: dict[int, bytes] = {}  # by number, of the animals that were last asked for

    def animals(self, time_s: float) -> Array:
        """Those that are in or near the view."""
        if self.hovering:
            numbers = range(1)
        else:
            start = math.floor((time_s - self._reach_s) * self._arrivals_hz)
            end = math.floor((time_s + self._reach_s) * self._arrivals_hz)
            numbers = range(start, end)
        self._records = {
            number: self._records.get(number) or self._make(number, self._arrivals_hz).tobytes() for number in numbers
        }
        return np.frombuffer(bytearray().join(self._records.values()), ANIMAL)

    def state(self, time_s: float) -> SceneState:
        return fly(self.animals(time_s), time_s, self._stroke, self.species.span_m)

    def states(self, time_s: float, offsets_s: Array) -> SceneState:
        """The animals of `time_s` at each of several moments around it: all at the first moment, then at the next."""
        animals = self.animals(time_s)
        states = [fly(animals, time_s + offset_s, self._stroke, self.species.span_m)[1:] for offset_s in offsets_s]
        return SceneState(animals, *map(np.concatenate, zip(*states, strict=True)))

    def shift_px(self, view: int, time_s: float) -> Array:
        """How far shaking has moved a camera's picture, along x and y. So small a turn moves near and far alike."""
        return self._shakes[view].at(time_s) * self.settings.shake_px / math.sqrt(2)

    def random(self, stream: int, *keys: int) -> np.random.Generator:
        """A key may be negative, which a seed may not."""
        return np.random.default_rng([self.settings.seed, stream, *(key % (1 << 32) for key in keys)])

    def _seconds_in_view(self) -> float:
        """The mean time that an animal spends in a camera's picture, from a sample that all arrive at time 0."""
        sample = np.concatenate([self._make(number, math.inf) for number in range(SAMPLE_ANIMALS)])
        times = np.linspace(-self._reach_s, self._reach_s, SAMPLE_TIMES)
        xyz = np.array([fly(sample, time_s, self._stroke, self.species.span_m).xyz for time_s in times])
        inside = []
        for camera in self.cameras:
            pixels = camera.project(xyz)
            inside.append(((pixels >= 0) & (pixels < (camera.width, camera.height))).all(axis=-1))
        return max(float(np.mean(inside)), MIN_SHARE_IN_VIEW) * 2 * self._reach_s

    def _make(self, number: int, arrivals_hz: float) -> Array:
        """An array of the one animal."""
        random = self.random(ANIMAL_STREAM, number)
        made = np.zeros(1, ANIMAL)
        animal = made[0]
        animal["number"] = number
        animal["loops"] = 1
        animal["middle_s"] = (number + random.uniform(0, ARRIVAL_JITTER)) / arrivals_hz
        if self.hovering:
            draw_hovering(animal, self._colony, random)
        else:
            draw_flight(animal, self._colony, random)
        draw_build(animal, self._colony, random)
        draw_detours(animal, self._colony, self.settings.swirling, self.settings.returns, random)
        manner = self.random(MANNER_STREAM, number)
        animal["wind"][:2] = self.settings.wind_m_s
        draw_attitude(animal, self.settings.pitch_deg, self.settings.wander_deg, manner)
        draw_stroke(animal, self.settings.asymmetry, manner)
        draw_glide(animal, self._colony, self.settings.gliding, self._glide_phase, manner)
        return made
