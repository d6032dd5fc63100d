"""What the 3D tracker remembers, and what it is given in each frame."""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import Record
from nodes.shared.run.description import Run
from nodes.shared.tracking.kalman import MANOEUVRE_S
from nodes.shared.tracking.rows import DIRECTIONS, LAG, MAX_ANIMALS, PARTS, SEEN_3D
from stream.config.rig import MAX_CAMERAS
from stream.messages import Array

HISTORY = 24  # frames of measurements that a track keeps for smoothing
TRAIL = LAG + 1  # frames of each 2D track that a starting track can look back on: those that are not yet final
FIRST_NOISE_PX = 1.0  # until the tracks have shown how good the calibration is
SLOWEST_FACTOR = 0.5  # of the species' lowest speed, and
FASTEST_FACTOR = 1.25  # of its highest: margins for a speed that is measured over a few frames
SOUND_FIXES = 12  # after which a track is fully favoured when tracks compete for a body
MAX_DOUBT = 0.4  # A track with more doubt than this may be a ghost, and its bodies are open to other tracks.

# The claim on a body, once the tracks have taken theirs.
FREE = 0
WEAKLY_CLAIMED = 1  # by a track that is in doubt, or had no fix in this frame or the last
CLAIMED = 2

TRACK = np.dtype(
    [
        ("serial", "i8"),  # the track's id; 0 in a free slot
        ("ended", "i8"),  # 1 once it is no longer followed; it keeps its slot until its rows are final
        ("fixes", "i8"),  # how many it has had
        ("last_fix", "i8"),  # frame
        ("last_own", "i8"),  # the last frame in which a body was assigned to it
        ("last_clear", "i8"),  # the last frame in which some view of it had clarity
        ("state", "f8", 6),  # position in m, then velocity in m/s
        ("covariance", "f8", (6, 6)),
        ("doubt", "f8"),  # a running share of frames in which a view that should have shown it did not
        ("partner", "i8", MAX_CAMERAS),  # the 2D track that last served it, in each camera
        # Its history, for smoothing. Frame f is at f % HISTORY. H is the Jacobian of a view's pixel, z its
        # linearized measurement and r its variance.
        ("frames", "i8", HISTORY),  # -1 where nothing is stored
        ("views", "i4", HISTORY),  # how many saw it
        ("residual_px", "f4", HISTORY),
        ("filtered", "f8", (HISTORY, 6)),  # the state, as it was after that frame
        ("smear_m", "f4", HISTORY),  # the sum over views of how far a smear seems to have put the body ahead,
        ("smear_views", "f4", HISTORY),  # and of their weights
        ("information", "f8", (HISTORY, 3, 3)),  # the sum over views of H' H / r, in 1/m^2
        ("information_vector", "f8", (HISTORY, 3)),  # the sum over views of H' z / r, in 1/m
    ]
)
SIGHTING = np.dtype(
    [
        ("frame", "i8"),
        ("serial", "i8"),  # of its 2D track; -1 for a body that has none, and 0 for no sighting
        ("xy", "f8", 2),  # px, undistorted
        ("size", "f4"),  # px: the root of its area
        ("clarity", "f4"),
        ("flap", "f4", 2),  # px: the wings' offset from the body
        ("outline", "f4", DIRECTIONS),  # px: the silhouette's reach in each direction
        ("parts", "f4", PARTS),
    ]
)
RUNNING = np.dtype(
    [
        ("last_serial", "i8"),
        ("slots_used", "i8"),  # No track lies beyond this many slots.
        ("observations", "i8"),  # rows of `Observations` that are filled
        ("noise_px", "f8"),  # by how much the views of one animal usually disagree
    ]
)


class Rules(NamedTuple):
    """What follows from the settings and the species."""

    fps: float
    process_noise: float  # m^2/s^3
    coast_frames: int  # that a track may go unseen
    slowest_m_s: float  # at which a track may start
    fastest_m_s: float
    size_m: float
    gate_px: float


class Observations(NamedTuple):
    """The arrays of the next `Paths3D` message, with a row for each track in each frame."""

    rows: Array  # of SEEN_3D
    outline: Array  # (rows, cameras, DIRECTIONS)
    clarity: Array  # (rows, cameras)
    parts: Array  # (rows, cameras, PARTS)


class Tracker(NamedTuple):
    """All that lasts from frame to frame, apart from the trails."""

    tracks: Array  # of TRACK, by slot
    running: Record  # of RUNNING
    observations: Observations
    rules: Rules


class Views(NamedTuple):
    """One frame in all cameras. A body is known by its index in `bodies`."""

    frame: int
    cameras: Array  # of CAMERA
    present: Array  # (cameras,) whether the camera's frame came
    start: Array  # Camera c has the bodies from start[c] to start[c + 1].
    bodies: Array  # of SIGHTING
    slots: Array  # (bodies,) the slot of each body's 2D track, or -1
    trails: Array  # (cameras, 2D slots, TRAIL) of SIGHTING, with frame f at f % TRAIL


def make_tracker(run: Run, last_serial: int) -> Tracker:
    rules = Rules(
        fps=run.fps,
        process_noise=run.species.agility_m_s2**2 * MANOEUVRE_S,
        coast_frames=max(round(run.settings.track.coast_s * run.fps), LAG),
        slowest_m_s=SLOWEST_FACTOR * run.species.speed_m_s.low,
        fastest_m_s=FASTEST_FACTOR * run.species.speed_m_s.high,
        size_m=run.species.size_m,
        gate_px=run.settings.track.gate_px,
    )
    cameras = len(run.calibration)
    rows = MAX_ANIMALS * (TRAIL + 1)  # In one frame a track may be followed, and then started again from its trails.
    observations = Observations(
        rows=np.zeros(rows, SEEN_3D),
        outline=np.zeros((rows, cameras, DIRECTIONS), np.float32),
        clarity=np.zeros((rows, cameras), np.float32),
        parts=np.zeros((rows, cameras, PARTS), np.float32),
    )
    running = np.zeros(1, RUNNING)[0]
    running["last_serial"] = last_serial
    running["noise_px"] = FIRST_NOISE_PX
    return Tracker(np.zeros(MAX_ANIMALS, TRACK), running, observations, rules)
