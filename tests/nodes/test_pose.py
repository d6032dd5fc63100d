"""The pose stage's kernels against plain formulas. What the whole stage measures is in tests/tools/test_poses.py."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nodes.pose import figure as f
from nodes.pose import filtering, image_term, linearize, search, state
from nodes.pose.node import species_record
from nodes.shared.body.model import articulate, cycle_table
from nodes.shared.body.species import load_species
from nodes.shared.tracking.rows import COSINES, SINES

SEEDS = st.integers(0, 10_000)
BAT = load_species("tadarida")
SPECIES = species_record(BAT)
PIXEL_M = 0.01


def record(dtype):
    return np.zeros(1, dtype)[0]


def figure_at(cycle, phase):
    work = record(state.WORK)
    f.fill_waves(phase, work["waves"])
    f.evaluate(cycle, work["waves"], work["figure"], work["slope"])
    return work["figure"].astype(float)


def plain_wing(figure, points, loss_m):
    def bone(up, sweep, length):
        return length * np.array([np.sin(sweep), np.cos(sweep) * np.cos(up), np.cos(sweep) * np.sin(up)])

    x, root, on_arm, on_hand, ahead, tipward = points.astype(float).T
    x = x + ahead * (figure[f.CHORD] - 1) + BAT.span_m * figure[f.WING_FORWARD]
    arm = np.outer(on_arm, bone(*figure[f.ARM : f.ARM + 3]))
    hand = np.outer(on_hand - loss_m * tipward, bone(*figure[f.HAND : f.HAND + 3]))
    return np.column_stack([x, root, 0 * x]) + arm + hand


def plain_reach(figure, view):
    """The furthest that the body, or a corner of either wing, lies along each direction."""
    turn = Rotation.from_euler("ZYX", [figure[f.YAW], -figure[f.PITCH], figure[f.ROLL]])
    lines = np.column_stack([COSINES, SINES]) @ view["jacobian"] @ turn.as_matrix()
    left = plain_wing(figure, SPECIES["corners"], figure[f.TIP_LOSS] * PIXEL_M)
    wings = (np.vstack([left, left * [1, -1, 1]]) @ lines.T).max(axis=0)
    half_axes = np.array([BAT.body.length_m * figure[f.BODY_LENGTH], BAT.body.width_m, BAT.body.width_m]) / 2
    return np.maximum(
        wings * figure[f.SIZE] + figure[f.BLUR] + view["smear"] * figure[f.WING_SMEAR],
        np.linalg.norm(lines * half_axes, axis=1) * figure[f.SIZE] + figure[f.HALO] + view["smear"],
    )


def random_scene(seed):
    random = np.random.default_rng(seed)
    model = state.Model(record(state.COLONY), SPECIES, record(state.WORK), 100.0)
    model.work["pixel_m"] = PIXEL_M
    model.work["figure"] = figure_at(SPECIES["cycle"], random.random())
    model.work["figure"][:3] = random.uniform(-1, 1, 3)
    views = np.zeros(3, state.VIEW)
    views["core"] = views["wingtips"] = np.nan
    for view in views:
        view["jacobian"] = Rotation.random(rng=random).as_matrix()[:2] / PIXEL_M
        view["smear"], view["precision"], view["weight"] = random.random(16), 1.5, random.choice([0, 0.3, 1], 16)
        view["reach"] = plain_reach(model.work["figure"].astype(float), view) + random.normal(0, 1, 16)
    return model, model.work["figure"].astype(float), views


@pytest.mark.parametrize("name", ["tadarida", "carollia", "bird", "hawkmoth"])
def test_a_species_cycle_moves_the_tip_as_its_file_says(name):
    species = load_species(name)
    flat, tip = np.array([species.landmarks["left_wingtip"]], float), np.empty((1, 3))
    for step, shape in list(enumerate(cycle_table(species)))[::10]:
        articulate(flat, species.wing.root_m, species.wing.wrist_m, shape, tip)
        ours = plain_wing(figure_at(f.species_cycle(species), step / 240), f.wing_points(species, flat), 0)
        assert np.linalg.norm(ours - tip) < 0.01 * species.span_m


@given(SEEDS)
def test_the_image_term_equals_the_plain_robust_loss(seed):
    model, figure, views = random_scene(seed)
    image_term.bend_wing(model, model.work["figure"])
    f.fill_axes(*figure[:3], model.work["axes"])
    squares = np.array([view["precision"] * (plain_reach(figure, view) - view["reach"]) ** 2 for view in views])
    expected = (views["weight"] * squares / (squares + image_term.OUTLIER_SIGMAS**2)).sum()
    assert image_term.score(model, model.work["figure"], views, 1.0) == pytest.approx(expected, rel=1e-3)


@given(SEEDS)
def test_the_normal_equations_match_finite_differences(seed):
    model, figure, views = random_scene(seed)

    def reach(change):
        return np.concatenate([plain_reach(figure + change, view) for view in views])

    rows = [row for row in range(f.PARAMETERS) if row != f.ASYMMETRY]
    jacobian = np.array([(reach(step) - reach(-step)) / 2e-7 for step in 1e-7 * np.eye(f.FIGURE)[rows]])
    residual = views["reach"].ravel() - reach(0)
    robust = 1 / (1 + 1.5 * residual**2 / image_term.OUTLIER_SIGMAS**2)
    expected = (jacobian * image_term.INDEPENDENT * 1.5 * views["weight"].ravel() * robust) @ np.c_[
        jacobian.T, residual
    ]
    linearize.linearize(model, views, 1.0, f.PARAMETERS)
    found = model.work["normal"][np.ix_(rows, [*rows, state.RESIDUAL])]
    np.testing.assert_allclose(found, expected, atol=2e-3 * expected.max())


@given(SEEDS)
def test_the_update_agrees_with_filterpy(seed):
    random, animal, work = np.random.default_rng(seed), record(state.ANIMAL), record(state.WORK)
    jacobian, residual = random.normal(size=(20, f.OWN)), random.normal(size=20)
    root = random.normal(0, 0.1, (state.STATE, state.STATE))
    animal["state"], animal["covariance"] = random.normal(size=state.STATE), root @ root.T
    work["basis"] = random.normal(size=work["basis"].shape)
    work["normal"][: f.OWN, : f.OWN] = jacobian.T @ jacobian
    work["normal"][: f.OWN, state.RESIDUAL] = jacobian.T @ residual
    theirs = KalmanFilter(state.STATE, 20)
    theirs.x, theirs.P, theirs.H = animal["state"].astype(float), root @ root.T, jacobian @ work["basis"]
    theirs.update(theirs.H @ theirs.x + residual)
    filtering.keep_prediction(animal, work)
    filtering.update(animal, work)
    np.testing.assert_allclose(animal["state"], theirs.x, atol=2e-3)
    np.testing.assert_allclose(animal["covariance"], theirs.P, atol=2e-4)


@given(SEEDS, st.integers(1, state.HISTORY), st.integers(0, 7))
def test_the_search_finds_the_path_of_a_plain_viterbi(seed, frames, advance):
    work = record(state.WORK)
    work["energies"] = np.random.default_rng(seed).uniform(0, 5, work["energies"].shape)
    phases, rolls = np.indices(work["energies"].shape[1:]).reshape(2, -1)
    turned, rolled = np.abs((phases[:, None] - phases + 1) % state.PHASES - 1), np.abs(rolls[:, None] - rolls)
    steps = np.where(turned + rolled <= 1, search.PHASE_SLIP * turned + search.ROLL_SLIP * rolled, np.inf)
    costs = np.zeros(len(phases))
    for frame in reversed(range(frames)):
        costs = (steps + costs).min(axis=1) + np.roll(work["energies"][frame], -frame * advance, axis=0).ravel()
    least, start = search.best_path(work, frames, float(advance))
    assert (least, start) == (pytest.approx(costs.min(), rel=1e-5), phases[costs.argmin()])
