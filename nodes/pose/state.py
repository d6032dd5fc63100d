"""What the pose stage remembers of each animal and of the colony, and its scratch."""

from typing import NamedTuple

import numpy as np

from nodes.pose.figure import CORNERS, FIGURE, OWN, PARAMETERS, POINT, TERMS
from nodes.shared.numerics.kernel import Record
from nodes.shared.numerics.lanes import LANES
from nodes.shared.tracking.rows import DIRECTIONS, LAG
from stream.config.rig import MAX_CAMERAS

# An animal's state. It starts with ROLL, PITCH and YAW, and the phase in turns. Their rates a second follow.
PHASE = 3
ANGLES = 4
RATE = ANGLES  # from an angle to its rate
# Brief departures of both wings from the animal's own stroke, in radians
FLICK_UP, FLICK_SWEEP = 8, 9
# How its stroke and build differ from the colony's. `stroke.py` says what each does.
BUILD = 10
AMPLITUDE, DIHEDRAL, WRIST_GAIN, WRIST_BEND, WRIST_LAG, SKEW, FOLD_GAIN, FOLD_LAG = range(BUILD, BUILD + 8)
MEAN_SWEEP, STROKE_PLANE, SWEEP_LOOP, LEFT_GAIN, OWN_SIZE, OWN_BLUR = range(BUILD + 8, BUILD + 14)
STATE = 3 * LANES

HISTORY = LAG + 1  # frames in an animal's ring. A frame's entry in it is frame % HISTORY.
VIEW = np.dtype(  # one camera's picture of one animal
    [
        ("jacobian", "f4", (2, 3)),  # pixels for a metre along each of the world's axes
        ("reach", "f4", DIRECTIONS),  # pixels, of the outline from the body's centre
        ("weight", "f4", DIRECTIONS),  # the view's clarity, or 0 where the outline is hidden
        ("precision", "f4", DIRECTIONS),  # 1 / pixels^2
        ("smear", "f4", DIRECTIONS),  # pixels by which the sensor's tail lengthens the body's reach
        ("core", "f4", 3),  # as in `Detections`
        ("wingtips", "f4", (2, 2)),
        ("clarity", "f4"),
        ("span_px", "f4"),
        ("smear_px", "f4"),
    ]
)
MOMENT = np.dtype(  # one animal in one frame
    [
        ("frame", "i8"),  # -1 for none
        ("views", "i8"),  # that are filled in
        ("gaze", "f4", 3),  # the views' mean line of sight
        ("pixel_m", "f4"),  # the mean size of their pixels, at the animal
        ("usual", "f4", 3),  # the attitude that the path suggested
        ("state", "f4", BUILD),  # after this frame's evidence
        ("variance", "f4", ANGLES),
        ("correction", "f4", 2 * ANGLES),  # by which that evidence moved the angles and their rates
        ("smoother", "f4", (ANGLES, 2, 2)),  # the gain from a change in an angle and its rate to one a frame earlier
        ("gliding", "i8"),
    ]
)
ANIMAL = np.dtype(
    [
        ("serial", "i8"),  # of the track that holds this slot
        ("last", "i8"),  # the newest frame
        ("locked", "i8"),  # 1 while the filter follows it
        ("searched", "i8"),  # the newest frame at its last search
        ("closely_fitted", "i8"),  # the last frame that was
        ("gliding", "i8"),
        ("fits", "f8"),  # frames' worth of clear views since the search
        ("settled", "i8"),  # the frame of its last final row, or -1
        ("velocity", "f8", 3),  # m/s, in that row
        ("acceleration", "f8", 3),  # m/s^2: a running mean over those rows
        ("hint_hz", "f8"),  # the wingbeat stage's rate, or NaN
        ("misfit", "f8"),  # the running mean loss, from 0 to 1
        ("advantage", "f8"),  # the running mean by which that is less than the loss of wings that never move
        ("mirrored", "f8"),  # the log odds that the recent pictures give the mirror image of its attitude
        ("mirror_prior", "f8"),  # and those that the usual attitude gives it
        ("state", "f4", STATE),
        ("covariance", "f4", (STATE, STATE)),
        ("moments", MOMENT, HISTORY),
    ]
)

