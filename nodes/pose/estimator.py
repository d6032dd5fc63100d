"""Runs the field and the refinement over all the animals of a frame."""

from typing import NamedTuple

import numpy as np

from nodes.pose import chain, refine
from nodes.pose.chain import HISTORY, PHASES, ROLLS
from nodes.pose.silhouette import BUILD, SIZE, Template, sightlines, wing_shape
from nodes.shared.body.model import ELBOW, WRIST, articulate, attitude, quaternion, turning_bank
from nodes.shared.numerics.algebra import norm, put
from nodes.shared.numerics.kernel import kernel
from nodes.shared.tracking.rows import DIRECTIONS
from stream.messages import Array

COLONY_FRAMES = 600.0  # of animals seen, over which the build that new animals start from is averaged
COLONY_AFTER = 12  # frames, after which an animal's build counts towards it
# After those, the build learns from only some frames, picked by the golden ratio so that no wingbeat keeps step.
LEARNING_SHARE, GOLDEN = 0.25, (5**0.5 - 1) / 2
MAX_MISFIT = 0.5  # With a larger running mean loss the model does not explain the picture, and no pose is given.
RATE_SIGMA = 0.03  # of a measured wingbeat from one frame to the next, as a share of it


class Cadence(NamedTuple):
    fps: float
    typical_hz: float
    spread_hz: float  # of the species' rates
    slowest: float  # m/s; below this the path gives no heading


@kernel
def _leak(cadence: Cadence) -> float:
    return min(chain.ROLL_DIFFUSION / cadence.fps / chain.ROLL_STEP**2 / 2, 1 / 3)


@kernel
def observe(
    animals: Array,
    colony: Array,
    model: Template,
    cameras: Array,
    cadence: Cadence,
    seen: Array,
    outline: Array,
    clarity: Array,
) -> None:
    """The forward pass."""
    lines, corners = np.empty((8, len(cameras) * DIRECTIONS), np.float32), np.empty((len(model.flat), 3), np.float32)
    axes, jacobian, shape = np.empty((3, 3)), np.empty((2, 3)), np.empty(4)
    prior = np.empty((PHASES + 2, ROLLS), np.float32)
    for n, row in enumerate(seen):
        animal, k, before = animals[row.slot], row.frame % HISTORY, (row.frame - 1) % HISTORY
        if animal.serial != row.serial:
            animal.serial, animal.bank, animal.misfit, animal.fits = row.serial, 0.0, 0.0, 0
            animal.frames[:], animal.information[:], animal.pull[:] = -1, 0.0, 0.0
            put(animal.build, colony)
        known = not np.isnan(row.wingbeat_hz)
        rate, sigma = (
            (row.wingbeat_hz, RATE_SIGMA * row.wingbeat_hz) if known else (cadence.typical_hz, cadence.spread_hz)
        )
        chain.set_step(animal, k, rate / cadence.fps, sigma / cadence.fps)
        if animal.frames[before] == row.frame - 1 >= 0:
            belief, phases = animal.belief[before], animal.scored[before]
            phases = chain.spread(belief, phases, prior, animal.shift[k], animal.taps[k], 1, _leak(cadence))
        else:
            prior[:], phases, animal.seen = 1.0, (1 << PHASES) - 1, 0
        attitude(row.velocity, 0.0, axes)
        count = sightlines(model, cameras, row.xyz, axes, outline[n], clarity[n], lines, jacobian)
        chain.advance(animal, k, prior, phases, model, lines, count, cadence.fps, corners, shape)
        animal.frames[k] = animal.last = row.frame
        for c in range(len(cameras)):
            animal.clarity[k, c] = clarity[n, c]
            put(animal.outline[k, c], outline[n, c])


@kernel
def conclude(
    animals: Array,
    colony: Array,
    model: Template,
    cameras: Array,
    cadence: Cadence,
    settled: Array,
    frame: int,
    flat_landmarks: Array,
    values: Array,
    landmarks: Array,
) -> None:
    """Fills `values` (n, 7: quaternion, elbow, wrist, span) and `landmarks` for the rows that have a pose."""
    lines, points = np.empty((6, len(cameras) * DIRECTIONS), np.float32), np.empty((5, len(model.flat), 3))
    axes, jacobian, shape, bent = np.empty((3, 3)), np.empty((2, 3)), np.empty(4), np.empty((len(flat_landmarks), 3))
    ahead, behind = np.empty((PHASES + 2, ROLLS), np.float32), np.empty((PHASES, ROLLS), np.float32)
    normal, scratch = np.empty((refine.LOCAL, 16), np.float32), np.empty(16, np.float32)
    matrix, step, gain = (
        np.empty((refine.UNKNOWNS, refine.UNKNOWNS)),
        np.empty(refine.UNKNOWNS),
        np.empty(refine.UNKNOWNS),
    )
    for n, row in enumerate(settled):
        animal, k = animals[row.slot], frame % HISTORY
        if animal.serial != row.track or animal.frames[k] != frame or norm(row.velocity) < cadence.slowest:
            continue
        animal.bank += min(25 / cadence.fps, 1.0) * (turning_bank(row.velocity, row.acceleration) - animal.bank)
        phase, roll = chain.best_state(animal, frame, _leak(cadence), ahead, behind)
        attitude(row.velocity, roll, axes)
        count = sightlines(model, cameras, row.xyz, axes, animal.outline[k], animal.clarity[k], lines, jacobian)
        wing_shape(model, animal.build, phase, shape)
        if count:
            learns = animal.fits < COLONY_AFTER or (animal.fits * GOLDEN) % 1 < LEARNING_SHARE
            rows = normal[: refine.LOCAL if learns else refine.PASSING]
            misfit = refine.linearize(model, animal.build, shape, lines, count, points, rows, scratch)
            if learns:
                refine.refine(animal, colony, phase, normal, matrix, step, gain)
            else:
                refine.refine_passing(normal, matrix, step)
            animal.fits += 1
            animal.misfit += max(1 / animal.fits, 0.05) * (misfit - animal.misfit)
            wing_shape(model, animal.build, phase, shape)
            roll += step[0]
            for i in range(4):
                shape[i] += step[1 + i]
        if animal.fits == 0 or animal.misfit > MAX_MISFIT:
            continue
        for i in range(BUILD if animal.fits > COLONY_AFTER else 0):
            colony[i] += (0.95 * animal.build[i] - colony[i]) / COLONY_FRAMES  # The species keeps a hold on it.
        size = 1 + animal.build[SIZE]
        quaternion(row.velocity, roll, values[n, :4])
        values[n, 4], values[n, 5], values[n, 6] = (
            np.degrees(shape[ELBOW]),
            np.degrees(shape[WRIST]),
            size * model.span_m,
        )
        attitude(row.velocity, roll, axes)
        articulate(flat_landmarks, model.root_m, model.wrist_m, shape, bent)
        for mark in range(len(bent)):
            for i in range(3):
                offset = axes[i, 0] * bent[mark, 0] + axes[i, 1] * bent[mark, 1] + axes[i, 2] * bent[mark, 2]
                landmarks[n, mark, i] = row.xyz[i] + size * offset
