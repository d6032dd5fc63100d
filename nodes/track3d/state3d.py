"""What the 3D tracker remembers, and how one frame's views enter a track."""

from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.kernels import pinhole, pinhole_jacobian
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.tracking import kalman
from nodes.shared.tracking.rows import DIRECTIONS, LAG
from stream.config.rig import MAX_CAMERAS
from stream.messages import Array

HISTORY = 24  # frames of evidence that a track keeps for smoothing
TRAIL = LAG + 1  # frames of each 2D track that a birth can look back on
TRACK = np.dtype(
    [
        ("serial", "i8"),
        ("born", "i8"),
        ("ended", "i8"),
        ("fixes", "i8"),
        ("last_fix", "i8"),
        ("last_own", "i8"),
        ("last_sign", "i8"),
        ("state", "f8", 6),
        ("covariance", "f8", (6, 6)),
        ("doubt", "f8"),
        ("partner", "i8", MAX_CAMERAS),  # the 2D track that last served it, in each camera
        ("frames", "i8", HISTORY),
        ("views", "i4", HISTORY),
        ("residual", "f4", HISTORY),
        ("information", "f8", (HISTORY, 3, 3)),
        ("pull", "f8", (HISTORY, 3)),  # H' H / r and H' z / r
    ]
)
SIGHTING = np.dtype(
    [
        ("frame", "i8"),
        ("serial", "i8"),
        ("xy", "f8", 2),  # undistorted
        ("size", "f4"),
        ("clarity", "f4"),
        ("flap", "f4", 2),
        ("outline", "f4", DIRECTIONS),
    ]
)
TOUCHING_VARIANCE = 3.0  # times that of an animal alone
OVERLAPPED_SIZES = 0.35  # the error of a centre that two bodies share
CENTRE_SIZES = 0.015  # and of any centre


class Rules(NamedTuple):
    fps: float
    density: float  # m^2/s^3: the process noise
    coast: int  # frames
    slowest: float  # m/s
    fastest: float
    size_m: float
    gate_px: float


class Evidence(NamedTuple):
    """The arrays of a `Paths3D` message that grow as tracks take in sightings."""

    rows: Array
    outline: Array
    clarity: Array
    used: Array


@leaf
def variance(sighting: Record, noise_px: float) -> float:
    own = noise_px**2 + (CENTRE_SIZES * sighting.size) ** 2
    if sighting.clarity == 0:
        return own + (OVERLAPPED_SIZES * sighting.size) ** 2
    return own if sighting.clarity == 1 else own * TOUCHING_VARIANCE


@leaf
def absorb(track: Record, frame: int, cameras: Array, sightings: Array, noise_px: float, scratch: Array) -> None:
    """Updates the filter with one sighting per camera (serial 0 for none), and keeps them for the smoother."""
    k, jacobian, views, clear, error2 = frame % HISTORY, scratch[:2, :3], 0, 0, 0.0
    track.frames[k], track.information[k], track.pull[k] = frame, 0.0, 0.0
    for c in range(len(cameras)):
        if sightings[c].serial:
            sighting, views, clear = sightings[c], views + 1, clear + (sightings[c].clarity > 0)
            predicted, spread = pinhole_jacobian(cameras[c], track.state, jacobian), variance(sighting, noise_px)
            values = (sighting.xy[0] - predicted[0], sighting.xy[1] - predicted[1])
            x, y, z = track.state[0], track.state[1], track.state[2]
            for a in range(2):
                value = values[a] + jacobian[a, 0] * x + jacobian[a, 1] * y + jacobian[a, 2] * z
                kalman.update(track.state, track.covariance, scratch[a, :3], value, spread, scratch[2])
                for i in range(3):
                    track.pull[k, i] += jacobian[a, i] * value / spread
                    for j in range(3):
                        track.information[k, i, j] += jacobian[a, i] * jacobian[a, j] / spread
    for c in range(len(cameras)):
        if sightings[c].serial:
            u, v, _ = pinhole_jacobian(cameras[c], track.state, jacobian)
            error2 += (sightings[c].xy[0] - u) ** 2 + (sightings[c].xy[1] - v) ** 2
    track.views[k], track.residual[k] = views, np.sqrt(error2 / views) if views else np.nan
    if clear:
        track.last_sign = frame
    if views >= 2 and clear:
        track.fixes, track.last_fix = track.fixes + 1, frame


@leaf
def testify(
    evidence: Evidence, track: Record, slot: int, frame: int, cameras: Array, sightings: Array, rules: Rules
) -> None:
    """Adds a row for the later stages. The wing signals are turned into the world's axes and pooled."""
    n = evidence.used[0]
    row, evidence.used[0] = evidence.rows[n], n + 1
    row.slot, row.serial, row.frame, row.wingbeat_hz = slot, track.serial, frame, np.nan
    row.signal[:], total, best = 0.0, 1e-9, 0.0
    for c in range(len(cameras)):
        sighting, rays = sightings[c], cameras[c].rays
        evidence.clarity[n, c] = clarity = sighting.clarity if sighting.serial else 0.0
        for d in range(DIRECTIONS):
            evidence.outline[n, c, d] = sighting.outline[d] if clarity else np.nan
        if clarity:
            depth = pinhole(cameras[c], track.state[0], track.state[1], track.state[2])[2]
            scale, total, best = clarity**2 * depth / rules.size_m, total + clarity**2, max(best, clarity)
            for i in range(3):
                row.signal[i] += scale * (rays[i, 0] * sighting.flap[0] + rays[i, 1] * sighting.flap[1])
    row.weight = best
    for i in range(3):
        row.signal[i] /= total
        row.xyz[i], row.velocity[i] = track.state[i], track.state[3 + i]
