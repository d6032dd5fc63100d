"""Starts 3D tracks from 2D tracks whose geometry has agreed for some frames.

Two views are enough where no third can see the place. Where one can, it must show a body there too;
without that, a pair has to agree for longer, as the third view may only be blocked.
"""

import numpy as np

from nodes.shared.geometry.kernels import is_inside, pinhole, triangulate
from nodes.shared.numerics.algebra import norm
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.tracking import kalman
from nodes.track3d import state3d
from nodes.track3d.state3d import TRAIL, Evidence, Rules
from stream.config.rig import MAX_CAMERAS
from stream.messages import Array

CANDIDATE = np.dtype([("rank", "f8"), ("cost", "f8"), ("frames", "i8"), ("views", "i8"), ("rows", "i8", MAX_CAMERAS)])
FREE, DOUBTFUL, TAKEN = 0, 1, 2  # a body's claim: none; by a track that lacks a view; by a sound track
FRAMES_MANY_VIEWS, FRAMES_TWO_VIEWS = 3, 4
GATE_SIGMAS = 3.5
SIZE_RATIO = 2.2  # between an animal's size in two views, or between it and ten times more or less than the species'
RIVAL_MARGIN = 2.0  # Two pairs that want one body wait until one is this much better.
MAX_CANDIDATES = 20_000


@leaf
def _gate(size: float, noise_px: float, rules: Rules) -> float:
    return min(GATE_SIGMAS * noise_px, rules.gate_px) + 0.06 * size


@leaf
def _age(trail: Array, frame: int) -> int:
    """For how many frames up to this one the 2D track has been seen without a break."""
    age = 0
    while age < TRAIL and trail[(frame - age) % TRAIL].frame == frame - age:
        if trail[(frame - age) % TRAIL].serial != trail[frame % TRAIL].serial:
            break
        age += 1
    return age


@leaf
def _locate(
    cameras: Array, trails: Array, slots: Array, rows: Array, frame: int, now: int, pixels: Array, xyz: Array
) -> float:
    for c in range(len(cameras)):
        pixels[c, 0] = np.nan
        if rows[c] >= 0:
            trail = trails[c, slots[rows[c]]]
            if trail[frame % TRAIL].frame == frame and trail[frame % TRAIL].serial == trail[now % TRAIL].serial:
                pixels[c, 0], pixels[c, 1] = trail[frame % TRAIL].xy[0], trail[frame % TRAIL].xy[1]
    return triangulate(cameras, pixels, xyz)


@leaf
def _add_witnesses(
    cameras: Array, bodies: Array, start: Array, present: Array, claims: Array, rows: Array, xyz: Array, gate: float
) -> tuple[int, int]:
    """Looks for the point in the other views. Returns how many show a free body, and how many show nothing."""
    free = silent = 0
    for c in range(len(cameras)):
        if rows[c] >= 0 or not present[c] or not is_inside(cameras[c], xyz, 0.0):
            continue
        u, v, _ = pinhole(cameras[c], xyz[0], xyz[1], xyz[2])
        nearest, covered = 2.5 * gate, False
        for j in range(start[c], start[c + 1]):
            if abs(bodies[j].xy[0] - u) < 4 * gate + bodies[j].size:
                distance = np.hypot(bodies[j].xy[0] - u, bodies[j].xy[1] - v)
                covered |= distance < 0.7 * bodies[j].size
                if distance < nearest and claims[j] != TAKEN:
                    nearest, rows[c] = distance, j
        free += rows[c] >= 0
        silent += rows[c] < 0 and not covered and is_inside(cameras[c], xyz, 4 * gate + 4)
    return free, silent


@kernel
def find_candidates(
    cameras: Array,
    bodies: Array,
    slots: Array,
    start: Array,
    present: Array,
    claims: Array,
    trails: Array,
    frame: int,
    noise_px: float,
    rules: Rules,
) -> Array:
    ages, count = np.zeros(len(bodies), np.int64), 0
    for c in range(len(cameras)):
        for j in range(start[c], start[c + 1]):
            if claims[j] != TAKEN and slots[j] >= 0 and bodies[j].serial:
                ages[j] = _age(trails[c, slots[j]], frame)
    ready: Array = np.flatnonzero(ages >= FRAMES_MANY_VIEWS)
    camera_of = np.searchsorted(start, ready, side="right") - 1
    found = np.empty(min(len(ready) ** 2, MAX_CANDIDATES), CANDIDATE)
    pixels, xyz, before, rays = np.empty((len(cameras), 2)), np.zeros(3), np.zeros(3), np.empty((len(ready), 3))
    for a, j in enumerate(ready):
        matrix = cameras[camera_of[a]].rays
        for i in range(3):
            rays[a, i] = matrix[i, 0] * bodies[j].xy[0] + matrix[i, 1] * bodies[j].xy[1] + matrix[i, 2]
    for a in range(len(ready)):
        for b in range(a + 1, len(ready)):
            i, j, first, second = ready[a], ready[b], cameras[camera_of[a]], cameras[camera_of[b]]
            if camera_of[a] == camera_of[b] or count == len(found) or claims[i] + claims[j] == 2 * DOUBTFUL:
                continue
            gate = _gate(max(bodies[i].size, bodies[j].size), noise_px, rules)
            if _epipolar_angle(first.centre, second.centre, rays, a, b) * second.focal_px > 4 * gate:
                continue
            candidate = found[count]
            rows = candidate.rows
            rows[:] = -1
            rows[camera_of[a]], rows[camera_of[b]] = i, j
            if _locate(cameras, trails, slots, rows, frame, frame, pixels, xyz) > 2 * gate:
                continue
            sizes = (
                bodies[i].size * pinhole(first, xyz[0], xyz[1], xyz[2])[2] / first.focal_px,
                bodies[j].size * pinhole(second, xyz[0], xyz[1], xyz[2])[2] / second.focal_px,
            )
            if max(sizes) > SIZE_RATIO * min(sizes) or not 0.1 < sizes[0] / rules.size_m < 10:
                continue
            witnesses, silent = _add_witnesses(cameras, bodies, start, present, claims, rows, xyz, gate)
            frames, total = min(ages[i], ages[j]), 0.0
            if frames < (TRAIL if silent > witnesses else FRAMES_MANY_VIEWS if witnesses else FRAMES_TWO_VIEWS):
                continue
            for back in range(frames):
                total += min(_locate(cameras, trails, slots, rows, frame - back, frame, pixels, before), 2 * gate) ** 2
            speed = norm(xyz - before) * rules.fps / (frames - 1)
            candidate.cost, candidate.frames, candidate.views = np.sqrt(total / frames) / gate, frames, 2 + witnesses
            candidate.rank = candidate.cost - 2 * witnesses + 2 * silent
            usurps = claims[i] + claims[j] > FREE and (silent > 0 or witnesses == 0)
            count += candidate.cost < 1 and rules.slowest <= speed <= rules.fastest and not usurps
    return found[:count]


