"""What shape and sequence add to the part model, on simulated moths that hide their own wings and touch each other."""

from pathlib import Path

import cv2
import numpy as np
import pytest

from nodes.landmarks.sequence import CANDIDATES, Sequence
from nodes.landmarks.spotter import Spotter
from nodes.shared.body.species import load_species
from nodes.shared.geometry.camera import looking_at
from nodes.shared.run.settings import SceneSettings
from nodes.shared.simulate.flight import SceneState
from nodes.shared.simulate.render import Renderer
from nodes.shared.simulate.scene import Scene
from nodes.shared.simulate.truth import landmark_names, posed
from tests.support import wingstream
from tools.train.labels import table_lines

SIDE_PX, SPAN_PX, FPS, MOTH = 96, 64, 400, load_species("hawkmoth")
NAMES = landmark_names(MOTH)


def clip(seed, frames):
    """Crops around one moth, seen from above, with another drifting past it; and its landmarks."""
    random = np.random.default_rng(seed)
    camera = looking_at(np.array([0, -0.5, 0.866]), np.zeros(3), SPAN_PX / MOTH.span_m, SIDE_PX, SIDE_PX)
    scenes = [Scene(SceneSettings(kind="hovering", seed=2 * seed + n), MOTH, [camera]) for n in range(2)]
    renderer, (start_s, *headings, bearing) = Renderer(scenes[0], 0), random.uniform(0, 2 * np.pi, 4)
    for frame in frames:
        states = [scene.state(start_s + frame / FPS) for scene in scenes]
        state = SceneState(*map(np.concatenate, zip(*states, strict=True)))
        turned, around = np.array(headings) + 0.01 * frame, bearing + 0.03 * frame
        state.velocity[:] = np.column_stack([np.cos(turned), np.sin(turned), [0.3, 0.3]])
        state.xyz[:] = 0.4 * MOTH.span_m * np.array([[0, 0, 0], [np.cos(around), np.sin(around), 0]])
        yield renderer.draw(frame, state), camera.project(posed(scenes[0], state)[1][0, : len(NAMES)])


def train(count):
    rows = [(f"{seed}.png", *next(clip(seed, [0]))) for seed in range(count)]
    for name, picture, _ in rows:
        cv2.imwrite(name, picture)
    Path("labels.csv").write_text("".join(table_lines("simulator", NAMES, ["x", "y"], [row[::2] for row in rows])))
    wingstream("train", "labels.csv", "--method", "parts", "--to", "moth")


def scores(seeds, length):
    """PCK at 10% of the span, and frames with head and tail swapped: for the parts, with shape, and with sequence."""
    plain, shaped, found, truth = Spotter(Path("moth"), by_shape=False), Spotter(Path("moth")), [], []
    for seed in seeds:
        pictures, points = zip(*clip(seed, range(length)), strict=True)
        squares, sequence = [(0, 0, SIDE_PX)] * length, Sequence(True, SIDE_PX)
        candidates = shaped.mark(pictures, squares, CANDIDATES)
        for frame, own in enumerate(candidates):
            sequence.add(frame, np.zeros(2), own)
        ways = plain.mark(pictures, squares)[:, 0], candidates[:, 0], [sequence.settle(n) for n in range(length)]
        found, truth = [*found, np.array(ways)[..., :2]], [*truth, *points]
    found, truth = np.concatenate(found, axis=1), np.array(truth)
    head, tail = NAMES.index("head"), NAMES.index("abdomen_tip")
    swapped = ((found[:, :, head] - found[:, :, tail]) * (truth[:, head] - truth[:, tail])).sum(axis=2) < 0
    return (np.linalg.norm(found - truth, axis=3) < 0.1 * SPAN_PX).mean(axis=(1, 2)), swapped.sum(axis=1)


@pytest.mark.slow
def test_shape_and_then_sequence_each_raise_the_pck_and_swaps_are_halved():
    train(100)
    (parts, shaped, sequenced), swaps = scores(range(600, 632), 30)
    print(f"PCK {parts:.3f}, {shaped:.3f}, {sequenced:.3f}; swaps {swaps}")
    assert parts < shaped < sequenced
    assert swaps[2] <= swaps[0] / 2
