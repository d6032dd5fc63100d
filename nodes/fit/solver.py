"""One frame's fit: robust least squares with analytic derivatives, by Levenberg and Marquardt's method.

With residuals r, their weights W, and the Jacobian J of what the model predicts, a Gauss-Newton step solves the normal
equations J'WJ step = J'Wr. Here `matrix` is J'WJ and `vector` is J'Wr.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.skeleton import ANGLES, SCALE_ROW, TURN, Tree, articulate, derivatives
from nodes.shared.geometry.kernels import pinhole_jacobian
from nodes.shared.numerics.algebra import put, solve
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking.rows import COSINES, SINES
from stream.messages import Array

OUTLIER_SIGMAS = 3.0  # the scale of the Cauchy loss
BEHIND_CAMERA = 1e4  # added to the squared error, in that scale, of a point behind the camera, to make it an outlier
OUTLINE_WEIGHT = 0.5  # of one reach, against one coordinate of a landmark
LIMIT_SIGMA = 0.03  # radians, or shares of a length, beyond a limit
UPRIGHT_SIGMA = 0.8  # of the body's up from the world's

FIRST_DAMPING = 1e-3  # the share of the diagonal that is added to it
DAMPING_RISE = 8  # its factor after a step that raised the cost
DAMPING_FALL = 6  # its divisor after a step that lowered the cost
RIDGE = 1e-6  # added to the diagonal, so that an unknown with no evidence leaves it solvable
CONVERGED_GAIN = 0.02  # squared deviations: a step that lowers the cost by less is the last


class Evidence(NamedTuple):
    cameras: Array
    marks: Array  # (landmarks,) each one's point
    seen: Array  # (cameras, landmarks, 3): undistorted pixels and weight; NaN for none
    outline: Array  # (cameras, 16): how far the silhouette reaches each way, from pixel (0, 0); NaN for none
    noise_px: Array  # (cameras,) of a landmark


class Belief(NamedTuple):
    """A Gaussian on the state. Its turn is measured from `rotation`."""

    mean: Array
    information: Array  # the inverse of the covariance
    rotation: Array


class _Posed(NamedTuple):
    """The skeleton in the state at which it is linearized."""

    points: Array  # (points, 3) metres
    axes: Array  # (state, 3) about which each angle turns
    size: float  # times the species' size
    pixels: Array  # (points, 2) in the camera at hand
    depths_m: Array  # (points,) from that camera


class _Equations(NamedTuple):
    """The normal equations, and scratch for one residual. Only the joints above its point move it, so it is sparse."""

    matrix: Array
    vector: Array
    columns: Array  # (n,) the entries of the state that move the point
    motions: Array  # (n, 3) how far each moves it in the world
    slopes: Array  # (n,) how far each moves the prediction: the row of J
    projection: Array  # (3, 3) the first two rows are the derivatives of the point's pixel by its place
    reach_gradient: Array  # (3,) the derivative of a reach by the point's place


@leaf
def _add_residual(equations: _Equations, count: int, gradient: Array, error: float, weight: float) -> None:
    """Adds `error`, whose prediction has `gradient` by the point's place, through the point's `count` motions."""
    columns = equations.columns
    slopes = equations.slopes
    for a in range(count):
        motion = equations.motions[a]
        slopes[a] = gradient[0] * motion[0] + gradient[1] * motion[1] + gradient[2] * motion[2]
    for a in range(count):
        equations.vector[columns[a]] += weight * slopes[a] * error
        for b in range(count):
            equations.matrix[columns[a], columns[b]] += weight * slopes[a] * slopes[b]


@leaf
def _add_landmarks(
    tree: Tree, evidence: Evidence, view: int, posed: _Posed, equations: _Equations, cost: float
) -> float:
    """Adds one view's landmarks to the equations, and returns `cost` with theirs.

    With e the squared error in units of the outlier scale, the Cauchy loss is log(1 + e), and so the residual's
    weight is 1 / (1 + e).
    """
    precision = 1 / evidence.noise_px[view] ** 2
    for landmark, point in enumerate(evidence.marks):
        dx = evidence.seen[view, landmark, 0] - posed.pixels[point, 0]
        dy = evidence.seen[view, landmark, 1] - posed.pixels[point, 1]
        if np.isnan(dx):
            continue
        confidence = evidence.seen[view, landmark, 2]
        excess = (dx * dx + dy * dy) * precision / OUTLIER_SIGMAS**2
        if posed.depths_m[point] <= 0:
            excess += BEHIND_CAMERA
        cost += confidence * OUTLIER_SIGMAS**2 * np.log1p(excess)
        weight = confidence * precision / (1 + excess)
        count = derivatives(tree, posed.points, posed.axes, point, equations.columns, equations.motions)
        pinhole_jacobian(evidence.cameras[view], posed.points[point], equations.projection)
        _add_residual(equations, count, equations.projection[0], dx, weight)
        _add_residual(equations, count, equations.projection[1], dy, weight)
    return cost


@leaf
def _radius_px(tree: Tree, camera: Record, posed: _Posed, point: int) -> float:
    return posed.size * tree.radii[point] * camera.focal_px / posed.depths_m[point]


@leaf
def _furthest(tree: Tree, camera: Record, posed: _Posed, direction: int) -> tuple[int, float]:
    """The point whose ball reaches furthest in one of the outline's directions, and its reach in pixels."""
    furthest = 0
    longest_px = -np.inf
    for point in range(len(posed.points)):
        along_px = COSINES[direction] * posed.pixels[point, 0] + SINES[direction] * posed.pixels[point, 1]
        reach_px = along_px + _radius_px(tree, camera, posed, point)
        if reach_px > longest_px:
            furthest = point
            longest_px = reach_px
    return furthest, longest_px


