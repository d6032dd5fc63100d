"""One frame's steps of the 2D tracker, and its final rows."""

from typing import Any, NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.tracking.assignment import Grid, make_grid
from nodes.shared.tracking.rows import SEEN_2D, SETTLED_2D
from nodes.track2d import clutter, confirmation, filtering, flow, start
from nodes.track2d.association import find_host, log_ratio, match
from nodes.track2d.state import HISTORY, NO_LABEL, Bodies, Tracker, remember
from stream.messages import Array

TOUCHING_CLARITY = 0.3
MARKED_PX = 20  # the size from which an animal shows markings


class Claims(NamedTuple):
    """By body."""

    slot: Array  # of the track that it was matched with, or -1
    sharers: Array  # confirmed tracks that have it, or are hidden by it
    middle: Array  # (bodies, 2) the sum of their predictions
    longest: Array  # the slot of the one with the most hits. If they never part again, they were one, and it stays.
    clarity: Array


@kernel
def step(frame: int, frames_passed: float, late: float, memory: tuple[Array, ...], *arrays: Array) -> Any:
    """Advances every track. `memory` holds the arrays of a `Tracker`, and `arrays` those of `Bodies`.

    The bodies were seen `late` frames after `frame`.
    Returns each body's slot, serial and clarity, and the rows for the wingbeat stage.
    """
    tracks, cameras, flow_cells, clutter_map, recent = memory
    tracker = Tracker(tracks, cameras[0], flow_cells, clutter_map, recent, frame, late)
    bodies = Bodies(*arrays)
    confirmed, tentative, singles = _predict_all(tracker, frames_passed)
    grid = make_grid(bodies.xy)
    clutter.admit(tracker, bodies)

    claims = _follow_confirmed(tracker, confirmed, bodies, grid)
    _follow_tentative(tracker, tentative, singles, bodies, grid, claims)
    _start_tracks(tracker, singles, bodies, grid, claims)

    serials, seen = _report(tracker, bodies, claims)
    return claims.slot, serials, claims.clarity, seen


@kernel
def _predict_all(tracker: Tracker, frames_passed: float) -> tuple[Array, Array, Array]:
    """Returns the slots of the confirmed tracks, the tentative ones, and those of one hit, which have no velocity."""
    slots = np.empty((3, tracker.camera.slots_used), np.int64)
    counts = np.zeros(3, np.int64)
    for slot in range(tracker.camera.slots_used):
        track = tracker.tracks[slot]
        if track.ended and track.label == NO_LABEL:
            track.serial = 0
        if track.serial and not track.ended:
            kind = 2
            if track.hits > 1:
                kind = 1 if track.label == NO_LABEL else 0
                filtering.predict(tracker, track, frames_passed)
            slots[kind, counts[kind]] = slot
            counts[kind] += 1
    return slots[0, : counts[0]], slots[1, : counts[1]], slots[2, : counts[2]]


@kernel
def _follow_confirmed(tracker: Tracker, slots: Array, bodies: Bodies, grid: Grid) -> Claims:
    count = len(bodies.xy)
    claims = Claims(np.full(count, -1), np.zeros(count), np.zeros((count, 2)), np.full(count, -1), _clarity(bodies))
    claimed = match(tracker, slots, bodies, grid, claims.slot)
    near = np.empty(count, np.int64)
    for row, slot in enumerate(slots):
        if claimed[row] >= 0:
            claims.slot[claimed[row]] = slot
        else:
            claimed[row] = find_host(tracker.tracks[slot], bodies, grid, near)
        if claimed[row] >= 0:
            _claim(claims, claimed[row], tracker.tracks, slot)
    scratch = np.empty((2, 4))
    for row, slot in enumerate(slots):
        track = tracker.tracks[slot]
        body = claimed[row]
        if body >= 0 and claims.sharers[body] > 1:
            shift_x = bodies.xy[body, 0] - claims.middle[body, 0] / claims.sharers[body]
            shift_y = bodies.xy[body, 1] - claims.middle[body, 1] / claims.sharers[body]
            filtering.share_body(track, shift_x, shift_y, scratch)
            track.last_sign = track.last_strong = tracker.frame
            if claims.longest[body] == slot:
                track.last_seen = tracker.frame
            remember(track, tracker.frame, body, np.nan)
        elif body >= 0 and claims.slot[body] == slot:
            filtering.take_body(tracker, track, bodies, body, claims.clarity[body] == 1, scratch)
            flow.learn(tracker, track)
            if confirmation.has_stalled(tracker, track, bodies, body):
                track.ended = tracker.frame + 1
        else:
            confirmation.weigh_miss(tracker, track)
            remember(track, tracker.frame, -1, np.nan)
        if track.last_strong == tracker.frame:
            clutter.explain(tracker, track, 1)
        if confirmation.is_over(tracker, track):
            track.ended = tracker.frame + 1
    return claims


