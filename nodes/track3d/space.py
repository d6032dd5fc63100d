"""Tracking in 3D: each track is predicted into every view, and takes the body that it finds there."""

import numpy as np

from nodes.shared.geometry.kernels import is_inside, pinhole_jacobian, triangulate, undistort
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking import kalman
from nodes.shared.tracking.assignment import CANDIDATES, assign, make_grid, offer, within
from nodes.shared.tracking.rows import DIRECTIONS
from nodes.shared.tracking.table import live_slots
from nodes.track3d import births, state3d
from nodes.track3d.state3d import SIGHTING, TRAIL, Evidence, Rules
from stream.messages import Array

MATCH_REWARD = 7.0
PARTNER_REWARD = 3.0  # for the 2D track that served last time
SOUND_FIXES = 12  # after which a track has the first claim on a body
OVERLAP = 0.8  # sizes within which a body may hide another
MIN_NOISE_PX = 0.15
DOUBT_RATE, DOUBTFUL = 0.15, 0.4  # a running share of frames in which a view that should show the track did not
ONE_VIEW_FACTOR = 4  # A track that one camera still follows lives this many times longer than one that none does.


@kernel
def sight(
    cameras: Array,
    trails: Array,
    frame: int,
    start: Array,
    serial: Array,
    slots: Array,
    xy: Array,
    area: Array,
    clarity: Array,
    flap: Array,
    outline: Array,
) -> Array:
    """The rows of a `ViewSet` as sightings without lens distortion, each also added to its 2D track's trail."""
    bodies = np.empty(len(xy), SIGHTING)
    for c in range(len(cameras)):
        for j in range(start[c], start[c + 1]):
            body = bodies[j]
            body.xy[0], body.xy[1] = undistort(cameras[c], xy[j, 0], xy[j, 1])
            body.frame, body.serial, body.size, body.clarity = frame, serial[j], np.sqrt(area[j]), clarity[j]
            body.flap[0], body.flap[1] = flap[j, 0], flap[j, 1]
            for d in range(DIRECTIONS):
                body.outline[d] = outline[j, d]
            if np.isnan(body.xy[0]):
                body.serial = 0
            if slots[j] >= 0:
                trails[c, slots[j], frame % TRAIL] = body
    return bodies


@kernel
def _match_view(
    tracks: Array, live: Array, cameras: Array, c: int, bodies: Array, noise_px: float, rules: Rules
) -> tuple[Array, Array]:
    """For each track, its own body in this view, and failing that a body that may hide it; -1 for none."""
    points, found, jacobian = np.empty((len(bodies), 2)), np.empty(len(bodies), np.int64), np.empty((2, 3))
    for j in range(len(bodies)):
        points[j, 0], points[j, 1] = bodies[j].xy[0], bodies[j].xy[1]
    columns, costs = np.zeros((len(live), CANDIDATES), np.int64), np.zeros((len(live), CANDIDATES))
    grid, hosts = make_grid(points), np.full(len(live), -1)
    for row, slot in enumerate(live):
        track, xx, xy, yy = tracks[slot], 0.0, 0.0, 0.0
        u, v, depth = pinhole_jacobian(cameras[c], track.state, jacobian)
        if depth <= 0:
            continue
        for i in range(3):
            for k in range(3):
                xx += jacobian[0, i] * track.covariance[i, k] * jacobian[0, k]
                xy += jacobian[0, i] * track.covariance[i, k] * jacobian[1, k]
                yy += jacobian[1, i] * track.covariance[i, k] * jacobian[1, k]
        size, nearest = rules.size_m * cameras[c].focal_px / depth, OVERLAP
        reward = MATCH_REWARD + 2.0 * min(track.fixes / SOUND_FIXES, 1.0) - 3.0 * track.doubt
        for j in found[: within(grid, points, u, v, 4 * np.sqrt(max(xx, yy) + noise_px**2) + 1.5 * size, found)]:
            body, dx, dy = bodies[j], points[j, 0] - u, points[j, 1] - v
            spread = state3d.variance(body, noise_px)
            determinant = (xx + spread) * (yy + spread) - xy * xy
            distance2 = (dx * dx * (yy + spread) - 2 * dx * dy * xy + dy * dy * (xx + spread)) / determinant
            cost = kalman.surprise(distance2) + 0.5 * np.log(determinant / (noise_px + 0.04 * size) ** 4) / 2
            offer(columns, costs, row, j, cost - reward - PARTNER_REWARD * (body.serial == track.partner[c]))
            if np.hypot(dx, dy) < nearest * body.size:
                nearest, hosts[row] = np.hypot(dx, dy) / body.size, j
    matches = assign(columns, costs, len(bodies))
    return matches, np.where(matches < 0, hosts, -1)


