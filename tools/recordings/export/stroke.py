"""The shape of a wing stroke, from where the tips were at scattered moments of the beat."""

from typing import NamedTuple

import numpy as np

from stream.messages import Array

# Two harmonics are the fewest that let the downstroke and the upstroke differ in length. More than three fit noise.
MIN_HARMONICS = 2
MAX_HARMONICS = 3
CURVE_STEPS = 200  # at which a fitted beat is searched for its top and bottom
MIN_AMPLITUDE_DEG = 5.0  # A wing that moves less has no top, bottom or plane to speak of.


class Stroke(NamedTuple):
    amplitude_deg: float = np.nan  # the mean of the two wings, as are the last two
    left_amplitude_deg: float = np.nan
    right_amplitude_deg: float = np.nan
    downstroke_share: float = np.nan
    stroke_plane_deg: float = np.nan


def _series(turns: Array) -> Array:
    """(turns, terms): 1, and then the cosine and sine of each harmonic."""
    waves = np.exp(2j * np.pi * turns[:, None] * np.arange(1, MAX_HARMONICS + 1))
    return np.column_stack([np.ones(len(turns)), waves.view(float)])


_CURVE = _series(np.arange(CURVE_STEPS) / CURVE_STEPS)


def measure_stroke(turns: Array, tips: Array) -> Stroke | None:
    """None if the moments leave too much of the beat unseen.

    `turns` (n,) are the moments, from 0 to 1. `tips` (n, 2, 3) are left and right, each from its own shoulder: forward,
    outward and up. Frames seldom catch the very top or bottom, so both are read from a Fourier series through the tips.
    """
    if not len(turns):
        return None
    ordered = np.sort(turns)
    widest_gap = max((ordered[1:] - ordered[:-1]).max(initial=0), ordered[0] + 1 - ordered[-1])
    harmonics = min(int(0.5 / widest_gap) - 1, MAX_HARMONICS)  # one fewer than the widest gap would just resolve
    if harmonics < MIN_HARMONICS:
        return None
    series = _series(turns)[:, : 2 * harmonics + 1]
    terms = np.linalg.solve(series.T @ series, series.T @ tips.reshape(-1, 6))
    forward, outward, up = (_CURVE[:, : len(terms)] @ terms).reshape(-1, 2, 3).T  # each (wings, steps)

    # Seen from the side, the stroke plane is the long axis of the tip's path. It leans back from upright by `lean`.
    forward_terms, _, up_terms = terms[1:].reshape(-1, 2, 3).T
    lean = np.arctan2(-2 * (forward_terms * up_terms).sum(axis=1), (up_terms**2 - forward_terms**2).sum(axis=1)) / 2
    raised = np.arctan2(np.cos(lean)[:, None] * up - np.sin(lean)[:, None] * forward, outward)
    left_deg, right_deg = np.degrees(np.ptp(raised, axis=1))
    stroke = Stroke((left_deg + right_deg) / 2, left_deg, right_deg)
    if min(left_deg, right_deg) < MIN_AMPLITUDE_DEG:
        return stroke
    down_steps = (raised.argmin(axis=1) - raised.argmax(axis=1)) % CURVE_STEPS
    return stroke._replace(
        downstroke_share=down_steps.mean() / CURVE_STEPS, stroke_plane_deg=90 - np.degrees(lean.mean())
    )
