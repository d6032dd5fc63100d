"""What the 2D tracker remembers."""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.tracking.rows import LAG
from stream.messages import Array

HISTORY = LAG + 2  # frames
ALONG = 0  # a track's own axes: its direction of flight,
ACROSS = 1  # and the one at right angles to it
NO_LABEL = -1
LEAST_STEP_FRAMES = 0.1  # between two frames, whatever their times say
MIN_SIZE_PX = 2.0  # A lens spreads even a point this wide.

TRACK = np.dtype(
    [
        ("serial", "i8"),  # its id from the first body on; 0 while the slot is free
        ("label", "i8"),  # its id in the tables, once it is confirmed
        ("born", "i8"),
        ("born_late", "f8"),
        ("last_seen", "i8"),  # the last frame with a body of its own
        ("last_sign", "i8"),  # or with one that it shared
        ("last_strong", "i8"),  # or with one that could have started a track
        ("missed", "f8"),  # frames since its last sign, of which those in foliage count for less
        ("ended", "i8"),  # the frame after its last, or 0
        ("hits", "i8"),  # frames with a body of its own
        ("state", "f8", 4),  # x, y, and px a frame
        ("covariance", "f8", (4, 4)),
        ("jitter", "f8", 2),  # the variance of its measured centre, ALONG and ACROSS
        ("last_error", "f8"),  # of its last prediction ACROSS, in deviations
        ("size", "f8"),  # px
        ("peak", "f8"),  # counts, negative if its last body was dark
        # The evidence on a tentative track.
        ("score", "f8"),
        ("origin", "f8", 2),
        ("travel", "f8"),  # px: the furthest that it has been from there
        ("strong", "i8"),  # hits that were whole, and could have started a track
        ("alone", "i8"),  # hits with a blob to itself
        ("echoes", "i8"),  # hits that a stronger animal could have left
        ("began_in_large", "i8"),  # whether it began in the blob of a large animal, whose markings can pass for bodies
        ("anchored", "i8"),  # hits at which one end of its blob had stayed behind, as a blade's or a branch's does
        ("changes", "i8"),  # hits at which its area had changed as a wingbeat changes it
        ("first_box", "i8", 4),
        ("box_speed", "f8"),  # px a frame since then, which does not jump as the warmest spot of a large thing does
        ("strength", "f8"),  # the mean of its bodies'
        ("extent", "f8"),  # px: the greatest length of its blob
        ("roughness", "f8"),  # the mean spread of the pixels around its blob, as a share of its contrast
        ("clutter", "f8"),  # the mean density of clutter at its hits
        ("first_flap", "f8", 2),
        ("flutter", "f8"),  # px: how far its silhouette has swung from that
        ("checked", "i8"),  # the frame at which a confirmed track's progress was last looked at,
        ("checked_xy", "f8", 2),  # and where it was then
        # Its last frames, each at frame % HISTORY.
        ("frames", "i8", HISTORY),
        ("body", "i8", HISTORY),  # its row of the detections, or -1
        ("xy", "f8", (HISTORY, 2)),
        ("area", "f8", HISTORY),
    ]
)

CAMERA = np.dtype(
    [
        # From the species and the settings.
        ("width", "i8"),
        ("height", "i8"),
        ("slowest", "f8"),  # spans a frame
        ("slowest_sizes", "f8"),  # sizes a frame
        ("typical_speed", "f8"),
        ("fastest", "f8"),
        ("creep", "f8"),  # sizes a frame: what is slower before a rough background is foliage or traffic
        ("beats", "f8"),  # a frame, but no more than still shows as a change from one frame to the next
        ("density", "f8"),  # sizes^2 a frame^3: the process noise
        ("coast", "i8"),  # frames
        ("check_every", "i8"),  # frames between looks at a track's progress
        ("clutter_memory", "f8"),  # frames
        # The table of tracks.
        ("last_serial", "i8"),
        ("last_label", "i8"),
        ("slots_used", "i8"),
        # Learnt.
        ("density_factor", "f8"),  # on `density`
        ("peak_scatter", "f8"),  # of the logarithm of an animal's peak about its running mean
        ("clutter_frames", "f8"),  # behind the clutter map, with older ones weighing less
    ]
)


class Bodies(NamedTuple):
    """The arrays of a `Detections` message."""

    xy: Array
    area: Array
    peak: Array
    strength: Array
    blob: Array
    flap: Array
    boxes: Array
    pixels: Array
    contrast: Array


class Tracker(NamedTuple):
    tracks: Array
    camera: Record
    flow: Array
    clutter: Array
    recent: Array  # the bodies of the last frames, which a track may yet explain
    frame: int
    late: float  # frames after it, at which its bodies were seen


@leaf
def size_of(bodies: Bodies, body: int) -> float:
    return max(np.sqrt(np.float64(bodies.area[body])), MIN_SIZE_PX)


@leaf
def heading(track: Record) -> tuple[float, float]:
    """The unit vector ALONG."""
    speed = np.sqrt(track.state[2] ** 2 + track.state[3] ** 2)
    if speed == 0:
        return 1.0, 0.0
    return track.state[2] / speed, track.state[3] / speed


@leaf
def remember(track: Record, frame: int, body: int, area: float) -> None:
    place = frame % HISTORY
    track.frames[place] = frame
    track.body[place] = body
    track.xy[place, 0] = track.state[0]
    track.xy[place, 1] = track.state[1]
    track.area[place] = area