@leaf
def _add_outline(tree: Tree, evidence: Evidence, view: int, posed: _Posed, equations: _Equations, cost: float) -> float:
    """Adds one view's outline to the equations, and returns `cost` with its own. The loss is the landmarks'."""
    camera = evidence.cameras[view]
    precision = 1 / evidence.noise_px[view] ** 2
    projection = equations.projection
    gradient = equations.reach_gradient
    for direction in range(evidence.outline.shape[1]):
        if np.isnan(evidence.outline[view, direction]):
            continue
        point, reach_px = _furthest(tree, camera, posed, direction)
        radius_px = _radius_px(tree, camera, posed, point)
        pinhole_jacobian(camera, posed.points[point], projection)
        for i in range(3):
            moving = COSINES[direction] * projection[0, i] + SINES[direction] * projection[1, i]
            receding = radius_px * camera.projection[2, i] / posed.depths_m[point]
            gradient[i] = moving - receding
        count = derivatives(tree, posed.points, posed.axes, point, equations.columns, equations.motions)
        # The ball grows with the scale too. That is entered as the motion along the gradient that reaches as far.
        squared_gradient = gradient[0] ** 2 + gradient[1] ** 2 + gradient[2] ** 2
        for i in range(3):
            equations.motions[SCALE_ROW, i] += radius_px * gradient[i] / squared_gradient
        error = evidence.outline[view, direction] - reach_px
        excess = error**2 * precision / OUTLIER_SIGMAS**2
        cost += OUTLINE_WEIGHT * OUTLIER_SIGMAS**2 * np.log1p(excess)
        _add_residual(equations, count, gradient, error, OUTLINE_WEIGHT * precision / (1 + excess))
    return cost


@leaf
def _add_limits(tree: Tree, state: Array, rotation: Array, matrix: Array, vector: Array) -> float:
    """Adds a weak pull towards flying the right way up, and the joints' and bones' limits. Returns their cost."""
    cost = 2 * (1 - rotation[2, 2]) / UPRIGHT_SIGMA**2
    vector[TURN] += rotation[1, 2] / UPRIGHT_SIGMA**2
    vector[TURN + 1] -= rotation[0, 2] / UPRIGHT_SIGMA**2
    matrix[TURN, TURN] += 1 / UPRIGHT_SIGMA**2
    matrix[TURN + 1, TURN + 1] += 1 / UPRIGHT_SIGMA**2
    for i in range(len(state)):
        beyond = state[i] - min(max(state[i], tree.limits[i, 0]), tree.limits[i, 1])
        if beyond != 0:
            cost += (beyond / LIMIT_SIGMA) ** 2
            matrix[i, i] += 1 / LIMIT_SIGMA**2
            vector[i] -= beyond / LIMIT_SIGMA**2
    return cost


@kernel
def linearize(tree: Tree, evidence: Evidence, state: Array, rotation: Array, matrix: Array, vector: Array) -> float:
    """Fills J'WJ and J'Wr for the pictures and the limits. Returns their cost, whose gradient is -2 `vector`."""
    points = len(tree.parents)
    posed = _Posed(
        points=np.empty((points, 3)),
        axes=np.empty((len(state), 3)),
        size=np.exp(state[tree.scale]),
        pixels=np.empty((points, 2)),
        depths_m=np.empty(points),
    )
    articulate(tree, state, rotation, posed.points, np.empty((points, 3, 3)), posed.axes)
    most_motions = 2 * len(state)
    equations = _Equations(
        matrix=matrix,
        vector=vector,
        columns=np.empty(most_motions, np.int64),
        motions=np.empty((most_motions, 3)),
        slopes=np.empty(most_motions),
        projection=np.empty((3, 3)),
        reach_gradient=np.empty(3),
    )
    matrix[:] = 0.0
    vector[:] = 0.0
    cost = 0.0
    for view, camera in enumerate(evidence.cameras):
        for point in range(points):
            x, y, depth_m = pinhole_jacobian(camera, posed.points[point], equations.projection)
            posed.pixels[point, 0] = x
            posed.pixels[point, 1] = y
            posed.depths_m[point] = depth_m
        cost = _add_landmarks(tree, evidence, view, posed, equations, cost)
        cost = _add_outline(tree, evidence, view, posed, equations, cost)
    return cost + _add_limits(tree, state, rotation, matrix, vector)


