"""Gives each track a body in each view.

A track is projected into the view with its uncertainty, and the bodies near it are costed. Each view is then one
assignment problem. A track that is left without a body may be hidden in another's, and then shares that one.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.kernels import pinhole, pinhole_jacobian
from nodes.shared.numerics.algebra import length
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking import kalman
from nodes.shared.tracking.assignment import CANDIDATES, assign, make_grid, offer, within
from nodes.track3d.filtering import OVERLAP_SIZES, centre_variance
from nodes.track3d.state import MAX_DOUBT, SOUND_FIXES, Tracker, Views
from stream.messages import Array

# Costs and rewards are log likelihoods. A body can be matched only if it costs less than the track's reward.
MATCH_REWARD = 7.0
SOUND_REWARD = 2.0  # more for a track with SOUND_FIXES, so that it wins a body from a young one
DOUBT_PENALTY = 3.0  # less for a track wholly in doubt, so that a ghost loses its bodies
PARTNER_REWARD = 3.0  # more for the 2D track that served last time
VAGUENESS_WEIGHT = 0.25  # of the log determinant, half a Gaussian's: a vague prediction pays, but can still match
SHARP_SIZES = 0.04  # With the noise, this is the error of a prediction that pays nothing for vagueness.
SEARCH_SIGMAS = 4  # Bodies are costed within this many standard deviations of the prediction,
SEARCH_SIZES = 1.5  # and this many sizes more, to reach the centre of a body that hides the animal.


class Matches(NamedTuple):
    """A track's row is its place among the live slots."""

    body: Array  # (cameras, rows) the track's own body, or else one that may hide it; -1 for neither
    is_own: Array  # (cameras, rows)
    predicted: Array  # (cameras, rows, 2) px, where there is a body
    sharers: Array  # (bodies,) how many tracks lie in each: its owner, and those it hides, unless young or in doubt
    predicted_sum: Array  # (bodies, 2) px: the sum of those tracks' predictions


class _Prediction(NamedTuple):
    """A track as one camera should see it."""

    u: float  # px
    v: float
    uu: float  # px^2: the covariance
    uv: float
    vv: float
    depth_m: float


@kernel
def associate(tracker: Tracker, live: Array, views: Views) -> Matches:
    cameras = len(views.cameras)
    matches = Matches(
        np.full((cameras, len(live)), -1),
        np.zeros((cameras, len(live)), np.bool_),
        np.empty((cameras, len(live), 2)),
        np.zeros(len(views.bodies)),
        np.zeros((len(views.bodies), 2)),
    )
    for camera in range(cameras):
        own, hiding = _match_view(tracker, live, views, camera)
        for row, slot in enumerate(live):
            is_own = own[row] >= 0
            in_view = own[row] if is_own else hiding[row]
            if in_view < 0:
                continue
            body = views.start[camera] + in_view
            track = tracker.tracks[slot]
            u, v, _ = pinhole(views.cameras[camera], track.state[0], track.state[1], track.state[2])
            matches.body[camera, row] = body
            matches.is_own[camera, row] = is_own
            matches.predicted[camera, row, 0] = u
            matches.predicted[camera, row, 1] = v
            if is_own or (track.fixes >= SOUND_FIXES and track.doubt < MAX_DOUBT):
                matches.sharers[body] += 1
                matches.predicted_sum[body, 0] += u
                matches.predicted_sum[body, 1] += v
    return matches


@leaf
def gather_sightings(matches: Matches, row: int, bodies: Array, sightings: Array) -> None:
    """Fills `sightings` with what each camera shows of one track."""
    for camera in range(len(sightings)):
        body = matches.body[camera, row]
        if body < 0:
            sightings[camera].serial = 0
            continue
        sightings[camera] = bodies[body]
        is_shared = matches.sharers[body] > 1
        if is_shared or not matches.is_own[camera, row]:
            sightings[camera].clarity = 0
        if is_shared:  # The one centre lies between the animals, so each keeps its predicted offset from their mean.
            for axis in range(2):
                mean = matches.predicted_sum[body, axis] / matches.sharers[body]
                sightings[camera].xy[axis] += matches.predicted[camera, row, axis] - mean


