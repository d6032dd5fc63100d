"""The shape-based estimators: exact inference against brute force, and each through the graph."""

import itertools
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from nodes.landmarks.parts import shape
from nodes.landmarks.parts.inference import Hull, best_pose, envelope, nudge, pooled, sum_votes
from nodes.landmarks.sequence import best_path
from nodes.shared.body.species import load_species
from nodes.wingbeat.strokes import model_masks
from tests.support import data, exported, quickly, staged, wingstream
from tools.bench.accuracy import score

SEEDS = st.integers(0, 10_000)


@given(SEEDS, st.integers(1, 12), st.floats(0.01, 5), st.floats(-6, 6))
def test_the_distance_transform_equals_brute_force(seed, size, stiffness, shift):
    scores = np.random.default_rng(seed).normal(0, 3, size)
    best = np.empty(size)
    source = np.empty(size, int)
    envelope(scores, stiffness, shift, best, source, Hull(np.empty(size, int), np.empty(size)))
    table = scores - stiffness * (np.arange(size) - np.arange(size)[:, None] - shift) ** 2
    assert best == pytest.approx(table.max(axis=1))
    assert table[range(size), source] == pytest.approx(best)


@given(SEEDS, st.sampled_from([(-1, 0, 0), (-1, 0, 1)]))
def test_the_best_pose_on_a_tree_equals_brute_force(seed, parents):
    random = np.random.default_rng(seed)
    maps, offsets, stiffness = (
        random.normal(0, 2, (3, 3, 4)).astype("f4"),
        random.normal(size=(3, 2)),
        random.uniform(0.1, 1, (3, 2)),
    )
    poses = np.array(list(itertools.product(itertools.product(range(4), range(3)), repeat=3)))
    limbs = poses - np.where(np.array(parents)[:, None] < 0, 0, poses[:, parents])
    totals = (maps[range(3), poses[..., 1], poses[..., 0]] - (stiffness * (limbs - offsets) ** 2).sum(axis=2)).sum(
        axis=1
    )
    assert best_pose(maps, np.array(parents), offsets, stiffness, places := np.empty((3, 2), int)) == pytest.approx(
        totals.max(), abs=1e-4
    )
    assert places.tolist() == poses[totals.argmax()].tolist()
    np.testing.assert_array_equal(pooled(maps), ndimage.maximum_filter(maps, (1, 3, 3)))


@given(SEEDS)
def test_votes_equal_a_weighted_sum_of_shifted_responses(seed):
    random = np.random.default_rng(seed)
    responses, weights = random.normal(size=(4, 5, 6)).astype("f4"), random.normal(size=(2, 5)).astype("f4")
    voters, shifts = random.integers(4, size=(2, 3)), random.integers(-8, 9, (2, 3, 2))
    for k, found in enumerate(sum_votes(responses, voters, shifts, weights)):
        pairs = zip(responses[voters[k]], shifts[k], strict=True)
        moved = [ndimage.shift(own, shift[::-1], order=0, mode="nearest") for own, shift in pairs]
        np.testing.assert_allclose(found, np.tensordot(weights[k, 1:-1], moved, 1) + weights[k, -1], atol=1e-5)


@given(SEEDS)
def test_a_nudge_equals_the_regressions_offsets_interpolated_between_cells(seed):
    random = np.random.default_rng(seed)
    around, nudges = random.normal(size=(4, 5, 6)).astype("f4"), random.normal(size=(3, 2, 7)).astype("f4")
    poses = np.clip(random.uniform(-1, 5, (2, 3, 3)), 0, [4, 3, 9])
    expected = poses.copy()
    for k, axis in np.ndindex(3, 2):
        offsets = around @ nudges[k, axis, :-1] + nudges[k, axis, -1]
        expected[:, k, axis] += ndimage.map_coordinates(offsets, poses[:, k, 1::-1].T, order=1)
    nudge(poses, around, nudges)
    np.testing.assert_allclose(poses, expected, atol=1e-5)


