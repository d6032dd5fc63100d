"""Tracking in one camera's picture.

Distances are scaled by each animal's apparent size, so one set of numbers serves near and far animals,
and any lens. Time is in frames.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking import kalman
from nodes.shared.tracking.assignment import CANDIDATES, assign, make_grid, offer, within
from nodes.shared.tracking.rows import LAG, SEEN_2D, SETTLED_2D
from nodes.shared.tracking.table import live_slots
from stream.messages import Array

HISTORY = LAG + 2
TRACK = np.dtype(
    [
        ("serial", "i8"),
        ("label", "i8"),
        ("born", "i8"),
        ("last_seen", "i8"),
        ("last_sign", "i8"),
        ("hits", "i8"),
        ("ended", "i8"),
        ("state", "f8", 4),
        ("covariance", "f8", (4, 4)),
        ("size", "f8"),
        ("peak", "f8"),
        ("jitter", "f8"),
        ("origin", "f8", 2),
        ("travel", "f8"),
        ("alone", "i8"),
        ("budded", "i8"),  # whether it began in the blob of a large animal, whose markings can pass for bodies
        ("clutter", "f8"),
        ("flap", "f8", 2),  # the first
        ("flutter", "f8"),  # how far it has since strayed
        ("frames", "i8", HISTORY),
        ("xy", "f8", (HISTORY, 2)),
        ("area", "f8", HISTORY),
    ]
)
CONFIRM_HITS, CONFIRM_ALONE = 5, 3  # frames with a body, and of those with a blob to itself
STEADY_SIZES = 0.07  # A core that never has a blob to itself is a body if it jitters less than this, and else a wing.
MARKED_PX = 20  # the size from which an animal shows markings
MATCH_REWARD = 13.0  # A match is worth making while its surprise and spread stay below this.
CONFIRMED_REWARD = 3.0  # on top, so that a newcomer does not take an established track's body
OVERLAP = 0.9  # sizes between two bodies, within which they may show as one
HIDDEN_FACTOR = 3  # A track hidden behind another may wait this many times longer than one that has vanished.
TOUCHING_CLARITY = 0.3
CLUTTER = 0.2  # the background's spread around a blob, as a share of its contrast, beyond which it is rough
FLUTTER_SIZES = 0.1  # the swing of a silhouette about its body that shows a hovering animal to be alive


class Motion(NamedTuple):
    speed: float  # sizes a frame: how fast a new animal may be
    creep: float  # and how slow one may be that is seen against a rough background
    density: float  # sizes^2 a frame^3: the process noise
    coast: int  # frames


class Bodies(NamedTuple):
    xy: Array
    area: Array
    peak: Array
    blob: Array
    flap: Array
    boxes: Array
    pixels: Array
    contrast: Array


@leaf
def _spread(track: Record) -> float:
    """The variance of the next measurement about the prediction, along one axis."""
    return track.covariance[0, 0] + track.jitter


@kernel
def _match(tracks: Array, live: Array, bodies: Bodies, grid: tuple[Array, Array, Array]) -> Array:
    columns, costs = np.zeros((len(live), CANDIDATES), np.int64), np.zeros((len(live), CANDIDATES))
    found = np.empty(len(bodies.xy), np.int64)
    for row, slot in enumerate(live):
        track = tracks[slot]
        spread, x, y = _spread(track), track.state[0], track.state[1]
        base = np.log(spread / track.size**2) + 4.0 - MATCH_REWARD - CONFIRMED_REWARD * (track.label >= 0)
        for j in found[: within(grid, bodies.xy, x, y, 3.5 * np.sqrt(spread) + 0.6 * track.size, found)]:
            distance2 = ((bodies.xy[j, 0] - x) ** 2 + (bodies.xy[j, 1] - y) ** 2) / spread
            warmth, size = np.log(abs(bodies.peak[j]) / track.peak), np.log(np.sqrt(bodies.area[j]) / track.size)
            unlike = np.log1p((warmth / 0.12) ** 2) + np.log1p((size / 0.4) ** 2)
            offer(columns, costs, row, j, base + kalman.surprise(distance2) + unlike)
    return assign(columns, costs, len(bodies.xy))


@kernel
def _find_hosts(tracks: Array, live: Array, matches: Array, bodies: Bodies, grid: tuple[Array, Array, Array]) -> Array:
    """For each confirmed track without a body, the body that may be hiding it, or -1."""
    hosts, found = np.full(len(live), -1), np.empty(len(bodies.xy), np.int64)
    for row, slot in enumerate(live):
        track = tracks[slot]
        if matches[row] < 0 and track.label >= 0:
            nearest, x, y = OVERLAP, track.state[0], track.state[1]
            for j in found[: within(grid, bodies.xy, x, y, 3 * track.size, found)]:
                distance = np.hypot(bodies.xy[j, 0] - x, bodies.xy[j, 1] - y) / max(track.size, np.sqrt(bodies.area[j]))
                if distance < nearest and abs(bodies.peak[j]) > 0.7 * track.peak:
                    nearest, hosts[row] = distance, j
    return hosts


@kernel
def _count_sharers(tracks: Array, live: Array, claimed: Array, count: int) -> tuple[Array, Array, Array]:
    """For each body: how many confirmed tracks claim it, the sum of their predictions, and the longest of them.

    If they never part again, they were one animal, and that track is the one that stays.
    """
    sharers, middle, eldest = np.zeros(count), np.zeros((count, 2)), np.full(count, -1)
    for row, slot in enumerate(live):
        track, j = tracks[slot], claimed[row]
        if j >= 0 and track.label >= 0:
            sharers[j] += 1
            middle[j, 0], middle[j, 1] = middle[j, 0] + track.state[0], middle[j, 1] + track.state[1]
            if eldest[j] < 0 or track.hits > tracks[eldest[j]].hits:
                eldest[j] = slot
    return sharers, middle, eldest


@leaf
def _correct(track: Record, x: float, y: float, variance: float, scratch: Array) -> None:
    kalman.update(track.state, track.covariance, scratch[0, :2], x, variance, scratch[2])
    kalman.update(track.state, track.covariance, scratch[1, :2], y, variance, scratch[2])


@leaf
def _note(track: Record, frame: int, area: float) -> None:
    k = frame % HISTORY
    track.frames[k], track.xy[k, 0], track.xy[k, 1], track.area[k] = frame, track.state[0], track.state[1], area


@leaf
def _clutter(bodies: Bodies, j: int) -> float:
    """The standard deviation of the pixels around a body's blob, over its contrast."""
    start, boxes, blob, count, total, squares = 0, bodies.boxes, bodies.blob[j], 1e-9, 0.0, 0.0
    for k in range(blob):
        start += boxes[k, 2] * boxes[k, 3]
    for i in range(start, start + boxes[blob, 2] * boxes[blob, 3]):
        outside, value = bodies.contrast[i] == 0, np.float64(bodies.pixels[i])
        count, total, squares = count + outside, total + outside * value, squares + outside * value * value
    return np.sqrt(max(squares / count - (total / count) ** 2, 0.0)) / abs(bodies.peak[j])