@kernel
def _drop_outlier(cameras: Array, sightings: Array, track: Record, noise_px: float, pixels: Array, xyz: Array) -> float:
    """If the views disagree, forgets the one furthest from the prediction. Returns their residual if all are clear."""
    views, worst, furthest, allowed, all_clear = 0, -1, 0.0, 0.0, True
    for c in range(len(cameras)):
        pixels[c, 0] = np.nan
        if sightings[c].serial and sightings[c].clarity:
            pixels[c, 0], pixels[c, 1], views = sightings[c].xy[0], sightings[c].xy[1], views + 1
            u, v, _ = pinhole_jacobian(cameras[c], track.state, pixels[len(cameras) :].reshape(2, 3))
            distance = np.hypot(pixels[c, 0] - u, pixels[c, 1] - v)
            allowed = max(allowed, 5 * np.sqrt(state3d.variance(sightings[c], noise_px)) + 0.05 * sightings[c].size)
            all_clear &= sightings[c].clarity == 1
            if distance > furthest:
                worst, furthest = c, distance
    if views < 2:
        return np.nan
    residual = triangulate(cameras, pixels, xyz)
    if residual > allowed:
        sightings[worst].clarity = 0
        if furthest > OVERLAP * sightings[worst].size:
            sightings[worst].serial = 0
    return residual if all_clear else np.nan


