"""Refines the field's answer between its states, and learns each animal's build.

One Gauss-Newton step a frame on the robust reach errors. The unknowns are this frame's roll and wing shape,
which are then marginalized out, and the build, whose evidence adds up along the track.
"""

from typing import NamedTuple

import numpy as np

from nodes.pose.silhouette import (
    BLUR,
    BUILD,
    BUILD_SIGMA,
    COSINE,
    CYCLE_TERMS,
    FORWARD,
    FULL_WEIGHT,
    HALO_PX,
    LEFT,
    LENGTH,
    OUTLIER_SIGMAS,
    PRECISION,
    REACH,
    SHAPE_VALUES,
    SINE,
    SIZE,
    UP,
    WEIGHT,
    Sightlines,
    Template,
    body_reach,
    wing_corners,
)
from nodes.shared.numerics.algebra import eliminate, solve, substitute
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.numerics.lanes import LANES, load, store
from stream.messages import Array

# The unknowns are the frame's pose, which is its roll and then the wing's shape, followed by the build.
ROLL, SHAPE = 0, 1
POSE_SIGMA = np.array([0.05, 0.1, 0.12, 0.08, 0.08])  # about the field's roll, and the animal's own cycle
POSE = len(POSE_SIGMA)
UNKNOWNS = POSE + BUILD

# The build's cycle terms act only through the wing's shape, so a reach has fewer derivatives than there are
# unknowns: those by the pose, and these. A row of the Jacobian holds them and then the residual, in whole vectors.
BY_SIZE, BY_LENGTH, BY_LEADING, BY_TRAILING, BY_BLUR = range(POSE, POSE + 5)
DERIVATIVES = BY_BLUR + 1
RESIDUAL = DERIVATIVES
ROW_LENGTH = 2 * LANES
DERIVATIVE_OF = np.concatenate(  # each unknown
    [np.arange(POSE), np.repeat(np.arange(SHAPE, POSE), CYCLE_TERMS), np.arange(BY_SIZE, DERIVATIVES)]
)

INDEPENDENT = 10.0  # reaches' worth of evidence in a frame
MEMORY_FRAMES = 60.0  # of those that the build learns from
MAX_BUILD_SIGMAS = 4  # from the species, so that bad outlines cannot carry a build away
PROBE = 1e-3  # the change in a shape value, for its finite difference
MIN_WEIGHT = 1e-9  # keeps the mean loss finite
BODY = -1  # in place of a wing's corner, where the body reaches furthest


class Workspace(NamedTuple):
    corners: Array  # (n, 3), metres: the left wing
    probed: Array  # (SHAPE_VALUES, n, 3): the same, with each shape value PROBE larger
    row: Array  # (ROW_LENGTH,), float32: of the Jacobian, for one sightline
    normal: Array  # (DERIVATIVES, ROW_LENGTH), float32: J' W J, and J' W r in the column RESIDUAL
    gain: Array  # (UNKNOWNS,): the factor between each unknown's derivative and the one in DERIVATIVE_OF
    matrix: Array  # (UNKNOWNS, UNKNOWNS): the upper triangle of the normal equations
    step: Array  # (UNKNOWNS,): their right side, and then their solution


@kernel
def empty_workspace(corners: int) -> Workspace:
    return Workspace(
        corners=np.empty((corners, 3)),
        probed=np.empty((SHAPE_VALUES, corners, 3)),
        row=np.empty(ROW_LENGTH, np.float32),
        normal=np.empty((DERIVATIVES, ROW_LENGTH), np.float32),
        gain=np.empty(UNKNOWNS),
        matrix=np.empty((UNKNOWNS, UNKNOWNS)),
        step=np.empty(UNKNOWNS),
    )


@leaf
def linearize(model: Template, build: Array, shape: Array, lines: Sightlines, rows: int, work: Workspace) -> float:
    """Fills the first `rows` of `work.normal`. Returns the mean loss, from 0 to 1.

    A reach is size * (that of the furthest part) + blur, so its derivatives are those of that part alone.
    W weighs a residual of e standard deviations by 1 / (1 + e^2 / OUTLIER_SIGMAS^2).
    """
    _probe_wing(model, build, shape, work)
    table = lines.table
    row = work.row
    normal = work.normal[:rows]
    normal[:] = 0
    size = 1 + build[SIZE]
    loss = 0.0
    total_weight = MIN_WEIGHT
    for line in range(lines.used):
        forward, left, up = table[FORWARD, line], table[LEFT, line], table[UP, line]
        reach, corner = _furthest(work.corners, body_reach(model, build, forward, left, up), forward, left, up)
        row[:] = 0
        if corner == BODY:
            row[BY_LENGTH] = size * (model.half_length_m * forward) ** 2 * (1 + build[LENGTH]) / (reach - HALO_PX)
        else:
            row[ROLL] = size * (np.sign(left) * up * work.corners[corner, 1] - left * work.corners[corner, 2])
            for value in range(SHAPE_VALUES):
                moved = _corner_reach(work.probed[value], corner, forward, left, up)
                row[SHAPE + value] = size * (moved - reach) / PROBE
            edge = BY_LEADING if model.chord[corner] > 0 else BY_TRAILING
            row[edge] = size * forward * model.chord[corner]
        row[BY_SIZE] = reach
        row[BY_BLUR] = 1.0
        row[RESIDUAL] = table[REACH, line] - size * reach - build[BLUR]

        robust_weight = 1 / (1 + row[RESIDUAL] ** 2 * table[PRECISION, line] / OUTLIER_SIGMAS**2)
        loss += table[WEIGHT, line] * (1 - robust_weight)
        total_weight += table[WEIGHT, line]
        _add_outer_product(normal, row, table[PRECISION, line] * table[WEIGHT, line] * robust_weight)
    for index in range(0, normal.size, LANES):
        store(normal, index, load(normal, index) * (INDEPENDENT / max(total_weight, FULL_WEIGHT)))
    return loss / total_weight


