"""A constant-velocity Kalman filter in any number of dimensions. The state is the position, then the velocity."""

import numpy as np

from nodes.shared.numerics.kernel import inlined, leaf
from stream.messages import Array

MANOEUVRE_S = 0.1  # how long an acceleration lasts; with the species' agility it gives the process noise
TAIL = 4.0  # degrees of freedom of the Student's t by which a match is costed


@inlined
def predict(state: Array, covariance: Array, dt: float, density: float) -> None:
    """x = F x and P = F P F' + Q, with Q from white acceleration of spectral `density`."""
    n = len(state) // 2  # dimensions
    for i in range(n):
        state[i] += dt * state[n + i]
        for j in range(2 * n):
            covariance[i, j] += dt * covariance[n + i, j]
    for i in range(n):
        for j in range(2 * n):
            covariance[j, i] += dt * covariance[j, n + i]
    for i in range(n):
        covariance[i, i] += density * dt**3 / 3
        covariance[i, n + i] += density * dt**2 / 2
        covariance[n + i, i] += density * dt**2 / 2
        covariance[n + i, n + i] += density * dt


@inlined
def update(state: Array, covariance: Array, row: Array, value: float, variance: float, gain: Array) -> None:
    """Takes in one measurement, `value` = `row` . position. One at a time needs no inverse.

    With h for `row`, `gain` is scratch for P h. Then s = h' P h + variance, x += P h (value - h . x) / s,
    and P -= P h h' P / s.
    """
    for i in range(len(state)):
        gain[i] = 0.0
        for j in range(len(row)):
            gain[i] += covariance[i, j] * row[j]
    innovation = value
    innovation_variance = variance
    for j in range(len(row)):
        innovation -= row[j] * state[j]
        innovation_variance += row[j] * gain[j]
    precision = 1 / innovation_variance
    for i in range(len(state)):
        state[i] += gain[i] * (innovation * precision)
        for j in range(len(state)):
            covariance[i, j] -= gain[i] * gain[j] * precision


@leaf
def surprise(distance2: float) -> float:
    """Minus the log likelihood of a squared Mahalanobis distance in 2D, with tails that forgive a bad centre."""
    return (TAIL + 2) / 2 * np.log1p(distance2 / TAIL)
