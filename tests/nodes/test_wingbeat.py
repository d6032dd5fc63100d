import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.acquire.footage import open_footage
from nodes.shared.body.species import Range, load_species
from nodes.shared.numerics.kernel import kernel
from nodes.shared.numerics.lanes import LANES, store
from nodes.shared.run.settings import WingbeatSettings
from nodes.shared.tracking.rows import LAG, SEEN_3D, SETTLED_3D
from nodes.wingbeat import harmonics
from nodes.wingbeat.rates import Rates
from nodes.wingbeat.windows import MAX_TURN_FRAMES, Windows
from tests.support import data, exported, quickly, refusal, staged, summary, wingstream

FPS = 131.5
TADARIDA = load_species("tadarida")


@kernel
def shares_left(window, count, first_hz, step_hz):
    left = np.empty(LANES, np.float32)
    harmonics.prepare(window, count)
    store(left, 0, harmonics.unexplained(window, count, first_hz, step_hz))
    return left


@pytest.mark.parametrize("seed", range(5))
def test_the_fit_equals_plain_weighted_least_squares_at_uneven_times(seed):
    random = np.random.default_rng(seed)
    times, weights = np.sort(random.uniform(0, 1, 37)), random.uniform(0.3, 1, 37)
    signal = np.outer(np.sin(2 * np.pi * 11 * times), (0.02, -0.03, 0.2)) + random.normal(0, 0.01, (37, 3))
    window = harmonics.make_window(3, 37)
    window.times_s[:37], window.weights[:37], window.rows[harmonics.TRENDS :, :37] = times, weights, signal.T

    t = 2 * (times - times[0]) / np.ptp(times) - 1
    weights *= 1 - harmonics.TAPER * t**2

    def scatter(terms, ridges):
        weighted = terms.T * weights
        fitted = (weighted @ signal).T @ np.linalg.solve(weighted @ terms + np.diag(ridges), weighted @ signal)
        return np.linalg.det((signal.T * weights) @ signal - fitted + harmonics.STILL**2 * weights.sum() * np.eye(3))

    trends, expected = np.vander(t, 3), []
    for hz in 9.5 + 0.5 * np.arange(LANES):
        angles = np.pi * hz * np.ptp(times) * t
        terms = np.c_[trends, np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)]
        ridges = np.r_[0, 0, 0, harmonics.RIDGES + np.divide(harmonics.RIDGE_SAMPLES, 37)] * weights.sum() / 2
        expected.append(scatter(terms, ridges) / scatter(trends, np.zeros(3)))
    np.testing.assert_allclose(shares_left(window, 37, 9.5, 0.5), expected, atol=1e-3)


@given(st.floats(7, 16), st.floats(0, 6.3), st.floats(0, 1.5))
def test_the_fundamental_is_found_beside_a_stronger_harmonic_a_trend_and_gaps(hz, phase, harmonic):
    t = np.arange(108) / FPS  # a full window, and the next estimate
    signal = np.sin(2 * np.pi * hz * t + phase) + harmonic * np.sin(4 * np.pi * hz * t) + 9 * t
    weights = np.ones(len(t))
    weights[40:43] = signal[40:43] = 0
    assert followed(signal[:, None, None] * (0, 0, 1), FPS, weights=weights)[-1] == pytest.approx(hz, abs=0.12)


def beating(rates_hz, fps, frames=60, harmonic=0.4, noise=0.03):
    """Signals (frames, animals, 3), with the beat along z."""
    random = np.random.default_rng(0)
    angles = 2 * np.pi * (np.outer(np.arange(frames) / fps, rates_hz) + random.random(len(rates_hz)))
    heights = 0.2 * (np.sin(angles) + harmonic * np.sin(2 * angles + random.uniform(0, 7, len(rates_hz))))
    return heights[..., None] * (0, 0, 1) + random.normal(0, noise, (*heights.shape, 3))


def followed(signals, fps, species=TADARIDA, weights=None, **settings):
    """The wingbeats (frames, animals) of the rows that have settled."""
    windows = Windows(3, fps, species, WingbeatSettings(**settings))
    seen, rows = np.ones(signals.shape[1], SEEN_3D), np.zeros(signals.shape[1], SETTLED_3D)
    seen["slot"] = rows["slot"] = range(len(seen))
    values = []
    for frame, signal in enumerate(signals):
        seen["frame"], seen["signal"], seen["weight"] = frame, signal, 1 if weights is None else weights[frame]
        windows.step(seen, rows[: len(rows) * (frame >= LAG)], frame - LAG)
        values.append(rows["wingbeat_hz"].copy())
    return np.array(values[LAG:])


