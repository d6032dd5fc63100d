"""Finds where to start tracks: 2D tracks in two or more views whose geometry has agreed for some frames.

Two views are enough where no third can see the place. Where one can, it must show a body there too;
without that, a pair has to agree for longer, as the third view may only be blocked.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.kernels import is_inside, pinhole
from nodes.shared.numerics.algebra import length
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.track3d.sightings import triangulate_trails, unbroken_frames
from nodes.track3d.state import CLAIMED, TRAIL, WEAKLY_CLAIMED, Rules, Views
from stream.config.rig import MAX_CAMERAS
from stream.messages import Array

CANDIDATE = np.dtype(
    [
        ("rank", "f8"),  # The lowest is chosen first.
        ("cost", "f8"),  # the root mean square residual over its frames, in gates
        ("frames", "i8"),  # for which its first two 2D tracks have both been seen
        ("views", "i8"),
        ("bodies", "i8", MAX_CAMERAS),  # its body in each camera, or -1
    ]
)
MAX_CANDIDATES = 20_000  # in one frame, which bounds the work in a crowd
FRAMES_MANY_VIEWS = 3  # for which a pair must agree if a third view confirms it,
FRAMES_TWO_VIEWS = 4  # and if no other view can tell. If the others speak against it, it takes the whole trail.

GATE_SIGMAS = 3.5  # A pair's gate is this many times the noise,
GATE_SIZES = 0.06  # and this much of its size, as each view finds the centre at a slightly different place.
EPIPOLAR_GATES = 4  # from the epipolar line: a cheap, loose test that spares most pairs their triangulation
RESIDUAL_GATES = 2  # the most in this frame; an earlier frame counts as no more, so that one bad centre is forgiven
CONFIRM_GATES = 2.5  # within which a body in a further view confirms the point
SEARCH_GATES = 4  # around the point in a further view. An empty view counts only if all of that is in the picture,
EDGE_PX = 4  # with this much to spare.
COVER_SIZES = 0.7  # from a body's centre, within which it may hide the point

SIZE_RATIO = 2.2  # the most between an animal's size in two views, as it shows each a different side
MIN_SIZE = 0.1  # times the species' size; the limits are wide, to rule out only what is plainly something else
MAX_SIZE = 10
VIEW_RANK = 2  # for each view that confirms or is empty: more than any cost, so that views count first
RIVAL_MARGIN = 2.0  # Two pairs that want one body wait until one is this many times better.


class _Search(NamedTuple):
    """What is known of each body while pairs are tried, and scratch."""

    claims: Array  # the strength of the claim on it
    camera: Array
    age: Array  # frames for which its 2D track has been seen; 0 if it cannot start a track
    ray: Array  # (bodies, 3) from its camera towards it, if it is old enough
    pixels: Array  # (cameras, 2)
    xyz: Array  # where the pair at hand meets in this frame
    earlier_xyz: Array  # and in an earlier one
    rules: Rules


@kernel
def find_candidates(views: Views, claims: Array, noise_px: float, rules: Rules) -> Array:
    """Tries each pair of bodies from two cameras. One animal in three views gives a candidate for each pair."""
    search = _prepare_search(views, claims, rules)
    ready = np.flatnonzero(search.age >= FRAMES_MANY_VIEWS)
    candidates = np.empty(min(len(ready) ** 2, MAX_CANDIDATES), CANDIDATE)
    count = _try_pairs(views, search, ready, noise_px, candidates)
    return candidates[:count]


@kernel
def _prepare_search(views: Views, claims: Array, rules: Rules) -> _Search:
    cameras = np.zeros(len(views.bodies), np.int64)
    ages = np.zeros(len(views.bodies), np.int64)
    rays = np.empty((len(views.bodies), 3))
    for camera in range(len(views.cameras)):
        to_ray = views.cameras[camera].rays
        for index in range(views.start[camera], views.start[camera + 1]):
            body = views.bodies[index]
            if claims[index] == CLAIMED or views.slots[index] < 0 or not body.serial:
                continue
            cameras[index] = camera
            ages[index] = unbroken_frames(views.trails[camera, views.slots[index]], views.frame)
            for axis in range(3):
                rays[index, axis] = to_ray[axis, 0] * body.xy[0] + to_ray[axis, 1] * body.xy[1] + to_ray[axis, 2]
    return _Search(claims, cameras, ages, rays, np.empty((len(views.cameras), 2)), np.zeros(3), np.zeros(3), rules)


@leaf
def _try_pairs(views: Views, search: _Search, ready: Array, noise_px: float, candidates: Array) -> int:
    """Fills `candidates`, and returns their number. Pairs are many, so the cheap tests come first."""
    noise_gate_px = min(GATE_SIGMAS * noise_px, search.rules.gate_px)
    count = 0
    for place, first in enumerate(ready):
        first_camera = views.cameras[search.camera[first]]
        for second in ready[place + 1 :]:
            if search.camera[first] == search.camera[second]:
                continue
            if search.claims[first] == WEAKLY_CLAIMED and search.claims[second] == WEAKLY_CLAIMED:
                continue
            second_camera = views.cameras[search.camera[second]]
            gate_px = noise_gate_px + GATE_SIZES * max(views.bodies[first].size, views.bodies[second].size)
            angle = _epipolar_angle(first_camera, second_camera, search.ray[first], search.ray[second])
            if angle * second_camera.focal_px > EPIPOLAR_GATES * gate_px:
                continue
            if _fill_candidate(candidates[count], views, search, first, second, gate_px):
                count += 1
                if count == len(candidates):
                    return count
    return count


@leaf
def _epipolar_angle(camera: Record, other_camera: Record, ray: Array, other_ray: Array) -> float:
    """The sine of the angle between `other_ray` and the plane through `ray` and both cameras."""
    baseline_x = other_camera.centre[0] - camera.centre[0]
    baseline_y = other_camera.centre[1] - camera.centre[1]
    baseline_z = other_camera.centre[2] - camera.centre[2]
    normal_x = baseline_y * ray[2] - baseline_z * ray[1]
    normal_y = baseline_z * ray[0] - baseline_x * ray[2]
    normal_z = baseline_x * ray[1] - baseline_y * ray[0]
    normal_length2 = normal_x * normal_x + normal_y * normal_y + normal_z * normal_z
    ray_length2 = other_ray[0] ** 2 + other_ray[1] ** 2 + other_ray[2] ** 2
    dot = normal_x * other_ray[0] + normal_y * other_ray[1] + normal_z * other_ray[2]
    return abs(dot) / np.sqrt(normal_length2 * ray_length2)


@leaf
def _fill_candidate(candidate: Record, views: Views, search: _Search, first: int, second: int, gate_px: float) -> bool:
    """Returns whether the two bodies may be one animal. Only then is `candidate` complete."""
    rules = search.rules
    candidate.bodies[:] = -1
    candidate.bodies[search.camera[first]] = first
    candidate.bodies[search.camera[second]] = second
    if triangulate_trails(views, candidate.bodies, views.frame, search.pixels, search.xyz) > RESIDUAL_GATES * gate_px:
        return False
    if not _sizes_agree(_size_m(views, search, first), _size_m(views, search, second), rules.size_m):
        return False
    confirming, empty = _add_further_views(candidate.bodies, views, search, gate_px)
    takes_from_track = search.claims[first] == WEAKLY_CLAIMED or search.claims[second] == WEAKLY_CLAIMED
    if takes_from_track and (empty > 0 or confirming == 0):
        return False
    candidate.frames = min(search.age[first], search.age[second])
    if candidate.frames < _frames_needed(confirming, empty):
        return False
    residual_px, speed_m_s = _look_back(candidate, views, search, gate_px)
    candidate.views = 2 + confirming
    candidate.cost = residual_px / gate_px
    candidate.rank = candidate.cost - VIEW_RANK * confirming + VIEW_RANK * empty
    return candidate.cost < 1 and rules.slowest_m_s <= speed_m_s <= rules.fastest_m_s


@leaf
def _size_m(views: Views, search: _Search, body: int) -> float:
    """Of the body, if it is at `search.xyz`."""
    camera = views.cameras[search.camera[body]]
    _, _, depth_m = pinhole(camera, search.xyz[0], search.xyz[1], search.xyz[2])
    return views.bodies[body].size * depth_m / camera.focal_px


@leaf
def _sizes_agree(first_m: float, second_m: float, species_m: float) -> bool:
    if max(first_m, second_m) > SIZE_RATIO * min(first_m, second_m):
        return False
    return MIN_SIZE < first_m / species_m < MAX_SIZE


@leaf
def _add_further_views(bodies: Array, views: Views, search: _Search, gate_px: float) -> tuple[int, int]:
    """Looks for `search.xyz` in the other views, and adds what it finds to `bodies`.

    Returns how many views confirm the point with a body that is not claimed, and how many show nothing there.
    """
    confirming = empty = 0
    for camera in range(len(views.cameras)):
        if bodies[camera] >= 0 or not views.present[camera] or not is_inside(views.cameras[camera], search.xyz, 0.0):
            continue
        u, v, _ = pinhole(views.cameras[camera], search.xyz[0], search.xyz[1], search.xyz[2])
        nearest_px = CONFIRM_GATES * gate_px
        is_covered = False
        for index in range(views.start[camera], views.start[camera + 1]):
            body = views.bodies[index]
            if abs(body.xy[0] - u) < SEARCH_GATES * gate_px + body.size:
                distance_px = length(body.xy[0] - u, body.xy[1] - v)
                if distance_px < COVER_SIZES * body.size:
                    is_covered = True
                if distance_px < nearest_px and search.claims[index] != CLAIMED:
                    nearest_px = distance_px
                    bodies[camera] = index
        if bodies[camera] >= 0:
            confirming += 1
        elif not is_covered and is_inside(views.cameras[camera], search.xyz, SEARCH_GATES * gate_px + EDGE_PX):
            empty += 1
    return confirming, empty


@leaf
def _frames_needed(confirming: int, empty: int) -> int:
    if empty > confirming:
        return TRAIL
    if confirming:
        return FRAMES_MANY_VIEWS
    return FRAMES_TWO_VIEWS


@leaf
def _look_back(candidate: Record, views: Views, search: _Search, gate_px: float) -> tuple[float, float]:
    """Over the candidate's frames: the root mean square residual in pixels, and the speed in m/s."""
    squares = 0.0
    for back in range(candidate.frames):
        residual_px = triangulate_trails(views, candidate.bodies, views.frame - back, search.pixels, search.earlier_xyz)
        squares += min(residual_px, RESIDUAL_GATES * gate_px) ** 2
    distance2 = 0.0
    for axis in range(3):
        distance2 += (search.xyz[axis] - search.earlier_xyz[axis]) ** 2
    speed_m_s = np.sqrt(distance2) * search.rules.fps / (candidate.frames - 1)
    return np.sqrt(squares / candidate.frames), speed_m_s


