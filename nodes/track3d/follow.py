"""Advances the tracks that exist by one frame: predicts them, updates them, and ends those that are lost."""

from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.kernels import is_inside
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking import kalman
from nodes.shared.tracking.table import live_slots
from nodes.track3d.association import associate, gather_sightings
from nodes.track3d.filtering import drop_outlier, make_workspace, update_track
from nodes.track3d.observations import append_observation
from nodes.track3d.state import CLAIMED, FREE, MAX_DOUBT, WEAKLY_CLAIMED, Tracker, Views
from stream.messages import Array

MIN_NOISE_PX = 0.15  # so that the gates stay open on a near-perfect calibration
NOISE_STEP = 0.05  # the change in the noise's logarithm for one sample, when there is one track
NOISE_PER_RESIDUAL = 1.3  # The median residual of a few views lies below the noise that caused it.
DOUBT_RATE = 0.15  # the weight of one frame in a track's doubt
EDGE_PX = 8.0  # An animal nearer than this to a picture's edge may well be missing from it.
SHARED_COASTS = 2  # A track that only shares others' bodies lives this many times longer than one that is unseen,
ONE_VIEW_COASTS = 4  # and one that a single camera still follows, this many times.


class Claims(NamedTuple):
    """What the tracks have taken, by body."""

    strength: Array  # FREE, WEAKLY_CLAIMED or CLAIMED
    owner: Array  # the track's slot, or -1


@kernel
def follow_tracks(tracker: Tracker, views: Views, elapsed_frames: int) -> Claims:
    """A track claims only its own bodies: not one that merely hides it, nor one that was dropped as an outlier."""
    rules = tracker.rules
    live = live_slots(tracker.tracks, tracker.running.slots_used)
    for slot in live:
        track = tracker.tracks[slot]
        kalman.predict(track.state, track.covariance, elapsed_frames / rules.fps, rules.process_noise)
    matches = associate(tracker, live, views)
    claims = Claims(np.full(len(views.bodies), FREE), np.full(len(views.bodies), -1))
    work = make_workspace(len(views.cameras))
    for row, slot in enumerate(live):
        track = tracker.tracks[slot]
        gather_sightings(matches, row, views.bodies, work.sightings)
        residual_px = drop_outlier(track, views.cameras, work, tracker.running.noise_px)
        if not np.isnan(residual_px):
            _learn_noise(tracker.running, residual_px, len(live), rules.gate_px)
        update_track(track, views.frame, views.cameras, work, tracker.running.noise_px)
        append_observation(tracker, slot, views.frame, views.cameras, work.sightings)
        _update_doubt(track, views, work.sightings)
        for camera in range(len(views.cameras)):
            if matches.is_own[camera, row] and work.sightings[camera].serial:
                body = matches.body[camera, row]
                claims.strength[body] = _claim_strength(track, views.frame)
                claims.owner[body] = slot
                track.partner[camera] = views.bodies[body].serial
                track.last_own = views.frame
        if _is_lost(track, views.frame, rules.coast_frames):
            track.ended = 1
    return claims


@leaf
def _learn_noise(running: Record, residual_px: float, tracks: int, gate_px: float) -> None:
    """A running median: each sample moves the estimate a fixed step towards itself, a smaller one in a crowd."""
    step = NOISE_STEP / np.sqrt(tracks)
    direction = np.sign(NOISE_PER_RESIDUAL * residual_px - running.noise_px)
    noise_px = running.noise_px * np.exp(step * direction)
    running.noise_px = min(max(noise_px, MIN_NOISE_PX), gate_px)


@leaf
def _update_doubt(track: Record, views: Views, sightings: Array) -> None:
    """Doubt rises while a camera that looks at the track's place shows nothing there, and falls otherwise."""
    target = 0.0
    for camera in range(len(views.cameras)):
        shows_nothing = views.present[camera] and not sightings[camera].serial
        if shows_nothing and is_inside(views.cameras[camera], track.state, EDGE_PX):
            target = 1.0
    track.doubt += DOUBT_RATE * (target - track.doubt)


@leaf
def _claim_strength(track: Record, frame: int) -> int:
    if track.doubt > MAX_DOUBT or frame - track.last_fix > 1:
        return WEAKLY_CLAIMED
    return CLAIMED


@leaf
def _is_lost(track: Record, frame: int, coast_frames: int) -> bool:
    """Each limit is also bounded by the track's fixes, so that a young track, which may be false, ends soon."""
    if frame - track.last_clear > min(coast_frames, track.fixes // 2):
        return True
    if frame - track.last_own > min(SHARED_COASTS * coast_frames, track.fixes // 2):
        return True
    return frame - track.last_fix > min(ONE_VIEW_COASTS * coast_frames, track.fixes)
