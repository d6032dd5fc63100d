"""Which tentative tracks are animals, and when a track has ended."""

import numpy as np

from nodes.shared.numerics.algebra import length
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.tracking.rows import LAG
from nodes.track2d import patches
from nodes.track2d.association import DETECTED, errors
from nodes.track2d.clutter import density_at, thickness_at
from nodes.track2d.state import ACROSS, ALONG, HISTORY, MIN_SIZE_PX, NO_LABEL, Bodies, Tracker
from stream.messages import Array

CONFIRM_HITS = 4
CONFIRM_STRONG = 3  # of them, with a body that could have started a track
CONFIRM_SCORE = 11.0  # Clutter that is independent from frame to frame reaches it about once in e^11 starts.
MAX_HIT_SCORE = 7.0  # so that no two frames confirm a track
MAX_SCORE = 2 * CONFIRM_SCORE
DROP_SCORE = -4.0
CONFIRM_ALONE = 3  # hits with a blob to itself
MARKING_FACTOR = 3  # times as many, for what began in a large animal's blob
STEADY_SIZES = 0.07  # A core that never has a blob to itself is a body if it jitters less than this, and else a wing.
STREAK_SIZES = 1.5  # a frame, from which an animal is a streak. Its centre jitters more, and says nothing along it.
STREAK_STEADY_SIZES = 0.13
TRAVEL_PX = 1.0  # An animal must move or flap by this and TRAVEL_SIZES; what does neither is a blinking spot.
TRAVEL_SIZES = 0.1
FAINT_TRAVEL_SIZES = 3.0  # on top, at a strength of 1, falling with its square: a codec's blotches wander so far
WAITING_STRENGTH = 1.8  # Few blotches of a codec stay stronger.
SURE_STRENGTH = 3.0  # from which a body's shape is not the noise's
ROUGH = 0.2  # the `roughness` from which a background is foliage, rock or a town
ROUGH_STRENGTH = 1.4  # A sharp edge that trembles gives rows of bodies just over the threshold.
ROUGH_TRAVEL_PX = 2.0  # Before such a background, an animal must move by this and ROUGH_TRAVEL_SIZES
ROUGH_TRAVEL_SIZES = 0.5
RESTLESS = 1e-4  # bodies of clutter for each px^2 and frame: about one in a cell every ten frames
SWAY_PX = 14.0  # Where it is restless, an animal must travel further than leaves sway, and its own size.
RESTLESS_SPEED_SHARE = 0.8  # and at this share of the species' slowest speed,
STRONG_STRENGTH = 8.0  # unless it outshines any leaf.
THICKET_TRAVEL_PX = 50.0  # In thick clutter, a chain of leaves can pass for a path this long.
STALLED_PX = 1.0  # in `check_every` frames: a faint spot that moves less is what a codec has left of an animal
STALLED_SWAYS = 0.7  # the same before a rough background
STALLED_THICKNESS = 0.4  # In thicker clutter, it must keep up the speed that confirmed it.
LARGE_PX = 24.0  # A blob this long is near if it is an animal, so it must be fast. A blade or a person is not.
LARGE_SPEED_SHARE = 0.4  # of the species' slowest speed, as only the part across the view shows
FLAP_CHANGE = 0.5  # of its area in a whole beat, by which a flapping silhouette at least changes
LIMB_SIZES = 4.5  # A blob this long is no pair of wings.
ANCHORED_SHARE = 0.35  # of its centre's way, by less than which an end of a blob has stayed behind
ECHO_SHARE = 0.35  # of an animal's peak. A codec, or a sensor's tail, leaves fainter copies on its path,
ECHO_STEPS = (-3.0, 2.0)  # whole steps behind it, and ahead where frames are coded from later ones.
ECHO_SIZES = (0.75, 0.3)  # how closely, along the path and across it
WING_SIZES = 2.0  # Within this of an animal, a blob of the other sign is its wing,
WAKE_SHARE = 0.5  # and one this much fainter is its wake,
WAKE_STEP_SIZES = 0.25  # if it moves by less than this in a frame.
HIDDEN_FACTOR = 3  # A track behind another, or behind leaves, may wait this many times longer than one that vanished.


