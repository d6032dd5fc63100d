"""What moves in a picture and is no animal: foliage, insects, a rotor and people. Each camera has its own.

The ranges are chosen to give variety, and are not measurements. A pair is the ends of a uniform distribution.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from nodes.shared.numerics.kernel import leaf
from nodes.shared.simulate.oscillation import Oscillation
from nodes.shared.simulate.raster import BLUR_PX
from nodes.shared.simulate.scene import FOLIAGE_STREAM, INSECT_STREAM, PEOPLE_STREAM, ROTOR_STREAM, Scene
from nodes.shared.simulate.sensor import tail
from stream.messages import Array

FRACTION_BITS = 4  # of the coordinates that OpenCV draws with

CLUMP_PX = (40, 100)  # across
LEAF_PX, LEAF_ASPECT = (3, 7), 0.45  # half a leaf's length, and its width over its length
LEAVES_A_PX2 = 0.018  # which hide about half of what is behind a clump
LEAF_WARMTH = (0.75, 1.25)  # of the foliage's
SWAY_HZ, FLUTTER_HZ = (0.3, 1.5), (1.5, 5)  # of a whole branch, and of its twigs
FLUTTER, TWIG_PX = 0.4, 14  # of the sway; and the size of what flutters as one
SWAY_REACH = 3  # times the rms sway: the room around a clump

INSECT_LIFE_S = 1.0  # in which the slowest flies out of the picture from any place in it
INSECT_WIDTHS_S = (1.5, 4)  # its speed, in widths of the picture
INSECT_BLUR_PX = (1.5, 5)  # the standard deviation of its unfocused spot
INSECT_COVER, INSECT_WARMTH = (0.3, 0.8), (0.5, 1.1)  # at the spot's middle
INSECT_SWERVE_PX, INSECT_SWERVE_HZ = (5, 40), (2, 6)
INSECT_STEPS = 20  # moments in a time constant of the tail
SPOT_REACH = 3  # standard deviations

# Outlines, in heights of the picture
BLADE = 0.45 * np.array([[0, -0.02], [0.2, -0.07], [1, -0.008], [1, 0.008], [0, 0.02]])
BLADES, BLADE_WARMTH = 3, 0.7
HUB_PLACE = (0.25, 0.6)  # of the picture's width and height
PERSON_HEIGHT, PERSON_WARMTH = (0.35, 0.55), (0.9, 1.3)
FEET_AT = 0.96
WALK_HEIGHTS_S, STRIDE_HZ = (0.6, 0.9), 0.9  # a walker's speed in their own heights, and double steps a second
# A person, in their own heights. Each part hangs from a height, and has a length, a width and a swing in radians.
PERSON = [
    (1.0, 0.15, 0.1, 0),  # head
    (0.85, 0.4, 0.17, 0),  # trunk
    (0.8, 0.38, 0.05, 0.5),  # arms
    (0.8, 0.38, 0.05, -0.5),
    (0.5, 0.5, 0.08, 0.4),  # legs
    (0.5, 0.5, 0.08, -0.4),
]


class Patch(NamedTuple):
    cover: Array  # float32: the share of each pixel that is hidden
    left: int
    top: int
    warmth: float


class Clutter(Protocol):
    def patches(self, time_s: float, shift_px: Array) -> Iterator[Patch]: ...


def clutter(scene: Scene, view: int) -> tuple[list[Clutter], list[Clutter]]:
    """What is behind the animals, and what is in front of them."""
    settings = scene.settings
    clumps: list[Clutter] = [Clump(scene, view, number) for number in range(settings.foliage)]
    behind, in_front = clumps[1::2], clumps[::2]
    if settings.rotor_rpm:
        behind.insert(0, Rotor(scene, view))
    in_front += [Person(scene, view, number) for number in range(settings.people)]
    if settings.insects:
        in_front.append(Insects(scene, view))
    return behind, in_front


@leaf
def lay(picture: Array, cover: Array, left: int, top: int, counts: float) -> None:
    """Lays something of one warmth over the picture."""
    for y in range(max(0, -top), min(cover.shape[0], picture.shape[0] - top)):
        for x in range(max(0, -left), min(cover.shape[1], picture.shape[1] - left)):
            if cover[y, x] > 0:
                picture[top + y, left + x] += np.rint(cover[y, x] * (counts - picture[top + y, left + x]))


def _blurred(mask: Array) -> Array:
    return cv2.GaussianBlur(mask.astype(np.float32) / 255, (3, 3), BLUR_PX)


def _polygon(corners: Array, warmth: float) -> Patch:
    """A convex outline, (corners, 2) in pixels."""
    origin = np.floor(corners.min(axis=0)).astype(int) - 2
    width, height = np.ceil(corners.max(axis=0)).astype(int) + 3 - origin
    mask = np.zeros((height, width), np.uint8)
    fixed = np.rint((corners - origin) * (1 << FRACTION_BITS)).astype(np.int32)
    cv2.fillConvexPoly(mask, fixed, (255,), cv2.LINE_AA, FRACTION_BITS)
    return Patch(_blurred(mask), int(origin[0]), int(origin[1]), warmth)


def _turned(points: Array, angle: float) -> Array:
    return points @ np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


class Clump:
    """Leaves that sway together and flutter apart. Of each four clumps, the first two are on the flight path."""

    def __init__(self, scene: Scene, view: int, number: int) -> None:
        random = scene.random(FOLIAGE_STREAM, view, number)
        camera = scene.cameras[view]
        self._sway_px = scene.settings.sway_px
        self._warmth = scene.settings.foliage_warmth * random.uniform(*LEAF_WARMTH)
        centre = random.random(2) * (camera.width, camera.height)
        if number % 4 < 2:
            centre[1] = camera.height / 2 + random.normal(0, scene.spread * camera.width / 2)
        radius = random.uniform(*CLUMP_PX) / 2
        side = 2 * math.ceil(radius + max(LEAF_PX) + SWAY_REACH * FLUTTER * self._sway_px)
        self._corner = centre - side / 2
        self._leaves = self._grow(side, radius, random)
        self._grid = np.indices((side, side), np.float32)[::-1]  # x, then y
        knots = random.normal(size=(4, side // TWIG_PX + 2, side // TWIG_PX + 2)).astype(np.float32)
        bends = [cv2.resize(own, (side, side), interpolation=cv2.INTER_CUBIC) for own in knots]
        self._bends = np.reshape(bends, (2, 2, side, side))  # two ways to flutter, each along x and y
        self._sway = Oscillation(random, SWAY_HZ, 2)
        self._flutter = Oscillation(random, FLUTTER_HZ, 2)

    @staticmethod
    def _grow(side: int, radius: float, random: np.random.Generator) -> Array:
        mask = np.zeros((side, side), np.uint8)
        for _ in range(round(LEAVES_A_PX2 * np.pi * radius**2)):
            x, y = side / 2 + _turned(np.array([radius * math.sqrt(random.random()), 0]), random.uniform(0, 2 * np.pi))
            length = 2 * random.uniform(*LEAF_PX)
            cv2.ellipse(mask, ((x, y), (length, LEAF_ASPECT * length), random.uniform(0, 180)), (255,), cv2.FILLED)
        return _blurred(mask)

    def patches(self, time_s: float, shift_px: Array) -> Iterator[Patch]:
        each_axis_px = self._sway_px / math.sqrt(2)
        (left, top), part = np.divmod(self._corner + shift_px + each_axis_px * self._sway.at(time_s), 1)
        first, second = (FLUTTER * each_axis_px / math.sqrt(2) * self._flutter.at(time_s)).tolist()
        x, y = (
            self._grid[axis] + cv2.addWeighted(self._bends[0, axis], first, self._bends[1, axis], second, -part[axis])
            for axis in range(2)
        )
        yield Patch(cv2.remap(self._leaves, x, y, cv2.INTER_LINEAR), int(left), int(top), self._warmth)


class Insects:
    """Fast spots, too near the lens to be in focus. Each follows from its number."""

    def __init__(self, scene: Scene, view: int) -> None:
        self._scene = scene
        self._view = view
        self._size = np.array([scene.cameras[view].width, scene.cameras[view].height])
        self._offsets_s, self._weights = tail(scene.settings.tail_ms / 1000, INSECT_STEPS)
        # The mean chord through a point of a square is 0.95 of its side.
        slowest, fastest = INSECT_WIDTHS_S
        widths = 0.95 * math.sqrt(self._size[1] / self._size[0])
        self._arrivals_hz = scene.settings.insects / (widths * math.log(fastest / slowest) / (fastest - slowest))

    def patches(self, time_s: float, shift_px: Array) -> Iterator[Patch]:
        first, last = (math.floor((time_s + side * INSECT_LIFE_S) * self._arrivals_hz) for side in (-1, 1))
        for number in range(first, last + 1):
            random = self._scene.random(INSECT_STREAM, self._view, number)
            ages_s = time_s + self._offsets_s - (number + random.random()) / self._arrivals_hz
            ahead = random.uniform(*INSECT_WIDTHS_S) * self._size[0] * ages_s
            aside = random.uniform(*INSECT_SWERVE_PX) * np.sin(2 * np.pi * random.uniform(*INSECT_SWERVE_HZ) * ages_s)
            path = _turned(np.column_stack([ahead, aside]), random.uniform(0, 2 * np.pi))
            path += random.random(2) * self._size + shift_px
            blur_px = random.uniform(*INSECT_BLUR_PX)
            low = np.maximum(path.min(axis=0) - SPOT_REACH * blur_px, 0).astype(int)
            high = np.minimum(path.max(axis=0) + SPOT_REACH * blur_px + 1, self._size).astype(int)
            if (low < high).all():
                across, down = (
                    np.exp(-0.5 * ((np.arange(low[axis], high[axis]) - path[:, axis, None]) / blur_px) ** 2)
                    for axis in range(2)
                )
                cover = random.uniform(*INSECT_COVER) * (down.T * self._weights) @ across
                yield Patch(cover.astype(np.float32), int(low[0]), int(low[1]), random.uniform(*INSECT_WARMTH))


class Rotor:
    """A wind turbine's blades, seen from the front."""

    def __init__(self, scene: Scene, view: int) -> None:
        random = scene.random(ROTOR_STREAM, view)
        camera = scene.cameras[view]
        self._hub = random.uniform(*HUB_PLACE, 2) * (camera.width, camera.height)
        self._blade = BLADE * camera.height
        self._start = random.random()
        self._turns_hz = scene.settings.rotor_rpm / 60

    def patches(self, time_s: float, shift_px: Array) -> Iterator[Patch]:
        for blade in range(BLADES):
            angle = 2 * np.pi * (self._start + self._turns_hz * time_s + blade / BLADES)
            yield _polygon(self._hub + shift_px + _turned(self._blade, angle), BLADE_WARMTH)


