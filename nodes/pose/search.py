"""Finds the pose of an animal that the filter does not yet follow, from the frames that are not yet final.

The cameras are calibrated, so the nodes of all views share one state, their image terms add, and the Markov random
field is a chain in time. Its states are the wing's phase and the roll, for each rate of wingbeat, and Viterbi's method
solves it exactly. With the phases known, a finer grid then gives the roll and the yaw.
"""

from typing import NamedTuple

import numpy as np

from nodes.pose.figure import ROLL, YAW, evaluate, fill_axes, fill_waves
from nodes.pose.filtering import spread, usual_attitude
from nodes.pose.image_term import bend_wing, energy, score
from nodes.pose.linearize import MAX_SLANT, slant
from nodes.pose.state import HISTORY, PHASES, Model
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, Lanes, larger, largest, load, store
from stream.messages import Array

COARSE_ROLLS = np.radians(np.linspace(-70, 70, LANES)).astype(np.float32)  # Upside down is not in the grid.
FINE_ROLLS, FINE_ROLL_STEP = 15, np.radians(10.0)
YAW_STEP, YAW_SIGMAS, MAX_YAW_STEPS = np.radians(10.0), 2.0, 5  # to each side
COARSE_TOLERANCE, FINE_TOLERANCE = 3.0, 2.0  # times the noise, as a grid only comes near the pose
MIN_ROLL_SIGMA = np.radians(20.0)  # The bank of a new track is not yet known.
PHASE_SLIP, ROLL_SLIP = 1.0, 2.0  # the energy of a step to a neighbouring state, beside the beat's own advance
RATE_SIGMAS = 4  # standard deviations that a species' range of wingbeats is taken to span
HINT_SIGMA = 0.04  # of the wingbeat stage's rate, as a share of it
MAX_RATE_ENERGY = 6.0  # so that the pictures can overrule a rate
GLIDE_ENERGY = 3.0  # against gliding, which is rare
ROW = 3 * LANES  # of `costs`: a vector of rolls between two that are ruled out
RULED_OUT = -1e9


class Found(NamedTuple):
    roll: float
    yaw: float
    phase: float  # turns, in the first frame
    wingbeat_hz: float  # 0 for a glide


@leaf
def search(model: Model, animal: Record, views: Array, first: int) -> Found:
    """`views` is the animal's ring, and `first` the frame to start at."""
    model.work.pixel_m = 0.0
    for moment in animal.moments:
        if moment.frame >= first:
            model.work.pixel_m = max(model.work.pixel_m, moment.pixel_m)
    _fill_energies(model, animal, views, first)
    frames = animal.last - first + 1
    species = model.species
    step_hz = model.fps / PHASES / HISTORY  # Over the ring, neighbouring rates drift apart by one phase.
    least = GLIDE_ENERGY + _glide_energy(model, frames)
    phase = model.colony.glide_phase
    wingbeat_hz = 0.0
    for step in range(int((species.high_hz - species.low_hz) / step_hz) + 1):
        rate_hz = species.low_hz + step * step_hz
        cost, start = best_path(model.work, frames, PHASES * rate_hz / model.fps)
        cost += _rate_energy(model, animal, rate_hz)
        if cost < least:
            least = cost
            phase = start / PHASES
            wingbeat_hz = rate_hz
    roll, yaw = _best_attitude(model, animal, views, first, phase, wingbeat_hz)
    return Found(roll, yaw, phase, wingbeat_hz)


@leaf
def _bend_at(model: Model, phase: float) -> None:
    work = model.work
    fill_waves(phase, work.waves)
    evaluate(model.colony.cycle, work.waves, work.figure, work.slope)
    bend_wing(model, work.figure)


@leaf
def _roll_energy(model: Model, off_bank: float) -> float:
    """Of Student's distribution with three degrees of freedom, whose tails allow a steep bank."""
    sigma = max(spread(model.colony, ROLL), MIN_ROLL_SIGMA)
    return 2 * np.log(1 + (off_bank / sigma) ** 2 / 3)


