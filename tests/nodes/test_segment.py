import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from nodes.segment import background, blobs
from nodes.segment.bodies import find_bodies
from nodes.segment.patches import cut_patches, fill_holes
from nodes.segment.runs import RUN, find_runs, smooth_difference
from nodes.segment.segmenter import Segmenter
from nodes.segment.state import STATE, Picture, empty_model
from nodes.shared.run.settings import SegmentSettings
from nodes.shared.tracking.rows import COSINES, SINES

SEEDS, SIDES = st.integers(0, 10_000), st.integers(1, 80)
Y, X = np.mgrid[:96, :160]
BINOMIAL = np.outer([1, 2, 1], [1, 2, 1]) / 16


def random_case(seed, height, width):
    random, model = np.random.default_rng(seed), empty_model(height, width)
    model.level[:] = model.mean[:] = random.choice([5, 4000, 65530], (height, width))
    model.margin[:], model.variance[:] = random.integers(4, 9, (height, width)), 4
    pixels = np.clip(model.level + random.normal(0, 8, (height, width)), 0, 65535).astype(np.uint16)
    picture, runs = Picture(pixels, pixels, int(random.integers(-3, 4)), 2.0), np.empty(height * width, RUN)
    return picture, model, runs[: find_runs(pixels, model, picture.offset, 6, runs)]


def painted(runs, shape, values):
    picture = np.zeros(shape, int)
    for run, value in zip(runs, values, strict=True):
        picture[run["row"], run["start"] : run["end"]] = value
    return picture


@given(SEEDS, SIDES, SIDES)
def test_runs_equal_the_plain_test_and_blobs_equal_scipys_labels(seed, height, width):
    picture, model, runs = random_case(seed, height, width)
    pixels, offset = picture.pixels, picture.offset
    change = pixels.astype(int) - np.clip(model.level.astype(int) + offset, 0, 65535)
    signs = np.sign(change) * (np.abs(change) > np.maximum(model.margin, 6))
    np.testing.assert_array_equal(painted(runs, pixels.shape, runs["sign"]), signs)
    found = blobs.label_runs(runs)
    blobs.measure(picture, model, runs, found)
    labels, contrast = painted(runs, pixels.shape, runs["blob"] + 1), np.abs(pixels.astype(int) - model.level - offset)
    theirs = [ndimage.label(signs == sign, np.ones((3, 3))) for sign in (1, -1)]
    assert (
        len(found)
        == theirs[0][1] + theirs[1][1]
        == len(set(zip(labels[signs != 0], (theirs[0][0] - theirs[1][0])[signs != 0], strict=True)))
    )
    numbers = np.arange(len(found)) + 1
    np.testing.assert_array_equal(found["mass"], ndimage.sum_labels(contrast, labels, numbers))
    np.testing.assert_array_equal(found["peak"], ndimage.maximum(contrast, labels, numbers))
    boxes, values, _ = cut_patches(picture, model, runs, found, numbers - 1)
    assert values.tolist() == [v for x, y, w, h in boxes for v in pixels[y : y + h, x : x + w].ravel()]


@given(SEEDS, SIDES, SIDES)
def test_smoothing_equals_a_convolution_of_the_difference(seed, height, width):
    picture, model, _ = random_case(seed, height, width)
    expected = model.level.astype(float) + picture.offset
    padded = np.pad(np.pad(picture.pixels - expected, ((1, 1), (0, 0)), "edge"), ((0, 0), (1, 1)))
    plain = np.clip(expected + 2.5 * ndimage.convolve(padded, BINOMIAL)[1:-1, 1:-1], 0, 65535)
    np.testing.assert_allclose(smooth_difference(picture, model.level, 2.5), plain, atol=0.51)


