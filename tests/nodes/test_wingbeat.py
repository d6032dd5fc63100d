import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.shared.body.species import load_species
from nodes.shared.run.settings import WingbeatSettings
from nodes.shared.tracking.rows import SEEN_2D
from nodes.wingbeat.spectrum import estimate, prepare
from nodes.wingbeat.windows import Windows
from tests.support import data

FPS = 131.5


@given(st.integers(0, 1000))
def test_a_prepared_window_equals_the_plain_weighted_detrending(seed):
    random = np.random.default_rng(seed)
    signal, weight = random.normal(size=(2, 50)).astype("f4"), random.uniform(0.3, 1, 50).astype("f4")
    out, t = np.empty_like(signal), (2 * np.arange(50) + 1) / 50 - 1
    taper = weight * (1 - t**2) * (0.3 + 0.7 * (1 - t**2))
    prepare(signal, weight, out)
    np.testing.assert_allclose(
        out, [taper * (y - np.polyval(np.polyfit(t, y, 1, w=taper**0.5), t)) for y in signal], atol=1e-4
    )


@given(st.floats(7, 16), st.floats(0, 6.3), st.floats(0, 1.5))
def test_the_fundamental_is_found_beside_a_stronger_harmonic_a_trend_and_gaps(hz, phase, harmonic):
    t = np.arange(96) / FPS
    signal = np.sin(2 * np.pi * hz * t + phase) + harmonic * np.sin(4 * np.pi * hz * t) + 9 * t
    signal[40:43] = np.nan
    assert estimate(signal, FPS)[0] == pytest.approx(hz, abs=0.12)


def followed(signal, fps=FPS):
    windows, row = Windows(2, fps, load_species("tadarida"), WingbeatSettings()), np.ones(1, SEEN_2D)
    for frame, value in enumerate(signal):
        row["frame"], row["signal"] = frame, (0, value, 0)
        windows.add(row)
        yield windows.wingbeat_hz(row)[0]


def test_a_track_has_a_wingbeat_only_while_there_is_evidence():
    beat = np.sin(2 * np.pi * 10 * np.arange(300) / FPS)
    values = np.array(list(followed(0.3 * beat * (np.arange(300) < 150))))
    assert np.isnan(values[:30]).all()  # too few beats
    assert values[45:150] == pytest.approx(10, abs=0.1)
    assert np.isnan(values[250:]).all()  # gliding
    assert np.isnan(list(followed(np.random.default_rng(0).normal(0, 0.3, 600)))).mean() > 0.99
    assert np.isnan(list(followed(np.sin(2 * np.pi * 18 * np.arange(200) / 25), fps=25))).all()  # It would alias.


def test_real_wing_tips():
    moth, fly = (pd.read_csv(data("wing-traces") / name) for name in ("hawkmoth_landmarks.csv", "fly_wingtip.csv"))
    for side in ("left", "right"):
        assert estimate(moth[f"{side}_wingtip_y"].to_numpy(), 400)[0] == pytest.approx(27.6, abs=0.5)
    assert estimate(fly.y.to_numpy(), 4000)[0] == pytest.approx(220, abs=5)