@leaf
def _fill_energies(model: Model, animal: Record, views: Array, first: int) -> None:
    work = model.work
    frames = animal.last - first + 1
    bank, pitch, yaw = usual_attitude(model, animal, first + frames // 2)
    for phase in range(PHASES):
        _bend_at(model, phase / PHASES)
        for lane, roll in enumerate(COARSE_ROLLS):
            fill_axes(roll, pitch, yaw, work.axes)
            prior = _roll_energy(model, roll - bank) / frames
            for step in range(frames):
                entry = (first + step) % HISTORY
                loss = score(model, work.figure, views[entry, : animal.moments[entry].views], COARSE_TOLERANCE)
                work.energies[step, phase, lane] = energy(loss) + prior


@leaf
def _energies_at(work: Record, step: int, place: float) -> Lanes:
    """Of each roll, between two of the grid's phases."""
    below = int(place)
    share = place - below
    lower = load(work.energies, (step * PHASES + below % PHASES) * LANES)
    upper = load(work.energies, (step * PHASES + (below + 1) % PHASES) * LANES)
    return lower + (upper - lower) * share


@leaf
def _glide_energy(model: Model, frames: int) -> float:
    place = model.colony.glide_phase * PHASES
    summed = _energies_at(model.work, 0, place)
    for step in range(1, frames):
        summed = summed + _energies_at(model.work, step, place)
    return -largest(0 - summed)


@leaf
def best_path(work: Record, frames: int, advance: float) -> tuple[float, int]:
    """The least energy of a path whose phase gains `advance` a frame, and the phase at which it starts.

    A state is named by the phase that it would have had in the first frame. Costs are kept negated, for `larger`.
    """
    costs = work.costs
    for row in range(0, 2 * PHASES * ROW, ROW):
        store(costs, row, RULED_OUT)
        store(costs, row + LANES, 0)
        store(costs, row + 2 * LANES, RULED_OUT)
    for step in range(frames - 1, -1, -1):
        now = step % 2 * PHASES * ROW + LANES
        later = (step + 1) % 2 * PHASES * ROW + LANES
        for phase in range(PHASES):
            same = later + phase * ROW
            rolled = larger(load(costs, same - 1), load(costs, same + 1)) - ROLL_SLIP
            early = load(costs, later + (phase + 1) % PHASES * ROW)
            slipped = larger(early, load(costs, later + (phase - 1) % PHASES * ROW)) - PHASE_SLIP
            onward = larger(load(costs, same), larger(rolled, slipped))
            store(costs, now + phase * ROW, onward - _energies_at(work, step, phase + step * advance))
    least = np.inf
    start = 0
    for phase in range(PHASES):
        cost = -largest(load(costs, phase * ROW + LANES))
        if cost < least:
            least = cost
            start = phase
    return least, start


@leaf
def _rate_energy(model: Model, animal: Record, rate_hz: float) -> float:
    species = model.species
    sigmas = (rate_hz - model.colony.wingbeat_hz) * RATE_SIGMAS / (species.high_hz - species.low_hz)
    if not np.isnan(animal.hint_hz):
        sigmas = (rate_hz - animal.hint_hz) / max(HINT_SIGMA * animal.hint_hz, model.fps / PHASES / HISTORY)
    return min(0.5 * sigmas**2, MAX_RATE_ENERGY)


@leaf
def _best_attitude(
    model: Model, animal: Record, views: Array, first: int, phase: float, wingbeat_hz: float
) -> tuple[float, float]:
    """The roll, and the yaw from the usual one, that suit all the frames best."""
    work = model.work
    yaw_sigma = spread(model.colony, YAW)
    yaws = min(int(YAW_SIGMAS * yaw_sigma / YAW_STEP), MAX_YAW_STEPS)
    if abs(slant(animal.moments[first % HISTORY], usual_attitude(model, animal, first)[YAW])) > MAX_SLANT:
        yaws = 0
    totals = work.lines[: 2 * MAX_YAW_STEPS + 1]
    totals[:, :FINE_ROLLS] = 0
    for frame in range(first, animal.last + 1):
        moment = animal.moments[frame % HISTORY]
        seen = views[frame % HISTORY, : moment.views]
        _, pitch, yaw = usual_attitude(model, animal, frame)
        _bend_at(model, phase + (frame - first) * wingbeat_hz / model.fps)
        for row in range(2 * yaws + 1):
            for column in range(FINE_ROLLS):
                fill_axes((column - FINE_ROLLS // 2) * FINE_ROLL_STEP, pitch, yaw + (row - yaws) * YAW_STEP, work.axes)
                totals[row, column] += score(model, work.figure, seen, FINE_TOLERANCE)
    least = np.inf
    best = (0.0, 0.0)
    bank = usual_attitude(model, animal, first)[ROLL]
    for row in range(2 * yaws + 1):
        for column in range(FINE_ROLLS):
            roll = (column - FINE_ROLLS // 2) * FINE_ROLL_STEP
            offset = (row - yaws) * YAW_STEP
            cost = energy(totals[row, column]) + _roll_energy(model, roll - bank) + 0.5 * (offset / yaw_sigma) ** 2
            if cost < least:
                least = cost
                best = (roll, offset)
    return best
