"""An iterated extended Kalman filter over one animal's attitude, phase, stroke and build, and its smoother.

Each angle is a critically damped swing about the usual attitude, which is along the path through the air. The phase
advances at a rate that drifts.
"""

import numpy as np

from nodes.pose.figure import OWN, PITCH, ROLL, YAW, wrapped
from nodes.pose.state import ANGLES, BUILD, FLICK_UP, HISTORY, PHASE, RATE, RESIDUAL, STATE, Model
from nodes.pose.stroke import SIGMA
from nodes.shared.body.model import GRAVITY_M_S2
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, load, splat, store, total
from stream.messages import Array

SWING_RATES = (7.0, 6.0, 7.0)  # rad/s at which roll, pitch and yaw swing about the usual attitude
BANK_SHARE = 0.8  # of a coordinated turn's, as animals also turn with their wings
PHASE_DIFFUSION = 0.03**2  # turns^2 / s
RATE_DIFFUSION = 0.04**2  # 1 / s, of the wingbeat as a share of itself
FLICK_S = 0.04  # for which a departure from the stroke lasts
BUILD_S = 4.0  # and for which a stroke does
YOUNG_COLONY = (
    10  # frames. An animal's build lasts only the colony's age and this, as it is measured from the colony's.
)
MIN_PIVOT = 1e-4  # of its first size, below which a direction has no evidence of its own left


@leaf
def set_motion(model: Model) -> None:
    """Sets the colony's transition and disturbance, from how far its animals wander."""
    colony = model.colony
    step_s = 1 / model.fps
    for angle in range(3):
        rate = SWING_RATES[angle]
        decay = np.exp(-rate * step_s)
        a, b = decay * (1 + rate * step_s), decay * step_s
        c, d = -decay * rate**2 * step_s, decay * (1 - rate * step_s)
        variance = spread(colony, angle) ** 2
        _set(colony.transition[angle], a, b, c, d)
        cross = -variance * (a * c + b * d * rate**2)
        first = variance * (1 - a * a - (b * rate) ** 2)
        _set(colony.disturbance[angle], first, cross, cross, variance * (rate**2 - c * c - (d * rate) ** 2))
    drift = RATE_DIFFUSION * colony.wingbeat_hz**2 * step_s
    cross = drift * step_s / 2
    _set(colony.transition[PHASE], 1.0, step_s, 0.0, 1.0)
    _set(colony.disturbance[PHASE], PHASE_DIFFUSION * step_s + drift * step_s**2 / 3, cross, cross, drift)
    colony.kept[:FLICK_UP] = 1.0
    colony.kept[FLICK_UP:BUILD] = np.exp(-step_s / FLICK_S)
    colony.kept[BUILD:] = 1 - max(step_s / BUILD_S, 1 / (colony.frames + YOUNG_COLONY))


@leaf
def _set(matrix: Array, a: float, b: float, c: float, d: float) -> None:
    matrix[0, 0] = a
    matrix[0, 1] = b
    matrix[1, 0] = c
    matrix[1, 1] = d


@leaf
def spread(colony: Record, angle: int) -> float:
    """The standard deviation of an angle about the usual attitude, before any picture."""
    return np.hypot(colony.wander[angle], colony.heading_error if angle == YAW else 0.0)


@leaf
def usual_attitude(model: Model, animal: Record, frame: int) -> tuple[float, float, float]:
    """Along the path through the air, and banked into its turn. The tracker's own velocity is too noisy for that
    while a track is young, so the smoothed path is carried on to `frame`."""
    ahead_s = (frame - animal.settled) / model.fps
    x = animal.velocity[0] + ahead_s * animal.acceleration[0] - model.colony.wind[0]
    y = animal.velocity[1] + ahead_s * animal.acceleration[1] - model.colony.wind[1]
    z = animal.velocity[2] + ahead_s * animal.acceleration[2]
    level = np.sqrt(x * x + y * y)
    leftward = (x * animal.acceleration[1] - y * animal.acceleration[0]) / level
    bank = -BANK_SHARE * np.arctan(leftward / GRAVITY_M_S2)
    return bank, np.arctan2(z, level) + model.colony.cycle[0, PITCH], np.arctan2(y, x)


@leaf
def follow_usual(colony: Record, angle: int, variance: float, change: float) -> float:
    """By how much an angle moves when the usual one turns out otherwise: as far as it rests on that."""
    return 0.0 if angle == ROLL else min(variance / spread(colony, angle) ** 2, 1.0) * wrapped(change)


