"""What real skies do, drawn here so that no one's footage is needed: each must give one track for one animal."""

import numpy as np
import pytest
from scipy import ndimage

from tests.support import staged

FPS, FRAMES, (Y, X) = 60.0, 420, np.mgrid[:120, :200]
RANDOM = np.random.default_rng(0)
CLOUD = ndimage.gaussian_filter(RANDOM.normal(size=(120, 400)), 14, mode="wrap")
LEAVES = ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(RANDOM.normal(size=X.shape), 2) > 0) * (Y > 85), 0.7)
SKIES = {
    "clouds": lambda t: 4000 + 40 / CLOUD.std() * ndimage.shift(CLOUD, (0, -3 * t), order=1, mode="wrap")[:, :200],
    "foliage": lambda t: (
        4000 + 500 * ndimage.shift(LEAVES, (0.5 * np.sin(9 * t), np.sin(5 * t)), order=1, mode="nearest")
    ),
    "gain": lambda t: (3000 + 12 * Y) * (1 + 0.03 * t),
    "blinking": lambda t: 4000 + 900 * ((X % 37 == 5) & (Y % 29 == 7) & (np.sin(40 * t + X) > 0.3)),
}


def bird(x, y, time_s, span=16.0):
    body = np.exp(-((X - x) ** 2 + 2 * (Y - y) ** 2) / (span / 6) ** 2 / 2)
    along = np.abs(X - x)
    wings = (along < span / 2) * np.exp(
        -((Y - y - 0.8 * along * np.sin(2 * np.pi * 5 * time_s)) ** 2) / (span / 9) ** 2
    )
    return 600 * np.maximum(body, 0.35 * wings)


def tracks_in(draw):
    noise = np.random.default_rng(1)
    frames = [(draw(n / FPS) + noise.normal(0, 2.5, X.shape)).astype(np.uint16) for n in range(FRAMES)]
    rows = staged(frames, FPS, "bird", wingbeat={"max_hz": 30})  # Or 5 Hz could as well be a hummingbird's 55.
    return np.unique(np.concatenate([r.track for r in rows]), return_counts=True)[1], rows


@pytest.mark.parametrize("sky", SKIES)
def test_a_restless_sky_gives_no_track_but_the_animals(sky):
    lengths, _ = tracks_in(lambda t: SKIES[sky](t) + bird(100 * (t - 4), 40, t))
    assert len(lengths) == 1
    assert lengths[0] >= 110


@pytest.mark.parametrize("span", [6, 16, 100])
def test_an_animal_that_hovers_is_one_track_and_is_not_absorbed(span):
    lengths, rows = tracks_in(lambda t: 4000 + bird(100 - 2000 * np.exp(-3 * t), 60, t, span))
    assert (lengths > 10).sum() == 1  # A wing that comes into view ahead of its body has a few rows of its own.
    assert rows[-1].xy[0] == pytest.approx((100, 60), abs=1 + span / 10)
    assert rows[-1].wingbeat_hz[0] == pytest.approx(5, abs=0.2)


def test_animals_that_step_twice_their_size_and_are_seen_five_times_are_one_track_each():
    random = np.random.default_rng(0)
    frames = random.normal(4000, 3, (150, 96, 160))
    rows, columns = np.mgrid[:96, :160]
    for first in range(30, 140, 10):
        y = random.uniform(20, 76)
        for step in range(5):
            along, across = columns - 16 - 32 * step, rows - y - 2 * step
            frames[first + step] += 200 * np.exp(-0.5 * ((along / 4) ** 2 + (across / (1.5 + step % 2)) ** 2))
    found = staged(list(frames.astype(np.uint16)), 30.0, "tadarida")
    _, lengths = np.unique(np.concatenate([tracks.track for tracks in found]), return_counts=True)
    assert lengths.tolist() == [5] * 11
