"""One frame's fit: robust least squares with analytic derivatives, by Levenberg and Marquardt's method."""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.skeleton import TURN, Tree, articulate, derivatives
from nodes.shared.geometry.kernels import pinhole_jacobian
from nodes.shared.numerics.algebra import put, solve
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.tracking.rows import COSINES, SINES
from stream.messages import Array

OUTLIER_SIGMAS = 3.0  # the scale of the Cauchy loss
OUTLINE_WEIGHT = 0.5  # of one reach, against one coordinate of a landmark
LIMIT_SIGMA = 0.03  # radians, or shares of a length, beyond a limit
UPRIGHT_SIGMA = 0.8  # of the body's up from the world's


class Evidence(NamedTuple):
    cameras: Array
    marks: Array  # (landmarks,) each one's point
    seen: Array  # (cameras, landmarks, 3): undistorted pixels and weight; NaN for none
    outline: Array  # (cameras, 16): how far the silhouette reaches each way, from pixel (0, 0); NaN for none
    noise_px: Array  # (cameras,) of a landmark


class Belief(NamedTuple):
    """A Gaussian on the state. Its turn is measured from `rotation`."""

    mean: Array
    information: Array
    rotation: Array


@leaf
def _add(
    matrix: Array, vector: Array, columns: Array, values: Array, count: int, way: Array, error: float, weight: float
) -> None:
    """One residual, `error`, that falls as the point moves along `way`. Column 3 of `values` is scratch."""
    for a in range(count):
        values[a, 3] = way[0] * values[a, 0] + way[1] * values[a, 1] + way[2] * values[a, 2]
    for a in range(count):
        vector[columns[a]] += weight * values[a, 3] * error
        for b in range(count):
            matrix[columns[a], columns[b]] += weight * values[a, 3] * values[b, 3]


@kernel
def linearize(tree: Tree, evidence: Evidence, state: Array, rotation: Array, matrix: Array, vector: Array) -> float:
    """Fills J'WJ and J'Wr for the pictures and the limits. Returns their cost, whose gradient is -2 `vector`."""
    points, axes = np.empty((len(tree.parents), 3)), np.empty((len(state), 3))
    articulate(tree, state, rotation, points, np.empty((len(points), 3, 3)), axes)
    columns, values, jacobian = np.empty(2 * len(state), np.int64), np.empty((2 * len(state), 4)), np.empty((3, 3))
    cost, pixels, size = 0.0, np.empty((len(points), 3)), np.exp(state[tree.scale])
    matrix[:], vector[:] = 0.0, 0.0
    for c, camera in enumerate(evidence.cameras):
        for p in range(len(points)):
            pixels[p, 0], pixels[p, 1], pixels[p, 2] = pinhole_jacobian(camera, points[p], jacobian)
        precision = 1 / evidence.noise_px[c] ** 2
        for k, p in enumerate(evidence.marks):
            dx, dy, weight = (
                evidence.seen[c, k, 0] - pixels[p, 0],
                evidence.seen[c, k, 1] - pixels[p, 1],
                evidence.seen[c, k, 2],
            )
            if not np.isnan(dx):
                excess = (dx * dx + dy * dy) * precision / OUTLIER_SIGMAS**2 + 1e4 * (pixels[p, 2] <= 0)
                cost += weight * OUTLIER_SIGMAS**2 * np.log1p(excess)
                count = derivatives(tree, points, axes, p, columns, values)
                pinhole_jacobian(camera, points[p], jacobian)
                _add(matrix, vector, columns, values, count, jacobian[0], dx, weight * precision / (1 + excess))
                _add(matrix, vector, columns, values, count, jacobian[1], dy, weight * precision / (1 + excess))
        for d in range(evidence.outline.shape[1]):
            if not np.isnan(evidence.outline[c, d]):
                reach, p = -np.inf, 0
                for q in range(len(points)):
                    own = (
                        COSINES[d] * pixels[q, 0]
                        + SINES[d] * pixels[q, 1]
                        + size * tree.radii[q] * camera.focal_px / pixels[q, 2]
                    )
                    reach, p = (own, q) if own > reach else (reach, p)
                pinhole_jacobian(camera, points[p], jacobian)
                error, rim = evidence.outline[c, d] - reach, size * tree.radii[p] * camera.focal_px / pixels[p, 2]
                for i in range(3):
                    jacobian[2, i] = (
                        COSINES[d] * jacobian[0, i]
                        + SINES[d] * jacobian[1, i]
                        - rim * camera.projection[2, i] / pixels[p, 2]
                    )
                count, excess = (
                    derivatives(tree, points, axes, p, columns, values),
                    error**2 * precision / OUTLIER_SIGMAS**2,
                )
                for i in range(3):  # The rim grows with the scale too.
                    values[6, i] += (
                        rim * jacobian[2, i] / (jacobian[2, 0] ** 2 + jacobian[2, 1] ** 2 + jacobian[2, 2] ** 2)
                    )
                cost += OUTLINE_WEIGHT * OUTLIER_SIGMAS**2 * np.log1p(excess)
                _add(
                    matrix,
                    vector,
                    columns,
                    values,
                    count,
                    jacobian[2],
                    error,
                    OUTLINE_WEIGHT * precision / (1 + excess),
                )
    return cost + _keep_in_bounds(tree, state, rotation, matrix, vector)


