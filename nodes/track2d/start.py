"""Starts tracks on the bodies that no track has taken.

A body begins a track of one hit. In the next frame that is paired with each of the few likeliest bodies, as a track of
two hits each, and each of those bodies begins a track of its own too. A pair that finds a third body on its line has
won: the tracks that share a body with it are dropped.
"""

import numpy as np

from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking.assignment import Grid, within
from nodes.track2d import flow, patches
from nodes.track2d.association import DETECTED, unlikeness
from nodes.track2d.clutter import density_at
from nodes.track2d.confirmation import weigh_hit
from nodes.track2d.filtering import STREAK_JITTER, cut_variance, first_jitter, predict, take_body
from nodes.track2d.state import ALONG, HISTORY, LEAST_STEP_FRAMES, NO_LABEL, Bodies, Tracker, remember, size_of
from stream.messages import Array

PAIRS = 3  # that one body may begin
PAIR_MARGIN = 5.0  # A pair whose log likelihood is this far below the best one's is not worth following.
LEAST_PAIR_SCORE = -4.0
REACH_PX = 2.0  # beyond the species' fastest step, with half the size, for the jitter of both centres
STREAK_STEP_SIZES = 1.5  # At a typical step shorter than this, a body's long axis is its shape and not its motion.
UNKNOWN_SPEED_PX = 1e3  # the deviation of a first body's velocity, which is left to the second


@leaf
def _free_slot(tracker: Tracker, first: int) -> int:
    """From `first` on, or -1 if the table is full."""
    for slot in range(first, len(tracker.tracks)):
        if not tracker.tracks[slot].serial:
            tracker.camera.slots_used = max(tracker.camera.slots_used, slot + 1)
            return slot
    return -1


@leaf
def _name(tracker: Tracker, track: Record) -> None:
    tracker.camera.last_serial += 1
    track.serial = tracker.camera.last_serial


@leaf
def _begin(tracker: Tracker, track: Record, bodies: Bodies, body: int) -> None:
    _name(tracker, track)
    track.label = NO_LABEL
    track.born = track.last_seen = track.last_sign = track.last_strong = tracker.frame
    track.born_late = tracker.late
    is_cut = patches.is_cut(tracker.camera, bodies, body)
    track.hits = 1
    track.strong = 0 if is_cut else 1
    track.ended = track.alone = track.echoes = track.anchored = track.changes = 0
    track.score = track.travel = track.extent = track.roughness = track.clutter = track.flutter = 0.0
    track.last_error = 0.0
    track.size = size_of(bodies, body)
    track.peak = bodies.peak[body]
    track.strength = bodies.strength[body]
    put(track.first_box, bodies.boxes[bodies.blob[body]])
    track.jitter[:] = first_jitter(track.size)
    track.state[:] = 0.0
    track.covariance[:] = 0.0
    track.frames[:] = -1
    for axis in range(2):
        track.state[axis] = track.origin[axis] = bodies.xy[body, axis]
        track.first_flap[axis] = bodies.flap[body, axis]
        track.covariance[axis, axis] = track.jitter[axis] + (cut_variance(track) if is_cut else 0.0)
        track.covariance[2 + axis, 2 + axis] = UNKNOWN_SPEED_PX**2
    remember(track, tracker.frame, body, bodies.area[body])


@leaf
def begin_tracks(tracker: Tracker, bodies: Bodies, is_free: Array, in_large: Array, slot_of: Array) -> None:
    """A track for each free body that is strong enough. `slot_of` gets it, unless the body is already in a pair."""
    slot = 0
    for body in range(len(is_free)):
        if is_free[body] and bodies.strength[body] >= 1:
            slot = _free_slot(tracker, slot)
            if slot < 0:
                return
            _begin(tracker, tracker.tracks[slot], bodies, body)
            tracker.tracks[slot].began_in_large = in_large[body]
            if slot_of[body] < 0:
                slot_of[body] = slot


@leaf
def _age(tracker: Tracker, track: Record) -> float:
    """In frames."""
    return max(tracker.frame - track.born + (tracker.late - track.born_late), LEAST_STEP_FRAMES)


