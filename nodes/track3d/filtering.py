"""How one frame's sightings enter a track's extended Kalman filter."""

from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.kernels import pinhole, pinhole_jacobian, triangulate
from nodes.shared.numerics.algebra import length, put
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.tracking import kalman
from nodes.track3d.error_bar import add_smear
from nodes.track3d.state import HISTORY, SIGHTING
from stream.messages import Array

CENTRE_SIZES = 0.015  # the error of any body's centre, beside the noise
OVERLAPPED_SIZES = 0.35  # the further error of a centre that two animals share
TOUCHING_VARIANCE = 3.0  # times that of an animal alone
OVERLAP_SIZES = 0.8  # from a body's centre, within which it may hide another animal
OUTLIER_SIGMAS = 5  # Views disagree if their residual passes this many standard deviations of a centre,
OUTLIER_SIZES = 0.05  # and this much more, as each view finds the centre at a slightly different place on the animal.


class Workspace(NamedTuple):
    """Made once a frame, and used for one track after another."""

    sightings: Array  # of SIGHTING: what each camera shows of the track, with a serial of 0 for nothing
    pixels: Array  # (cameras, 2) This and the rest are scratch.
    xyz: Array
    jacobian: Array  # (2, 3)
    gain: Array  # (6,)


@kernel
def make_workspace(cameras: int) -> Workspace:
    return Workspace(np.zeros(cameras, SIGHTING), np.empty((cameras, 2)), np.zeros(3), np.empty((2, 3)), np.empty(6))


@leaf
def centre_variance(sighting: Record, noise_px: float) -> float:
    """In px^2, along each axis."""
    alone = noise_px**2 + (CENTRE_SIZES * sighting.size) ** 2
    if sighting.clarity == 1:
        return alone
    if sighting.clarity == 0:
        return alone + (OVERLAPPED_SIZES * sighting.size) ** 2
    return alone * TOUCHING_VARIANCE


@leaf
def drop_outlier(track: Record, cameras: Array, work: Workspace, noise_px: float) -> float:
    """If the views disagree, the one furthest from the prediction is taken as hidden or, if far off, dropped.

    That is done in `work.sightings`: a hidden view gets a clarity of 0, and a dropped one also a serial of 0.
    Returns the views' residual in pixels as a sample of the noise; NaN if they are too few, or one touches another.
    """
    views = 0
    all_alone = True
    allowed_px = 0.0
    worst = -1
    worst_px = 0.0
    for camera in range(len(cameras)):
        sighting = work.sightings[camera]
        if not sighting.serial or not sighting.clarity:
            work.pixels[camera, 0] = np.nan
            continue
        work.pixels[camera, 0] = sighting.xy[0]
        work.pixels[camera, 1] = sighting.xy[1]
        views += 1
        if sighting.clarity != 1:
            all_alone = False
        sigma_px = np.sqrt(centre_variance(sighting, noise_px))
        allowed_px = max(allowed_px, OUTLIER_SIGMAS * sigma_px + OUTLIER_SIZES * sighting.size)
        du, dv = _offset_px(track, cameras[camera], sighting)
        distance_px = length(du, dv)
        if distance_px > worst_px:
            worst = camera
            worst_px = distance_px
    if views < 2:
        return np.nan
    residual_px = triangulate(cameras, work.pixels, work.xyz)
    if residual_px > allowed_px:
        outlier = work.sightings[worst]
        outlier.clarity = 0
        if worst_px > OVERLAP_SIZES * outlier.size:
            outlier.serial = 0
    return residual_px if all_alone else np.nan


@leaf
def update_track(track: Record, frame: int, cameras: Array, work: Workspace, noise_px: float) -> None:
    """Updates the filter with `work.sightings`, and keeps them in the track's history."""
    entry = frame % HISTORY
    track.frames[entry] = frame
    track.information[entry] = 0.0
    track.information_vector[entry] = 0.0
    track.smear_m[entry] = track.smear_views[entry] = 0.0
    views = 0
    any_clear = False
    for camera in range(len(cameras)):
        sighting = work.sightings[camera]
        if sighting.serial:
            _update_with_view(track, entry, cameras[camera], sighting, centre_variance(sighting, noise_px), work)
            views += 1
            if sighting.clarity > 0:
                any_clear = True
                add_smear(track, entry, sighting, work.jacobian)
    put(track.filtered[entry], track.state)
    track.views[entry] = views
    track.residual_px[entry] = np.sqrt(_squared_error(track, cameras, work.sightings) / views) if views else np.nan
    if any_clear:
        track.last_clear = frame
    if any_clear and views >= 2:
        track.fixes += 1
        track.last_fix = frame


@leaf
def _update_with_view(
    track: Record, entry: int, camera: Record, sighting: Record, variance: float, work: Workspace
) -> None:
    """Linearized about the position p, each axis of a pixel measures H . position as (seen - projected) + H . p."""
    u, v, _ = pinhole_jacobian(camera, track.state, work.jacobian)
    innovation = (sighting.xy[0] - u, sighting.xy[1] - v)
    x = track.state[0]  # p is copied, as the first axis moves the state before the second is taken in.
    y = track.state[1]
    z = track.state[2]
    precision = 1 / variance
    for axis in range(2):
        gradient = work.jacobian[axis, :3]
        measured = innovation[axis] + gradient[0] * x + gradient[1] * y + gradient[2] * z
        kalman.update(track.state, track.covariance, gradient, measured, variance, work.gain)
        for i in range(3):
            track.information_vector[entry, i] += gradient[i] * measured * precision
            for j in range(3):
                track.information[entry, i, j] += gradient[i] * gradient[j] * precision


@leaf
def _squared_error(track: Record, cameras: Array, sightings: Array) -> float:
    """In px^2, summed over the views."""
    total = 0.0
    for camera in range(len(cameras)):
        if sightings[camera].serial:
            du, dv = _offset_px(track, cameras[camera], sightings[camera])
            total += du**2 + dv**2
    return total


@leaf
def _offset_px(track: Record, camera: Record, sighting: Record) -> tuple[float, float]:
    """From where the track projects to where it was seen."""
    u, v, _ = pinhole(camera, track.state[0], track.state[1], track.state[2])
    return sighting.xy[0] - u, sighting.xy[1] - v
