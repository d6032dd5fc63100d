"""Every message that nodes exchange: one per frame, with a row per animal in each array.

Pixels count from 0 at the centre of the top-left pixel. The world is in metres, z up. What is
not known is NaN. `host_ns` is UTC on the host's clock.
"""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
FOR_EVER = 1 << 62  # a frame that never comes


@dataclass(frozen=True, kw_only=True)
class Message:
    """`frame` counts the rig's instants from 0; `camera` is empty unless the message is one camera's."""

    frame: int = 0
    time_s: float = 0.0
    camera: str = ""


@dataclass(frozen=True, kw_only=True)
class Frame(Message):
    """A picture, with the camera's own values."""

    host_ns: int
    pixels: Array  # (height, width) uint8 or uint16
    offset_s: float = 0.0  # how long after `time_s` it was taken, by a camera that runs free
    instants: int = 1  # of the rig's that it stands for, which are more if its camera is slower than the rig


@dataclass(frozen=True, kw_only=True)
class Stamp(Message):
    """How a frame arrived. There is one for each frame that was processed."""

    frame_id: int  # the camera's own count; -1 in the replay of a frame whose stamp was lost
    camera_ns: int | None  # the camera's own clock, where it has one
    host_ns: int
    dropped: int  # frames lost just before this one
    offset_s: float = 0.0
    serial: int = 0  # stamps that the camera's process sent before this one; it starts again with a new process


@dataclass(frozen=True, kw_only=True)
class Background(Message):
    """The scene without its animals."""

    pixels: Array


@dataclass(frozen=True, kw_only=True)
class Detections(Message):
    """A frame's bodies, and the blobs that hold them. Animals that touch share a blob."""

    host_ns: int
    published_frame: int
    xy: Array  # (n, 2) the body's centre
    area: Array  # (n,) pixels
    peak: Array  # (n,) contrast to the background in counts, negative if darker
    blob: Array  # (n,) row of `boxes`
    flap: Array  # (n, 2) from the body's centre to that of the silhouette, pixels
    outline: Array  # (n, 16) reach of the silhouette at each 22.5 degrees from x towards y; NaN where hidden
    boxes: Array  # (blobs, 4) left, top, width, height
    pixels: Array  # the camera's values in each box, row by row, box after box
    contrast: Array  # likewise: 0 outside the blob, up to 255 at its peak
    offset_s: float = 0.0
    strength: Array | None = None  # (n,) evidence, as a multiple of what starts a track; less may only continue one
    noise: float | None = None  # a pixel's usual deviation, in counts
    shift_px: list[float] | None = None  # by which the camera had shaken, in x and y; it is taken out of the above
    core: Array | None = None  # (n, 3) second moments xx, xy, yy of the body's warmth, pixels^2
    instants: int = 1  # as in `Frame`


@dataclass(frozen=True, kw_only=True)
class Marked(Detections):
    """Detections with the wing tips that a landmark model has found."""

    wingtips: Array | None = None  # (n, 2, 2) from the body's centre, in either order; NaN where it is not sure


@dataclass(frozen=True, kw_only=True)
class View(Message):
    """A frame's bodies with their 2D identities, sent at once for 3D tracking."""

    host_ns: int
    published_frame: int
    track: Array  # (n,) identity, provisional ones too; -1 for none
    slot: Array  # (n,) the track's place in the tracker's table
    xy: Array
    area: Array
    clarity: Array  # (n,) 1 for an animal alone, less when it touches another, 0 when bodies overlap
    flap: Array
    outline: Array
    parts: Array | None = None  # (n, 7) `core` and `wingtips` side by side, for pose; NaN where not known
    aim_error_px: float = 0.0  # the standard deviation that all of `xy` share, as the camera shakes
    velocity: Array | None = None  # (n, 2) px for each of the rig's instants; None if the cameras share a trigger
    instants: int = 1  # as in `Frame`


@dataclass(frozen=True, kw_only=True)
class Keyed(View):
    """A view whose `flap` stands for each body's key shape."""


