"""Short simulated clips to train on, each with its own colony, viewpoint, scenery and camera.

The ranges are chosen to be wide, and are not measurements. A pair is the ends of a uniform distribution.
"""

from fractions import Fraction

import cv2
import numpy as np

from nodes.pose.colony import REAL_STROKE
from nodes.shared.body.species import Species
from nodes.shared.geometry.camera import Camera, looking_at
from nodes.shared.run.settings import SceneSettings
from nodes.shared.simulate.render import Renderer
from nodes.shared.simulate.scene import Scene
from nodes.shared.simulate.stroke import Stroke
from nodes.shared.simulate.wings import bends_of
from stream.messages import Array

FRAMES = 32
FPS = 30  # slow, so that frames differ much
IN_VIEW, SPREAD = 7, 0.17  # animals, and the share of the view's width over which they are strewn
PICTURE_SPANS = (10, 8)  # width and height
SPAN_PX = (14, 60)  # It is drawn by its logarithm, as are the contrasts.
FOCAL_PX = (700, 1400)
ELEVATION_DEG = (-10, 70)  # at which the camera looks up
CONTRAST_SIGMA, FAINT_SIGMA = (40, 400), (8, 40)
WALL_WARMTH, WALL_TEXTURE = (0.15, 0.7), (0.02, 0.15)
TAIL_MS, CRF = (4, 14), (16, 28)
BLUR_PX = (0.3, 0.9)  # of a soft lens
SPEED, WIND_M_S, WANDER_DEG, PITCH_DEG, ASYMMETRY, GLIDING = (0.5, 1.3), (-3, 3), (0, 12), (-3, 12), (0, 0.25), (0, 0.3)
# The shares of the clips that have each condition
FAINT, WALL, TAIL, VIDEO, SOFT, OTHER_STROKE = 0.15, 0.25, 0.5, 0.5, 0.4, 0.6
# A colony's factors on what the simulator draws for each animal
BUILD = {"chord": (0.8, 1.7), "girth": (0.7, 1.3), "length": (0.8, 1.3), "wing_warmth": (0.4, 1.7), "wobble": (1, 2)}
TOWARDS_REAL = (-0.2, 0.9)  # the share of the way from the species' stroke to a real one
STROKE_NOISE = np.array([0.08, 0.06, 0.03] * 2)  # of each bend's mean and harmonics, in radians or panel lengths


class VariedScene(Scene):
    """A colony that is further from its species than those of the simulator's own scenes."""

    def __init__(self, species: Species, random: np.random.Generator) -> None:
        settings = _conditions(random)
        super().__init__(settings, species, _cameras(settings, species, random))
        self._build = {trait: random.uniform(*factors) for trait, factors in BUILD.items()}
        if random.random() < OTHER_STROKE:
            self._stroke = _other_stroke(self._stroke.cycle, random)

    def animals(self, time_s: float) -> Array:
        animals = super().animals(time_s)
        for trait, factor in self._build.items():
            animals[trait] *= factor
        return animals


def _conditions(random: np.random.Generator) -> SceneSettings:
    is_faint, has_wall, has_tail, is_video = (random.random(4) < (FAINT, WALL, TAIL, VIDEO)).tolist()
    span_px = np.exp(random.uniform(*np.log(SPAN_PX)))
    contrast = np.exp(random.uniform(*np.log(FAINT_SIGMA if is_faint else CONTRAST_SIGMA)))
    width, height = (2 * round(spans * span_px / 2) for spans in PICTURE_SPANS)
    return SceneSettings(
        kind="chaotic" if random.random() < 0.5 else "column",
        seed=int(random.integers(1 << 20, 1 << 31)),  # none that a person would test on
        in_view=IN_VIEW,
        spread=SPREAD,
        width=width,
        height=height,
        span_px=span_px,
        focal_px=random.uniform(*FOCAL_PX),
        speed=random.uniform(*SPEED),
        wind_m_s=(random.uniform(*WIND_M_S), random.uniform(*WIND_M_S)),
        wander_deg=random.uniform(*WANDER_DEG),
        pitch_deg=random.uniform(*PITCH_DEG),
        asymmetry=random.uniform(*ASYMMETRY),
        gliding=random.uniform(*GLIDING),
        contrast_sigma=contrast,
        ground_sigma=contrast,
        wall_warmth=random.uniform(*WALL_WARMTH) if has_wall else None,
        wall_texture=random.uniform(*WALL_TEXTURE),
        tail_ms=random.uniform(*TAIL_MS) if has_tail else 0.0,
        auto_gain=is_video,
        crf=int(random.integers(*CRF)) if is_video else None,
    )


def _cameras(settings: SceneSettings, species: Species, random: np.random.Generator) -> list[Camera]:
    """The first films. The stream crosses the second's view, so the first sees it from any side."""
    distance = settings.focal_px * species.span_m / settings.span_px
    up = np.radians(random.uniform(*ELEVATION_DEG))
    target = np.array([0, 0, distance])
    cameras = []
    for bearing in random.uniform(0, 2 * np.pi, 2):
        gaze = np.array([np.cos(up) * np.cos(bearing), np.cos(up) * np.sin(bearing), np.sin(up)])
        cameras.append(looking_at(target - distance * gaze, target, settings.focal_px, settings.width, settings.height))
    return cameras


def _other_stroke(cycle: Array, random: np.random.Generator) -> Stroke:
    own = np.array([bends_of(shape) for shape in cycle])
    beat = np.linspace(0, 2 * np.pi, len(cycle), endpoint=False)
    waves = np.column_stack([np.ones_like(beat), np.cos(beat), np.sin(beat), np.cos(2 * beat), np.sin(2 * beat)])
    real = waves @ np.array(list(REAL_STROKE.values())).T
    noise = waves @ random.normal(0, STROKE_NOISE, (waves.shape[1], len(STROKE_NOISE)))
    bends = own + random.uniform(*TOWARDS_REAL) * (real - own) + noise
    return Stroke(cycle, bends, bends.mean(axis=0))


def film(scene: Scene, random: np.random.Generator) -> list[Array]:
    """The first camera's pictures."""
    renderer = Renderer(scene, 0)
    pictures = [renderer.film(frame, frame / FPS) for frame in range(FRAMES)]
    if random.random() < SOFT:
        blur_px = random.uniform(*BLUR_PX)
        pictures = [cv2.GaussianBlur(picture, (0, 0), blur_px) for picture in pictures]
    return _through_h264(pictures, scene.settings.crf) if scene.settings.crf else pictures


def _through_h264(pictures: list[Array], crf: int) -> list[Array]:
    import av

    encoder, decoder = av.CodecContext.create("libx264", "w"), av.CodecContext.create("h264", "r")
    encoder.height, encoder.width = pictures[0].shape
    encoder.pix_fmt, encoder.time_base, encoder.framerate = "gray", Fraction(1, FPS), Fraction(FPS)
    encoder.options = {"preset": "veryfast", "crf": str(crf)}
    encoder.thread_count = decoder.thread_count = 1
    frames = [av.VideoFrame.from_ndarray(picture, format="gray") for picture in pictures]
    packets = [packet for frame in (*frames, None) for packet in encoder.encode(frame)]
    return [frame.to_ndarray(format="gray") for packet in (*packets, None) for frame in decoder.decode(packet)]