@leaf
def _keep_in_bounds(tree: Tree, state: Array, rotation: Array, matrix: Array, vector: Array) -> float:
    """The joints' and bones' limits, and a weak pull towards flying the right way up."""
    cost = 2 * (1 - rotation[2, 2]) / UPRIGHT_SIGMA**2
    for i in range(2):
        vector[TURN + i] += (rotation[1, 2] if i == 0 else -rotation[0, 2]) / UPRIGHT_SIGMA**2
        matrix[TURN + i, TURN + i] += 1 / UPRIGHT_SIGMA**2
    for i in range(len(state)):
        beyond = state[i] - min(max(state[i], tree.limits[i, 0]), tree.limits[i, 1])
        cost += (beyond / LIMIT_SIGMA) ** 2
        matrix[i, i], vector[i] = matrix[i, i] + (beyond != 0) / LIMIT_SIGMA**2, vector[i] - beyond / LIMIT_SIGMA**2
    return cost


@leaf
def turn_between(rotation: Array, start: Array, turn: Array) -> None:
    """The rotation vector, in the world, that takes `start` to `rotation`."""
    trace = 0.0
    for i in range(3):
        a, b, turn[i] = (i + 1) % 3, (i + 2) % 3, 0.0
        for k in range(3):
            turn[i] += (rotation[b, k] * start[a, k] - rotation[a, k] * start[b, k]) / 2
            trace += rotation[i, k] * start[i, k]
    sine = np.sqrt(turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2) + 1e-12
    for i in range(3):
        turn[i] *= np.arctan2(sine, (trace - 1) / 2) / sine


@kernel
def take_step(state: Array, rotation: Array, step: Array) -> None:
    x, y, z = step[TURN], step[TURN + 1], step[TURN + 2]
    angle = np.sqrt(x * x + y * y + z * z) + 1e-12
    x, y, z, cosine, sine = x / angle, y / angle, z / angle, np.cos(angle), np.sin(angle)
    for j in range(3):
        a, b, c = rotation[0, j], rotation[1, j], rotation[2, j]
        along = (x * a + y * b + z * c) * (1 - cosine)
        rotation[0, j] = a * cosine + (y * c - z * b) * sine + x * along
        rotation[1, j] = b * cosine + (z * a - x * c) * sine + y * along
        rotation[2, j] = c * cosine + (x * b - y * a) * sine + z * along
    for i in range(len(state)):
        state[i] += 0.0 if TURN <= i < TURN + 3 else step[i]


@kernel
def believe(belief: Belief, state: Array, rotation: Array, matrix: Array, vector: Array) -> float:
    away, cost = state - belief.mean, 0.0
    turn_between(rotation, belief.rotation, away[TURN : TURN + 3])
    for i in range(len(state)):
        for j in range(len(state)):
            matrix[i, j] += belief.information[i, j]
            vector[i] -= belief.information[i, j] * away[j]
            cost += away[i] * belief.information[i, j] * away[j]
    return cost


@kernel
def fit_frame(
    tree: Tree, evidence: Evidence, belief: Belief, state: Array, rotation: Array, steps: int, kept: Array
) -> float:
    """Improves `state` and `rotation` in place. Returns the cost, and leaves the information there in `kept`."""
    size, damping = len(state), 1e-3
    matrix, vector, pull = np.empty((size, size)), np.empty(size), np.empty(size)
    cost = linearize(tree, evidence, state, rotation, kept, pull) + believe(belief, state, rotation, kept, pull)
    for _ in range(steps):
        put(matrix.ravel(), kept.ravel())
        put(vector, pull)
        for i in range(size):
            matrix[i, i] += damping * matrix[i, i] + 1e-6
        solve(matrix, vector)
        tried, turned = state.copy(), rotation.copy()
        take_step(tried, turned, vector)
        new = linearize(tree, evidence, tried, turned, matrix, vector) + believe(belief, tried, turned, matrix, vector)
        if not new < cost:
            damping *= 8
            continue
        gain, cost, damping = cost - new, new, damping / 6
        put(state, tried)
        put(rotation.ravel(), turned.ravel())
        put(kept.ravel(), matrix.ravel())
        put(pull, vector)
        if gain < 0.02:
            break
    return cost
