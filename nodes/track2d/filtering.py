"""Updates a track with a body, and learns how much centres jitter and how sharply the animals turn."""

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.tracking import kalman
from nodes.track2d import patches
from nodes.track2d.association import error_variances, errors
from nodes.track2d.clutter import thickness_at
from nodes.track2d.state import ACROSS, ALONG, HISTORY, NO_LABEL, Bodies, Tracker, heading, remember, size_of
from stream.messages import Array

FIRST_JITTER_PX2 = 0.1  # The variance of a new track's centre is this, and that of FIRST_JITTER_SIZES.
FIRST_JITTER_SIZES = 0.1
STREAK_JITTER = 0.04  # of the step: the centre of a streak is known less well along it
JITTER_PX2 = (0.02, 1.0)  # the least and the most that it can learn, likewise
JITTER_SIZES = (0.015, 0.5)
JITTER_RATE = 0.12
OUTLIER = 6.0  # squared deviations, beyond which an error says no more of the jitter
TRUSTED = 4.0  # squared deviations, beyond which an error pulls the track no further
TOUCHING_VARIANCE = 2.0  # times that of an animal alone
THICKET_VARIANCE = 4.0  # on top, in thick clutter, where the body may be a leaf
TYPICAL_THICKNESS = 0.5  # In thicker clutter a body says nothing of what the animal is like.
CUT_SIZES = 0.5  # the error of a centre that the picture's edge has cut
SHARED_SIZES = 0.35  # the error of a centre that two bodies share
SIZE_RATES = (0.03, 0.1)  # a frame's weight in the size, for an animal that touches another and for one alone
PEAK_RATE = 0.3  # higher, as the peak follows the background
STRENGTH_RATE = 0.1
PEAK_SCATTER_RATE = 0.003
LEAST_PEAK_SCATTER = 0.1
DENSITY_RATE = 0.004
DENSITY_FACTORS = (0.15, 4.0)  # the least and the most
SETTLED_HITS = 8  # after which a track's errors no longer come from its start


@leaf
def first_jitter(size: float) -> float:
    return FIRST_JITTER_PX2 + (FIRST_JITTER_SIZES * size) ** 2


@leaf
def cut_variance(track: Record) -> float:
    return (CUT_SIZES * track.size) ** 2


@leaf
def predict(tracker: Tracker, track: Record, frames: float) -> None:
    density = tracker.camera.density * tracker.camera.density_factor * track.size**2
    kalman.predict(track.state, track.covariance, frames, density)


@leaf
def _correct(track: Record, x: float, y: float, variances: tuple[float, float], scratch: Array) -> None:
    """One measurement on each of the track's own axes. `scratch` is (2, 4)."""
    forward_x, forward_y = heading(track)
    axis = scratch[0, :2]
    axis[0] = forward_x
    axis[1] = forward_y
    kalman.update(track.state, track.covariance, axis, x * axis[0] + y * axis[1], variances[ALONG], scratch[1])
    axis[0] = -forward_y
    axis[1] = forward_x
    kalman.update(track.state, track.covariance, axis, x * axis[0] + y * axis[1], variances[ACROSS], scratch[1])


