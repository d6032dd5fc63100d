"""The radius about a final position that holds the true one in nine rows of ten.

Its square is a sum of terms. The factors were fitted together to simulated scenes from two renderers: cooled and
uncooled cameras, two and three views, sky and walls. An error of the calibration that all views agree on is not in it.
"""

import numpy as np

from nodes.shared.numerics.algebra import length
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.tracking.rows import DIRECTIONS
from nodes.track3d.state import HISTORY, Rules
from stream.messages import Array

# Errors that the views show. The tracker assumes more noise than a clear centre has, so as to keep its gates open.
COVARIANCE_FACTOR = 0.2  # on the variance that follows from that noise and the geometry
SCATTER_FACTOR = 3.3  # on the variance that follows from the frames' scatter; it would be 2.7 if they erred one by one

# Errors that all views share, and so no residual shows.
CENTRE_SIZES = 0.04  # The wings, and the warmer parts of the body, draw its centre aside.
ONE_VIEW_SIZES = 0.6  # Without a second view, nothing checks the depth, or that the body is this animal's alone.

# A slow sensor draws an animal out into a streak, and its body is found near the streak's head. Two signs say by how
# much. Both are used, as the shape of the wings misleads the first, and the brightness of the streak the second.
LAG_FACTOR = 0.6  # on how far the middle of the silhouette trails the body
TAIL_FACTOR = 0.27  # on how much further the silhouette reaches behind the body than ahead of it
STREAK_FACTOR = 3.0  # A smear of a whole size adds this many of the assumed deviations, as a streak's centre is vague.
MAX_SMEAR_S = 0.02  # twice an uncooled sensor's time constant; a smear that would need more is the animal's own shape
MIN_FORESHORTENING = 0.5  # A path that is seen more nearly end on than this shows too little of a smear to scale up.
NINE_IN_TEN = 2.7  # variances, for an error that lies mostly along one axis


def with_aim_error(bars_m: Array, xyz: Array, projections: Array, aim_error_px: float) -> Array:
    """Adds what follows if each camera's whole picture may be off. `projections` is (cameras, 3, 4)."""
    seen = np.einsum("cij,nj->nci", projections, np.column_stack([xyz, np.ones(len(xyz))]))
    pixels = seen[..., :2] / seen[..., 2:]
    jacobians = (projections[:, :2, :3] - pixels[..., None] * projections[:, 2:, :3]) / seen[..., 2:, None]
    covariances = np.linalg.pinv(np.einsum("ncai,ncaj->nij", jacobians, jacobians), hermitian=True)
    return np.sqrt(bars_m**2 + NINE_IN_TEN * aim_error_px**2 * np.trace(covariances, axis1=1, axis2=2))