@leaf
def _follow(track: Record, frame: int, bodies: Bodies, j: int, alone: bool, scratch: Array) -> None:
    """Updates a track with a body of its own, and learns how much that body's centre jitters."""
    x, y, size = bodies.xy[j, 0], bodies.xy[j, 1], np.sqrt(bodies.area[j])
    error2, spread = ((x - track.state[0]) ** 2 + (y - track.state[1]) ** 2) / 2, _spread(track)
    variance = track.jitter * (1.0 if alone else 2.0) + max(error2 / 4 - spread, 0.0)
    if track.hits >= 2:
        track.jitter *= 1 + 0.15 * (min(error2 / spread, 6.0) - 1)
        track.jitter = min(max(track.jitter, 0.02 + (0.015 * track.size) ** 2), 1.0 + (0.5 * track.size) ** 2)
    _correct(track, x, y, variance, scratch)
    track.hits, track.last_seen, track.last_sign = track.hits + 1, frame, frame
    track.alone += alone
    track.travel = max(track.travel, np.hypot(x - track.origin[0], y - track.origin[1]))
    if track.label < 0:
        track.clutter += (_clutter(bodies, j) - track.clutter) / (track.hits - 1)
        track.flutter = max(
            track.flutter, np.hypot(bodies.flap[j, 0] - track.flap[0], bodies.flap[j, 1] - track.flap[1])
        )
    rate = max(1 / track.hits, 0.1 if alone else 0.03)
    track.size += rate * (size - track.size)
    track.peak += max(rate, 0.3 * alone) * (abs(bodies.peak[j]) - track.peak)
    _note(track, frame, bodies.area[j])