class Person:
    """Walks to and fro along the foot of the picture, and turns just outside it."""

    def __init__(self, scene: Scene, view: int, number: int) -> None:
        random = scene.random(PEOPLE_STREAM, view, number)
        camera = scene.cameras[view]
        self._height_px = random.uniform(*PERSON_HEIGHT) * camera.height
        self._feet_px = FEET_AT * camera.height
        self._way_px = camera.width + self._height_px
        self._start_px = random.uniform(0, 2 * self._way_px)
        self._speed_px_s = random.uniform(*WALK_HEIGHTS_S) * self._height_px
        self._warmth = random.uniform(*PERSON_WARMTH)
        around = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        self._oval = np.column_stack([np.cos(around), 1 + np.sin(around)]) / 2  # of size 1, hanging from the origin

    def patches(self, time_s: float, shift_px: Array) -> Iterator[Patch]:
        walked_px = self._start_px + self._speed_px_s * time_s
        x = abs(walked_px % (2 * self._way_px) - self._way_px) - self._height_px / 2
        stride = math.sin(2 * np.pi * STRIDE_HZ * walked_px / self._speed_px_s)
        feet = shift_px + np.array([x, self._feet_px])
        for height, length, width, swing in PERSON:
            outline = _turned(self._oval * (width, length), swing * stride) - (0, height)
            yield _polygon(feet + self._height_px * outline, self._warmth)