@leaf
def _probe_wing(model: Template, build: Array, shape: Array, work: Workspace) -> None:
    wing_corners(model, build, shape, work.corners)
    for value in range(SHAPE_VALUES):
        shape[value] += PROBE
        wing_corners(model, build, shape, work.probed[value])
        shape[value] -= PROBE


@leaf
def _corner_reach(corners: Array, corner: int, forward: float, left: float, up: float) -> float:
    return forward * corners[corner, 0] + abs(left) * corners[corner, 1] + up * corners[corner, 2]


@leaf
def _furthest(corners: Array, body_px: float, forward: float, left: float, up: float) -> tuple[float, int]:
    """The model's reach along a sightline, and the corner that gives it, or BODY."""
    reach = body_px
    furthest = BODY
    for corner in range(len(corners)):
        along = _corner_reach(corners, corner, forward, left, up)
        if along > reach:
            reach = along
            furthest = corner
    return reach, furthest


@leaf
def _add_outer_product(normal: Array, row: Array, weight: float) -> None:
    for derivative in range(len(normal)):
        factor = np.float32(weight * row[derivative])
        for column in range(0, ROW_LENGTH, LANES):
            index = derivative * ROW_LENGTH + column
            store(normal, index, load(normal, index) + load(row, column) * factor)


@leaf
def solve_pose(work: Workspace) -> None:
    """Solves for the pose in `work.step`, with the build as it is."""
    for row in range(POSE):
        work.step[row] = work.normal[row, RESIDUAL]
        for column in range(row, POSE):
            work.matrix[row, column] = work.normal[row, column]
        work.matrix[row, row] += 1 / POSE_SIGMA[row] ** 2
    solve(work.matrix, work.step[:POSE])


@leaf
def solve_pose_and_build(animal: Record, colony: Array, phase: float, work: Workspace) -> None:
    """Solves for `work.step`, the change in every unknown, and updates the animal's build."""
    matrix = work.matrix
    step = work.step
    _expand(phase, work)
    eliminate(matrix, step, 0, POSE)
    _accumulate_build(animal, matrix, step)
    _set_build_equations(animal, colony, matrix, step)
    eliminate(matrix, step, POSE, UNKNOWNS)
    substitute(matrix, step)
    for term in range(BUILD):
        limit = MAX_BUILD_SIGMAS * BUILD_SIGMA[term]
        animal.build[term] = min(max(animal.build[term] + step[POSE + term], -limit), limit)


@leaf
def _expand(phase: float, work: Workspace) -> None:
    """Sets up this frame's equations in all the unknowns, by the chain rule, with the prior on the pose."""
    gain = work.gain
    gain[:] = 1.0
    for value in range(SHAPE_VALUES):
        terms = POSE + CYCLE_TERMS * value
        gain[terms + COSINE] = np.cos(2 * np.pi * phase)
        gain[terms + SINE] = np.sin(2 * np.pi * phase)
    for row in range(UNKNOWNS):
        work.step[row] = gain[row] * work.normal[DERIVATIVE_OF[row], RESIDUAL]
        for column in range(row, UNKNOWNS):
            work.matrix[row, column] = gain[row] * gain[column] * work.normal[DERIVATIVE_OF[row], DERIVATIVE_OF[column]]
    for row in range(POSE):
        work.matrix[row, row] += 1 / POSE_SIGMA[row] ** 2


@leaf
def _accumulate_build(animal: Record, matrix: Array, step: Array) -> None:
    """Adds what is left of the equations without the pose to the animal's evidence, which slowly fades."""
    kept = 1 - 1 / MEMORY_FRAMES
    information = animal.information
    vector = animal.information_vector
    for row in range(BUILD):
        vector[row] = kept * vector[row] + step[POSE + row]
        for column in range(BUILD):
            added = matrix[POSE + min(row, column), POSE + max(row, column)]
            information[row, column] = kept * information[row, column] + added
            vector[row] += added * animal.build[column]


@leaf
def _set_build_equations(animal: Record, colony: Array, matrix: Array, step: Array) -> None:
    """Replaces the build's part of the equations by all its evidence so far, and a prior about the colony's build."""
    build = animal.build
    for row in range(BUILD):
        variance = BUILD_SIGMA[row] ** 2
        step[POSE + row] = animal.information_vector[row] + (colony[row] - build[row]) / variance
        for column in range(BUILD):
            matrix[POSE + row, POSE + column] = animal.information[row, column]
            step[POSE + row] -= animal.information[row, column] * build[column]
        matrix[POSE + row, POSE + row] += 1 / variance