@leaf
def _start(track: Record, serial: int, frame: int, bodies: Bodies, j: int, motion: Motion) -> None:
    track.serial, track.label, track.hits, track.ended, track.alone = serial, -1, 1, 0, 0
    track.born = track.last_seen = track.last_sign = frame
    track.size, track.peak = np.sqrt(bodies.area[j]), abs(bodies.peak[j])
    track.jitter, track.travel, track.clutter, track.flutter = 0.1 + (0.1 * track.size) ** 2, 0.0, 0.0, 0.0
    track.state[:], track.covariance[:], track.frames[:] = 0.0, 0.0, -1
    for i in range(2):
        track.state[i], track.covariance[i, i] = bodies.xy[j, i], track.jitter
        track.flap[i] = bodies.flap[j, i]
        track.origin[i], track.covariance[2 + i, 2 + i] = bodies.xy[j, i], (motion.speed * track.size) ** 2
    _note(track, frame, bodies.area[j])


@leaf
def _is_animal(track: Record, motion: Motion) -> bool:
    """Whether a provisional track has proved itself.

    One that neither moves nor flutters is a blinking spot, and one that creeps amid clutter is foliage or traffic.
    """
    steady = track.hits > LAG and not track.budded and track.jitter < (STEADY_SIZES * track.size) ** 2
    moved = track.travel > 1 + 0.1 * track.size or (track.hits > LAG and track.flutter > 1 + FLUTTER_SIZES * track.size)
    if track.clutter > CLUTTER:
        moved = track.travel > 2 + track.size * max(motion.creep * track.hits, 0.5)
    return track.hits >= CONFIRM_HITS and moved and (track.alone >= CONFIRM_ALONE * (1 + 2 * track.budded) or steady)


@leaf
def _is_over(track: Record, frame: int, motion: Motion, shape: tuple[int, int]) -> bool:
    if track.label < 0:
        return frame - track.born + 1 - track.hits > (1 if track.hits > 1 else 0)
    outside = not (0 <= track.state[0] < shape[1] and 0 <= track.state[1] < shape[0])
    patience = min(motion.coast, track.hits)
    vanished = frame - track.last_sign > (0 if outside else patience)
    return vanished or frame - track.last_seen > min(HIDDEN_FACTOR * motion.coast, track.alone + LAG)


