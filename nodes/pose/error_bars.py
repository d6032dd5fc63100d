"""Radii that hold a pose's true error in nine rows of ten.

They start from the filter's variances, which know the geometry and the views that the animal has had. To those comes
what the filter cannot know, as it is the same in every frame. All grows with the animal's own misfit. The factors are
fitted to simulated scenes of every kind, from two renderers.
"""

import numpy as np

from nodes.pose.figure import PITCH, ROLL, YAW
from nodes.pose.linearize import slant
from nodes.pose.state import BUILD, PHASE, STATE, TYPICAL_MISFIT, Model
from nodes.pose.stroke import SIGMA
from nodes.shared.numerics.algebra import norm
from nodes.shared.numerics.kernel import Record, leaf

LEAST_MISFIT = 0.05  # A closer fit is luck.
# Radians of the orientation's bar, for a unit of each cause
FOR_DEVIATION = 1.13  # the filter's own, in radians
FOR_NOISE = 0.06  # the colony's noise, as a factor on the usual
FOR_COARSENESS = 2.9  # spans squared
FOR_SLANT = 0.19  # the squared sine of its heading's angle out of the picture, as a slanting wing's tip is lost
FOR_WANDER = 0.18  # the colony's in yaw, in radians
FOR_TURN = 0.024  # rad/s, as the usual attitude lags in a turn
FOR_GLIDE = 0.06  # as the errors of one still shape do not average away
FOR_MIRROR = 0.68  # the root of the chance that the mirror image is the true one
MIRROR_ODDS_SCALE = 3.5  # by which its log odds overstate that chance
# Spans of the wing tips' bar, likewise
TIPS_FOR_ORIENTATION = 0.345  # its bar
TIPS_FOR_PHASE = 3.0  # the filter's deviation, in turns
TIPS_FOR_BUILD = 0.049  # the root of the share of the animal's own stroke that is not yet learnt
TIPS_FOR_NOISE = 0.042
TIPS_LEAST = 0.021  # as a tip's last millimetres never show


@leaf
def _smoothed_variance(animal: Record, moment: Record, angle: int) -> float:
    """Between the variance then and the variance now."""
    return np.sqrt(moment.variance[angle] * animal.covariance[angle, angle])


@leaf
def error_bars(model: Model, animal: Record, moment: Record) -> tuple[float, float]:
    """Of the orientation in radians, and of the wing tips in spans."""
    colony = model.colony
    misfit = max(animal.misfit, LEAST_MISFIT) / TYPICAL_MISFIT
    variance = (FOR_NOISE * colony.noise) ** 2 + (FOR_COARSENESS * colony.coarseness**2) ** 2
    variance += FOR_GLIDE**2 * moment.gliding + (FOR_SLANT * slant(moment, moment.state[YAW]) ** 2) ** 2
    for angle in (ROLL, PITCH, YAW):
        variance += FOR_DEVIATION**2 * _smoothed_variance(animal, moment, angle)
    turn = norm(animal.acceleration) / norm(animal.velocity)
    mirror_chance = 1 / (1 + np.exp(-(animal.mirrored + animal.mirror_prior) / MIRROR_ODDS_SCALE))
    unseen = (FOR_WANDER * colony.wander[YAW]) ** 2 + (FOR_TURN * turn) ** 2 + FOR_MIRROR**2 * mirror_chance
    orientation = np.sqrt(variance * misfit + unseen)

    variance = (TIPS_FOR_NOISE * colony.noise) ** 2
    variance += TIPS_FOR_PHASE**2 * _smoothed_variance(animal, moment, PHASE)
    for index in range(BUILD, STATE):
        variance += TIPS_FOR_BUILD**2 * animal.covariance[index, index] / SIGMA[index] ** 2 / (STATE - BUILD)
    return orientation, np.sqrt(variance * misfit + (TIPS_FOR_ORIENTATION * orientation) ** 2 + TIPS_LEAST**2)
