"""What the wingbeat and pose stages learn of each track in each frame."""

import numpy as np

from nodes.shared.geometry.kernels import pinhole
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.tracking.rows import DIRECTIONS
from nodes.track3d.state import Observations, Tracker
from stream.messages import Array

LEAST_WEIGHT = 1e-9  # keeps the mean over no views at 0


@leaf
def append_observation(tracker: Tracker, slot: int, frame: int, cameras: Array, sightings: Array) -> None:
    """Adds a row with the track's state, its wing signal, and its outline in each view that has some clarity."""
    track = tracker.tracks[slot]
    observations = tracker.observations
    index = tracker.running.observations
    tracker.running.observations += 1
    row = observations.rows[index]
    row.slot = slot
    row.serial = track.serial
    row.frame = frame
    row.wingbeat_hz = np.nan
    for axis in range(3):
        row.xyz[axis] = track.state[axis]
        row.velocity[axis] = track.state[3 + axis]
    for camera in range(len(cameras)):
        sighting = sightings[camera]
        clarity = sighting.clarity if sighting.serial else 0.0
        observations.clarity[index, camera] = clarity
        put(observations.parts[index, camera], sighting.parts)
        for direction in range(DIRECTIONS):
            observations.outline[index, camera, direction] = sighting.outline[direction] if clarity else np.nan
    _pool_wing_signal(row, cameras, sightings, tracker.rules.size_m)


@leaf
def _pool_wing_signal(row: Record, cameras: Array, sightings: Array, size_m: float) -> None:
    """The mean of the views' wing offsets, in body sizes along the world's axes, weighted by clarity squared."""
    row.signal[:] = 0.0
    total_weight = LEAST_WEIGHT
    best_clarity = 0.0
    for camera in range(len(cameras)):
        sighting = sightings[camera]
        if not sighting.serial or not sighting.clarity:
            continue
        clarity = np.float64(sighting.clarity)
        weight = clarity**2
        _, _, depth_m = pinhole(cameras[camera], row.xyz[0], row.xyz[1], row.xyz[2])
        scale = weight * depth_m / size_m
        rays = cameras[camera].rays
        for axis in range(3):
            row.signal[axis] += scale * (rays[axis, 0] * sighting.flap[0] + rays[axis, 1] * sighting.flap[1])
        total_weight += weight
        best_clarity = max(best_clarity, clarity)
    row.weight = best_clarity
    for axis in range(3):
        row.signal[axis] /= total_weight


def take_observations(tracker: Tracker) -> Observations:
    """Copies out the rows that were added since the last call."""
    count = tracker.running["observations"]
    tracker.running["observations"] = 0
    return Observations(*(column[:count].copy() for column in tracker.observations))
