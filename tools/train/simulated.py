"""Trains a small network on a species' body model alone, seen from every side, in every build and every warmth."""

from pathlib import Path

import cv2
import numpy as np

from nodes.landmarks import crops
from nodes.landmarks.model import Description, mirror_order
from nodes.landmarks.network import NETWORK
from nodes.shared.body.species import Species, load_species
from nodes.shared.geometry.camera import looking_at
from nodes.shared.run.settings import SceneSettings
from nodes.shared.simulate.render import Renderer
from nodes.shared.simulate.scene import FIELD_FOCAL_PX, Scene
from nodes.shared.simulate.truth import landmark_names, posed
from stream.messages import Array
from tools.shared.wording import progress
from tools.train.samples import Samples
from tools.train.session import MAX_HELD_OUT, require_torch, write_model

INPUT_PX = 32  # the side of a crop
WIDTH = 8  # channels of the network's first layer
STEPS = 12_000
SIDE_PX = 96  # of a rendered picture
ANIMALS = 40  # drawn from each viewpoint
STEPS_A_VIEWPOINT = 20  # so that a longer training has more examples
SPAN_PX = (16, 36)  # the range of the animals' size in the picture
ELEVATION_DEG = (-15, 65)  # the range of the angle at which the camera looks up


def _views(species: Species, seed: int, random: np.random.Generator) -> list[tuple[Array, Array]]:
    """Animals of one colony as segmentation would hand them on, from one camera below or level with them."""
    distance = FIELD_FOCAL_PX * species.span_m / random.uniform(*SPAN_PX)
    up = np.radians(random.uniform(*ELEVATION_DEG))
    camera = looking_at(
        -distance * np.array([0, np.cos(up), np.sin(up)]), np.zeros(3), FIELD_FOCAL_PX, SIDE_PX, SIDE_PX
    )
    scene = Scene(SceneSettings(kind="hovering", seed=seed), species, [camera])
    renderer = Renderer(scene, 0)
    views = []
    for _ in range(ANIMALS):
        state = scene.state(random.uniform(0, 100))
        animal = state.animals
        heading = random.uniform(0, 2 * np.pi)
        animal["chord"], animal["girth"], animal["length"] = random.uniform([0.8, 0.7, 0.8], [1.9, 1.3, 1.35])
        animal["wing_warmth"] = random.uniform(0.15, 0.85)
        state.roll[0] = random.normal(0, 0.35)
        state.velocity[0] = np.cos(heading), np.sin(heading), random.normal(0.1, 0.2)
        state.xyz[0] = random.normal(0, 0.02 * species.span_m, 3)
        state.shape[0] = state.shape[0] * random.uniform(0.7, 1.3, 4) + random.normal(0, 0.1, 4) * [1, 1, 1, 0]
        warmth: Array = (renderer.animals_on_sky(state) - renderer.background).astype(np.float32)
        warmth = cv2.GaussianBlur(warmth, (0, 0), random.uniform(0.2, 0.8))
        warmth = np.where(warmth > max(random.uniform(0.01, 0.12) * warmth.max(), 10), warmth, 0)
        views.append((warmth, camera.project(posed(scene, state)[1][0, : len(species.landmark_points)])))
    return views


def train_on_simulator(name: str, folder: Path, seed: int, steps: int | None) -> str:
    require_torch()
    from tools.train.learning import learn

    species = load_species(name)
    random = np.random.default_rng(seed)
    steps = steps or STEPS
    names = landmark_names(species)

    def work(scratch: Path) -> Description:
        colonies = progress(range(max(steps // STEPS_A_VIEWPOINT, 4)), "Rendering")
        pictures, points = zip(
            *(view for n in colonies for view in _views(species, 1000 * seed + n, random)), strict=True
        )
        margin = (SIDE_PX - 2 * INPUT_PX) // 2
        kept = [crops.cut(picture, (margin, margin, 2 * INPUT_PX)) for picture in pictures]
        centres = np.full((len(kept), 2), INPUT_PX - 0.5)
        samples = Samples(kept, np.array(points) - margin, centres, INPUT_PX, mirror_order(names), False, shift=0.04)
        samples.either_side = samples.mirror  # A silhouette does not say which wing is nearer.
        learn(samples, np.arange(min(8 * MAX_HELD_OUT, len(kept) // 4)), steps, seed, scratch / NETWORK, WIDTH)
        return Description(method="cnn", landmarks=names, input_px=INPUT_PX, crop_px=INPUT_PX, scaling="contrast")

    write_model(folder, work)
    return f"Next: wingstream run RIG.yaml --landmarks {folder}"
