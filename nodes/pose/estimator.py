"""Runs the field and the refinement over all the animals of a frame."""

from typing import NamedTuple

import numpy as np

from nodes.pose import chain, refine
from nodes.pose.chain import HISTORY, PHASES, ROLLS
from nodes.pose.image_term import ImageTerm
from nodes.pose.silhouette import (
    BUILD,
    SHAPE_VALUES,
    SIZE,
    Sightlines,
    Template,
    empty_projection,
    fill_sightlines,
    wing_shape,
)
from nodes.shared.body.model import ELBOW, WRIST, articulate, attitude, quaternion, turning_bank
from nodes.shared.numerics.algebra import norm, put
from nodes.shared.numerics.kernel import Record, kernel, leaf
from stream.messages import Array

COLONY_FRAMES = 600.0  # of animals seen, over which the build that new animals start from is averaged
COLONY_AFTER = 12  # frames, after which an animal's build counts towards it
COLONY_SHARE = 0.95  # of that build; the rest is the species', which so keeps a hold on the colony
# After COLONY_AFTER, the build learns from only some frames, picked by the golden ratio so that no wingbeat keeps step.
LEARNING_SHARE = 0.25
GOLDEN = (5**0.5 - 1) / 2
MAX_MISFIT = 0.5  # With a larger running mean loss the model does not explain the picture, and no pose is given.
MISFIT_GAIN = 0.05  # the least weight of a frame in that mean, which so spans about 20 frames
RATE_SIGMA = 0.03  # of a measured wingbeat from one frame to the next, as a share of it
BANK_RATE = 25  # 1/s at which the bank follows the path's noisy acceleration


class Cadence(NamedTuple):
    fps: float
    typical_hz: float  # of the species' wingbeat
    spread_hz: float  # of the species' rates
    slowest_m_s: float  # Below this the path gives no heading.


class Estimator(NamedTuple):
    """All that the stage keeps from frame to frame."""

    animals: Array  # of chain.ANIMAL, by the track's slot
    colony: Array  # (BUILD,): the mean build of the animals so far
    model: Template
    flat_landmarks: Array  # (landmarks, 2), metres, on the flat animal
    cameras: Array
    cadence: Cadence


class Estimates(NamedTuple):
    """A row for each settled track, in float32. It stays NaN for one without a pose."""

    quaternion: Array  # (n, 4)
    elbow_deg: Array
    wrist_deg: Array
    span_m: Array
    landmarks: Array  # (n, landmarks, 3), metres, in the world


@kernel
def observe(estimator: Estimator, seen: Array, outline: Array, clarity: Array) -> None:
    """The forward pass, for the tracks that were seen in the newest frame."""
    animals, colony, model, _, cameras, cadence = estimator
    projection = empty_projection(len(cameras))
    shape = np.empty(SHAPE_VALUES)
    corners = np.empty((len(model.flat), 3), np.float32)
    prior = np.empty((chain.SPREAD_ROWS, ROLLS), np.float32)
    for index, row in enumerate(seen):
        animal = animals[row.slot]
        entry = row.frame % HISTORY
        if animal.serial != row.serial:
            _start_animal(animal, row.serial, colony)
        phases = _predict(animal, row, cadence, prior)
        attitude(row.velocity, 0.0, projection.axes)
        count = fill_sightlines(model, cameras, row.xyz, outline[index], clarity[index], projection)
        image = ImageTerm(model, Sightlines(projection.table, count), shape, corners)
        chain.advance(animal, entry, prior, phases, image, cadence.fps)
        animal.frames[entry] = row.frame
        animal.last = row.frame
        for view in range(len(cameras)):
            animal.clarity[entry, view] = clarity[index, view]
            put(animal.outline[entry, view], outline[index, view])


@leaf
def _start_animal(animal: Record, serial: int, colony: Array) -> None:
    animal.serial = serial
    animal.bank = 0.0
    animal.misfit = 0.0
    animal.fits = 0
    animal.frames[:] = -1
    animal.information[:] = 0.0
    animal.information_vector[:] = 0.0
    put(animal.build, colony)