@given(SEEDS)
def test_the_best_radii_equal_brute_force(seed):
    random, parents = np.random.default_rng(seed), np.array([-1, 0, 1])
    distances, pose = random.random((shape.ORIENTATIONS, 40, 40)).astype("f4"), random.uniform(5, 35, (3, 3))
    prior, lengths = random.uniform([-2, 0.5], [0, 2], (3, 3, 2)), np.hypot(*np.diff(pose[:, :2], axis=0).T) + 0.5
    size, radii = lengths.sum() + 1e-6, shape.RADII

    def limb(k, a, b):
        odd = (np.log([b, b / a, lengths[k - 1] / size]) - prior[k, :, 0]) / prior[k, :, 1]
        return shape.chamfer(distances, pose[k - 1], pose[k], size * a, size * b) + shape.ODDNESS * odd @ odd

    first, second = (np.array([[limb(k, a, b) for b in radii] for a in radii]) for k in (1, 2))
    assert shape.shape_cost(distances, pose, parents, prior, np.empty((3, 3))) == pytest.approx(
        (first[..., None] + second).min()
    )


@given(SEEDS, st.integers(1, 4))
def test_the_best_sequence_equals_brute_force(seed, frames):
    candidates, before = (
        (random := np.random.default_rng(seed)).uniform(0.05, [9, 9, 1], (frames, 3, 2, 3)),
        random.random(3),
    )

    def cost(path):
        own = candidates[range(frames), path]
        jumps = 2 * np.log1p((np.diff(own[..., :2], axis=0) ** 2).sum(axis=2) / 8).sum()
        return before[path[0]] - np.log(own[..., 2] + 1e-6).sum() + jumps

    assert best_path(candidates, before, 2.0)[0] == min(itertools.product(range(3), repeat=frames), key=cost)[0]


def test_a_part_model_learns_from_whole_frames_and_follows_a_moth_along_its_best_sequence(tmp_path):
    wingstream("simulate", "--out", "lab", "--scene", "hovering", "--seconds", 0.1, "--labels", 40)
    wingstream("train", "lab/labels.csv", "--method", "parts", "--to", "moth")
    assert {path.name for path in Path("moth").iterdir()} == {"model.json", "parts.npz", "worst.png"}
    quickly("run", "lab/rig.yaml", "--landmarks", "moth", "--set", "landmarks.sequence=true", "--out", "out")
    found, truth = pd.read_csv(exported(tmp_path / "out") / "tracks3d.csv"), pd.read_csv("lab/truth3d.csv")
    for name in ("head", "left_wingtip"):
        axes = [f"{name}_{axis}" for axis in "xyz"]
        assert np.nanmedian(np.linalg.norm(found[axes] - truth[axes], axis=1)) < 0.006
    assert (found.published_frame - found.frame).max() == 6


@pytest.mark.parametrize("own_masks", [False, True])
def test_key_shapes_give_the_wingbeat_and_each_frames_stroke(scene, full, tmp_path, own_masks):
    names = "up", "neutral", "down"
    for name, mask in zip(names, model_masks(load_species("tadarida"))[14], strict=True):
        cv2.imwrite(f"{name}.png", 255 * mask)
    masks = [word for name in names * own_masks for word in ("--set", f"wingbeat.prototypes.{name}={name}.png")]
    quickly("replay", full[0], "--set", "wingbeat.method=shapes", *masks, "--until", 1, "--out", "out")
    tables = exported(tmp_path / "out")
    found = pd.read_csv(tables / "tracks2d.csv")
    assert set(found.stroke.dropna()) == {-1, 0, 1}
    assert found.wingbeat_hz.notna().mean() > 0.3
    assert max(score(scene, tables)[f"{space}_wingbeat_mae_hz"] for space in ("2d", "3d")) < 0.5


@pytest.mark.slow
def test_key_shapes_agree_with_the_default_on_real_bats(tmp_path):
    frames = data("bats-thermal") / "frames"
    quickly("run", frames, "--fps", 131.5, "--set", "wingbeat.method=shapes", "--out", "out")
    shapes = pd.read_csv(exported(tmp_path / "out") / "tracks2d.csv").groupby("track").wingbeat_hz.median()
    found = staged([cv2.imread(str(file), 0) for file in sorted(frames.iterdir())], 131.5, "tadarida")
    default = pd.concat([pd.Series(rows.wingbeat_hz, rows.track) for rows in found]).groupby(level=0).median()
    apart = (shapes - default).abs().dropna()
    assert len(apart) >= 20
    assert (apart < 1).mean() >= 0.75
