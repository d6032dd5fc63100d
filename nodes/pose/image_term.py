"""The image term of the field: how badly one roll and wing shape explain the measured reaches."""

from typing import NamedTuple

import numpy as np

from nodes.pose.silhouette import (
    BLUR,
    BODY_REACH,
    FORWARD,
    FULL_WEIGHT,
    LEFT,
    OUTLIER_SIGMAS,
    PRECISION,
    REACH,
    SIZE,
    UNIT_REACH,
    UP,
    WEIGHT,
    Sightlines,
    Template,
    body_reach,
    whole_vectors,
)
from nodes.shared.numerics.kernel import leaf
from nodes.shared.numerics.lanes import LANES, Lanes, larger, load, splat, total
from stream.messages import Array

INDEPENDENT = 9.0  # reaches' worth of evidence in a frame: neighbouring directions and views repeat each other


class ImageTerm(NamedTuple):
    """What the states of one animal are scored against, and the scratch for it."""

    model: Template
    lines: Sightlines
    shape: Array  # of the wing at one phase
    corners: Array  # (n, 3), float32, metres: the left wing in that shape


@leaf
def prepare(model: Template, build: Array, lines: Sightlines) -> float:
    """Fills the rows BODY_REACH and UNIT_REACH, which no state changes.

    Returns the factor that turns a `score` into a negative log likelihood.
    """
    table = lines.table
    size = 1 + build[SIZE]
    weight = 0.0
    for line in range(whole_vectors(lines.used)):
        table[BODY_REACH, line] = body_reach(model, build, table[FORWARD, line], table[LEFT, line], table[UP, line])
        table[UNIT_REACH, line] = (table[REACH, line] - build[BLUR]) / size
        weight += table[WEIGHT, line]
    return 0.5 * INDEPENDENT * size * size / max(weight, FULL_WEIGHT)


@leaf
def _load_row(table: Array, row: int, column: int) -> Lanes:
    return load(table, row * table.shape[1] + column)


@leaf
def score(corners: Array, lines: Sightlines, roll_cosine: np.float32, roll_sine: np.float32) -> float:
    """The weighted sum over sightlines of the Geman-McClure loss e^2 / (1 + e^2 / OUTLIER_SIGMAS^2).

    e is the error of the reach, in standard deviations. The sightlines are those of the level body, and are rolled
    in place of the wing. This is the stage's hottest loop, so it takes LANES of them at a time, with no branch.
    """
    table = lines.table
    energy = splat(0)
    for line in range(0, lines.used, LANES):
        forward = _load_row(table, FORWARD, line)
        level_left = _load_row(table, LEFT, line)
        level_up = _load_row(table, UP, line)
        left = level_left * roll_cosine + level_up * roll_sine
        up = level_up * roll_cosine - level_left * roll_sine
        sideways = larger(left, 0 - left)  # for whichever wing reaches further
        reach = _load_row(table, BODY_REACH, line)
        for corner in range(len(corners)):
            along = forward * corners[corner, 0] + sideways * corners[corner, 1] + up * corners[corner, 2]
            reach = larger(along, reach)
        error = reach - _load_row(table, UNIT_REACH, line)
        squared = error * error * _load_row(table, PRECISION, line)
        energy = energy + _load_row(table, WEIGHT, line) * squared / (squared + OUTLIER_SIGMAS**2)
    return OUTLIER_SIGMAS**2 * total(energy)
