"""Who flies where. Each animal follows from the seed and its number, so every process sees the same scene."""

import math
from dataclasses import dataclass

import numpy as np

from nodes.shared.body.model import cycle_table
from nodes.shared.body.species import Species
from nodes.shared.geometry.camera import Camera, looking_at
from nodes.shared.run.settings import SceneSettings
from nodes.shared.simulate.flight import ANIMAL, WAVES, fly
from stream.messages import Array

FIELD_FOCAL_PX = 1390.0  # a 25 mm lens on 18 micrometre pixels
LAB_FOCAL_PX, LAB_SPAN_PX = 2400.0, 200.0
SPAN_PX = 30.0  # of an animal in the middle of the scene


@dataclass(frozen=True)
class Kind:
    spread: float  # of the stream across its direction, as a share of the view's width
    heading_deg: float
    swerve: float  # acceleration, as a share of the species' agility
    wingbeat: tuple[float, float]  # relative to the species' typical rate
    circling: float = 0.0  # the share of animals that fly a loop on their way


KINDS = {
    "column": Kind(0.055, 4.0, 0.3, (0.82, 1.18)),
    "chaotic": Kind(0.11, 35.0, 1.1, (0.68, 1.36)),
    "circling": Kind(0.08, 8.0, 0.3, (0.82, 1.18), 0.4),
    "hovering": Kind(0.0, 0.0, 0.0, (0.95, 1.05)),
}


def field_cameras(count: int, width: int, height: int, species: Species) -> list[Camera]:
    """Cameras in a loose row, about 1.5 m apart for a bat, looking 18 degrees up."""
    distance = FIELD_FOCAL_PX * species.span_m / SPAN_PX
    target = distance * np.array([0.0, 0.95, 0.39])
    places = [(0.115 * (i - (count - 1) / 2), 0.03 * (i % 2) - 0.02, 0.08 + 0.025 * (i % 3)) for i in range(count)]
    return [looking_at(distance * np.array(place), target, FIELD_FOCAL_PX, width, height) for place in places]


def lab_cameras(count: int, width: int, height: int, species: Species) -> list[Camera]:
    """Cameras on an arc, 60 degrees apart, looking down on an animal at the origin."""
    distance = LAB_FOCAL_PX * species.span_m / LAB_SPAN_PX
    turns = np.radians(60.0 * (np.arange(count) - (count - 1) / 2)) * min(1.0, 6 / count)
    places = [
        distance * np.array([-0.85 * np.cos(t), 0.85 * np.sin(t), 0.45 + 0.1 * (n % 2)]) for n, t in enumerate(turns)
    ]
    return [looking_at(place, np.zeros(3), LAB_FOCAL_PX, width, height) for place in places]


def _middle_of_view(cameras: list[Camera], species: Species) -> Array:
    """Where the gazes meet, drawn slightly towards the distance at which an animal is SPAN_PX across."""
    usual = np.mean([c.centre + c.gaze * c.focal_px * species.span_m / SPAN_PX for c in cameras], axis=0)
    across = [np.eye(3) - np.outer(camera.gaze, camera.gaze) for camera in cameras]
    pull = 1e-3 if len(cameras) < 2 or cameras[0].gaze @ cameras[-1].gaze > 0.9 else 1e-6
    matrix = sum(across) + pull * np.eye(3)
    met = np.linalg.solve(matrix, sum(a @ c.centre for a, c in zip(across, cameras, strict=True)) + pull * usual)
    return met if all((met - c.centre) @ c.gaze > 5 * species.span_m for c in cameras) else usual