@dataclass(frozen=True, kw_only=True)
class ViewSet(Message):
    """The views of one instant. Camera c has the rows from `start[c]` to `start[c + 1]`."""

    host_ns: int
    published_frame: int
    present: Array  # (cameras,) whether the camera's frame came
    start: Array
    track: Array
    slot: Array
    xy: Array
    area: Array
    clarity: Array
    flap: Array
    outline: Array
    parts: Array | None = None
    aim_error_px: float = 0.0  # the root mean square of the views'
    velocity: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Calibrated(Message):
    """The rig that a live run has found from its animals."""

    cameras: list[dict[str, Any]]
    delays_s: list[float]  # by which each camera's frames seem later than they were taken
    text: str  # how well it is known


@dataclass(frozen=True, kw_only=True)
class Paths2D(Message):
    """What a camera's tracker tells the wingbeat stage. `frame` is the frame of `settled`."""

    published_frame: int
    seen: Array  # records: the newest evidence on each track
    settled: Array  # records: the final rows of `frame`
    offset_s: float = 0.0
    instants: int = 1
    # A camera that is slower than the rig counts its own frames. These are that count for `seen` and for `settled`.
    own_frames: list[int] | None = None
    late: float = 0.0  # own frames by which `seen` was taken after its number


@dataclass(frozen=True, kw_only=True)
class Paths3D(Message):
    """The same from the 3D tracker. Until the first rows settle, `frame` is negative."""

    host_ns: int
    published_frame: int
    cameras: int
    seen: Array
    outline: Array  # (seen, cameras, 16)
    clarity: Array  # (seen, cameras)
    settled: Array
    parts: Array | None = None  # (seen, cameras, 7)
    calibration: list[dict[str, Any]] | None = None  # the cameras from here on, if they have just changed


@dataclass(frozen=True, kw_only=True)
class Beats(Paths3D):
    """3D paths with the wingbeat filled in."""


@dataclass(frozen=True, kw_only=True)
class Tracks2D(Message):
    """The animals in one camera's picture."""

    published_frame: int
    track: Array  # (n,)
    xy: Array  # (n, 2) the body's centre
    area: Array  # (n,) pixels; NaN while hidden
    wingbeat_hz: Array
    wingbeat_confidence: Array  # 0 to 1
    wing_signal: Array  # (n, 2) from the body to the middle of the silhouette, in body sizes
    stroke: Array | None = None  # (n,) by key shapes only: 1 for wings up, 0 level, -1 down
    offset_s: float = 0.0  # these two as in `Frame`
    instants: int = 1


@dataclass(frozen=True, kw_only=True)
class Positions(Message):
    """Confirmed 3D positions, sent with no wait."""

    host_ns: int  # when the frame arrived
    track: Array  # (n,)
    xyz: Array  # (n, 3) m
    velocity: Array  # (n, 3) m/s


@dataclass(frozen=True, kw_only=True)
class Poses(Message):
    """Final 3D rows, a few frames after `Positions`, with wingbeat and pose."""

    host_ns: int  # when the frame arrived
    published_frame: int
    cameras: int  # that delivered this frame
    track: Array  # (n,)
    xyz: Array  # (n, 3) m
    velocity: Array  # (n, 3) m/s
    views: Array  # (n,) cameras that saw the animal in this frame
    residual_px: Array
    wingbeat_hz: Array
    wingbeat_confidence: Array
    wing_signal: Array  # (n, 3) as in Tracks2D, along the world's axes
    quaternion: Array  # (n, 4) w, x, y, z: turns the body (x forward, y left, z up) into the world
    elbow_deg: Array  # the arm above the body's plane
    wrist_deg: Array  # the hand above the arm's plane
    span_m: Array
    landmark_names: list[str]
    landmarks: Array  # (n, landmarks, 3) in the world; those of the wings are NaN where the picture does not show them
    # Error bars: the true error is smaller in nine rows of ten.
    position_error_m: Array | None = None
    orientation_error_deg: Array | None = None
    wingtip_error_m: Array | None = None  # the mean of the two tips, about the body
    phase: Array | None = None  # (n,) of the wingbeat, in turns from the top of the stroke; NaN while gliding
    gliding: Array | None = None  # (n,) 1 or 0, or NaN where it is not known
    wind_m_s: Array | None = None  # (2,) along x and y, as the crowd shows it; NaN while it is not known
    wind_error_m_s: Array | None = None  # (2,) its standard deviation, which is large along the line of flight