@leaf
def reset_build(animal: Record) -> None:
    animal.state[:] = 0
    animal.covariance[:] = 0
    for index in range(FLICK_UP, STATE):
        animal.covariance[index, index] = SIGMA[index] ** 2


@leaf
def reset_angle(model: Model, animal: Record, angle: int, sigma: float, rate_sigma: float) -> None:
    """Forgets what was known of an angle and its rate. A `rate_sigma` of 0 stands for the usual."""
    covariance = animal.covariance
    if rate_sigma == 0:
        rate_sigma = SWING_RATES[angle] * spread(model.colony, angle)
    for index, deviation in ((angle, sigma), (RATE + angle, rate_sigma)):
        covariance[index, :] = 0
        covariance[:, index] = 0
        covariance[index, index] = deviation**2


@leaf
def predict(model: Model, animal: Record, before: Record, moment: Record) -> None:
    """From `before` to `moment`."""
    colony = model.colony
    state = animal.state
    covariance = animal.covariance
    then = usual_attitude(model, animal, before.frame)
    now = usual_attitude(model, animal, moment.frame)
    for angle in (ROLL, PITCH, YAW):
        state[angle] += follow_usual(colony, angle, covariance[angle, angle], then[angle] - before.usual[angle])
        moment.usual[angle] = now[angle]
    for angle in range(ANGLES):
        step = colony.transition[angle]
        offset = wrapped(state[angle] - then[angle]) if angle != PHASE else state[PHASE] % 1.0
        rate = state[RATE + angle]
        state[angle] = (now[angle] if angle != PHASE else 0.0) + step[0, 0] * offset + step[0, 1] * rate
        state[RATE + angle] = step[1, 0] * offset + step[1, 1] * rate
        _predict_pair(covariance, angle, step, colony.disturbance[angle], moment.smoother[angle])
    for row in range(STATE):
        kept = colony.kept[row]
        for column in range(0, STATE, LANES):
            index = row * STATE + column
            store(covariance, index, load(covariance, index) * (load(colony.kept, column) * kept))
        state[row] *= kept
        covariance[row, row] += (1 - kept * kept) * SIGMA[row] ** 2


@leaf
def _predict_pair(covariance: Array, angle: int, step: Array, disturbance: Array, smoother: Array) -> None:
    """P = F P F' + Q for one angle and its rate. The smoother's gain is P F' (F P F' + Q)^-1, of that pair alone."""
    rate = RATE + angle
    pp, pr, rr = covariance[angle, angle], covariance[angle, rate], covariance[rate, rate]
    a, b = pp * step[0, 0] + pr * step[0, 1], pp * step[1, 0] + pr * step[1, 1]
    c, d = pr * step[0, 0] + rr * step[0, 1], pr * step[1, 0] + rr * step[1, 1]
    new_pp = step[0, 0] * a + step[0, 1] * c + disturbance[0, 0]
    new_pr = step[0, 0] * b + step[0, 1] * d + disturbance[0, 1]
    new_rr = step[1, 0] * b + step[1, 1] * d + disturbance[1, 1]
    scale = 1 / (new_pp * new_rr - new_pr * new_pr)
    smoother[0, 0] = scale * (a * new_rr - b * new_pr)
    smoother[0, 1] = scale * (b * new_pp - a * new_pr)
    smoother[1, 0] = scale * (c * new_rr - d * new_pr)
    smoother[1, 1] = scale * (d * new_pp - c * new_pr)

    for column in range(0, STATE, LANES):
        of_angle = load(covariance, angle * STATE + column)
        of_rate = load(covariance, rate * STATE + column)
        store(covariance, angle * STATE + column, of_angle * step[0, 0] + of_rate * step[0, 1])
        store(covariance, rate * STATE + column, of_angle * step[1, 0] + of_rate * step[1, 1])
    covariance[angle, angle] = new_pp
    covariance[angle, rate] = covariance[rate, angle] = new_pr
    covariance[rate, rate] = new_rr
    for row in range(STATE):
        covariance[row, angle] = covariance[angle, row]
        covariance[row, rate] = covariance[rate, row]


@leaf
def keep_prediction(animal: Record, work: Record) -> None:
    for index in range(0, STATE, LANES):
        store(work.predicted, index, load(animal.state, index))
    for index in range(0, STATE * STATE, LANES):
        store(work.predicted_covariance, index, load(animal.covariance, index))