@kernel
def step(
    tracks: Array, counters: Array, frame: int, dt: int, bodies: Bodies, motion: Motion, shape: tuple[int, int]
) -> tuple[Array, Array, Array, Array]:
    """Advances every track. `counters` holds the last serial, the last label and the slots in use.

    Returns each body's slot, serial and clarity, and the rows for the wingbeat stage.
    """
    live = live_slots(tracks, counters[2])
    for slot in live:
        kalman.predict(tracks[slot].state, tracks[slot].covariance, dt, motion.density * tracks[slot].size ** 2)
    grid, count = make_grid(bodies.xy), len(bodies.xy)
    matches = _match(tracks, live, bodies, grid)
    hosts = _find_hosts(tracks, live, matches, bodies, grid)
    sharers, middle, eldest = _count_sharers(tracks, live, np.maximum(matches, hosts), count)
    in_blob = np.zeros(len(bodies.boxes), np.int64)
    for j in range(count):
        in_blob[bodies.blob[j]] += 1
    clarity = np.ones(count, np.float32)
    for j in range(count):
        clarity[j] = 0.0 if sharers[j] > 1 else TOUCHING_CLARITY if in_blob[bodies.blob[j]] > 1 else 1.0
    slots, scratch = np.full(count, -1), np.eye(4)
    for row, slot in enumerate(live):
        track, j = tracks[slot], max(matches[row], hosts[row])
        if matches[row] >= 0:
            slots[j] = slot
        if j >= 0 and sharers[j] > 1:
            # Overlapping bodies show one centre, which says where the pair has gone but not how it is arranged.
            x = track.state[0] + bodies.xy[j, 0] - middle[j, 0] / sharers[j]
            y = track.state[1] + bodies.xy[j, 1] - middle[j, 1] / sharers[j]
            _correct(track, x, y, (0.35 * track.size) ** 2, scratch)
            track.last_sign, track.last_seen = frame, frame if eldest[j] == slot else track.last_seen
            _note(track, frame, np.nan)
        elif matches[row] >= 0:
            _follow(track, frame, bodies, j, clarity[j] == 1, scratch)
        else:
            _note(track, frame, np.nan)
        if track.label < 0 and _is_animal(track, motion):
            track.label = counters[1] = counters[1] + 1
        track.ended = frame + 1 if _is_over(track, frame, motion, shape) else 0
    large = np.zeros(len(bodies.boxes), np.bool_)
    for j in range(count):
        large[bodies.blob[j]] |= sharers[j] > 0 and bodies.area[j] > MARKED_PX**2
    _start_tracks(tracks, counters, frame, bodies, motion, slots, sharers, large)
    serials, seen = _report(tracks, frame, bodies, slots, clarity)
    return slots, serials, clarity, seen


@leaf
def _start_tracks(
    tracks: Array,
    counters: Array,
    frame: int,
    bodies: Bodies,
    motion: Motion,
    slots: Array,
    sharers: Array,
    large: Array,
) -> None:
    slot = 0
    for j in range(len(slots)):
        if slots[j] < 0 and sharers[j] < 2:
            while slot < len(tracks) and tracks[slot].serial:
                slot += 1
            if slot < len(tracks):
                counters[0], counters[2], slots[j] = counters[0] + 1, max(counters[2], slot + 1), slot
                _start(tracks[slot], counters[0], frame, bodies, j, motion)
                tracks[slot].budded = large[bodies.blob[j]]


@kernel
def _report(tracks: Array, frame: int, bodies: Bodies, slots: Array, clarity: Array) -> tuple[Array, Array]:
    serials, seen, count = np.full(len(slots), -1), np.zeros(len(slots), SEEN_2D), 0
    for j, slot in enumerate(slots):
        if slot >= 0:
            row, track, count = seen[count], tracks[slot], count + 1
            row.slot, row.serial, row.frame, row.weight, serials[j] = (
                slot,
                track.serial,
                frame,
                clarity[j],
                track.serial,
            )
            for i in range(2):  # The filtered centre, as on a small or patterned animal the measured one swings too.
                row.signal[i] = (bodies.xy[j, i] + bodies.flap[j, i] - track.state[i]) / track.size
    return serials, seen[:count]


@kernel
def settle(tracks: Array, counters: Array, frame: int) -> Array:
    """The final rows of `frame`. A gap is bridged only if the animal was found again; ended tracks are freed."""
    rows, count, k = np.zeros(counters[2], SETTLED_2D), 0, frame % HISTORY
    for slot in range(counters[2]):
        track = tracks[slot]
        if track.serial and track.label >= 0 and track.frames[k] == frame <= track.last_sign:
            row, count = rows[count], count + 1
            row.slot, row.track, row.area = slot, track.label, track.area[k]
            row.xy[0], row.xy[1] = track.xy[k, 0], track.xy[k, 1]
        if track.ended and (track.label < 0 or frame >= track.last_sign):
            track.serial = 0
    return rows[:count]
