"""Draws a scene as a 14-bit thermal camera would see it, or a hovering animal as an 8-bit one would."""

import numpy as np

from nodes.shared.body.model import articulate, attitude
from nodes.shared.geometry.camera import camera_table
from nodes.shared.geometry.kernels import local_projection, pinhole, project
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.simulate.scene import Scene
from stream.messages import Array

SKY, GROUND, BODY = 4200.0, 5000.0, 780.0  # counts; a body's are above the sky's
NOISE = 2.5  # counts
FINE = 3  # samples a pixel, each way
BLUR_PX = 0.6
BLINKING_PIXELS = 6
MAX_SPAN_PX = 600  # An animal that brushes the lens is not drawn.


def flat_wings(scene: Scene) -> Array:
    """(points, 2): left arm and hand, then right arm and hand."""
    left = np.array([*scene.species.wing.arm, *scene.species.wing.hand])
    return np.concatenate([left, left * [1, -1]])


class Renderer:
    def __init__(self, scene: Scene, index: int) -> None:
        self._scene, self._index = scene, index
        camera, species = scene.cameras[index], scene.species
        self._camera = camera_table([camera])
        random = np.random.default_rng([scene.settings.seed, 2, index])
        self.background = _sky(camera.height, camera.width, random, ground=not scene.hovering)
        self._noise = np.rint(random.normal(0, NOISE, self.background.size + (1 << 16))).astype(np.int16)
        self._blinking = random.integers(self.background.size, size=BLINKING_PIXELS)
        self._flat = flat_wings(scene)
        arm, hand = len(species.wing.arm), len(species.wing.hand)
        self._panels = np.cumsum([0, arm, hand, arm, hand])
        self._build = np.array([species.wing.root_m, species.wing.wrist_m, species.body.length_m, species.body.width_m])

    def animals_on_sky(self, state: dict[str, Array]) -> Array:
        picture = self.background.copy()
        _draw_animals(
            picture,
            self._camera,
            state["animals"],
            state["xyz"],
            state["velocity"],
            state["roll"],
            state["shape"],
            self._flat,
            self._panels,
            self._build,
        )
        return picture

    def draw(self, frame: int, state: dict[str, Array]) -> Array:
        random = np.random.default_rng([self._scene.settings.seed, 3, self._index, frame])
        picture, start = self.animals_on_sky(state), random.integers(1 << 16)
        if self._scene.hovering:  # against a lit screen
            shadow = np.clip(picture - self.background, 0, 1000) // 4 - self._noise[start:][: picture.size].reshape(
                picture.shape
            )
            return np.clip(self.background // 19 - shadow, 0, 255).astype(np.uint8)
        picture.ravel()[:] += self._noise[start : start + picture.size]
        picture.ravel()[self._blinking[random.random(BLINKING_PIXELS) < 0.2]] += 900
        return picture.view(np.uint16)


def _sky(height: int, width: int, random: np.random.Generator, ground: bool) -> Array:
    """Sky that is warmer towards the horizon, with haze, the sensor's fixed pattern, and a ridge."""
    y, x = np.arange(height)[:, None] / height, np.arange(width) / width
    sky = SKY + 90 * y**2 + random.normal(0, 2, (height, width)) + random.normal(0, 1.5, width)
    for across, down, phase in random.uniform(1, 9, (4, 3)):
        sky += 7 * np.sin(across * x + phase) * np.sin(down * y + 2 * phase)
    ridge = 0.93 + 0.025 * np.sin(7 * x + random.uniform(0, 6)) + 0.008 * np.sin(31 * x)
    return (sky + ground * (GROUND - SKY) * np.clip((y - ridge) * height / 2, 0, 1)).astype(np.int16)


@kernel
def _draw_animals(
    picture: Array,
    cameras: Array,
    animals: Array,
    xyz: Array,
    velocity: Array,
    roll: Array,
    shape: Array,
    flat: Array,
    panels: Array,
    build: Array,
) -> None:
    """Far animals first, the body under weak perspective about its centre."""
    camera, axes, jacobian = cameras[0], np.empty((3, 3)), np.empty((2, 3))
    points, corners, own = np.empty((len(flat), 3)), np.empty((len(flat), 2)), flat.copy()
    depth, place = np.empty(len(xyz)), np.empty(3)
    for i in range(len(xyz)):
        depth[i] = pinhole(camera, xyz[i, 0], xyz[i, 1], xyz[i, 2])[2]
    for i in np.argsort(-depth):
        animal = animals[i]
        attitude(velocity[i], roll[i], axes)
        column, row = local_projection(camera, xyz[i], axes, jacobian)
        if not (-MAX_SPAN_PX < column < camera.size[0] + MAX_SPAN_PX and abs(row) < camera.size[1] + MAX_SPAN_PX):
            continue
        jacobian *= animal.scale
        for k in range(len(flat)):
            own[k, 0] = flat[k, 0] * animal.chord
        articulate(own, build[0], build[1], shape[i], points)
        for k in range(len(flat)):
            for a in range(3):
                place[a] = axes[a, 0] * points[k, 0] + axes[a, 1] * points[k, 1] + axes[a, 2] * points[k, 2]
                place[a] = xyz[i, a] + animal.scale * place[a]
            x, y = project(camera, place[0], place[1], place[2])
            corners[k, 0], corners[k, 1] = x - column, y - row
        if np.isnan(corners.sum()):
            continue
        for a in range(2):
            jacobian[a, 0] *= build[2] / 2 * animal.length
            jacobian[a, 1] *= build[3] / 2 * animal.girth
            jacobian[a, 2] *= build[3] / 2 * animal.girth
        _draw_animal(picture, column, row, corners, panels, jacobian, animal)


@kernel
def _draw_animal(
    picture: Array, column: float, row: float, corners: Array, panels: Array, body: Array, animal: Record
) -> None:
    """`body` (2, 3) maps the unit ball onto the body's picture."""
    xx = body[0, 0] ** 2 + body[0, 1] ** 2 + body[0, 2] ** 2
    yy = body[1, 0] ** 2 + body[1, 1] ** 2 + body[1, 2] ** 2
    xy = body[0, 0] * body[1, 0] + body[0, 1] * body[1, 1] + body[0, 2] * body[1, 2]
    left, top = (
        int(column + min(corners[:, 0].min(), -(xx**0.5))) - 3,
        int(row + min(corners[:, 1].min(), -(yy**0.5))) - 3,
    )
    width = int(column + max(corners[:, 0].max(), xx**0.5)) + 4 - left
    height = int(row + max(corners[:, 1].max(), yy**0.5)) + 4 - top
    outside = left >= picture.shape[1] or top >= picture.shape[0] or left + width <= 0 or top + height <= 0
    if outside or max(width, height) > MAX_SPAN_PX:
        return
    layers, line = np.zeros((2, height, width), np.float32), np.empty(FINE * width, np.float32)
    x0, determinant = left - 0.5 + 0.5 / FINE - column, xx * yy - xy * xy
    for fine_row in range(FINE * height):
        y = top - 0.5 + (fine_row + 0.5) / FINE - row
        line[:] = 0
        for panel in range(4):
            start, end = _crossing(corners[panels[panel] : panels[panel + 1]], y)
            for k in range(int(np.ceil((start - x0) * FINE)), int(np.floor((end - x0) * FINE)) + 1):
                line[k] = max(line[k], animal.wing_warmth * (0.7 if panel % 2 else 1.0))  # The hand is cooler.
        if y * y < yy:
            middle, half = xy * y / yy, np.sqrt(determinant * (yy - y * y)) / yy
            for k in range(int(np.ceil((middle - half - x0) * FINE)), int(np.floor((middle + half - x0) * FINE)) + 1):
                line[k] = 1.0
        for k in range(FINE * width):
            if line[k] > 0:
                layers[0, fine_row // FINE, k // FINE] += 1 / FINE**2
                layers[1, fine_row // FINE, k // FINE] += line[k] / FINE**2
    _blend(picture, layers, left, top, BODY * animal.warmth)


@leaf
def _crossing(polygon: Array, y: float) -> tuple[float, float]:
    """Where a convex polygon starts and ends on a scan line."""
    start, end = 1e6, -1e6
    for k in range(len(polygon)):
        x1, y1, x2, y2 = polygon[k - 1, 0], polygon[k - 1, 1], polygon[k, 0], polygon[k, 1]
        if (y1 <= y) != (y2 <= y):
            x = x1 + (y - y1) * (x2 - x1) / (y2 - y1)
            start, end = min(start, x), max(end, x)
    return start, end


@leaf
def _blend(picture: Array, layers: Array, left: int, top: int, warmth: float) -> None:
    """Blurs the cover and warmth layers as the lens does, and lays them over the picture."""
    side = BLUR_PX**2 / 2
    taps = (side, 1 - 2 * side, side)
    for y in range(max(1, -top), min(layers.shape[1] - 1, picture.shape[0] - top)):
        for x in range(max(1, -left), min(layers.shape[2] - 1, picture.shape[1] - left)):
            cover = value = 0.0
            for j in range(3):
                for i in range(3):
                    cover += taps[i] * taps[j] * layers[0, y + j - 1, x + i - 1]
                    value += taps[i] * taps[j] * layers[1, y + j - 1, x + i - 1]
            picture[top + y, left + x] = picture[top + y, left + x] * (1 - cover) + cover * SKY + value * warmth + 0.5