@leaf
def weigh_hit(tracker: Tracker, track: Record, bodies: Bodies, body: int, log_ratio: float) -> None:
    """Adds what a body says to the evidence on a tentative track, which has just taken it."""
    x = bodies.xy[body, 0]
    y = bodies.xy[body, 1]
    box = bodies.boxes[bodies.blob[body]]
    weight = 1 / min(track.hits - 1, HISTORY)
    track.score = min(track.score + min(log_ratio, MAX_HIT_SCORE), MAX_SCORE)
    track.travel = max(track.travel, length(track.state[0] - track.origin[0], track.state[1] - track.origin[1]))
    first = track.first_box
    box_way = length(box[0] - first[0] + (box[2] - first[2]) / 2, box[1] - first[1] + (box[3] - first[3]) / 2)
    track.box_speed = box_way / (tracker.frame - track.born)
    track.extent = max(track.extent * (1 - 1 / (4 * HISTORY)), box[2], box[3])
    track.roughness += weight * (patches.roughness(bodies, body) - track.roughness)
    track.clutter += weight * (density_at(tracker, x, y, bodies.strength[body]) - track.clutter)
    swing = length(bodies.flap[body, 0] - track.first_flap[0], bodies.flap[body, 1] - track.first_flap[1])
    track.flutter = max(track.flutter, swing)
    area_before = track.area[(tracker.frame - 1) % HISTORY]
    if track.hits > 2 and abs(bodies.area[body] / area_before - 1) > FLAP_CHANGE * tracker.camera.beats:
        track.changes += 1
    if track.hits > 2 and _is_echo(tracker, x, y, bodies.peak[body]):
        track.echoes += 1
    if track.hits > 2 and _is_anchored(track, box, tracker.camera):
        track.anchored += 1


@leaf
def _is_anchored(track: Record, box: Array, camera: Record) -> bool:
    """An end that lies on the picture's edge may be moving unseen."""
    axis = 0 if abs(track.state[0] - track.origin[0]) > abs(track.state[1] - track.origin[1]) else 1
    way = track.state[axis] - track.origin[axis]
    edges = (0, camera.height if axis else camera.width)
    for far_end in range(2):
        end = box[axis] + far_end * box[2 + axis]
        first_end = track.first_box[axis] + far_end * track.first_box[2 + axis]
        is_inside = edges[far_end] != end and edges[far_end] != first_end
        if is_inside and (end - first_end) * np.sign(way) < ANCHORED_SHARE * abs(way):
            return True
    return False


@leaf
def weigh_miss(tracker: Tracker, track: Record) -> None:
    thickness = thickness_at(tracker, track.state[0], track.state[1])
    track.missed += 1 / (1 + (HIDDEN_FACTOR - 1) * thickness)
    track.score += np.log(1 - DETECTED)


@leaf
def _is_echo(tracker: Tracker, x: float, y: float, peak: float) -> bool:
    for slot in range(tracker.camera.slots_used):
        animal = tracker.tracks[slot]
        if not animal.serial or animal.label == NO_LABEL:
            continue
        right = x - animal.state[0]
        down = y - animal.state[1]
        if right**2 + down**2 < (WING_SIZES * animal.size) ** 2:
            is_slow = length(animal.state[2], animal.state[3]) < WAKE_STEP_SIZES * animal.size
            if peak * animal.peak < 0 or (is_slow and abs(peak) < WAKE_SHARE * abs(animal.peak)):
                return True
        if abs(peak) < ECHO_SHARE * abs(animal.peak):
            step_x = animal.state[2]
            step_y = animal.state[3]
            steps = (right * step_x + down * step_y) / (step_x**2 + step_y**2 + 1e-9)
            steps = min(max(np.rint(steps), ECHO_STEPS[0]), ECHO_STEPS[1])
            along, across = errors(animal, x - steps * step_x, y - steps * step_y)
            if length(along / ECHO_SIZES[ALONG], across / ECHO_SIZES[ACROSS]) < animal.size + MIN_SIZE_PX:
                return True
    return False


@leaf
def _recent_speed(track: Record, frame: int) -> float:
    """In px a frame, over the track's history."""
    for then in range(max(track.born, frame - HISTORY + 1), frame):
        place = then % HISTORY
        if track.frames[place] == then:
            return length(track.state[0] - track.xy[place, 0], track.state[1] - track.xy[place, 1]) / (frame - then)
    return 0.0


@leaf
def _flies(track: Record, camera: Record, speed: float) -> bool:
    """Whether it has moved as an animal would, and as the things around it do not."""
    if track.extent > LARGE_PX and camera.slowest > 0:
        is_slow = min(speed, track.box_speed) < LARGE_SPEED_SHARE * camera.slowest * track.extent
        is_limb = track.extent > LIMB_SIZES * track.size and _mostly(track, track.anchored)
        if is_limb or (is_slow and not _flaps(track)):
            return False
    creeps = speed < camera.creep * track.size
    travel = track.travel - FAINT_TRAVEL_SIZES * track.size / track.strength**2
    if track.roughness > ROUGH:
        has_left = travel >= ROUGH_TRAVEL_PX + ROUGH_TRAVEL_SIZES * track.size
        if creeps or not has_left or track.strength < ROUGH_STRENGTH:
            return False
    if track.clutter > RESTLESS:
        return travel > SWAY_PX + track.size and not _lingers(track, camera)
    least = TRAVEL_PX + TRAVEL_SIZES * track.size
    return travel > least or (track.hits > LAG and track.strength > STRONG_STRENGTH and track.flutter > least)


