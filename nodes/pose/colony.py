"""What the animals have in common, learnt from all of them: their stroke and build, and the wind that they fly in.

It is one least-squares problem that slowly forgets. A frame of one animal enters it with all that is the animal's own
marginalized out, so that what a single view hardly shows still adds up over a crowd.
"""

from typing import NamedTuple

import numpy as np

from nodes.pose import figure as figures
from nodes.pose.figure import ARM, HAND, LENGTH, OWN, PARAMETERS, PITCH, ROLL, SWEEP, TERMS, UP, YAW
from nodes.pose.filtering import set_motion, usual_attitude
from nodes.pose.linearize import marginalize
from nodes.pose.state import RESIDUAL, WIND, Model
from nodes.shared.numerics.algebra import eliminate, substitute
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, load, store
from stream.messages import Array

# How far a colony's stroke may lie from its species': the mean, and then each harmonic.
STROKE_SIGMA = {
    ARM + UP: (0.15, 0.2, 0.08, 0.03),  # radians
    ARM + SWEEP: (0.15, 0.2, 0.08, 0.03),
    ARM + LENGTH: (0.08, 0.1, 0.05, 0.02),
    HAND + UP: (0.2, 0.3, 0.15, 0.07),
    HAND + SWEEP: (0.2, 0.25, 0.15, 0.07),
    HAND + LENGTH: (0.02, 0.03, 0.02, 0.01),
}
BUILD_SIGMA = {
    PITCH: 0.15,  # radians by which the body is held above its path
    figures.SIZE: 0.04,
    figures.BLUR: 0.25,
    figures.HALO: 0.6,
    figures.BODY_LENGTH: 0.2,
    figures.CHORD: 0.1,
    figures.WING_FORWARD: 0.03,
    figures.WING_SMEAR: 0.3,
    figures.TIP_LOSS: 0.4,
}
# A real stroke shows in which way strokes differ from a drawn one. This is the mean, and the cosine and sine of two
# harmonics, of a Carollia in slow flight (flight F7 of J. Håkansson and co-workers, biol-jsh/DLC-DLTdv-workflow).
REAL_STROKE = {
    ARM + UP: (0.21, 0.98, -0.76, -0.33, 0.04),
    ARM + SWEEP: (0.56, -0.18, -0.37, 0.04, 0.07),
    ARM + LENGTH: (0.85, 0.10, 0.23, -0.05, -0.03),
    HAND + UP: (-0.17, 1.37, 0.31, 0.01, -0.17),
    HAND + SWEEP: (0.42, -0.15, -0.11, -0.07, 0.06),
    HAND + LENGTH: (1.05, -0.08, -0.02, 0.0, 0.02),
}
# A colony may lie this share of the way from its species' stroke to that one: as a whole, and in each value apart.
REAL_SHARE_SIGMA, REAL_VALUE_SIGMA = 0.5, 0.25
WIND_SIGMA_M_S = 2.0  # along each axis, at dusk

