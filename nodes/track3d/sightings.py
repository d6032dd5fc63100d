"""Turns the rows of a `ViewSet` into sightings, and keeps a trail of them for each 2D track."""

from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.kernels import triangulate, undistort
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import leaf
from nodes.shared.tracking.handover import unknown_parts
from nodes.shared.tracking.rows import MAX_ANIMALS
from nodes.track3d.state import SIGHTING, TRAIL, Views
from stream.messages import Array, ViewSet


class _Columns(NamedTuple):
    """Those of a `ViewSet`, in a form that a kernel can take."""

    track: Array
    xy: Array
    area: Array
    clarity: Array
    flap: Array
    outline: Array
    parts: Array


def make_trails(cameras: int) -> Array:
    """With as many slots as a 2D tracker has."""
    return np.zeros((cameras, 2 * MAX_ANIMALS, TRAIL), SIGHTING)


def read_views(message: ViewSet, cameras: Array, trails: Array) -> Views:
    """Also adds each body to `trails`."""
    bodies = np.empty(len(message.xy), SIGHTING)
    views = Views(message.frame, cameras, message.present, message.start, bodies, message.slot, trails)
    parts = unknown_parts(len(bodies)) if message.parts is None else message.parts
    columns = _Columns(message.track, message.xy, message.area, message.clarity, message.flap, message.outline, parts)
    _fill_bodies(views, columns)
    return views


@leaf
def _fill_bodies(views: Views, columns: _Columns) -> None:
    for camera in range(len(views.cameras)):
        for index in range(views.start[camera], views.start[camera + 1]):
            body = views.bodies[index]
            body.frame = views.frame
            body.serial = columns.track[index]
            body.xy[0], body.xy[1] = undistort(views.cameras[camera], columns.xy[index, 0], columns.xy[index, 1])
            body.size = np.sqrt(columns.area[index])
            body.clarity = columns.clarity[index]
            put(body.flap, columns.flap[index])
            put(body.outline, columns.outline[index])
            put(body.parts, columns.parts[index])
            if np.isnan(body.xy[0]):  # It lies where the lens model cannot be inverted.
                body.serial = 0
            if views.slots[index] >= 0:
                views.trails[camera, views.slots[index], views.frame % TRAIL] = body


@leaf
def was_seen(trail: Array, frame: int, now: int) -> bool:
    """Whether the 2D track that has this trail in frame `now` was seen in `frame`."""
    earlier = trail[frame % TRAIL]
    return earlier.frame == frame and earlier.serial == trail[now % TRAIL].serial


@leaf
def unbroken_frames(trail: Array, now: int) -> int:
    """For how many frames up to `now` the 2D track has been seen without a break."""
    frames = 0
    while frames < TRAIL and was_seen(trail, now - frames, now):
        frames += 1
    return frames


@leaf
def triangulate_trails(views: Views, bodies: Array, frame: int, pixels: Array, xyz: Array) -> float:
    """Fills `xyz` with where the 2D tracks of `bodies` met in `frame`, and returns the residual in pixels.

    `bodies` holds one body or -1 for each camera. `pixels` is scratch.
    """
    for camera in range(len(views.cameras)):
        pixels[camera, 0] = np.nan
        if bodies[camera] >= 0:
            trail = views.trails[camera, views.slots[bodies[camera]]]
            if was_seen(trail, frame, views.frame):
                pixels[camera, 0] = trail[frame % TRAIL].xy[0]
                pixels[camera, 1] = trail[frame % TRAIL].xy[1]
    return triangulate(views.cameras, pixels, xyz)