@leaf
def _flaps(track: Record) -> bool:
    """Only wings change a silhouette's area in most frames."""
    return track.hits > LAG and track.roughness < ROUGH and _mostly(track, track.changes)


@leaf
def _lingers(track: Record, camera: Record) -> bool:
    """Whether it has travelled so slowly that it may only have passed from leaf to leaf."""
    frames = track.last_seen - track.born
    return track.travel < _least_speed(track, camera) * frames and track.strength < STRONG_STRENGTH


@leaf
def _least_speed(track: Record, camera: Record) -> float:
    return max(camera.creep, RESTLESS_SPEED_SHARE * camera.slowest_sizes) * track.size


@leaf
def _mostly(track: Record, hits: int) -> bool:
    """Whether they are half of the track's hits after its first pair."""
    return 2 * hits >= track.hits - 2


@leaf
def _is_a_body(track: Record, speed: float) -> bool:
    """Rather than a warm spot on another animal's wing."""
    if track.began_in_large and speed < STREAK_SIZES * track.size:
        return track.alone >= MARKING_FACTOR * CONFIRM_ALONE
    if track.alone >= CONFIRM_ALONE:
        return True
    if speed >= STREAK_SIZES * track.size:
        return track.hits > CONFIRM_HITS and track.jitter[ACROSS] < (STREAK_STEADY_SIZES * track.size) ** 2
    return track.hits > LAG and track.jitter[ALONG] + track.jitter[ACROSS] < 2 * (STEADY_SIZES * track.size) ** 2


@leaf
def is_animal(tracker: Tracker, track: Record) -> bool:
    is_proved = track.hits >= CONFIRM_HITS and track.strong >= CONFIRM_STRONG and track.score >= CONFIRM_SCORE
    if not is_proved or _mostly(track, track.echoes):
        return False
    thickness = thickness_at(tracker, track.state[0], track.state[1])
    if track.strength < STRONG_STRENGTH and track.travel < thickness * THICKET_TRAVEL_PX:
        return False
    speed = _recent_speed(track, tracker.frame)
    return _is_a_body(track, speed) and _flies(track, tracker.camera, speed)


@leaf
def confirm(tracker: Tracker, track: Record) -> None:
    tracker.camera.last_label += 1
    track.label = tracker.camera.last_label
    _check_in(track, tracker.frame)


@leaf
def _check_in(track: Record, frame: int) -> None:
    track.checked = frame
    track.checked_xy[0] = track.state[0]
    track.checked_xy[1] = track.state[1]


@leaf
def has_stalled(tracker: Tracker, track: Record, bodies: Bodies, body: int) -> bool:
    """Whether a confirmed track has lost its animal, and holds on to something that stays where it is."""
    if tracker.frame < track.checked + tracker.camera.check_every:
        return False
    progress = length(track.state[0] - track.checked_xy[0], track.state[1] - track.checked_xy[1])
    _check_in(track, tracker.frame)
    may_be_slow = tracker.camera.slowest == 0 and track.strength >= SURE_STRENGTH and progress >= STALLED_PX
    if track.strength >= STRONG_STRENGTH or may_be_slow:
        return False
    if thickness_at(tracker, track.state[0], track.state[1]) > STALLED_THICKNESS:
        return progress < _least_speed(track, tracker.camera) * tracker.camera.check_every
    if progress < STALLED_SWAYS * (SWAY_PX + track.size) and patches.roughness(bodies, body) > ROUGH:
        return True
    return track.strength < SURE_STRENGTH and progress < STALLED_PX


@leaf
def is_waiting(track: Record) -> bool:
    """Whether it is a clear, lasting spot on smooth ground. A slow bird must not make its own place restless."""
    return track.hits >= HISTORY - 1 and track.roughness < ROUGH and track.strength > WAITING_STRENGTH


@leaf
def is_over(tracker: Tracker, track: Record) -> bool:
    camera = tracker.camera
    unseen = tracker.frame - track.last_sign
    if track.label == NO_LABEL:
        is_stale = track.clutter > RESTLESS and tracker.frame - track.born > camera.check_every
        is_dropped = track.score < DROP_SCORE or (is_stale and not is_waiting(track))
        return unseen > min(track.hits - 2, 2) or is_dropped
    x = track.state[0]
    y = track.state[1]
    if unseen and not (0 <= x < camera.width and 0 <= y < camera.height):
        return True
    longest = HIDDEN_FACTOR * camera.coast
    if track.missed > camera.coast or tracker.frame - track.last_strong > min(longest, track.hits):
        return True
    return tracker.frame - track.last_seen > min(longest, track.alone + LAG)
