"""Learns the animals' usual velocity in each part of the picture, and says how likely a new track's first step is."""

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf
from nodes.track2d.state import Tracker
from stream.messages import Array

CELLS = 6  # each way
SAMPLES = 16  # velocities that a cell keeps; as samples, they hold two streams that cross as well as one
EVERYWHERE = CELLS * CELLS  # one more cell, for the whole picture
SAMPLE_EVERY = 8  # hits of a track
CELL = np.dtype([("added", "i8"), ("velocity", "f8", (SAMPLES, 2))])
SPEED_SCATTER = 0.15  # of a sample's speed: the width of its kernel along it,
HEADING_SCATTER = 0.08  # and across it
LEAST_SCATTER_PX = 0.7
LOCAL_WEIGHT = 0.5  # of a full cell in the mixture
GLOBAL_WEIGHT = 0.3  # the rest is for an animal that flies like none before
# Before any flow is known: the weights of fast, slow and hovering animals, and their speeds as shares of the typical.
SPEED_WEIGHTS = np.array([0.5, 0.3, 0.2])
SPEED_SHARES = np.array([0.9, 0.25, 0.0])
STREAK_WIDTH = 0.25  # A fast animal flies along its streak, give or take this share of its speed across it.
STREAK_WEIGHT = 0.8


def empty_flow() -> Array:
    return np.zeros(EVERYWHERE + 1, CELL)


@leaf
def _cell_at(camera: Record, x: float, y: float) -> int:
    column = min(max(int(CELLS * x / camera.width), 0), CELLS - 1)
    return min(max(int(CELLS * y / camera.height), 0), CELLS - 1) * CELLS + column


@leaf
def learn(tracker: Tracker, track: Record) -> None:
    """From a confirmed track. Its velocity also counts for the place at which it was first seen."""
    if track.hits % SAMPLE_EVERY != SAMPLE_EVERY - 2:
        return
    _add(tracker.flow[_cell_at(tracker.camera, track.state[0], track.state[1])], track)
    if track.hits < SAMPLE_EVERY:
        _add(tracker.flow[_cell_at(tracker.camera, track.origin[0], track.origin[1])], track)
        _add(tracker.flow[EVERYWHERE], track)


@leaf
def _add(cell: Record, track: Record) -> None:
    cell.velocity[cell.added % SAMPLES, 0] = track.state[2]
    cell.velocity[cell.added % SAMPLES, 1] = track.state[3]
    cell.added += 1


@leaf
def _gaussian(along: float, across: float, sigma_along: float, sigma_across: float) -> float:
    distance2 = (along / sigma_along) ** 2 + (across / sigma_across) ** 2
    return np.exp(-0.5 * distance2) / (2 * np.pi * sigma_along * sigma_across)


@leaf
def _kernel_sum(cell: Record, step: tuple[float, float], jitter: float) -> float:
    """The density of the cell's samples at `step`, as if it were full."""
    density = 0.0
    for sample in range(min(cell.added, SAMPLES)):
        x = cell.velocity[sample, 0]
        y = cell.velocity[sample, 1]
        speed = max(np.sqrt(x * x + y * y), 1e-9)
        along = (step[0] * x + step[1] * y) / speed - speed
        across = (step[1] * x - step[0] * y) / speed
        density += _gaussian(along, across, jitter + SPEED_SCATTER * speed, jitter + HEADING_SCATTER * speed)
    return density / SAMPLES


@leaf
def step_density(tracker: Tracker, track: Record, step: tuple[float, float], streak: tuple[float, float]) -> float:
    """The probability of a first step, for each px^2. `streak` is the direction of the body's smear, or zeros."""
    jitter = LEAST_SCATTER_PX + np.sqrt(track.jitter[0])
    local = tracker.flow[_cell_at(tracker.camera, track.state[0], track.state[1])]
    everywhere = tracker.flow[EVERYWHERE]
    known = LOCAL_WEIGHT * _kernel_sum(local, step, jitter) + GLOBAL_WEIGHT * _kernel_sum(everywhere, step, jitter)
    known_weight = (LOCAL_WEIGHT * min(local.added, SAMPLES) + GLOBAL_WEIGHT * min(everywhere.added, SAMPLES)) / SAMPLES
    unknown = 0.0
    for kind in range(len(SPEED_WEIGHTS)):
        sigma = jitter + SPEED_SHARES[kind] * tracker.camera.typical_speed * track.size
        density = _gaussian(step[0], step[1], sigma, sigma)
        if kind == 0 and streak != (0.0, 0.0):
            along = step[0] * streak[0] + step[1] * streak[1]
            across = step[1] * streak[0] - step[0] * streak[1]
            density += STREAK_WEIGHT * (_gaussian(along, across, 1.5 * sigma, STREAK_WIDTH * sigma) - density)
        unknown += SPEED_WEIGHTS[kind] * density
    return known + (1 - known_weight) * unknown