@leaf
def take_body(tracker: Tracker, track: Record, bodies: Bodies, body: int, alone: bool, scratch: Array) -> None:
    x = bodies.xy[body, 0]
    y = bodies.xy[body, 1]
    error = errors(track, x, y)
    expected = error_variances(track)
    thickness = thickness_at(tracker, x, y) if track.label != NO_LABEL else 0.0
    crowding = (1.0 if alone else TOUCHING_VARIANCE) + THICKET_VARIANCE * thickness
    is_typical = thickness < TYPICAL_THICKNESS
    along = crowding * track.jitter[ALONG] + max(error[ALONG] ** 2 / TRUSTED - expected[ALONG], 0.0)
    across = crowding * track.jitter[ACROSS] + max(error[ACROSS] ** 2 / TRUSTED - expected[ACROSS], 0.0)
    is_cut = patches.is_cut(tracker.camera, bodies, body)
    if is_cut:
        along += cut_variance(track)
        across += cut_variance(track)
    if track.hits >= 2 and is_typical:
        _learn_jitter(track, error, expected)
    if track.label != NO_LABEL and alone and is_typical:
        _learn_from_animal(tracker, track, error[ACROSS] / np.sqrt(expected[ACROSS]), bodies.peak[body])
    predicted = (track.state[0], track.state[1])
    _correct(track, x, y, (along, across), scratch)
    _bridge_gap(track, tracker.frame, track.state[0] - predicted[0], track.state[1] - predicted[1])

    track.hits += 1
    track.missed = 0.0
    track.alone += alone
    track.last_seen = track.last_sign = tracker.frame
    if bodies.strength[body] >= 1:
        track.last_strong = tracker.frame
        if not is_cut or track.hits > HISTORY:
            track.strong += 1
    track.strength += max(1 / track.hits, STRENGTH_RATE) * (bodies.strength[body] - track.strength)
    rate = max(1 / track.hits, SIZE_RATES[1 if alone and is_typical else 0])
    track.size += rate * (size_of(bodies, body) - track.size)
    rate = max(rate, PEAK_RATE if alone and is_typical else 0.0)
    sign = np.sign(bodies.peak[body] if is_typical else track.peak)
    track.peak = sign * ((1 - rate) * abs(track.peak) + rate * abs(bodies.peak[body]))
    remember(track, tracker.frame, body, bodies.area[body])


@leaf
def share_body(track: Record, shift_x: float, shift_y: float, scratch: Array) -> None:
    """Overlapping bodies show one centre, which says how far the group has moved but not how it is arranged."""
    track.missed = 0.0
    variance = (SHARED_SIZES * track.size) ** 2
    _correct(track, track.state[0] + shift_x, track.state[1] + shift_y, (variance, variance), scratch)


@leaf
def _learn_jitter(track: Record, error: tuple[float, float], expected: tuple[float, float]) -> None:
    least = JITTER_PX2[0] + (JITTER_SIZES[0] * track.size) ** 2
    most = JITTER_PX2[1] + (JITTER_SIZES[1] * track.size) ** 2
    for axis in (ALONG, ACROSS):
        jitter = track.jitter[axis] * (1 + JITTER_RATE * (min(error[axis] ** 2 / expected[axis], OUTLIER) - 1))
        track.jitter[axis] = min(max(jitter, least), most)


@leaf
def _learn_from_animal(tracker: Tracker, track: Record, error: float, peak: float) -> None:
    """A filter with the right process noise makes errors that are independent from frame to frame.

    With too little they repeat, as it lags behind a turn. With too much they alternate, as it follows the noise.
    """
    camera = tracker.camera
    if track.hits >= SETTLED_HITS and track.last_seen == tracker.frame - 1:
        factor = camera.density_factor * (1 + DENSITY_RATE * min(max(error * track.last_error, -2.0), 2.0))
        camera.density_factor = min(max(factor, DENSITY_FACTORS[0]), DENSITY_FACTORS[1])
    track.last_error = error
    scatter = camera.peak_scatter + PEAK_SCATTER_RATE * (abs(np.log(abs(peak / track.peak))) - camera.peak_scatter)
    camera.peak_scatter = max(scatter, LEAST_PEAK_SCATTER)


@leaf
def _bridge_gap(track: Record, frame: int, correction_x: float, correction_y: float) -> None:
    """The frames since the last sign of the animal were predicted; each gets its share of this frame's correction."""
    for missed in range(max(track.last_sign + 1, frame - HISTORY + 1), frame):
        share = (missed - track.last_sign) / (frame - track.last_sign)
        track.xy[missed % HISTORY, 0] += share * correction_x
        track.xy[missed % HISTORY, 1] += share * correction_y