@leaf
def _predict(animal: Record, row: Record, cadence: Cadence, prior: Array) -> int:
    """Fills `prior` from the frame before, or evenly after a gap. Returns its set of phases."""
    if np.isnan(row.wingbeat_hz):
        rate_hz = cadence.typical_hz
        sigma_hz = cadence.spread_hz
    else:
        rate_hz = row.wingbeat_hz
        sigma_hz = RATE_SIGMA * row.wingbeat_hz
    entry = row.frame % HISTORY
    chain.set_step(animal, entry, rate_hz / cadence.fps, sigma_hz / cadence.fps)

    before = (row.frame - 1) % HISTORY
    if row.frame < 1 or animal.frames[before] != row.frame - 1:
        prior[:] = 1.0
        animal.seen = 0
        return chain.ALL_PHASES
    step = (animal.shift[entry], animal.taps[entry])
    leak = chain.roll_leak(cadence.fps)
    return chain.spread(animal.belief[before], animal.scored[before], prior, step, chain.FORWARDS, leak)


@kernel
def conclude(estimator: Estimator, settled: Array, frame: int, estimates: Estimates) -> None:
    """The backward pass and the refinement, for the tracks of a frame whose lag is over."""
    animals, colony, model, flat_landmarks, cameras, cadence = estimator
    projection = empty_projection(len(cameras))
    work = refine.empty_workspace(len(model.flat))
    shape = np.empty(SHAPE_VALUES)
    bent = np.empty((len(flat_landmarks), 3))
    message = np.empty((chain.SPREAD_ROWS, ROLLS), np.float32)
    product = np.empty((PHASES, ROLLS), np.float32)
    entry = frame % HISTORY
    for index, row in enumerate(settled):
        animal = animals[row.slot]
        if animal.serial != row.track or animal.frames[entry] != frame or norm(row.velocity) < cadence.slowest_m_s:
            continue
        bank = turning_bank(row.velocity, row.acceleration)
        animal.bank += min(BANK_RATE / cadence.fps, 1.0) * (bank - animal.bank)
        phase, roll = chain.best_state(animal, frame, chain.roll_leak(cadence.fps), message, product)

        attitude(row.velocity, roll, projection.axes)
        count = fill_sightlines(model, cameras, row.xyz, animal.outline[entry], animal.clarity[entry], projection)
        wing_shape(model, animal.build, phase, shape)
        if count > 0:
            roll += _refine(estimator, animal, Sightlines(projection.table, count), phase, shape, work)
        if animal.fits == 0 or animal.misfit > MAX_MISFIT:
            continue
        if animal.fits > COLONY_AFTER:
            for term in range(BUILD):
                colony[term] += (COLONY_SHARE * animal.build[term] - colony[term]) / COLONY_FRAMES

        size = 1 + animal.build[SIZE]
        quaternion(row.velocity, roll, estimates.quaternion[index])
        estimates.elbow_deg[index] = np.degrees(shape[ELBOW])
        estimates.wrist_deg[index] = np.degrees(shape[WRIST])
        estimates.span_m[index] = size * model.span_m
        attitude(row.velocity, roll, projection.axes)
        articulate(flat_landmarks, model.root_m, model.wrist_m, shape, bent)
        _to_world(bent, row.xyz, projection.axes, size, estimates.landmarks[index])


@leaf
def _refine(
    estimator: Estimator, animal: Record, lines: Sightlines, phase: float, shape: Array, work: refine.Workspace
) -> float:
    """Corrects `shape`, and in some frames the animal's build. Returns the correction of the roll."""
    learns = animal.fits < COLONY_AFTER or (animal.fits * GOLDEN) % 1 < LEARNING_SHARE
    rows = refine.DERIVATIVES if learns else refine.POSE
    misfit = refine.linearize(estimator.model, animal.build, shape, lines, rows, work)
    if learns:
        refine.solve_pose_and_build(animal, estimator.colony, phase, work)
    else:
        refine.solve_pose(work)
    animal.fits += 1
    animal.misfit += max(1 / animal.fits, MISFIT_GAIN) * (misfit - animal.misfit)
    wing_shape(estimator.model, animal.build, phase, shape)
    for value in range(SHAPE_VALUES):
        shape[value] += work.step[refine.SHAPE + value]
    return work.step[refine.ROLL]


@leaf
def _to_world(points: Array, xyz: Array, axes: Array, size: float, world: Array) -> None:
    """world = xyz + size * axes @ point, for points in the body's frame."""
    for point in range(len(points)):
        forward, left, up = points[point, 0], points[point, 1], points[point, 2]
        for axis in range(3):
            offset = axes[axis, 0] * forward + axes[axis, 1] * left + axes[axis, 2] * up
            world[point, axis] = xyz[axis] + size * offset