@kernel
def _clarity(bodies: Bodies) -> Array:
    in_blob = np.zeros(len(bodies.boxes), np.int64)
    for blob in bodies.blob:
        in_blob[blob] += 1
    clarity = np.empty(len(bodies.blob), np.float32)
    for body, blob in enumerate(bodies.blob):
        clarity[body] = TOUCHING_CLARITY if in_blob[blob] > 1 else 1.0
    return clarity


@leaf
def _claim(claims: Claims, body: int, tracks: Array, slot: int) -> None:
    claims.sharers[body] += 1
    claims.middle[body, 0] += tracks[slot].state[0]
    claims.middle[body, 1] += tracks[slot].state[1]
    if claims.longest[body] < 0 or tracks[slot].hits > tracks[claims.longest[body]].hits:
        claims.longest[body] = slot
    if claims.sharers[body] > 1:
        claims.clarity[body] = 0.0


@kernel
def _follow_tentative(
    tracker: Tracker, slots: Array, singles: Array, bodies: Bodies, grid: Grid, claims: Claims
) -> None:
    matches = match(tracker, slots, bodies, grid, claims.slot)
    ratios = np.full(len(slots), -np.inf)
    young = np.empty(len(slots) + len(singles), np.int64)
    gains = np.full(len(young), -np.inf)
    count = 0
    for row, slot in enumerate(slots):
        if matches[row] >= 0:
            ratios[row] = log_ratio(tracker, tracker.tracks[slot], bodies, matches[row])
        if tracker.tracks[slot].hits == 2:
            young[count] = slot
            gains[count] = ratios[row]
            count += 1
    for slot in singles:
        young[count] = slot
        count += 1
    start.drop_rivals(tracker, young[:count], gains)
    scratch = np.empty((2, 4))
    for row, slot in enumerate(slots):
        track = tracker.tracks[slot]
        body = matches[row]
        if track.ended:
            continue
        if body >= 0:
            claims.slot[body] = slot
            filtering.take_body(tracker, track, bodies, body, claims.clarity[body] == 1, scratch)
            confirmation.weigh_hit(tracker, track, bodies, body, ratios[row])
            if confirmation.is_animal(tracker, track):
                confirmation.confirm(tracker, track)
            if track.label != NO_LABEL or confirmation.is_waiting(track):
                clutter.explain(tracker, track, HISTORY)
        else:
            confirmation.weigh_miss(tracker, track)
            remember(track, tracker.frame, -1, np.nan)
        if confirmation.is_over(tracker, track):
            track.ended = tracker.frame + 1


@kernel
def _start_tracks(tracker: Tracker, singles: Array, bodies: Bodies, grid: Grid, claims: Claims) -> None:
    count = len(bodies.xy)
    is_free = np.empty(count, np.bool_)
    holds_large = np.zeros(len(bodies.boxes), np.bool_)
    for body in range(count):
        is_free[body] = claims.slot[body] < 0 and claims.sharers[body] < 2
        holds_large[bodies.blob[body]] |= claims.sharers[body] > 0 and bodies.area[body] > MARKED_PX**2
    open_singles = 0
    for slot in singles:
        if not tracker.tracks[slot].ended:
            singles[open_singles] = slot
            open_singles += 1
    paired = start.pair_up(tracker, singles[:open_singles], bodies, grid, is_free, claims.clarity)
    in_large = np.empty(count, np.bool_)
    for body in range(count):
        in_large[body] = holds_large[bodies.blob[body]]
        claims.slot[body] = max(claims.slot[body], paired[body])
    start.begin_tracks(tracker, bodies, is_free, in_large, claims.slot)


@kernel
def _report(tracker: Tracker, bodies: Bodies, claims: Claims) -> tuple[Array, Array]:
    serials = np.full(len(claims.slot), -1)
    seen = np.zeros(len(claims.slot), SEEN_2D)
    count = 0
    for body, slot in enumerate(claims.slot):
        if slot >= 0:
            track = tracker.tracks[slot]
            row = seen[count]
            count += 1
            row.slot = slot
            row.serial = serials[body] = track.serial
            row.frame = tracker.frame
            row.weight = claims.clarity[body]
            for axis in range(
                2
            ):  # From the filtered centre, as on a small or patterned animal the measured one swings.
                row.signal[axis] = (bodies.xy[body, axis] + bodies.flap[body, axis] - track.state[axis]) / track.size
    return serials, seen[:count]


@kernel
def settle(tracks: Array, cameras: Array, frame: int) -> Array:
    """The final rows of `frame`. A gap is bridged only if the animal was found again; ended tracks are freed."""
    rows = np.zeros(cameras[0].slots_used, SETTLED_2D)
    place = frame % HISTORY
    count = 0
    for slot in range(len(rows)):
        track = tracks[slot]
        if not track.serial or track.label == NO_LABEL:
            continue
        if track.frames[place] == frame <= track.last_sign:
            row = rows[count]
            count += 1
            row.slot = slot
            row.track = track.label
            row.area = track.area[place]
            row.xy[0] = track.xy[place, 0]
            row.xy[1] = track.xy[place, 1]
        if track.ended and frame >= track.last_sign:
            track.serial = 0
    return rows[:count]
