"""Starts a track from each chosen candidate, or resumes the track that had lost that animal."""

import numpy as np

from nodes.shared.geometry.kernels import triangulate
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking import kalman
from nodes.track3d.filtering import Workspace, make_workspace, update_track
from nodes.track3d.observations import append_observation
from nodes.track3d.sightings import triangulate_trails, was_seen
from nodes.track3d.state import MAX_DOUBT, TRAIL, Rules, Tracker, Views
from stream.messages import Array

RESUME_SIZES = 2.0  # within which a track that has lost its fix is taken to be the same animal
OWNED_BODY_FACTOR = 0.3  # Its distance is multiplied by this for each of the candidate's bodies that it holds.
FIRST_SPEED_ERROR = 0.1  # of the fastest speed: the standard deviation of a velocity from the trails' two ends


@kernel
def start_tracks(tracker: Tracker, views: Views, chosen: Array, owners: Array) -> None:
    """A track starts at its candidate's first frame, in the past, and is filtered from there up to this one.

    `owners` gives the slot of the track that holds each body, or -1. An owner that is not the one resumed ends.
    """
    work = make_workspace(len(views.cameras))
    last_xyz = np.zeros(3)
    for candidate in chosen:
        _triangulate_bodies(views, candidate.bodies, work)
        slot = _track_to_resume(tracker, views.frame, candidate.bodies, owners, work.xyz)
        for body in candidate.bodies:
            if body >= 0 and owners[body] >= 0 and owners[body] != slot:
                tracker.tracks[owners[body]].ended = 1  # It was a ghost, made of other animals' views.
        if slot < 0:
            slot = _take_free_slot(tracker)
        if slot < 0:
            continue
        triangulate_trails(views, candidate.bodies, views.frame - candidate.frames + 1, work.pixels, work.xyz)
        triangulate_trails(views, candidate.bodies, views.frame, work.pixels, last_xyz)
        _reset_filter(tracker.tracks[slot], work.xyz, last_xyz, candidate.frames, tracker.rules)
        _filter_trails(tracker, slot, views, candidate, work)


@leaf
def _triangulate_bodies(views: Views, bodies: Array, work: Workspace) -> None:
    """Fills `work.xyz`."""
    for camera in range(len(views.cameras)):
        work.pixels[camera, 0] = np.nan
        if bodies[camera] >= 0:
            work.pixels[camera, 0] = views.bodies[bodies[camera]].xy[0]
            work.pixels[camera, 1] = views.bodies[bodies[camera]].xy[1]
    triangulate(views.cameras, work.pixels, work.xyz)


@leaf
def _track_to_resume(tracker: Tracker, frame: int, bodies: Array, owners: Array, xyz: Array) -> int:
    """The slot of the nearest track that is in doubt or has no fix in this frame; -1 if none is near `xyz`."""
    nearest = -1
    nearest_m = RESUME_SIZES * tracker.rules.size_m
    for slot in range(tracker.running.slots_used):
        track = tracker.tracks[slot]
        if not track.serial or track.ended:
            continue
        if track.last_fix < frame or track.doubt > MAX_DOUBT:
            distance2 = 0.0
            for axis in range(3):
                distance2 += (track.state[axis] - xyz[axis]) ** 2
            distance_m = np.sqrt(distance2)
            for body in bodies:
                if body >= 0 and owners[body] == slot:
                    distance_m *= OWNED_BODY_FACTOR
            if distance_m < nearest_m:
                nearest = slot
                nearest_m = distance_m
    return nearest


@leaf
def _take_free_slot(tracker: Tracker) -> int:
    """Gives the first free slot the next serial. Returns it, or -1 if the table is full."""
    running = tracker.running
    for slot in range(len(tracker.tracks)):
        track = tracker.tracks[slot]
        if not track.serial:
            running.last_serial += 1
            running.slots_used = max(running.slots_used, slot + 1)
            track.serial = running.last_serial
            track.fixes = 0
            return slot
    return -1


@leaf
def _reset_filter(track: Record, first_xyz: Array, last_xyz: Array, frames: int, rules: Rules) -> None:
    """Puts the track at the first of its frames, with their mean velocity. It keeps its serial and its fixes."""
    track.ended = 0
    track.doubt = 0.0
    track.partner[:] = 0
    track.frames[:] = -1
    track.covariance[:] = 0.0
    for axis in range(3):
        track.state[axis] = first_xyz[axis]
        track.state[3 + axis] = (last_xyz[axis] - first_xyz[axis]) * rules.fps / (frames - 1)
        track.covariance[axis, axis] = rules.size_m**2
        track.covariance[3 + axis, 3 + axis] = (FIRST_SPEED_ERROR * rules.fastest_m_s) ** 2


@leaf
def _filter_trails(tracker: Tracker, slot: int, views: Views, candidate: Record, work: Workspace) -> None:
    """Runs the filter through the frames on which the 2D tracks agreed, so that none of them is lost."""
    track = tracker.tracks[slot]
    track.last_fix = track.last_own = track.last_clear = views.frame
    first_frame = views.frame - candidate.frames + 1
    for frame in range(first_frame, views.frame + 1):
        for camera in range(len(views.cameras)):
            work.sightings[camera].serial = 0
            if candidate.bodies[camera] >= 0:
                trail = views.trails[camera, views.slots[candidate.bodies[camera]]]
                track.partner[camera] = trail[views.frame % TRAIL].serial
                if was_seen(trail, frame, views.frame):
                    work.sightings[camera] = trail[frame % TRAIL]
        if frame > first_frame:
            kalman.predict(track.state, track.covariance, 1 / tracker.rules.fps, tracker.rules.process_noise)
        update_track(track, frame, views.cameras, work, tracker.running.noise_px)
        append_observation(tracker, slot, frame, views.cameras, work.sightings)