@leaf
def turn_between(rotation: Array, start: Array, turn: Array) -> None:
    """Fills `turn` with the rotation vector, in the world, that takes `start` to `rotation`.

    Of rotation @ start.T, the antisymmetric part is the axis times the angle's sine, and the trace is 1 + 2 cosines.
    """
    trace = 0.0
    for i in range(3):
        a = (i + 1) % 3
        b = (i + 2) % 3
        turn[i] = 0.0
        for k in range(3):
            turn[i] += (rotation[b, k] * start[a, k] - rotation[a, k] * start[b, k]) / 2
            trace += rotation[i, k] * start[i, k]
    sine = np.sqrt(turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2) + 1e-12
    for i in range(3):
        turn[i] *= np.arctan2(sine, (trace - 1) / 2) / sine


@kernel
def take_step(state: Array, rotation: Array, step: Array) -> None:
    """Turns each column of `rotation` by the step's turn, with Rodrigues' formula, and adds the rest to `state`."""
    x, y, z = step[TURN:ANGLES]
    angle = np.sqrt(x * x + y * y + z * z) + 1e-12
    x /= angle
    y /= angle
    z /= angle
    cosine = np.cos(angle)
    sine = np.sin(angle)
    for column in range(3):
        a, b, c = rotation[:, column]
        along = (x * a + y * b + z * c) * (1 - cosine)
        rotation[0, column] = a * cosine + (y * c - z * b) * sine + x * along
        rotation[1, column] = b * cosine + (z * a - x * c) * sine + y * along
        rotation[2, column] = c * cosine + (x * b - y * a) * sine + z * along
    for i in range(len(state)):
        if not TURN <= i < ANGLES:
            state[i] += step[i]


@kernel
def add_belief(belief: Belief, state: Array, rotation: Array, matrix: Array, vector: Array) -> float:
    """Adds a Gaussian to the normal equations. Returns its cost, the squared Mahalanobis distance from its mean."""
    away = state - belief.mean
    turn_between(rotation, belief.rotation, away[TURN:ANGLES])
    cost = 0.0
    for i in range(len(state)):
        for j in range(len(state)):
            matrix[i, j] += belief.information[i, j]
            vector[i] -= belief.information[i, j] * away[j]
            cost += away[i] * belief.information[i, j] * away[j]
    return cost


@kernel
def fit_frame(
    tree: Tree, evidence: Evidence, belief: Belief, state: Array, rotation: Array, steps: int
) -> tuple[float, Array]:
    """Improves `state` and `rotation` in place, in at most `steps` tries. Returns the cost and J'WJ there."""
    size = len(state)
    best_matrix = np.empty((size, size))
    best_vector = np.empty(size)
    cost = linearize(tree, evidence, state, rotation, best_matrix, best_vector)
    cost += add_belief(belief, state, rotation, best_matrix, best_vector)
    matrix = np.empty((size, size))
    vector = np.empty(size)
    damping = FIRST_DAMPING
    for _ in range(steps):
        put(matrix.ravel(), best_matrix.ravel())
        put(vector, best_vector)
        for i in range(size):
            matrix[i, i] += damping * matrix[i, i] + RIDGE
        solve(matrix, vector)  # It leaves the step in `vector`.
        tried_state = state.copy()
        tried_rotation = rotation.copy()
        take_step(tried_state, tried_rotation, vector)
        tried_cost = linearize(tree, evidence, tried_state, tried_rotation, matrix, vector)
        tried_cost += add_belief(belief, tried_state, tried_rotation, matrix, vector)
        if not tried_cost < cost:  # NaN is refused too.
            damping *= DAMPING_RISE
            continue
        gain = cost - tried_cost
        cost = tried_cost
        damping /= DAMPING_FALL
        put(state, tried_state)
        put(rotation.ravel(), tried_rotation.ravel())
        put(best_matrix.ravel(), matrix.ravel())
        put(best_vector, vector)
        if gain < CONVERGED_GAIN:
            break
    return cost, best_matrix