class Scene:
    def __init__(self, settings: SceneSettings, species: Species, cameras: list[Camera]) -> None:
        self.settings, self.species, self.cameras = settings, species, cameras
        self._kind, self._cycle = KINDS[settings.kind], cycle_table(species)
        self.middle = _middle_of_view(cameras, species)
        first = cameras[len(cameras) // 2]
        self._width_m = float(np.linalg.norm(self.middle - first.centre)) * first.width / first.focal_px
        right = first.rays[:, 0]
        self._heading = math.atan2(right[1], right[0]) + 0.25
        self._loop_s = 1.5 * self._width_m / species.speed_m_s.typical
        self._half_life_s = 1.3 * self._width_m / species.speed_m_s.typical + self._loop_s * (self._kind.circling > 0)
        self._colony = np.random.default_rng([settings.seed, 0]).uniform(-1, 1, 16)
        self._made: dict[int, bytes] = {}
        self.hovering = settings.kind == "hovering"
        self._rate_hz = 1.0 if self.hovering else settings.in_view / self._seconds_in_view()

    def animals(self, time_s: float) -> Array:
        """Those that are in or near the view."""
        first, last = (math.floor((time_s + side * self._half_life_s) * self._rate_hz) for side in (-1, 1))
        numbers = range(1) if self.hovering else range(first, last)
        self._made = {n: self._made.get(n) or self._make(n, self._rate_hz).tobytes() for n in numbers}
        return np.frombuffer(bytearray().join(self._made.values()), ANIMAL)

    def state(self, time_s: float) -> dict[str, Array]:
        """The animals, and each one's position, velocity, roll and wing shape."""
        return self._state_of(self.animals(time_s), time_s)

    def _state_of(self, animals: Array, time_s: float) -> dict[str, Array]:
        xyz, velocity, roll, shape = fly(animals, time_s, self._cycle, self.species.span_m)
        return {"animals": animals, "xyz": xyz, "velocity": velocity, "roll": roll, "shape": shape}

    def _seconds_in_view(self) -> float:
        sample = np.concatenate([self._make(number, math.inf) for number in range(200)])
        times = np.linspace(-self._half_life_s, self._half_life_s, 60)
        xyz = np.array([self._state_of(sample, time_s)["xyz"] for time_s in times])
        inside = [((p >= 0) & (p < (c.width, c.height))).all(-1) for c in self.cameras for p in [c.project(xyz)]]
        return max(float(np.mean(inside)), 0.01) * 2 * self._half_life_s

    def _make(self, number: int, rate_hz: float) -> Array:
        random = np.random.default_rng([self.settings.seed, 1, number % (1 << 32)])
        made = np.zeros(1, ANIMAL)
        made["number"], made["middle_s"] = number, (number + random.uniform(0, 3)) / rate_hz
        (self._draw_hovering if self.hovering else self._draw_flight)(made[0], random)
        self._draw_build(made[0], random)
        return made

    def _draw_flight(self, animal: np.void, random: np.random.Generator) -> None:
        kind, species = self._kind, self.species
        heading = self._heading + np.radians(kind.heading_deg) * np.clip(random.normal(), -2, 2)
        climb = 0.12 + np.radians(min(kind.heading_deg, 10)) * random.normal(0, 0.7)
        left = np.array([-np.sin(heading), np.cos(heading), 0.0])
        across = kind.spread * self._width_m * np.clip(random.normal(size=2), -2.5, 2.5)
        animal["middle"] = self.middle + 1.3 * across[0] * left + [0, 0, across[1]]
        speed = species.speed_m_s.typical * random.uniform(0.78, 1.22)
        animal["velocity"] = speed * np.array([np.cos(heading), np.sin(heading), np.tan(climb)]) * np.cos(climb)
        animal["wave_rate"] = rate = 2 * np.pi * random.uniform(0.5, 1.6, WAVES)
        animal["wave_phase"] = random.uniform(0, 2 * np.pi, WAVES)
        pushes = random.normal(size=(WAVES, 1)) * left + random.normal(size=(WAVES, 3)) * [0.2, 0.2, 0.5]
        animal["wave_m"] = pushes * kind.swerve * species.agility_m_s2 * np.sqrt(2 / WAVES) / rate[:, None] ** 2
        animal["loop_s"] = self._loop_s * random.uniform(0.8, 1.2) * (random.random() < kind.circling)
        animal["bank"] = random.uniform(0.6, 1.0)
        animal["wobble"] = np.radians(random.uniform(3, 18)), random.uniform(2, 8), random.uniform(0, 2 * np.pi)

    def _draw_hovering(self, animal: np.void, random: np.random.Generator) -> None:
        animal["middle"], animal["wave_rate"] = self.middle, 2 * np.pi * random.uniform(0.3, 1.1, WAVES)
        animal["wave_phase"] = random.uniform(0, 2 * np.pi, WAVES)
        animal["wave_m"] = random.uniform(-0.22, 0.22, (WAVES, 3)) * self.species.span_m
        animal["facing"] = random.uniform(-0.3, 0.3), random.uniform(0.2, 0.4), random.uniform(0.45, 0.7)
        animal["wobble"] = np.radians(random.uniform(3, 10)), random.uniform(2, 8), random.uniform(0, 2 * np.pi)

    def _draw_build(self, animal: np.void, random: np.random.Generator) -> None:
        """The colony differs from the species' model, and each animal from its colony, by as much again."""
        own = self._colony + random.uniform(-1, 1, 16)
        animal["wingbeat_hz"] = self.species.wingbeat_hz.typical * random.uniform(*self._kind.wingbeat)
        animal["phase"], animal["skew"] = random.random(), 0.12 * own[0]
        animal["gain"] = 1 + np.array([0.12, 0.25, 0.4, 0.3]) * own[1:5]
        animal["offset"] = np.radians([5, 5, 4, 0]) * own[5:9]
        animal["lag"] = np.array([0, 0.25, 0.3, 0.25]) * own[8:12]
        animal["scale"], animal["chord"], animal["girth"], animal["length"] = 1 + own[12:] * [0.06, 0.1, 0.08, 0.08]
        animal["warmth"], animal["wing_warmth"] = random.uniform(0.7, 1.15), random.uniform(0.32, 0.5)