@leaf
def _epipolar_angle(centre: Array, other: Array, rays: Array, a: int, b: int) -> float:
    """The angle between ray b and the plane through ray a and both cameras."""
    x, y, z = other[0] - centre[0], other[1] - centre[1], other[2] - centre[2]
    nx, ny, nz = y * rays[a, 2] - z * rays[a, 1], z * rays[a, 0] - x * rays[a, 2], x * rays[a, 1] - y * rays[a, 0]
    length2 = (nx * nx + ny * ny + nz * nz) * (rays[b, 0] ** 2 + rays[b, 1] ** 2 + rays[b, 2] ** 2)
    return abs(nx * rays[b, 0] + ny * rays[b, 1] + nz * rays[b, 2]) / np.sqrt(length2)


def choose(candidates: Array, bodies: int) -> Array:
    """The best candidates that share no body. A pair with a close rival waits for more evidence."""
    return _choose(candidates, candidates["rank"].argsort(kind="stable"), bodies)


@kernel
def _choose(candidates: Array, order: Array, bodies: int) -> Array:
    used, chosen = np.zeros(bodies + 1, np.bool_), np.zeros(len(candidates), np.bool_)  # The last stands for row -1.
    for place, k in enumerate(order):
        best, free = candidates[k], True
        for row in best.rows:
            free &= not used[row]
        for other in order[place + 1 :] if free and best.views == 2 else order[:0]:
            rival, contested, open_to_it = candidates[other], False, True
            for c in range(MAX_CAMERAS):
                contested |= best.rows[c] >= 0 and best.rows[c] == rival.rows[c]
                open_to_it &= not used[rival.rows[c]]
            free &= not (contested and open_to_it and rival.rank - best.rank < (RIVAL_MARGIN - 1) * best.cost)
        if free:
            chosen[k] = True
            for row in best.rows:
                used[row] = row >= 0
    return candidates[chosen]


@kernel
def start_track(
    tracks: Array,
    slot: int,
    serial: int,
    rows: Array,
    frames: int,
    cameras: Array,
    trails: Array,
    slots: Array,
    frame: int,
    noise_px: float,
    rules: Rules,
    evidence: Evidence,
) -> None:
    """Runs a new filter through the frames on which its 2D tracks agreed, so that none of them is lost."""
    track, first = tracks[slot], frame - frames + 1
    pixels, xyz, last = np.empty((len(cameras), 2)), np.zeros(3), np.zeros(3)
    _locate(cameras, trails, slots, rows, first, frame, pixels, xyz)
    _locate(cameras, trails, slots, rows, frame, frame, pixels, last)
    track.serial, track.born, track.ended, track.fixes, track.doubt = serial, first, 0, 0, 0.0
    track.last_fix = track.last_own = track.last_sign = frame
    track.covariance[:], track.frames[:], track.partner[:] = 0.0, -1, 0
    for i in range(3):
        track.state[i], track.state[3 + i] = xyz[i], (last[i] - xyz[i]) * rules.fps / (frames - 1)
        track.covariance[i, i], track.covariance[3 + i, 3 + i] = rules.size_m**2, (0.1 * rules.fastest) ** 2
    sightings, scratch = np.zeros(len(cameras), state3d.SIGHTING), np.empty((3, 6))
    for past in range(first, frame + 1):
        for c in range(len(cameras)):
            sightings[c].serial = 0
            if rows[c] >= 0:
                trail = trails[c, slots[rows[c]]]
                track.partner[c] = trail[frame % TRAIL].serial
                if trail[past % TRAIL].frame == past and trail[past % TRAIL].serial == track.partner[c]:
                    sightings[c] = trail[past % TRAIL]
        if past > first:
            kalman.predict(track.state, track.covariance, 1 / rules.fps, rules.density)
        state3d.absorb(track, past, cameras, sightings, noise_px, scratch)
        state3d.testify(evidence, track, slot, past, cameras, sightings, rules)
