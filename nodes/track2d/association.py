"""Which body each track takes, and which body hides a track that has none."""

import numpy as np

from nodes.shared.numerics.algebra import length
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking import kalman
from nodes.shared.tracking.assignment import CANDIDATES, Grid, assign, offer, within
from nodes.track2d.clutter import density_at, thickness_at
from nodes.track2d.state import ACROSS, ALONG, Bodies, Tracker, heading, size_of
from stream.messages import Array

DETECTED = 0.9  # the chance that an animal in view has a body in a frame
THICKET_PENALTY = 3.0  # on a match in thick clutter, where an animal is often hidden and a miss is no surprise
SIGN_CHANGE_PENALTY = 2.0  # A bright animal seldom turns dark, though it can before a wall.
GATE_SIGMAS = 3.5
GATE_SIZES = 0.8  # on top: the centre jumps to the wings when the body matches the wall behind it
SIZE_SCATTER = 0.4  # of the logarithm of an animal's size over a wingbeat
USUAL_UNLIKENESS = 1.0  # of an animal to itself, which is no evidence either way
FAINT_PEAK_SCATTER = 0.15  # what noise adds to that of the peak, at a strength of 1
OVERLAP_SIZES = 0.9  # between two bodies, within which they may show as one
HOST_REACH_SIZES = 3.0  # of the hidden animal, as the one that hides it may be larger
HOST_PEAK_SHARE = 0.7  # A body that holds an animal is about as warm as it, or warmer.


@leaf
def error_variances(track: Record) -> tuple[float, float]:
    """Of the next measurement about the prediction, ALONG and ACROSS."""
    x, y = heading(track)
    xx = track.covariance[0, 0]
    xy = track.covariance[0, 1]
    yy = track.covariance[1, 1]
    along = xx * x * x + 2 * xy * x * y + yy * y * y
    return along + track.jitter[ALONG], xx + yy - along + track.jitter[ACROSS]


@leaf
def errors(track: Record, x: float, y: float) -> tuple[float, float]:
    """From the prediction to a point, ALONG and ACROSS."""
    forward_x, forward_y = heading(track)
    right = x - track.state[0]
    down = y - track.state[1]
    return right * forward_x + down * forward_y, down * forward_x - right * forward_y


@leaf
def unlikeness(tracker: Tracker, track: Record, bodies: Bodies, body: int) -> float:
    """Minus the log likelihood of the body's peak and size, with Cauchy tails. A faint peak is mostly noise."""
    peak_scatter = tracker.camera.peak_scatter + FAINT_PEAK_SCATTER / bodies.strength[body]
    peak_change = np.log(abs(bodies.peak[body] / track.peak)) / peak_scatter
    size_change = np.log(size_of(bodies, body) / track.size) / SIZE_SCATTER
    sign_change = SIGN_CHANGE_PENALTY if bodies.peak[body] * track.peak < 0 else 0.0
    return np.log((1 + peak_change**2) * (1 + size_change**2)) + sign_change - USUAL_UNLIKENESS


@leaf
def log_ratio(tracker: Tracker, track: Record, bodies: Bodies, body: int) -> float:
    """The log likelihood ratio that the body is this track's, against clutter."""
    x = bodies.xy[body, 0]
    y = bodies.xy[body, 1]
    along, across = errors(track, x, y)
    variance_along, variance_across = error_variances(track)
    surprise = kalman.surprise(along**2 / variance_along + across**2 / variance_across)
    area = 2 * np.pi * np.sqrt(variance_along * variance_across)
    clutter = density_at(tracker, x, y, bodies.strength[body])
    return np.log(DETECTED / (area * clutter)) - surprise - unlikeness(tracker, track, bodies, body)


@kernel
def match(tracker: Tracker, slots: Array, bodies: Bodies, grid: Grid, slot_of: Array) -> Array:
    """The body of each of these tracks, or -1, among those that have no slot yet. Each is worth more than a miss."""
    columns = np.zeros((len(slots), CANDIDATES), np.int64)
    costs = np.zeros((len(slots), CANDIDATES))
    near = np.empty(len(bodies.xy), np.int64)
    for row, slot in enumerate(slots):
        track = tracker.tracks[slot]
        radius = GATE_SIGMAS * np.sqrt(max(error_variances(track))) + GATE_SIZES * track.size
        miss = np.log(1 - DETECTED) + THICKET_PENALTY * thickness_at(tracker, track.state[0], track.state[1])
        for body in near[: within(grid, bodies.xy, track.state[0], track.state[1], radius, near)]:
            if slot_of[body] < 0:
                offer(columns, costs, row, body, miss - log_ratio(tracker, track, bodies, body))
    return assign(columns, costs, len(bodies.xy))


@leaf
def find_host(track: Record, bodies: Bodies, grid: Grid, near: Array) -> int:
    """The body that may be hiding a track that has none of its own, or -1. `near` is scratch."""
    x = track.state[0]
    y = track.state[1]
    host = -1
    nearest = OVERLAP_SIZES
    for body in near[: within(grid, bodies.xy, x, y, HOST_REACH_SIZES * track.size, near)]:
        distance = length(bodies.xy[body, 0] - x, bodies.xy[body, 1] - y) / max(track.size, size_of(bodies, body))
        if distance < nearest and abs(bodies.peak[body]) > HOST_PEAK_SHARE * abs(track.peak):
            nearest = distance
            host = body
    return host
