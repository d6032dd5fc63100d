"""Trains a small network on simulated clips of a species, as the segmenter hands them on."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nodes.landmarks.model import Description
from nodes.landmarks.network import NETWORK
from nodes.segment.segmenter import Segmenter
from nodes.shared.body.species import Species, load_species
from nodes.shared.run.settings import SegmentSettings
from nodes.shared.simulate.truth import landmark_names, posed
from stream.messages import Detections
from tools.shared.wording import progress
from tools.train import clips
from tools.train.patches import Example, examples, patch_samples
from tools.train.session import require_torch, write_model

INPUT_PX = 32  # the side of a crop
WIDTH = 8  # channels of the network's first layer
STEPS = 12_000
STEPS_A_CLIP = 50  # so that a longer training has more examples
MIN_CLIPS = 4
HELD_OUT = 512  # examples at most, from the first clips


def _clip_examples(species: Species, description: Description, random: np.random.Generator) -> Iterator[Example]:
    scene = clips.VariedScene(species, random)
    pictures = clips.film(scene, random)
    segmenter = Segmenter(pictures[0].shape, clips.FPS, SegmentSettings())
    segmenter.learn(pictures)
    for frame, picture in enumerate(pictures):
        if fields := segmenter.segment(picture):
            found = Detections(**fields, host_ns=0, published_frame=frame)
            state = scene.state(frame / clips.FPS)
            landmarks = posed(scene, state)[1][:, : len(description.landmarks)]
            yield from examples(found, scene.cameras[0], state.xyz, landmarks, species.span_m, description)


def train_on_simulator(name: str, folder: Path, seed: int, steps: int | None) -> str:
    require_torch()
    from tools.train.learning import learn

    species = load_species(name)
    random = np.random.default_rng(seed)
    steps = steps or STEPS
    names = landmark_names(species)
    description = Description(method="cnn", landmarks=names, input_px=INPUT_PX, crop_px=INPUT_PX, scaling="contrast")

    def work(scratch: Path) -> Description:
        colonies = progress(range(max(steps // STEPS_A_CLIP, MIN_CLIPS)), "Rendering")
        made = [example for _ in colonies for example in _clip_examples(species, description, random)]
        held_out = np.arange(min(HELD_OUT, len(made) // 4))
        learn(patch_samples(made, description), held_out, steps, seed, scratch / NETWORK, WIDTH)
        return description

    write_model(folder, work)
    return f"Next: wingstream run RIG.yaml --landmarks {folder}"
