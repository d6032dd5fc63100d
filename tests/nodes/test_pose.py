import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nodes.pose import chain, image_term, refine, silhouette
from nodes.shared.body.species import load_species

MODEL, SEEDS = silhouette.template(load_species("tadarida")), st.integers(0, 10_000)


def plain_reach(lines, build, shape, roll):
    """The furthest that the body, or a corner of either wing, lies along each sightline."""
    left = np.empty((len(MODEL.flat), 3))
    silhouette.wing_corners(MODEL, build, shape, left)
    corners = Rotation.from_euler("x", roll).apply(np.vstack([left, left * [1, -1, 1]]))
    half_axes = [MODEL.half_length_m * (1 + build[silhouette.LENGTH]), MODEL.half_width_m, MODEL.half_width_m]
    reach = np.maximum(
        (corners @ lines[:3]).max(axis=0), silhouette.HALO_PX + np.linalg.norm(lines[:3].T * half_axes, axis=1)
    )
    return reach * (1 + build[silhouette.SIZE]) + build[silhouette.BLUR]


def random_view(random):
    lines, build, shape = np.zeros((8, 48), "f4"), np.zeros(silhouette.BUILD), MODEL.cycle[random.integers(240)].copy()
    lines[:3], lines[4], lines[5] = random.normal(0, 60, (3, 48)), 1.5, random.choice([0.3, 1], 48)
    lines[3] = plain_reach(lines, build, shape, 0.0) + random.normal(0, 1, 48)
    return lines, build, shape


@given(SEEDS, st.integers(0, chain.ROLLS - 1))
def test_the_image_term_equals_the_plain_robust_loss(seed, roll):
    lines, build, shape = random_view(np.random.default_rng(seed))
    corners = np.empty((len(MODEL.flat), 3), "f4")
    silhouette.wing_corners(MODEL, build, shape, corners)
    sightlines = silhouette.Sightlines(lines, 48)
    image_term.prepare(MODEL, build, sightlines)
    error2 = lines[4] * (plain_reach(lines, build, shape, chain.ROLL_GRID[roll]) - lines[3]) ** 2
    assert image_term.score(corners, sightlines, chain.ROLL_COSINES[roll], chain.ROLL_SINES[roll]) == pytest.approx(
        (lines[5] * error2 / (1 + error2 / 4)).sum(), rel=1e-3
    )


@given(SEEDS)
def test_the_refinements_derivatives_match_finite_differences(seed):
    lines, build, shape = random_view(np.random.default_rng(seed))

    def reach(change):
        return plain_reach(lines, build + np.r_[np.zeros(12), change[5:]], shape + change[1:5], change[0])

    jacobian = np.array([(reach(step) - reach(-step)) / 2e-7 for step in 1e-7 * np.eye(refine.DERIVATIVES)])
    residual = lines[3] - reach(np.zeros(refine.DERIVATIVES))
    weight = lines[4] * lines[5] / (1 + residual**2 * lines[4] / 4) * refine.INDEPENDENT / max(lines[5].sum(), 32)
    work = refine.empty_workspace(len(MODEL.flat))
    refine.linearize(MODEL, build, shape, silhouette.Sightlines(lines, 48), refine.DERIVATIVES, work)
    expected = (jacobian * weight) @ np.vstack([jacobian, residual]).T
    np.testing.assert_allclose(work.normal[:, : refine.DERIVATIVES + 1], expected, atol=2e-3 * expected.max())


@given(SEEDS, st.integers(-3, 9))
def test_the_time_term_equals_a_plain_convolution_and_its_transpose(seed, shift):
    random = np.random.default_rng(seed)
    belief, taps = random.random((chain.PHASES, chain.ROLLS), "f4"), random.random(chain.TAPS, "f4")
    target, blurred = (
        np.zeros((chain.PHASES + 2, chain.ROLLS), "f4"),
        ndimage.convolve(belief, [[0.1, 0.8, 0.1]], mode="constant"),
    )
    for way in (1, -1):
        chain.spread(belief, (1 << chain.PHASES) - 1, target, (shift, taps), way, 0.1)
        expected = sum(weight * np.roll(blurred, way * (shift + tap), axis=0) for tap, weight in enumerate(taps))
        np.testing.assert_allclose(target[: chain.PHASES], expected, rtol=1e-5)