@given(SEEDS, SIDES, SIDES)
def test_learning_equals_the_plain_update(seed, height, width):
    picture, model, runs = random_case(seed, height, width)
    spared = ndimage.binary_dilation(painted(runs[::3], (height, width), [1] * len(runs[::3])), [[1, 1, 1]])
    rate = 0.1 * ~spared * (np.arange(height) % 4 == 1)[:, None]
    change = np.clip(picture.pixels - (picture.offset + model.mean), -model.margin.astype(float), model.margin)
    mean, variance = model.mean + rate * change, model.variance + rate * (change**2 - model.variance)
    state = np.zeros(1, STATE)
    state[["frames", "row_stride", "memory_frames", "noise_floor", "grow_sigma"]] = 1, 4, 40, 1, 4
    background.learn_rows(picture, model, state[0], runs[::3].copy())
    np.testing.assert_allclose([model.mean, model.variance], [mean, variance], rtol=1e-6)
    np.testing.assert_allclose(model.margin[1::4], 4 * np.sqrt(variance[1::4]) - 0.5, atol=0.501)


@given(SEEDS)
def test_the_first_background_is_the_median_and_holes_fill_as_in_scipy(seed):
    frames, model = np.random.default_rng(seed).integers(0, 1 << 16, (15, 9, 21), np.uint16), empty_model(9, 21)
    background.learn_first(frames, model.mean, model.variance)
    np.testing.assert_array_equal(model.mean, np.median(frames, axis=0))
    patch = (frames[0] > 25_000).astype(np.uint8)
    expected = ndimage.binary_fill_holes(patch)
    fill_holes(patch.ravel(), 21)
    np.testing.assert_array_equal(patch, expected)


@given(st.floats(14, 18), st.floats(12, 16), st.floats(1.2, 2.2), st.floats(1.2, 2.2))
def test_a_bodys_centre_and_outline_equal_the_plain_formulas(x, y, wide, tall):
    patch = np.uint8(255 * np.exp(-0.5 * (((X - x) / wide) ** 2 + ((Y - y) / tall) ** 2)))[:29, :33] // 4 * 4
    (body,) = find_bodies(np.int32([[40, 50, 33, 29]]), patch.ravel(), np.float32([0]), (200, 200), 10)
    smooth = ndimage.convolve(patch / 16, np.outer([1, 2, 1], [1, 2, 1]))
    row, column = ndimage.center_of_mass(np.maximum(smooth - 0.6 * smooth.max(), 0))
    assert body["xy"] == pytest.approx([40 + column, 50 + row], abs=1e-3)
    assert body["area"] == (patch > 0.15 * smooth.max()).sum()
    sigmas = np.sqrt(2 * np.log(255 / (0.06 * smooth.max())))
    assert body["outline"] == pytest.approx(sigmas * np.hypot(wide * COSINES, tall * SINES), abs=0.35)


def spot(x, y, size=2.5):
    return np.exp(-0.5 * ((X - x) ** 2 + (Y - y) ** 2) / size**2)


def segmented(draw, frames=60, level=4000, noise=2.0, dtype=np.uint16, **settings):
    """Each frame's bodies that could start a track."""
    random = np.random.default_rng(0)
    pictures = [np.rint(level + draw(n) + random.normal(0, noise, X.shape)).astype(dtype) for n in range(frames)]
    segmenter = Segmenter(X.shape, 100.0, SegmentSettings(**settings))
    segmenter.learn(pictures[:24])
    found = [segmenter.segment(picture) for picture in pictures]
    rows = ("xy", "area", "peak", "strength", "blob", "flap", "outline")
    return [own and own | {name: own[name][own["strength"] >= 1] for name in rows} for own in found]


@pytest.mark.parametrize(
    ("level", "contrast", "noise", "dtype"),
    [(4000, 600, 2.0, np.uint16), (200, -60, 0.0, np.uint8), (30, 25, 1.0, np.uint8), (60000, -50000, 300, np.uint16)],
)
def test_an_animal_is_found_from_the_first_frame_at_any_depth_and_polarity(level, contrast, noise, dtype):
    for n, found in enumerate(segmented(lambda n: contrast * spot(20 + 2 * n, 40), 60, level, noise, dtype)):
        assert found["xy"] == pytest.approx(np.array([[20 + 2 * n, 40]]), abs=0.35)
        assert np.sign(found["peak"]) == np.sign(contrast)
        assert found["pixels"].dtype == dtype