@leaf
def _pair_score(tracker: Tracker, track: Record, bodies: Bodies, body: int) -> float:
    x = bodies.xy[body, 0]
    y = bodies.xy[body, 1]
    frames = _age(tracker, track)
    step = ((x - track.state[0]) / frames, (y - track.state[1]) / frames)
    streak = patches.streak(bodies, body) if tracker.camera.typical_speed > STREAK_STEP_SIZES else (0.0, 0.0)
    likelihood = DETECTED * flow.step_density(tracker, track, step, streak) / frames**2
    clutter = density_at(tracker, x, y, bodies.strength[body])
    return np.log(likelihood / clutter + 1e-300) - unlikeness(tracker, track, bodies, body)


@leaf
def _pair(tracker: Tracker, track: Record, bodies: Bodies, body: int, alone: bool, scratch: Array) -> None:
    frames = _age(tracker, track)
    predict(tracker, track, frames)
    take_body(tracker, track, bodies, body, alone, scratch)
    streak_variance = (STREAK_JITTER * np.hypot(track.state[2], track.state[3])) ** 2
    track.jitter[ALONG] += streak_variance
    for row in range(2):  # Both centres had that error along the step, so the velocity has twice its variance.
        for column in range(2):
            track.covariance[2 + row, 2 + column] += (
                2 * STREAK_JITTER**2 * track.state[2 + row] * track.state[2 + column]
            )


@kernel
def pair_up(tracker: Tracker, singles: Array, bodies: Bodies, grid: Grid, is_free: Array, clarity: Array) -> Array:
    """Turns each track of one hit into its pairs, or drops it. Returns each body's likeliest pair's slot, or -1.

    The best pair stays in the track's own slot, with its serial, as the 3D tracker follows it by those.
    """
    tracks = tracker.tracks
    slot_of = np.full(len(is_free), -1)
    near = np.empty(len(is_free), np.int64)
    scores = np.empty(len(is_free))
    scratch = np.empty((2, 4))
    single = np.empty(1, tracks.dtype)
    spare_slot = 0
    for slot in singles:
        single[0] = tracks[slot]
        first = single[0]
        tracks[slot].ended = tracker.frame + 1
        reach = (tracker.camera.fastest * _age(tracker, first) + 0.5) * first.size + REACH_PX
        count = within(grid, bodies.xy, first.state[0], first.state[1], reach, near)
        for place in range(count):
            scores[place] = _pair_score(tracker, first, bodies, near[place]) if is_free[near[place]] else -np.inf
        least = LEAST_PAIR_SCORE
        for rank in range(min(PAIRS, count)):
            best = scores[:count].argmax()
            if scores[best] < least:
                break
            least = max(least, scores[best] - PAIR_MARGIN)
            own_slot = slot
            if rank > 0:
                own_slot = _free_slot(tracker, spare_slot)
                if own_slot < 0:
                    break
                spare_slot = own_slot
            tracks[own_slot] = first
            track = tracks[own_slot]
            body = near[best]
            _pair(tracker, track, bodies, body, clarity[body] == 1, scratch)
            weigh_hit(tracker, track, bodies, body, scores[best])
            if rank > 0:
                _name(tracker, track)
            elif slot_of[body] < 0 or track.score > tracks[slot_of[body]].score:
                slot_of[body] = slot
            scores[best] = -np.inf
    return slot_of


@leaf
def _share_a_body(track: Record, other: Record) -> bool:
    for place in range(HISTORY):
        if track.frames[place] == other.frames[place] >= 0 and track.body[place] == other.body[place] >= 0:
            return True
    return False


@leaf
def drop_rivals(tracker: Tracker, young: Array, gains: Array) -> None:
    """Ends the `young` tracks, of one or two hits, that share a body with a better pair that has found its third.

    `gains` is the score that each would gain by its match in this frame, and minus infinity for one that has none.
    """
    tracks = tracker.tracks
    while True:
        best = -1
        for row in range(len(young)):
            is_open = gains[row] > -np.inf and not tracks[young[row]].ended
            if is_open and (
                best < 0 or tracks[young[row]].score + gains[row] > tracks[young[best]].score + gains[best]
            ):
                best = row
        if best < 0:
            return
        gains[best] = -np.inf
        for row in range(len(young)):
            if row != best and _share_a_body(tracks[young[best]], tracks[young[row]]):
                tracks[young[row]].ended = tracker.frame + 1