_CYCLE_UNKNOWNS = [
    *((row, term, sigmas[(term + 1) // 2]) for row, sigmas in STROKE_SIGMA.items() for term in range(TERMS)),
    *((row, 0, sigma) for row, sigma in BUILD_SIGMA.items()),
]
# The unknowns are these terms of the cycle, and then the wind.
LEARNT = len(_CYCLE_UNKNOWNS)
UNKNOWNS = LEARNT + WIND
ROW_OF = np.array([row for row, _, _ in _CYCLE_UNKNOWNS] + [YAW] * WIND)  # the figure's number that each acts on
TERM_OF = np.array([term for _, term, _ in _CYCLE_UNKNOWNS])
SIGMA = np.array([sigma for _, _, sigma in _CYCLE_UNKNOWNS] + [WIND_SIGMA_M_S] * WIND)
COLUMNS = -(-(UNKNOWNS + 1) // LANES) * LANES  # whole vectors, with room for the right side

# By how much one animal differs from the colony, in each of the figure's numbers after its attitude.
OWN_SIGMA = np.array([0, 0, 0, 0.08, 0.06, 0.03, 0.12, 0.1, 0.02, 0.03, 0.04, 0.15])
SAMPLE_WEIGHT = 0.4  # as an animal's frames repeat each other
MAX_WEIGHT = 150.0  # of all samples together, as what the model leaves out does not average away
MEMORY_SAMPLES = 3000.0
FORGETTING = 6.0  # Until then, the memory is this many times shorter than all so far, as the first fits are poor.
SAMPLES_A_LOOK = 4.0  # An animal's yaw changes slowly, so this many samples tell as much of the wind as one would.
HEADING_SPREAD = 0.4  # radians rms, at which half of the wind along the line of flight is believed
YAW_BIAS = 0.03  # radians by which all animals' yaw may be off alike, in a sharp picture with the usual noise
COARSE_YAW_BIAS = 0.4  # and for each span of coarseness, as wings that do not show seem to point at the camera
CYCLE_STEPS = 48  # at which the tip's height is looked at
COARSE_SPANS = 0.11  # With pixels and smear of this size, half of what a stroke seems to differ is their doing.
COARSE_TIP_LOSS = 10.0  # times the usual doubt on the tip's loss, for each span of coarseness


class Equations(NamedTuple):
    sums: Array  # (UNKNOWNS, COLUMNS), float32: the normal equations, with the right side in the column UNKNOWNS
    prior: Array  # (UNKNOWNS, UNKNOWNS): the inverse of their covariance, before any picture
    usual: Array  # and their values
    spread: Array  # (PARAMETERS, COLUMNS), float32: scratch
    matrix: Array  # (UNKNOWNS, UNKNOWNS): scratch
    vector: Array


def empty_equations(cycle: Array) -> Equations:
    """`cycle` is the species'."""
    towards_real = np.zeros_like(cycle)
    for row, terms in REAL_STROKE.items():
        towards_real[: len(terms), row] = terms - cycle[: len(terms), row]
    way, usual = (np.append(table[TERM_OF, ROW_OF[:LEARNT]], np.zeros(WIND)) for table in (towards_real, cycle))
    shares = REAL_SHARE_SIGMA**2 + REAL_VALUE_SIGMA**2 * (ROW_OF[:, None] == ROW_OF)
    return Equations(
        sums=np.zeros((UNKNOWNS, COLUMNS), np.float32),
        prior=np.linalg.inv(np.diag(SIGMA**2) + shares * np.outer(way, way)),
        usual=usual,
        spread=np.zeros((PARAMETERS, COLUMNS), np.float32),
        matrix=np.zeros((UNKNOWNS, UNKNOWNS)),
        vector=np.zeros(UNKNOWNS),
    )


@leaf
def add_sample(model: Model, animal: Record, equations: Equations) -> None:
    """Takes the figure of `model.work`, and uses up its normal equations, which must hold all PARAMETERS."""
    colony = model.colony
    work = model.work
    gains = equations.vector  # the derivative of the figure's number by each unknown
    for unknown in range(LEARNT):
        gains[unknown] = work.waves[TERM_OF[unknown]]
    air_x = animal.velocity[0] - colony.wind[0]
    air_y = animal.velocity[1] - colony.wind[1]
    gains[LEARNT] = air_y / (air_x**2 + air_y**2)
    gains[LEARNT + 1] = -air_x / (air_x**2 + air_y**2)

    # The equations are for a step from the figure. They become equations for the colony's own values.
    values = work.figure
    usual = usual_attitude(model, animal, animal.settled)
    values[ROLL] -= usual[ROLL]
    values[PITCH] -= usual[PITCH] - colony.cycle[0, PITCH]
    wind_yaw = gains[LEARNT] * colony.wind[0] + gains[LEARNT + 1] * colony.wind[1]
    values[YAW] = figures.wrapped(values[YAW] - usual[YAW]) + wind_yaw
    normal = work.normal
    for row in range(PARAMETERS):
        for column in range(PARAMETERS):
            normal[row, RESIDUAL] += normal[row, column] * values[column]
    for row in range(OWN):
        marginalize(normal, row, colony.wander[row] if row < ARM else OWN_SIGMA[row], PARAMETERS, work.other)

    colony.samples += 1
    kept = np.float32(1 - 1 / min(colony.samples / FORGETTING + 1, MEMORY_SAMPLES))
    colony.weight = kept * colony.weight + 1
    for row in range(PARAMETERS):
        for unknown in range(UNKNOWNS):
            equations.spread[row, unknown] = normal[row, ROW_OF[unknown]] * gains[unknown]
        equations.spread[row, UNKNOWNS] = normal[row, RESIDUAL]
    for unknown in range(UNKNOWNS):
        for column in range(0, COLUMNS, LANES):
            added = load(equations.spread, ROW_OF[unknown] * COLUMNS + column) * gains[unknown]
            place = unknown * COLUMNS + column
            store(equations.sums, place, load(equations.sums, place) * kept + added)


@leaf
def sharpness(colony: Record) -> float:
    """From 1 for pictures that show the wings as they are, to 0 for those that show only where the wings went."""
    return 1 / (1 + (colony.coarseness / COARSE_SPANS) ** 4)


@leaf
def solve(model: Model, equations: Equations) -> None:
    """Sets the colony's cycle and wind, and all that follows from them."""
    colony = model.colony
    matrix, vector = equations.matrix, equations.vector
    weight = 1 / (1 / SAMPLE_WEIGHT + colony.weight / MAX_WEIGHT)
    for row in range(UNKNOWNS):
        tightness = 1.0
        if ROW_OF[row] == figures.TIP_LOSS:
            tightness = 1 / (max(colony.noise, 1.0) * (1 + COARSE_TIP_LOSS * colony.coarseness)) ** 2
        elif ROW_OF[row] <= figures.BLUR and ROW_OF[row] != YAW:
            tightness = 1 / sharpness(colony)
        vector[row] = weight * equations.sums[row, UNKNOWNS]
        for column in range(UNKNOWNS):
            information = tightness * equations.prior[row, column]
            matrix[row, column] = weight * equations.sums[row, column] + information
            vector[row] += information * equations.usual[column]
    eliminate(matrix, vector, 0, LEARNT)
    _doubt_wind(model, matrix[LEARNT:, LEARNT:], 1 / WIND_SIGMA_M_S**2)
    eliminate(matrix, vector, LEARNT, UNKNOWNS)
    substitute(matrix, vector)

    for unknown in range(LEARNT):
        colony.cycle[TERM_OF[unknown], ROW_OF[unknown]] = vector[unknown]
    for axis in range(WIND):
        colony.wind[axis] = vector[LEARNT + axis]
    _find_top_and_glide(model)
    set_motion(model)


@leaf
def _doubt_wind(model: Model, information: Array, prior: float) -> None:
    """Sets the wind's error, and draws its part along the line of flight towards 0, in its 2 x 2 equations.

    Animals show the wind across their paths. Its other part shows only in how much more they turn than their paths
    do, so it rests on the small errors of the yaw unless their headings differ widely.
    """
    colony = model.colony
    xx, xy, yy = information[0, 0] - prior, information[0, 1], information[1, 1] - prior
    half_difference = np.hypot((xx - yy) / 2, xy)
    across = (xx + yy) / 2 + half_difference
    along = max(across - 2 * half_difference, 0.0)
    angle = 0.5 * np.arctan2(2 * xy, xx - yy)
    cosine, sine = np.cos(angle), np.sin(angle)
    pull = HEADING_SPREAD**2 * across
    information[0, 0] += pull * sine**2
    information[0, 1] -= pull * sine * cosine
    information[1, 1] += pull * cosine**2

    bias = (YAW_BIAS * colony.noise + COARSE_YAW_BIAS * colony.coarseness) * model.species.speed_m_s
    across_variance = 1 / (1 / WIND_SIGMA_M_S**2 + 1 / (SAMPLES_A_LOOK / across + bias**2))
    along_variance = across_variance + (WIND_SIGMA_M_S * (pull + prior) / (along + pull + prior)) ** 2
    colony.wind_error[0] = np.sqrt(across_variance * cosine**2 + along_variance * sine**2)
    colony.wind_error[1] = np.sqrt(across_variance * sine**2 + along_variance * cosine**2)
    colony.heading_error = np.sqrt(across_variance) / model.species.speed_m_s


@leaf
def _find_top_and_glide(model: Model) -> None:
    """A glide is held where the tip is furthest from the other one, which is in the middle of the downstroke."""
    colony = model.colony
    work = model.work
    highest = widest = -np.inf
    for step in range(CYCLE_STEPS):
        figures.fill_waves(step / CYCLE_STEPS, work.waves)
        figures.evaluate(colony.cycle, work.waves, work.figure, work.slope)
        figures.fill_bones(work.figure, work.bones)
        _, out, up = figures.bend(work.figure, work.bones, model.species.span_m, model.species.tip, 0.0)
        if up > highest:
            highest = up
            colony.top_phase = step / CYCLE_STEPS
        if out > widest:
            widest = out
            colony.glide_phase = step / CYCLE_STEPS