@dataclass(frozen=True, kw_only=True)
class Landmarks2D(Message):
    """A model's landmarks on the tracks of the same frame's `Tracks2D`."""

    published_frame: int
    track: Array  # (n,)
    xy: Array  # (n, 2) the body's centre
    landmark_names: list[str]
    landmarks: Array  # (n, landmarks, 2)
    confidence: Array  # (n, landmarks) 0 to 1
    outline: Array  # (n, 16) as in `Detections`, but from pixel (0, 0)


@dataclass(frozen=True, kw_only=True)
class Landmarks3D(Message):
    """The same, triangulated, on the tracks of the frame's `Poses`."""

    published_frame: int
    track: Array  # (n,)
    landmark_names: list[str]
    landmarks: Array  # (n, landmarks, 3)
    views: Array  # (n, landmarks) cameras that agreed on it
    residual_px: Array  # (n, landmarks)


@dataclass(frozen=True, kw_only=True)
class Sightings(Message):
    """Each 3D track's landmarks in every view, undistorted, with sides set right and outvoted views blank."""

    track: Array
    seen: Array  # (n, cameras, landmarks, 3): x, y and weight
    outline: Array  # (n, cameras, 16)


@dataclass(frozen=True, kw_only=True)
class Fits(Message):
    """The species' skeleton, fitted to those of the frame's 3D tracks that there was evidence and time for."""

    track: Array  # (n,)
    quaternion: Array  # (n, 4) as in `Poses`
    point_names: list[str]
    points: Array  # (n, points, 3) in the world
    angle_names: list[str]
    angles_deg: Array  # (n, angles)
    bone_names: list[str]
    lengths_m: Array  # (n, bones)


@dataclass(frozen=True, kw_only=True)
class Crossings(Message):
    """The tracks that have just crossed a line or a plane. There is a message now and then even if none has."""

    line: str
    track: Array  # (n,)
    direction: Array  # (n,) 1 for out, -1 for in
    observed_frames: int  # in which the line was watched, since its last message


@dataclass(frozen=True, kw_only=True)
class Preview(Message):
    """A small picture for the monitor, with the frame's patches as in `Detections`."""

    picture: Array
    factor: int  # by which it was shrunk
    boxes: Array
    pixels: Array
    contrast: Array


@dataclass(frozen=True, kw_only=True)
class Watch(Message):
    """Whether anybody is looking at the monitor."""

    on: bool


@dataclass(frozen=True, kw_only=True)
class Change(Message):
    """A setting has a new value in this camera, from this frame on."""

    key: str
    value: Any


@dataclass(frozen=True, kw_only=True)
class ChangeRequest(Change):
    """Asks each camera's source to put a `Change` ahead of its next frame."""


@dataclass(frozen=True, kw_only=True)
class Timeout(Message):
    """Tells the synchronizer to do without `camera` from `frame` to `last_frame`."""

    last_frame: int


@dataclass(frozen=True, kw_only=True)
class Capture(Message):
    """Starts or stops the recording of full frames. A trigger sets `last_frame`, and so stops by itself."""

    on: bool
    last_frame: int | None = None


@dataclass(frozen=True, kw_only=True)
class Shed(Message):
    """The work that a live run leaves out in order to keep up."""

    work: list[str]


@dataclass(frozen=True, kw_only=True)
class Event(Message):
    """Something that the user should know. A `fault` has a remedy."""

    kind: str
    text: str
    fault: bool = False
    remedy: str = ""
    data: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Status(Message):
    """The state of the running graph."""

    data: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Custom(Message):
    """What a user's node publishes: numbers, text, arrays, and lists and maps of them."""

    name: str
    data: dict[str, Any]