@leaf
def update(animal: Record, work: Record) -> float:
    """Updates the kept prediction with `work.normal`, which was made at the animal's present state, and is used up.

    Factoring J' W J = L L' gives OWN independent measurements, each a row of L' times the basis. Returns the step
    from the present state, as its sum of squares in their standard deviations.
    """
    state = animal.state
    covariance = animal.covariance
    values = work.other
    _factor(work.normal, work.basis, work.rows, values)
    for row in range(OWN):
        values[OWN + row] = _dot(work.rows, row * STATE, state)
    for index in range(0, STATE, LANES):
        store(state, index, load(work.predicted, index))
    for index in range(0, STATE * STATE, LANES):
        store(covariance, index, load(work.predicted_covariance, index))
    for row in range(OWN):
        innovation = values[row] + values[OWN + row] - _dot(work.rows, row * STATE, state)
        _measure(state, covariance, work.rows[row], innovation, work.gain)
    moved = 0.0
    for row in range(OWN):
        moved += (_dot(work.rows, row * STATE, state) - values[OWN + row]) ** 2
    return moved


@leaf
def _dot(matrix: Array, first: int, vector: Array) -> float:
    product = load(matrix, first) * load(vector, 0) + load(matrix, first + LANES) * load(vector, LANES)
    return total(product + load(matrix, first + 2 * LANES) * load(vector, 2 * LANES))


@leaf
def _factor(normal: Array, basis: Array, rows: Array, values: Array) -> None:
    """Cholesky's method, a row at a time. `values` gets L^-1 J' W r."""
    for row in range(OWN):
        values[row] = MIN_PIVOT * normal[row, row]
    for pivot in range(OWN):
        has_evidence = normal[pivot, pivot] > values[pivot]
        scale = 1 / np.sqrt(normal[pivot, pivot]) if has_evidence else np.float32(0)
        values[pivot] = scale * normal[pivot, RESIDUAL]
        first = second = third = splat(0)
        for row in range(pivot, OWN):
            factor = np.float32(scale * normal[pivot, row])
            first = first + load(basis, row * STATE) * factor
            second = second + load(basis, row * STATE + LANES) * factor
            third = third + load(basis, row * STATE + 2 * LANES) * factor
            if row > pivot:
                for column in range(0, STATE, LANES):
                    above = load(normal, pivot * STATE + column) * (factor * scale)
                    store(normal, row * STATE + column, load(normal, row * STATE + column) - above)
        store(rows, pivot * STATE, first)
        store(rows, pivot * STATE + LANES, second)
        store(rows, pivot * STATE + 2 * LANES, third)


@leaf
def _measure(state: Array, covariance: Array, row: Array, innovation: float, gain: Array) -> None:
    """Kalman's update for one measurement of unit variance, written so that the covariance stays symmetric."""
    first = second = third = splat(0)
    for index in range(STATE):
        first = first + load(covariance, index * STATE) * row[index]
        second = second + load(covariance, index * STATE + LANES) * row[index]
        third = third + load(covariance, index * STATE + 2 * LANES) * row[index]
    variance = total(first * load(row, 0) + second * load(row, LANES) + third * load(row, 2 * LANES))
    scale = 1 / np.sqrt(np.float32(1) + max(variance, np.float32(0)))
    parts = (first * scale, second * scale, third * scale)
    for part in range(3):
        store(gain, part * LANES, parts[part])
        store(state, part * LANES, load(state, part * LANES) + parts[part] * (scale * innovation))
    for index in range(STATE):
        for part in range(3):
            place = index * STATE + part * LANES
            store(covariance, place, load(covariance, place) - parts[part] * gain[index])


@leaf
def remember(animal: Record, moment: Record, predicted: Array) -> None:
    put(moment.state, animal.state)
    for index in range(2 * ANGLES):
        moment.correction[index] = animal.state[index] - predicted[index]
    for angle in range(ANGLES):
        moment.variance[angle] = animal.covariance[angle, angle]
    moment.gliding = animal.gliding


@leaf
def smooth(animal: Record, frame: int, state: Array) -> None:
    """Fills `state` for `frame`, given the frames since: Rauch, Tung and Striebel's pass, for each angle apart."""
    put(state, animal.state)
    put(state[:BUILD], animal.moments[frame % HISTORY].state)
    for angle in (ROLL, PITCH, YAW, PHASE):
        change = rate_change = 0.0
        for later in range(animal.last, frame, -1):
            moment = animal.moments[later % HISTORY]
            gain = moment.smoother[angle]
            change += moment.correction[angle]
            rate_change += moment.correction[RATE + angle]
            change, rate_change = (
                gain[0, 0] * change + gain[0, 1] * rate_change,
                gain[1, 0] * change + gain[1, 1] * rate_change,
            )
        state[angle] += change
        state[RATE + angle] += rate_change
