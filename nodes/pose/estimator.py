"""Runs the search, the filter and the colony's learning over all the animals of a frame."""

from typing import NamedTuple

import numpy as np

from nodes.pose import colony as learning
from nodes.pose import filtering, follow
from nodes.pose.estimates import Estimates, Landmarks, publish
from nodes.pose.figure import PARAMETERS, PITCH, ROLL, YAW, wrapped
from nodes.pose.linearize import MAX_SLANT, doubt_slanting, linearize, slant
from nodes.pose.state import HISTORY, PHASE, RATE, TYPICAL_MISFIT, Model
from nodes.pose.stroke import own_figure
from nodes.pose.views import keep_views
from nodes.shared.numerics.algebra import norm, put
from nodes.shared.numerics.kernel import Record, leaf
from stream.messages import Array

ACCELERATION_RATE = 12  # 1/s at which an animal's acceleration follows the path's, which is noisy
FIRST_SAMPLES, SAMPLES_A_FRAME = 4000, 6  # The colony learns from every animal at first, and later from only some.
SOLVE_EVERY = 8  # frames, from then on
NOISE_RANGE = (0.6, 4.0)  # as factors on the usual
NOISE_STEP = 0.05  # in the logarithm of the noise, a frame
WANDER_ROWS = 4000.0  # over which the wander is averaged
FIRST_WANDER_ROWS = 100.0  # that the first guess counts for
WANDER_RANGE = np.radians(np.array([[6.0, 25.0], [2.0, 15.0], [2.0, 20.0]]))  # of ROLL, PITCH and YAW


class Estimator(NamedTuple):
    """All that the stage keeps from frame to frame."""

    model: Model
    animals: Array  # of ANIMAL, by the track's slot
    views: Array  # (slots, HISTORY, cameras) of VIEW
    equations: learning.Equations
    landmarks: Landmarks
    cameras: Array
    state: Array  # scratch


@leaf
def observe(estimator: Estimator, seen: Array, outline: Array, clarity: Array, parts: Array) -> None:
    """Keeps the views of the newest frames, and takes the locked animals on to them."""
    model = estimator.model
    for index, row in enumerate(seen):
        animal = estimator.animals[row.slot]
        views = estimator.views[row.slot]
        if animal.serial != row.serial or not animal.last - HISTORY < row.frame <= animal.last + 1:
            animal.serial = row.serial
            animal.settled = -1
            for moment in animal.moments:
                moment.frame = -1
            animal.locked = 0
        elif row.frame <= animal.last:  # The tracker has started it again, on other evidence.
            animal.locked = 0
        entry = row.frame % HISTORY
        measured = (outline[index], clarity[index], parts[index])
        keep_views(model, estimator.cameras, row, measured, animal.moments[entry], views[entry])
        animal.last = row.frame
        animal.hint_hz = row.wingbeat_hz
        if animal.locked:
            follow.step(model, animal, views, row.frame)


@leaf
def conclude(estimator: Estimator, settled: Array, frame: int, estimates: Estimates) -> None:
    """Gives the poses of a frame whose lag is over, and lets the colony learn from them."""
    model = estimator.model
    colony = model.colony
    state = estimator.state
    is_young = colony.samples < FIRST_SAMPLES
    stride = 1 if is_young else len(settled) // SAMPLES_A_FRAME + 1
    posed = 0
    misfit = wingbeat_hz = 0.0
    for index, row in enumerate(settled):
        animal = estimator.animals[row.slot]
        views = estimator.views[row.slot]
        moment = animal.moments[frame % HISTORY]
        if animal.serial != row.track or moment.frame != frame or norm(row.velocity) < model.species.slowest_m_s:
            continue
        _take_path(model, animal, row, frame)
        follow.lock(model, animal, views, frame)
        if not animal.locked:
            continue
        filtering.smooth(animal, frame, state)
        _settle_attitude(model, animal, moment, state)
        posed += 1
        misfit += animal.misfit
        wingbeat_hz += state[RATE + PHASE]
        if moment.views and not moment.gliding and (index + frame) % stride == 0 and animal.advantage > 0:
            own_figure(colony.cycle, state, model.work)
            model.work.pixel_m = moment.pixel_m
            linearize(model, views[frame % HISTORY, : moment.views], 1.0, PARAMETERS)
            doubt_slanting(model, moment, PARAMETERS)
            learning.add_sample(model, animal, estimator.equations)
        publish(model, animal, moment, state, row.xyz, estimator.landmarks, estimates, index)
    colony.posed = posed
    if posed:
        _learn_means(colony, posed, misfit / posed, wingbeat_hz / posed)
        if is_young or colony.frames % SOLVE_EVERY == 0:
            learning.solve(model, estimator.equations)


@leaf
def _take_path(model: Model, animal: Record, row: Record, frame: int) -> None:
    if animal.settled < 0:
        animal.acceleration[:] = 0
    animal.settled = frame
    put(animal.velocity, row.velocity)
    for axis in range(3):
        change = row.acceleration[axis] - animal.acceleration[axis]
        animal.acceleration[axis] += min(ACCELERATION_RATE / model.fps, 1.0) * change


@leaf
def _settle_attitude(model: Model, animal: Record, moment: Record, state: Array) -> None:
    """The filter had only a forecast of the path. What is left beside the path itself is the animal's wander."""
    colony = model.colony
    usual = filtering.usual_attitude(model, animal, moment.frame)
    colony.rows += 1
    rate = 1 / min(colony.rows + FIRST_WANDER_ROWS, WANDER_ROWS)
    for angle in (ROLL, PITCH, YAW):
        variance = min(moment.variance[angle], animal.covariance[angle, angle])
        state[angle] += filtering.follow_usual(colony, angle, variance, usual[angle] - moment.usual[angle])
        if abs(slant(moment, usual[YAW])) > MAX_SLANT:
            continue
        low, high = WANDER_RANGE[angle, 0], WANDER_RANGE[angle, 1]
        square = min(wrapped(state[angle] - usual[angle]) ** 2 + variance, (3 * colony.wander[angle]) ** 2)
        wander = np.sqrt(colony.wander[angle] ** 2 + rate * (square - colony.wander[angle] ** 2))
        colony.wander[angle] = min(max(wander, low), high)


@leaf
def _learn_means(colony: Record, animals: int, misfit: float, wingbeat_hz: float) -> None:
    colony.frames += 1
    rate = animals / min(colony.rows, WANDER_ROWS)
    colony.wingbeat_hz += min(rate, 1.0) * (wingbeat_hz - colony.wingbeat_hz)
    colony.misfit += NOISE_STEP * (misfit - colony.misfit)
    noise = colony.noise * (misfit / TYPICAL_MISFIT) ** NOISE_STEP
    colony.noise = min(max(noise, NOISE_RANGE[0]), NOISE_RANGE[1])