def choose(candidates: Array, bodies: int) -> Array:
    """The best candidates that share no body. A pair with a close rival waits for more evidence."""
    return _choose(candidates, candidates["rank"].argsort(kind="stable"), bodies)


@kernel
def _choose(candidates: Array, order: Array, bodies: int) -> Array:
    used = np.zeros(bodies, np.bool_)
    chosen = np.zeros(len(candidates), np.bool_)
    for place, index in enumerate(order):
        candidate = candidates[index]
        if _needs_used_body(candidate, used):
            continue
        if candidate.views == 2 and _has_close_rival(candidate, candidates, order[place + 1 :], used):
            continue
        chosen[index] = True
        for body in candidate.bodies:
            if body >= 0:
                used[body] = True
    return candidates[chosen]


@leaf
def _needs_used_body(candidate: Record, used: Array) -> bool:
    for body in candidate.bodies:  # noqa: SIM110 (a kernel cannot hold a generator)
        if body >= 0 and used[body]:
            return True
    return False


@leaf
def _has_close_rival(candidate: Record, candidates: Array, later: Array, used: Array) -> bool:
    """Whether one of the `later` candidates is nearly as good, is still possible, and wants one of its bodies."""
    for index in later:
        rival = candidates[index]
        is_close = rival.rank - candidate.rank < (RIVAL_MARGIN - 1) * candidate.cost
        if is_close and not _needs_used_body(rival, used):
            for camera in range(MAX_CAMERAS):
                if candidate.bodies[camera] >= 0 and candidate.bodies[camera] == rival.bodies[camera]:
                    return True
    return False