@leaf
def add_smear(track: Record, entry: int, sighting: Record, jacobian: Array) -> None:
    """Adds one view's signs of a smear to the track's history. `jacobian` is that view's, in px/m."""
    speed2 = du = dv = scale2 = 0.0  # (du, dv) is the velocity in px/s.
    for axis in range(3):
        velocity = track.state[3 + axis]
        speed2 += velocity**2
        du += jacobian[0, axis] * velocity
        dv += jacobian[1, axis] * velocity
        scale2 += (jacobian[0, axis] ** 2 + jacobian[1, axis] ** 2) / 2
    speed_px_s = length(du, dv)
    if not speed_px_s > 0:
        return
    ahead = round(np.arctan2(dv, du) * DIRECTIONS / (2 * np.pi)) % DIRECTIONS
    tail_px = sighting.outline[(ahead + DIRECTIONS // 2) % DIRECTIONS] - sighting.outline[ahead]
    lag_px = -(sighting.flap[0] * du + sighting.flap[1] * dv) / speed_px_s
    px_per_m = max(speed_px_s / np.sqrt(speed2), MIN_FORESHORTENING * np.sqrt(scale2))
    smear_m = (LAG_FACTOR * lag_px + TAIL_FACTOR * tail_px) / px_per_m
    if np.isfinite(smear_m):
        track.smear_m[entry] += sighting.clarity * smear_m
        track.smear_views[entry] += sighting.clarity


@leaf
def position_covariance(eliminated: Array, scratch: Array, covariance: Array) -> None:
    """Fills in the first 3 x 3 block of a matrix's inverse, from what `solve` left of the matrix. `scratch` is (3, n).

    That is D L' of the matrix's L D L'. With y_i = L^-1 e_i, element (i, j) is the sum over k of y_ik y_jk / D_k.
    """
    size = len(eliminated)
    scratch[:] = 0.0
    covariance[:] = 0.0
    for i in range(3):
        scratch[i, i] = 1.0
    for pivot in range(size):
        for i in range(3):
            scaled = scratch[i, pivot] / eliminated[pivot, pivot]
            for j in range(3):
                covariance[i, j] += scaled * scratch[j, pivot]
            for row in range(pivot + 1, size):
                scratch[i, row] -= scaled * eliminated[pivot, row]


@leaf
def error_bar_m(row: Record, track: Record, frame: int, weights: Array, covariance: Array, rules: Rules) -> float:
    """`row` holds the parabola, and `covariance` is that of its position."""
    variance = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    speed_m_s = np.sqrt(row.velocity[0] ** 2 + row.velocity[1] ** 2 + row.velocity[2] ** 2)
    smear_m = min(max(_mean_smear_m(track), 0.0), MAX_SMEAR_S * speed_m_s)
    squared = (COVARIANCE_FACTOR + (STREAK_FACTOR * smear_m / rules.size_m) ** 2) * variance
    squared += SCATTER_FACTOR * _scatter_variance(row, track, frame, weights, covariance, rules.fps)
    squared += (CENTRE_SIZES * rules.size_m) ** 2 + smear_m**2
    if row.views < 2:
        squared += (ONE_VIEW_SIZES * rules.size_m) ** 2
    return np.sqrt(squared)


@leaf
def _scatter_variance(row: Record, track: Record, frame: int, weights: Array, covariance: Array, fps: float) -> float:
    """The sandwich estimate: the sum of the squares of how far each frame pulls the position, which is C w (b - A p).

    It sees an error along the epipolar line, which leaves no residual but takes its frame off the path.
    """
    total = 0.0
    for entry in range(HISTORY):
        ahead = track.frames[entry] - frame
        if track.frames[entry] < 0 or abs(ahead) >= HISTORY:
            continue
        time_s = ahead / fps
        x = row.xyz[0] + time_s * (row.velocity[0] + time_s * row.acceleration[0] / 2)
        y = row.xyz[1] + time_s * (row.velocity[1] + time_s * row.acceleration[1] / 2)
        z = row.xyz[2] + time_s * (row.velocity[2] + time_s * row.acceleration[2] / 2)
        a = track.information[entry]
        b = track.information_vector[entry]
        force_x = b[0] - a[0, 0] * x - a[0, 1] * y - a[0, 2] * z
        force_y = b[1] - a[1, 0] * x - a[1, 1] * y - a[1, 2] * z
        force_z = b[2] - a[2, 0] * x - a[2, 1] * y - a[2, 2] * z
        for i in range(3):
            pull_m = covariance[i, 0] * force_x + covariance[i, 1] * force_y + covariance[i, 2] * force_z
            total += (weights[HISTORY + ahead, 0] * pull_m) ** 2
    return total


@leaf
def _mean_smear_m(track: Record) -> float:
    """Over the whole history, so that the wings' swing averages out."""
    total_m = 0.0
    views = 0.0
    for entry in range(HISTORY):
        if track.frames[entry] >= 0:
            total_m += track.smear_m[entry]
            views += track.smear_views[entry]
    return total_m / views if views else 0.0
