"""The final 3D rows: a parabola fitted to a track's measurements on both sides of a frame."""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.algebra import solve
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking.rows import SETTLED_3D
from nodes.track3d.error_bar import error_bar_m, position_covariance
from nodes.track3d.state import HISTORY, Rules, Tracker
from stream.messages import Array

WINDOW_S = 0.045  # the sigma of the weights over time
MIN_WINDOW_FRAMES = 1.2  # so that a slow camera still has a few frames in the window
BOBBING_SIZES = 0.04  # how far a body may lie from its smooth path, as it rises and falls with each beat
MIN_FIXES = 6  # A track that has ended with fewer is taken to be false, and gets no further rows.

# Weak priors settle what the views leave open, such as the depth while one camera alone sees the animal.
POSITION_PRIOR = 0.1  # over the size squared: the filter's position is good to about three sizes
VELOCITY_PRIOR = 25  # over the fastest speed squared: its velocity is good to a fifth of that speed
ACCELERATION_PRIOR = 0.8  # over the process noise: the acceleration is 0, give or take about the species' agility
MAX_PRIOR_SHARE = 0.6  # of the position's information that is discounted, as the filter does know earlier frames too

# Where the three axes of each of the parabola's terms begin among its nine unknowns.
POSITION = 0
VELOCITY = 3
HALF_ACCELERATION = 6


class _Equations(NamedTuple):
    """matrix . unknowns = vector, of which only the upper triangle is read. `solve` leaves the unknowns in `vector`."""

    matrix: Array
    vector: Array


def time_weights(fps: float) -> Array:
    """(2 * HISTORY + 1, 5): a Gaussian weight times the powers 0 to 4 of time, with no weight at the two ends."""
    times_s = np.arange(-HISTORY, HISTORY + 1) / fps
    weights = np.exp(-0.5 * (times_s / max(WINDOW_S, MIN_WINDOW_FRAMES / fps)) ** 2)
    weights[[0, -1]] = 0
    return weights[:, None] * times_s[:, None] ** np.arange(5)


@kernel
def settle(tracker: Tracker, frame: int, weights: Array) -> Array:
    """The rows of `frame`, for the tracks that had a fix in it or after it.

    An ended track's slot is freed here, once its last row is out.
    """
    rows = np.zeros(tracker.running.slots_used, SETTLED_3D)
    count = 0
    entry = frame % HISTORY
    parabola = _Equations(np.empty((9, 9)), np.empty(9))
    point = _Equations(np.empty((3, 3)), np.empty(3))
    scratch = np.empty((3, 9))
    covariance = np.empty((3, 3))
    for slot in range(tracker.running.slots_used):
        track = tracker.tracks[slot]
        is_animal = track.serial != 0 and (track.fixes >= MIN_FIXES or not track.ended)
        if is_animal and track.frames[entry] == frame and frame <= track.last_fix:
            row = rows[count]
            count += 1
            row.slot = slot
            row.track = track.serial
            row.views = track.views[entry]
            row.residual_px = track.residual_px[entry]
            row.wingbeat_hz = row.wingbeat_confidence = row.gliding = np.nan
            _fit_parabola(row, track, frame, weights, tracker.rules, parabola)
            position_covariance(parabola.matrix, scratch, covariance)
            _discount_prior(covariance, tracker.rules)
            row.position_error_m = error_bar_m(row, track, frame, weights, covariance, tracker.rules)
            _restore_bobbing(row, track, entry, tracker.rules, point)
        if track.ended and frame >= track.last_fix:
            track.serial = 0
    return rows[:count]


@leaf
def _fit_parabola(row: Record, track: Record, frame: int, weights: Array, rules: Rules, equations: _Equations) -> None:
    """Weighted least squares for p(t) = c0 + c1 t + c2 t^2, with t the time from `frame`.

    With each frame's information matrix A, its information vector b and its weight w, block (m, n) of the normal
    equations is the sum of w t^(m + n) A, and part m of their right side is the sum of w t^m b.
    """
    matrix, vector = equations
    for i in range(3):
        for j in range(i, 3):
            moments = _moments(track.information[:, i, j], track.frames, frame, weights)
            for m in range(3):
                for n in range(m, 3):
                    matrix[3 * m + i, 3 * n + j] = moments[m + n]
                    matrix[3 * m + j, 3 * n + i] = moments[m + n]
        moments = _moments(track.information_vector[:, i], track.frames, frame, weights)
        for m in range(3):
            vector[3 * m + i] = moments[m]
    _add_priors(track.filtered[frame % HISTORY], rules, equations)
    solve(matrix, vector)
    for axis in range(3):
        row.xyz[axis] = vector[POSITION + axis]
        row.velocity[axis] = vector[VELOCITY + axis]
        row.acceleration[axis] = 2 * vector[HALF_ACCELERATION + axis]


@leaf
def _moments(values: Array, frames: Array, frame: int, weights: Array) -> tuple[float, float, float, float, float]:
    """The sums of w t^n value over a track's history, for n from 0 to 4. Five scalars stay in registers."""
    sum0 = sum1 = sum2 = sum3 = sum4 = 0.0
    for entry in range(HISTORY):
        # Empty and distant entries land on an end of `weights`, which is 0, so that the loop needs no branch.
        clamped = min(max(frames[entry] - frame + HISTORY, 0), 2 * HISTORY)
        time = np.uint64(clamped * (frames[entry] >= 0))
        sum0 += values[entry] * weights[time, 0]
        sum1 += values[entry] * weights[time, 1]
        sum2 += values[entry] * weights[time, 2]
        sum3 += values[entry] * weights[time, 3]
        sum4 += values[entry] * weights[time, 4]
    return sum0, sum1, sum2, sum3, sum4


@leaf
def _add_priors(state: Array, rules: Rules, equations: _Equations) -> None:
    """They centre on `state`, which the filter had in the frame being fitted."""
    matrix, vector = equations
    position_information = POSITION_PRIOR / rules.size_m**2
    velocity_information = VELOCITY_PRIOR / rules.fastest_m_s**2
    for axis in range(3):
        matrix[POSITION + axis, POSITION + axis] += position_information
        vector[POSITION + axis] += position_information * state[POSITION + axis]
        matrix[VELOCITY + axis, VELOCITY + axis] += velocity_information
        vector[VELOCITY + axis] += velocity_information * state[VELOCITY + axis]
        matrix[HALF_ACCELERATION + axis, HALF_ACCELERATION + axis] += ACCELERATION_PRIOR / rules.process_noise


@leaf
def _discount_prior(covariance: Array, rules: Rules) -> None:
    """The prior came from the same views, so it is no further evidence where they leave the depth wide open."""
    share = (covariance[0, 0] + covariance[1, 1] + covariance[2, 2]) * POSITION_PRIOR / rules.size_m**2
    for i in range(3):
        for j in range(3):
            covariance[i, j] /= 1 - min(share, MAX_PRIOR_SHARE)


@leaf
def _restore_bobbing(row: Record, track: Record, entry: int, rules: Rules, equations: _Equations) -> None:
    """Moves the smooth position towards the frame's own views, in the directions that they measure well."""
    matrix, vector = equations
    path_information = 1 / (BOBBING_SIZES * rules.size_m) ** 2
    for i in range(3):
        vector[i] = track.information_vector[entry, i] + path_information * row.xyz[i]
        for j in range(3):
            matrix[i, j] = track.information[entry, i, j]
        matrix[i, i] += path_information
    solve(matrix, vector)
    for axis in range(3):
        row.xyz[axis] = vector[axis]