TYPICAL_MISFIT = 0.16  # the mean loss of a good fit, if the noise is right
WIND = 2  # values: along x and y
COLONY = np.dtype(
    [
        ("cycle", "f4", (TERMS, FIGURE)),
        ("top_phase", "f8"),  # turns, at which the wing tip is highest
        ("glide_phase", "f8"),  # at which it passes the body on its way down
        ("wind", "f8", WIND),  # m/s
        ("wind_error", "f8", WIND),  # m/s: its standard deviation
        ("heading_error", "f8"),  # radians: what the doubt on the wind does to an animal's usual yaw
        ("wander", "f8", 3),  # radians: the standard deviation of each angle about the usual attitude
        ("noise", "f8"),  # of a reach, as a factor on the usual
        ("misfit", "f8"),  # the animals' mean
        ("tail_s", "f8"),  # for which the body stays in the picture
        ("coarseness", "f8"),  # spans: the mean size of a pixel and of the smear
        ("wingbeat_hz", "f8"),  # the mean of the animals that are followed
        ("weight", "f8"),  # of the samples that its equations still hold
        ("samples", "f8"),  # frames of animals that it has learnt from
        ("looks", "f8"),  # views that `tail_s` and `coarseness` have had
        ("posed", "f8"),  # animals in the last frame
        ("rows", "f8"),  # that `wander` has had
        ("frames", "f8"),  # in which it has learnt
        ("transition", "f8", (ANGLES, 2, 2)),  # of each angle and its rate, from a frame to the next
        ("disturbance", "f8", (ANGLES, 2, 2)),  # the covariance that a frame adds to them
        ("kept", "f4", STATE),  # of each later state, from a frame to the next
    ]
)


SPECIES = np.dtype(
    [
        ("cycle", "f4", (TERMS, FIGURE)),
        ("corners", "f4", (CORNERS, POINT)),  # of the left wing
        ("tip", "f4", POINT),
        ("half_length_m", "f8"),  # of the body
        ("half_width_m", "f8"),
        ("span_m", "f8"),
        ("low_hz", "f8"),  # of the wingbeat
        ("high_hz", "f8"),
        ("slowest_m_s", "f8"),  # Below this the path gives no heading.
        ("speed_m_s", "f8"),  # typical
    ]
)

# A line is one measurement. A table of them has a row for the derivative by each number of the figure, and these.
RESIDUAL, WEIGHT, WEIGHTED = range(PARAMETERS, PARAMETERS + 3)  # The last is scratch.
LINES = MAX_CAMERAS * (DIRECTIONS + LANES) + 2 * LANES
PHASES = 16  # of the search's grid
WORK = np.dtype(
    [
        ("pixel_m", "f4"),  # of the moment in hand
        ("waves", "f4", LANES),
        ("figure", "f4", FIGURE),
        ("slope", "f4", FIGURE),  # of the colony's figure, by the phase
        ("other", "f4", FIGURE),  # a second figure
        ("bones", "f4", (2, 3, 3)),
        ("axes", "f4", (3, 3)),
        ("turns", "f4", (3, 3)),  # the axis of ROLL, PITCH and YAW, in the body's frame
        ("corners", "f4", (CORNERS, 3)),  # metres: a wing in the body's frame
        ("lines", "f4", (WEIGHTED + 1, LINES)),
        ("normal", "f4", (PARAMETERS, FIGURE)),  # J' W J, and J' W r in the column RESIDUAL
        ("basis", "f4", (OWN, STATE)),  # the figure's derivatives by the state
        ("rows", "f4", (OWN, STATE)),  # independent measurements of the state
        ("gain", "f4", STATE),
        ("predicted", "f4", STATE),
        ("predicted_covariance", "f4", (STATE, STATE)),
        ("energies", "f4", (HISTORY, PHASES, LANES)),  # of the search
        ("costs", "f4", (2, PHASES, 3 * LANES)),
    ]
)


class Model(NamedTuple):
    """What the work on any one animal needs. Each is a record, so that a call passes little."""

    colony: Record
    species: Record
    work: Record
    fps: float