@pytest.mark.parametrize(("fps", "max_hz"), [(25, 12.5), (30, None), (32.875, None), (50, None), (60, None)])
def test_a_beat_is_measured_though_its_harmonic_folds_back(fps, max_hz):
    rates_hz = np.linspace(8, 11.8, 40)
    values = followed(beating(rates_hz, fps), fps, max_hz=max_hz)
    assert np.isfinite(values[15:]).mean() > 0.97
    assert np.nanmean(np.abs(values - rates_hz)) < 0.1


@pytest.mark.parametrize("species", ["tadarida", "bird", "hawkmoth"])
@pytest.mark.parametrize("fps", [9, 15, 25, 30, 50, 60, 100])
def test_no_beat_in_a_species_range_is_given_as_its_alias(species, fps):
    species = load_species(species)
    rates = species.wingbeat_hz
    for rates_hz in np.split(np.linspace(rates.low, rates.high, 120), 12):  # a colony at a time
        values = followed(beating(rates_hz, fps), fps, species, max_hz=rates.high)
        assert not (np.abs(values - rates_hz) > 0.1 * rates_hz).any()


@pytest.mark.parametrize("fps", [25, 30, 60, 100])
def test_usual_birds_have_a_wingbeat_unless_the_user_says_that_there_may_be_hummingbirds(fps):
    rates_hz, bird = np.linspace(3, 9, 10), load_species("bird")
    signals = beating(rates_hz, fps, 3 * fps)
    assert followed(signals, fps, bird)[-1] == pytest.approx(rates_hz, abs=0.15)
    assert np.isnan(followed(signals, fps, bird, max_hz=99)).all()


def test_a_bird_that_is_seen_to_flap_unusually_fast_is_held_to_the_whole_range():
    bird = load_species("bird")
    assert np.isnan(followed(beating([80], 140), 140, bird)).all()  # or 60
    assert followed(beating([50], 400, 200), 400, bird)[-1] == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize(
    ("species", "fps", "max_hz", "said"),
    [
        ("tadarida", 20, None, "no wingbeat is given"),
        ("tadarida", 25, None, "above 7 Hz may be left empty"),
        ("bird", 30, None, "faster than 15 Hz may be given too slow a beat"),
        ("bird", 60, None, "faster than 45 Hz may be given too slow a beat"),
        ("bird", 140, None, "above 50 Hz may be left empty"),
        ("tadarida", 25, 12.5, ""),
        ("tadarida", 60, None, ""),
    ],
)
def test_the_doubt_names_the_beats_that_the_frame_rate_loses(species, fps, max_hz, said):
    doubt = Rates.of(load_species(species), WingbeatSettings(max_hz=max_hz), fps).doubt(fps, species)
    assert doubt[0].endswith(said) if said else doubt is None


def test_too_low_a_frame_rate_is_told_once_in_a_run_and_in_its_replays(tmp_path):
    wingstream("simulate", "--preset", "uncooled", "--out", "scene", "--seconds", 1.2, "--set", "fps=25")
    quickly("run", "scene/rig.yaml", "--out", "results", "--record", "results")
    commands = {"out": ("run", "scene/rig.yaml"), "again": ("replay", "out"), "counted": ("replay", "results")}
    for out, command in commands.items():
        done = quickly(*command, "--out", out)
        assert (done.stdout + done.stderr).count("wingbeat.max_hz") == 1
        (event,) = [event for event in summary(exported(tmp_path / out))["events"] if event["kind"] == "aliased"]
        assert not event["fault"]
        assert "wingbeat.max_hz" in event["remedy"]


def test_a_few_ragged_beats_before_a_near_wall_give_no_wrong_wingbeat():
    scene = data("field-synthetic") / "near"
    true_hz = pd.read_csv(scene / "truth2d.csv").wingbeat_hz
    found = staged([load() for load in open_footage(scene / "cam1.mp4").loaders()], 30.0, "tadarida")
    values = pd.Series(np.concatenate([tracks.wingbeat_hz for tracks in found])).dropna()
    assert len(values) >= 10
    assert values.between(true_hz.min() - 0.5, true_hz.max() + 0.5).all()