@leaf
def _is_over(track: Record, frame: int, rules: Rules) -> bool:
    patience = min(rules.coast, track.fixes // 2)
    if frame - track.last_sign > patience or frame - track.last_own > min(2 * rules.coast, track.fixes // 2):
        return True
    return frame - track.last_fix > min(ONE_VIEW_FACTOR * rules.coast, track.fixes)


@kernel
def follow(
    tracks: Array,
    live: Array,
    cameras: Array,
    bodies: Array,
    start: Array,
    present: Array,
    frame: int,
    dt: int,
    noise: Array,
    rules: Rules,
    evidence: Evidence,
) -> tuple[Array, Array]:
    """Advances the live tracks, and `noise`, the views' running median disagreement. Returns claims and owners."""
    for slot in live:
        kalman.predict(tracks[slot].state, tracks[slot].covariance, dt / rules.fps, rules.density)
    own, hosts = np.full((len(cameras), len(live)), -1), np.full((len(cameras), len(live)), -1)
    sharers, middle = np.zeros(len(bodies)), np.zeros((len(bodies), 2))
    jacobian, predicted = np.empty((2, 3)), np.empty((len(cameras), len(live), 2))
    for c in range(len(cameras)):
        matches, hiding = _match_view(tracks, live, cameras, c, bodies[start[c] : start[c + 1]], noise[0], rules)
        for row, slot in enumerate(live):
            j = max(matches[row], hiding[row])
            if j >= 0:
                j += start[c]
                own[c, row], hosts[c, row] = (j, -1) if matches[row] >= 0 else (-1, j)
                u, v, _ = pinhole_jacobian(cameras[c], tracks[slot].state, jacobian)
                predicted[c, row, 0], predicted[c, row, 1] = u, v
                if matches[row] >= 0 or (tracks[slot].fixes >= SOUND_FIXES and tracks[slot].doubt < DOUBTFUL):
                    sharers[j], middle[j, 0], middle[j, 1] = sharers[j] + 1, middle[j, 0] + u, middle[j, 1] + v
    claims, owners = np.full(len(bodies), births.FREE), np.full(len(bodies), -1)
    sightings, scratch = np.zeros(len(cameras), SIGHTING), np.empty((3, 6))
    pixels, xyz = np.empty((len(cameras) + 3, 2)), np.zeros(3)
    for row, slot in enumerate(live):
        track, missing = tracks[slot], False
        for c in range(len(cameras)):
            j, sightings[c].serial = max(own[c, row], hosts[c, row]), 0
            if j >= 0:
                sightings[c] = bodies[j]
                if sharers[j] > 1 or own[c, row] < 0:
                    sightings[c].clarity = 0
                for a in range(2 if sharers[j] > 1 else 0):  # One centre for two bodies lies between them.
                    sightings[c].xy[a] += predicted[c, row, a] - middle[j, a] / sharers[j]
        residual = _drop_outlier(cameras, sightings, track, noise[0], pixels, xyz)
        if not np.isnan(residual):
            step = 0.05 / np.sqrt(len(live))
            noise[0] = min(
                max(noise[0] * np.exp(step * np.sign(1.3 * residual - noise[0])), MIN_NOISE_PX), rules.gate_px
            )
        state3d.absorb(track, frame, cameras, sightings, noise[0], scratch)
        state3d.testify(evidence, track, slot, frame, cameras, sightings, rules)
        for c in range(len(cameras)):
            missing |= present[c] and not sightings[c].serial and is_inside(cameras[c], track.state, 8.0)
        track.doubt += DOUBT_RATE * (missing - track.doubt)
        for c in range(len(cameras)):
            j = own[c, row]
            if j >= 0 and sightings[c].serial:
                weak = track.doubt > DOUBTFUL or frame - track.last_fix > 1
                claims[j], owners[j] = births.DOUBTFUL if weak else births.TAKEN, slot
                track.partner[c], track.last_own = bodies[j].serial, frame
        track.ended = frame + 1 if _is_over(track, frame, rules) else 0
    return claims, owners


@leaf
def _heir(tracks: Array, counters: Array, rows: Array, owners: Array, xyz: Array, frame: int, rules: Rules) -> int:
    """The track that a newly found animal really is: one that lost its fix near there. -1 if there is none."""
    heir, nearest = -1, 2.0 * rules.size_m
    for slot in range(counters[1]):
        track = tracks[slot]
        if track.serial and not track.ended and (track.last_fix < frame or track.doubt > DOUBTFUL):
            distance = np.sqrt(
                (track.state[0] - xyz[0]) ** 2 + (track.state[1] - xyz[1]) ** 2 + (track.state[2] - xyz[2]) ** 2
            )
            for row in rows:
                distance *= 0.3 if row >= 0 and owners[row] == slot else 1.0
            if distance < nearest:
                heir, nearest = slot, distance
    return heir


@kernel
def give_birth(
    tracks: Array,
    counters: Array,
    chosen: Array,
    owners: Array,
    cameras: Array,
    bodies: Array,
    trails: Array,
    slots: Array,
    frame: int,
    noise_px: float,
    rules: Rules,
    evidence: Evidence,
) -> None:
    """`counters` holds the last serial and the slots in use."""
    free, pixels, xyz = 0, np.empty((len(cameras), 2)), np.zeros(3)
    for candidate in chosen:
        for c in range(len(cameras)):
            for a in range(2):
                pixels[c, a] = bodies[candidate.rows[c]].xy[a] if candidate.rows[c] >= 0 else np.nan
        triangulate(cameras, pixels, xyz)
        slot = _heir(tracks, counters, candidate.rows, owners, xyz, frame, rules)
        for row in candidate.rows:
            if row >= 0 and owners[row] not in (-1, slot):
                tracks[owners[row]].ended = frame + 1  # It was a ghost, made of other animals' views.
        while free < len(tracks) and tracks[free].serial:
            free += 1
        if slot < 0 and free < len(tracks):
            slot, counters[0], counters[1] = free, counters[0] + 1, max(counters[1], free + 1)
            tracks[slot].serial, tracks[slot].fixes = counters[0], 0
        if slot >= 0:
            fixes = tracks[slot].fixes
            births.start_track(
                tracks,
                slot,
                tracks[slot].serial,
                candidate.rows,
                candidate.frames,
                cameras,
                trails,
                slots,
                frame,
                noise_px,
                rules,
                evidence,
            )
            tracks[slot].fixes += fixes


def positions(tracks: Array, counters: Array, frame: int) -> tuple[Array, Array, Array]:
    """The tracks that two views have just seen."""
    slots = live_slots(tracks, counters[1])
    slots = slots[tracks["last_fix"][slots] == frame]
    slots = slots[tracks["serial"][slots].argsort()]
    state = tracks["state"][slots]
    return tracks["serial"][slots], state[:, :3], state[:, 3:]