def test_an_animal_that_sat_through_the_learning_leaves_no_ghost():
    for n, found in list(enumerate(segmented(lambda n: 600 * spot(20 + 3 * max(n - 25, 0), 40))))[32:]:
        assert found["xy"] == pytest.approx(np.array([[20 + 3 * (n - 25), 40]]), abs=0.3)


def test_touching_animals_are_split_by_their_cores_and_hide_each_others_outline():
    found = segmented(lambda n: np.maximum(600 * spot(20 + 2 * n, 40), 500 * spot(28 + 2 * n, 40)))[40]
    assert found["xy"] == pytest.approx(np.array([[100, 40], [108, 40]]), abs=0.2)
    assert found["blob"][0] == found["blob"][1]
    assert np.isnan(found["outline"][:, [0, 8]]).tolist() == [[True, False], [False, True]]


def test_a_frame_that_is_all_foreground_is_skipped():
    found = segmented(lambda n: (n == 40) * np.random.default_rng(n).choice([-900, 900], X.shape))
    assert [n for n, fields in enumerate(found) if fields is None] == [40]


WALL = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 900, X.shape), 2.5)


@pytest.mark.parametrize("noise", [1.0, 40.0])
def test_noise_alone_starts_tracks_at_no_more_than_the_stated_rate(noise):
    counts = [
        sum(len(found["xy"]) for found in segmented(lambda n: 0, 600, noise=noise, false_alarms=rate))
        for rate in (0.001, 20)
    ]
    assert counts[0] <= 3
    assert 3 < counts[1] <= 20 * 600


def test_a_faint_animal_is_found_unless_the_user_has_set_a_higher_threshold():
    def faint(n):
        return 12 * spot(20 + 2 * n, 40)

    near = [np.abs(found["xy"] - (20 + 2 * n, 40)).max(axis=1) < 2 for n, found in enumerate(segmented(faint))]
    assert np.mean([hits.tolist() == [True] for hits in near]) > 0.9
    assert not any(len(found["xy"]) for found in segmented(faint, seed_sigma=12))


def test_a_bright_body_with_dark_wings_is_one_animal_centred_on_its_body():
    def before_wall(n):
        wings, body = np.minimum(2 * spot(20 + 2 * n, 33, 3.5), 1) ** 2, np.minimum(1.5 * spot(20 + 2 * n, 42), 1)
        return (WALL * (1 - wings) - 500 * wings) * (1 - body) + 400 * body

    for n, found in enumerate(segmented(before_wall)):
        assert found["xy"] == pytest.approx(np.array([[20 + 2 * n, 42]]), abs=2)  # The wings are 9 px away.
        assert found["flap"][0, 1] < -2


def test_shake_is_measured_and_taken_out():
    shifts = 2 * np.sin(np.arange(90)[:, None] * [0.5, 0.37])

    def shaken(n):
        return ndimage.shift(WALL + 900 * spot(20 + 1.4 * n, 40), shifts[n, ::-1], mode="nearest")

    found = segmented(shaken, 90)
    errors = np.array([own["shift_px"] for own in found]) - shifts
    assert errors.std(axis=0).max() < 0.1
    for n, own in enumerate(found):
        assert own["xy"] + errors.mean(axis=0) == pytest.approx(np.array([[20 + 1.4 * n, 40]]), abs=0.5)


def test_noise_that_a_codec_holds_until_a_key_frame_costs_no_frame():
    def coded(n):
        return WALL / 10 + np.random.default_rng(n // 30).normal(0, 3, X.shape) + 80 * spot(10 + 1.5 * n, 40)

    for n, found in enumerate(segmented(coded, 90, level=100, noise=0, dtype=np.uint8)):
        assert found["xy"][found["strength"].argmax()] == pytest.approx([10 + 1.5 * n, 40], abs=0.6)