def test_animals_that_come_together_are_measured_in_turn():
    rates_hz = np.linspace(9, 13, 240)
    values = followed(beating(rates_hz, FPS), FPS)
    assert np.diff(np.isfinite(values).sum(axis=1)).max() <= len(rates_hz) // MAX_TURN_FRAMES + 1
    assert values[-1] == pytest.approx(rates_hz, abs=0.4)


def test_a_beat_with_an_alias_is_given_only_in_a_colony_that_rules_the_alias_out():
    assert np.isnan(followed(beating([12.7] * 10, 30), 30)).all()  # or 17.3
    assert np.isnan(followed(beating([10, 10.5, 11] + [17.3] * 10, 30), 30)[15:, 3:]).all()
    values = followed(beating([*np.linspace(9, 11.8, 10), 12.7, 14.3], 30), 30)
    assert values[15:, -2] == pytest.approx(12.7, abs=0.15)
    assert np.isnan(values[:, -1]).all()  # 15.7 is hardly stranger.


def test_a_track_seen_in_every_second_frame_has_aliases_of_its_own():
    weights = np.arange(60) % 2
    values = followed(beating([12.5, 13, 13.5, 16.5, 17, 17.5] * 5, 60), 60, weights=weights)
    assert np.isnan(values).all()


@pytest.mark.parametrize("fps", [30, 60, FPS])
def test_a_gliding_animal_has_no_wingbeat_and_soon_has_one_again(fps):
    t = np.arange(int(4 * fps)) / fps
    flapped_s = t - np.clip(t - 1.5, 0, 0.77)
    signals = np.sin(2 * np.pi * 10.4 * flapped_s)[:, None, None] * (0, 0.05, 0.2)
    values = followed(signals + np.random.default_rng(0).normal(0, 0.01, signals.shape), fps)[:, 0]
    t = t[: len(values)]
    assert np.isnan(values[t < 2.5 / 10.4 - LAG / fps]).all()  # too few beats
    assert values[(t > 0.35) & (t < 1.45)] == pytest.approx(10.4, abs=0.3)
    assert np.isnan(values[(t > 1.57) & (t < 2.2)]).all()
    assert values[t > 2.6] == pytest.approx(10.4, abs=0.15)


def test_a_beat_that_goes_on_much_smaller_is_found_again():
    signals = beating([10.4], FPS, 400, noise=0.002) * np.where(np.arange(400) < 150, 1, 0.12)[:, None, None]
    assert followed(signals, FPS)[220:] == pytest.approx(10.4, abs=0.15)


def test_a_steep_bank_in_a_tight_loop_does_not_hide_the_beat():
    turn = 2 * np.pi * np.arange(300) / FPS / 0.8
    up = np.c_[0.9 * np.cos(turn), 0.2 * np.sin(turn), np.full(300, 0.4)]  # Depth hardly shows.
    signals = (beating([11], FPS, 300)[:, :, 2:] + 0.1) * up[:, None]
    assert followed(signals, FPS)[40:] == pytest.approx(11, abs=0.3)


@pytest.mark.parametrize("fps", [30, FPS])
def test_noise_has_no_wingbeat(fps):
    assert np.isnan(followed(np.random.default_rng(0).normal(0, 0.3, (200, 200, 3)), fps)).mean() > 0.99


def test_a_ceiling_below_the_species_range_is_refused(scene):
    assert "slowest wingbeat" in refusal("run", scene / "rig.yaml", "--set", "wingbeat.max_hz=4")


def test_real_wing_tips():
    moth, fly = (pd.read_csv(data("wing-traces") / name) for name in ("hawkmoth_landmarks.csv", "fly_wingtip.csv"))
    hawkmoth = load_species("hawkmoth")
    tips = moth[["left_wingtip_y", "right_wingtip_y"]].to_numpy()
    assert np.nanmedian(followed(tips[..., None] * (0, 0, 0.01), 400, hawkmoth), axis=0) == pytest.approx(27.6, abs=0.5)
    insect = hawkmoth.model_copy(update={"wingbeat_hz": Range(low=50, typical=150, high=600)})
    assert np.nanmedian(followed(fly.y.to_numpy()[:, None, None] * (0, 0, 0.01), 4000, insect)) == pytest.approx(
        220, abs=5
    )
