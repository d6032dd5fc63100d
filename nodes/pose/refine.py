"""Refines the field's answer between its states, and learns each animal's build.

One Gauss-Newton step a frame on the robust reach errors. The unknowns are this frame's roll and wing shape,
which are then marginalized out, and the build, whose evidence adds up along the track.
"""

import numpy as np

from nodes.pose.silhouette import (
    BLUR,
    BUILD,
    BUILD_SIGMA,
    HALO_PX,
    LEADING,
    LENGTH,
    OUTLIER_SIGMAS,
    SIZE,
    TRAILING,
    Template,
    body_reach,
    wing_corners,
)
from nodes.shared.numerics.algebra import eliminate, solve, substitute
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, load, store
from nodes.shared.tracking.rows import DIRECTIONS
from stream.messages import Array

PASSING_SIGMA = np.array([0.05, 0.1, 0.12, 0.08, 0.08])  # roll, and the wing's shape about the animal's own cycle
PASSING = len(PASSING_SIGMA)
UNKNOWNS = PASSING + BUILD
LOCAL = 10  # what a reach depends on: roll, the wing's shape, and the last five of the build
SOURCE = np.array([0, 1, 2, 3, 4, 1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4, 4, 5, 6, 7, 8, 9])  # of each unknown, among those
INDEPENDENT = 10.0  # reaches' worth of evidence in a frame
MEMORY_FRAMES = 60.0  # of those that it learns from
PROBE = 1e-3


@leaf
def linearize(
    model: Template, build: Array, shape: Array, lines: Array, count: int, points: Array, normal: Array, row: Array
) -> float:
    """Fills `normal` (up to LOCAL, 16) with J' W J and then J' W r. Returns the mean loss, from 0 to 1."""
    wing_corners(model, build, shape, points[4])
    for k in range(4):
        shape[k] += PROBE
        wing_corners(model, build, shape, points[k])
        shape[k] -= PROBE
    normal[:], size, loss, total, at = 0, 1 + build[SIZE], 0.0, 1e-9, points[4]
    for n in range(count):
        forward, left, up = lines[0, n], lines[1, n], lines[2, n]
        reach, best = body_reach(model, build, forward, left, up), -1
        for i in range(len(at)):
            along = forward * at[i, 0] + abs(left) * at[i, 1] + up * at[i, 2]
            if along > reach:
                reach, best = along, i
        row[:] = 0
        if best < 0:
            row[LENGTH - 7] = size * (model.half_length_m * forward) ** 2 * (1 + build[LENGTH]) / (reach - HALO_PX)
        else:
            row[0] = size * (np.sign(left) * up * at[best, 1] - left * at[best, 2])
            for k in range(4):
                moved = forward * points[k, best, 0] + abs(left) * points[k, best, 1] + up * points[k, best, 2]
                row[1 + k] = size * (moved - reach) / PROBE
            row[(LEADING if model.chord[best] > 0 else TRAILING) - 7] = size * forward * model.chord[best]
        row[SIZE - 7], row[BLUR - 7], row[LOCAL] = reach, 1.0, lines[3, n] - size * reach - build[BLUR]
        trust = 1 / (1 + row[LOCAL] ** 2 * lines[4, n] / OUTLIER_SIGMAS**2)
        loss, total = loss + lines[5, n] * (1 - trust), total + lines[5, n]
        for i in range(len(normal)):
            factor = np.float32(lines[4, n] * lines[5, n] * trust * row[i])
            for j in range(0, 2 * LANES, LANES):
                store(normal, 2 * LANES * i + j, load(normal, 2 * LANES * i + j) + load(row, j) * factor)
    for i in range(0, normal.size, LANES):
        store(normal, i, load(normal, i) * (INDEPENDENT / max(total, 2.0 * DIRECTIONS)))
    return loss / total


@leaf
def refine_passing(normal: Array, matrix: Array, step: Array) -> None:
    """Solves for the first PASSING of `step` alone, with the build as it is."""
    for i in range(PASSING):
        step[i] = normal[i, LOCAL]
        for j in range(i, PASSING):
            matrix[i, j] = normal[i, j] + (i == j) / PASSING_SIGMA[i] ** 2
    solve(matrix, step[:PASSING])


@leaf
def refine(animal: Record, colony: Array, phase: float, normal: Array, matrix: Array, step: Array, gain: Array) -> None:
    """Solves for `step`, the change in every unknown, and updates the animal's build."""
    gain[:] = 1.0
    for k in range(4):
        gain[PASSING + 3 * k + 1], gain[PASSING + 3 * k + 2] = np.cos(2 * np.pi * phase), np.sin(2 * np.pi * phase)
    for i in range(UNKNOWNS):
        step[i] = gain[i] * normal[SOURCE[i], LOCAL]
        for j in range(i, UNKNOWNS):
            matrix[i, j] = gain[i] * gain[j] * normal[SOURCE[i], SOURCE[j]]
    for i in range(PASSING):
        matrix[i, i] += 1 / PASSING_SIGMA[i] ** 2
    eliminate(matrix, step, 0, PASSING)
    keep, build, information, pull = 1 - 1 / MEMORY_FRAMES, animal.build, animal.information, animal.pull
    for i in range(BUILD):
        pull[i] = keep * pull[i] + step[PASSING + i]
        for j in range(BUILD):
            new = matrix[PASSING + min(i, j), PASSING + max(i, j)]
            information[i, j], pull[i] = keep * information[i, j] + new, pull[i] + new * build[j]
    for i in range(BUILD):
        step[PASSING + i] = pull[i] + (colony[i] - build[i]) / BUILD_SIGMA[i] ** 2
        for j in range(BUILD):
            matrix[PASSING + i, PASSING + j] = information[i, j] + (i == j) / BUILD_SIGMA[i] ** 2
            step[PASSING + i] -= information[i, j] * build[j]
    eliminate(matrix, step, PASSING, UNKNOWNS)
    substitute(matrix, step)
    for i in range(BUILD):
        build[i] = min(max(build[i] + step[PASSING + i], -4 * BUILD_SIGMA[i]), 4 * BUILD_SIGMA[i])