@kernel
def _match_view(tracker: Tracker, live: Array, views: Views, camera: int) -> tuple[Array, Array]:
    """For each track its own body, and the nearest that may hide it: indices among this view's bodies, or -1."""
    bodies = views.bodies[views.start[camera] : views.start[camera + 1]]
    noise_px = tracker.running.noise_px
    centres = _centres(bodies)
    grid = make_grid(centres)
    near = np.empty(len(bodies), np.int64)
    jacobian = np.empty((2, 3))
    columns = np.zeros((len(live), CANDIDATES), np.int64)
    costs = np.zeros((len(live), CANDIDATES))
    hiding = np.full(len(live), -1)
    for row, slot in enumerate(live):
        track = tracker.tracks[slot]
        predicted = _project(track, views.cameras[camera], jacobian)
        if predicted.depth_m <= 0:
            continue
        size_px = tracker.rules.size_m * views.cameras[camera].focal_px / predicted.depth_m
        sigma_px = np.sqrt(max(predicted.uu, predicted.vv) + noise_px**2)
        count = within(grid, centres, predicted.u, predicted.v, SEARCH_SIGMAS * sigma_px + SEARCH_SIZES * size_px, near)
        reward = MATCH_REWARD + SOUND_REWARD * min(track.fixes / SOUND_FIXES, 1.0) - DOUBT_PENALTY * track.doubt
        nearest_sizes = OVERLAP_SIZES
        for index in near[:count]:
            body = bodies[index]
            cost = _match_cost(predicted, body, size_px, noise_px) - reward
            if body.serial > 0 and body.serial == track.partner[camera]:  # A weak body has no 2D track.
                cost -= PARTNER_REWARD
            offer(columns, costs, row, index, cost)
            distance_px = length(body.xy[0] - predicted.u, body.xy[1] - predicted.v)
            if distance_px < nearest_sizes * body.size:
                nearest_sizes = distance_px / body.size
                hiding[row] = index
    return assign(columns, costs, len(bodies)), hiding


@kernel
def _centres(bodies: Array) -> Array:
    centres = np.empty((len(bodies), 2))
    for index in range(len(bodies)):
        centres[index, 0] = bodies[index].xy[0]
        centres[index, 1] = bodies[index].xy[1]
    return centres


@leaf
def _project(track: Record, camera: Record, jacobian: Array) -> _Prediction:
    """The covariance in the picture is J P J', with P that of the position. `jacobian` is scratch for J."""
    u, v, depth_m = pinhole_jacobian(camera, track.state, jacobian)
    uu = uv = vv = 0.0
    for i in range(3):
        for j in range(3):
            uu += jacobian[0, i] * track.covariance[i, j] * jacobian[0, j]
            uv += jacobian[0, i] * track.covariance[i, j] * jacobian[1, j]
            vv += jacobian[1, i] * track.covariance[i, j] * jacobian[1, j]
    return _Prediction(u, v, uu, uv, vv, depth_m)


@leaf
def _match_cost(predicted: _Prediction, body: Record, size_px: float, noise_px: float) -> float:
    """Minus the log likelihood of the body's centre, whose covariance is the prediction's plus its own."""
    du = body.xy[0] - predicted.u
    dv = body.xy[1] - predicted.v
    variance = centre_variance(body, noise_px)
    uu = predicted.uu + variance
    vv = predicted.vv + variance
    determinant = uu * vv - predicted.uv * predicted.uv
    mahalanobis2 = (du * du * vv - 2 * du * dv * predicted.uv + dv * dv * uu) / determinant
    vagueness = np.log(determinant / (noise_px + SHARP_SIZES * size_px) ** 4)
    return kalman.surprise(mahalanobis2) + VAGUENESS_WEIGHT * vagueness
