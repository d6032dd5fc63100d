"""The final 3D rows: a parabola fitted to the evidence on both sides of a frame."""

import numpy as np

from nodes.shared.numerics.algebra import solve
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking.rows import SETTLED_3D
from nodes.track3d.state3d import HISTORY, Rules
from stream.messages import Array

WINDOW_S, MIN_WINDOW_FRAMES = 0.045, 1.2  # the sigma of the weights over time
BOBBING_SIZES = 0.04  # how far a body may lie from its smooth path, as it rises and falls with each beat
MIN_FIXES = 6  # A track that ends with fewer was never an animal.


def time_weights(fps: float) -> Array:
    """(2 * HISTORY + 1, 5): a Gaussian weight times the powers of time, with no weight at the two ends."""
    times_s = np.arange(-HISTORY, HISTORY + 1) / fps
    weights = np.exp(-0.5 * (times_s / max(WINDOW_S, MIN_WINDOW_FRAMES / fps)) ** 2)
    weights[[0, -1]] = 0
    return weights[:, None] * times_s[:, None] ** np.arange(5)


@leaf
def _fit(track: Record, row: Record, frame: int, rules: Rules, powers: Array, matrix: Array, vector: Array) -> None:
    """Weighted least squares for position, velocity and half the acceleration, each frame weighing by its views.

    `powers` holds weight * t^n for each distance in time; every entry of the normal equations is a sum of those.
    """
    for i in range(3):
        for j in range(i, 4):
            s0 = s1 = s2 = s3 = s4 = 0.0
            for k in range(HISTORY):
                apart = np.uint64(min(max(track.frames[k] - frame + HISTORY, 0), 2 * HISTORY) * (track.frames[k] >= 0))
                value = track.information[k, i, j] if j < 3 else track.pull[k, i]
                s0, s1, s2 = s0 + value * powers[apart, 0], s1 + value * powers[apart, 1], s2 + value * powers[apart, 2]
                s3, s4 = s3 + value * powers[apart, 3], s4 + value * powers[apart, 4]
            sums = (s0, s1, s2, s3, s4)
            for a in range(3):
                for b in range(a, 3 if j < 3 else 0):
                    matrix[3 * a + i, 3 * b + j] = matrix[3 * a + j, 3 * b + i] = sums[a + b]
                if j == 3:
                    vector[3 * a + i] = sums[a]
    for i in range(3):  # What the views leave open comes from the filter, and from the species' agility.
        for a, information in ((0, 0.1 / rules.size_m**2), (3, 25 / rules.fastest**2)):
            matrix[a + i, a + i] += information
            vector[a + i] += information * track.state[a + i]
        matrix[6 + i, 6 + i] += 0.8 / rules.density
    solve(matrix, vector)
    for i in range(3):
        row.xyz[i], row.velocity[i], row.acceleration[i] = vector[i], vector[3 + i], 2 * vector[6 + i]


@leaf
def _sharpen(track: Record, row: Record, k: int, rules: Rules, matrix: Array, vector: Array) -> None:
    """Moves the smooth position towards the frame's own views, in the directions that they measure well."""
    information = 1 / (BOBBING_SIZES * rules.size_m) ** 2
    for i in range(3):
        vector[i] = track.pull[k, i] + information * row.xyz[i]
        for j in range(3):
            matrix[i, j] = track.information[k, i, j] + information * (i == j)
    solve(matrix, vector)
    for i in range(3):
        row.xyz[i] = vector[i]


@kernel
def settle(tracks: Array, counters: Array, frame: int, rules: Rules, powers: Array) -> Array:
    """The rows of `frame` that lie before a track's last fix. Ended tracks are freed."""
    rows, count, k = np.zeros(counters[1], SETTLED_3D), 0, frame % HISTORY
    matrix, vector, small, short = np.empty((9, 9)), np.empty(9), np.empty((3, 3)), np.empty(3)
    for slot in range(counters[1]):
        track = tracks[slot]
        real = track.serial and (track.fixes >= MIN_FIXES or not track.ended)
        if real and track.frames[k] == frame <= track.last_fix:
            row, count = rows[count], count + 1
            row.slot, row.track, row.views, row.residual_px = slot, track.serial, track.views[k], track.residual[k]
            row.wingbeat_hz = row.wingbeat_confidence = np.nan
            _fit(track, row, frame, rules, powers, matrix, vector)
            _sharpen(track, row, k, rules, small, short)
        if track.ended and frame >= track.last_fix:
            track.serial = 0
    return rows[:count]
