"""Keeps what each camera measured of an animal, with the geometry that the image term needs."""

import numpy as np

from nodes.pose.state import Model
from nodes.shared.geometry.kernels import local_projection
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, larger, load, store, where_above
from nodes.shared.tracking.rows import CORE, COSINES, DIRECTIONS, SINES, WINGTIPS
from stream.messages import Array

MIN_SPAN_PX = 8.0  # A smaller animal shows no pose.
NOISE_PX, NOISE_SPANS = 0.25, 0.006  # of a measured reach: a fixed part, and one that grows with the animal
SMEAR_NOISE = 0.15  # of its smear, as the end of a fading tail is ill defined
TAIL_MEMORY = 3000.0  # views, over which the sensor's tail is averaged
MAX_TAIL_S = 0.06  # An outline that is more lopsided holds another animal, or a leaf.
NOWHERE = -1e6
WORLD = np.eye(3)


@leaf
def keep_views(
    model: Model, cameras: Array, row: Record, measured: tuple[Array, Array, Array], moment: Record, views: Array
) -> None:
    """Fills the first of `views` from the cameras that show a pose. `measured` is their outline, clarity and parts."""
    outline, clarity, parts = measured
    moment.frame = row.frame
    moment.views = 0
    moment.gaze[:] = 0
    moment.pixel_m = 0.0
    for camera in range(len(cameras)):
        if clarity[camera] == 0:
            continue
        view = views[moment.views]
        jacobian = view.jacobian
        local_projection(cameras[camera], row.xyz, WORLD, jacobian)
        pixels_a_metre = np.sqrt(jacobian[0, 0] ** 2 + jacobian[0, 1] ** 2 + jacobian[0, 2] ** 2)
        view.span_px = model.species.span_m * pixels_a_metre
        if not view.span_px >= MIN_SPAN_PX:
            continue
        moment.views += 1
        moment.pixel_m += (1 / pixels_a_metre - moment.pixel_m) / moment.views
        view.clarity = clarity[camera]
        _keep_outline(model, view, outline[camera], row.velocity)
        put(view.core, parts[camera, CORE:])
        for tip in range(2):
            put(view.wingtips[tip], parts[camera, WINGTIPS + 2 * tip :])
        for axis in range(3):  # The line of sight is square to both rows of the Jacobian.
            a = (axis + 1) % 3
            b = (axis + 2) % 3
            moment.gaze[axis] += (jacobian[0, a] * jacobian[1, b] - jacobian[0, b] * jacobian[1, a]) / pixels_a_metre**2


@leaf
def _keep_outline(model: Model, view: Record, outline: Array, velocity: Array) -> None:
    jacobian = view.jacobian
    speed_x = jacobian[0, 0] * velocity[0] + jacobian[0, 1] * velocity[1] + jacobian[0, 2] * velocity[2]
    speed_y = jacobian[1, 0] * velocity[0] + jacobian[1, 1] * velocity[1] + jacobian[1, 2] * velocity[2]
    _learn_tail(model.colony, view, outline, speed_x, speed_y)
    tail_s = max(model.colony.tail_s, 0.0)
    view.smear_px = tail_s * np.sqrt(speed_x**2 + speed_y**2)
    noise_px = model.colony.noise * (NOISE_PX + NOISE_SPANS * view.span_px)
    for first in range(0, DIRECTIONS, LANES):
        reach = load(outline, first)
        smear = larger(load(COSINES, first) * (-tail_s * speed_x) - load(SINES, first) * (tail_s * speed_y), 0)
        store(view.reach, first, where_above(reach, NOWHERE, reach, 0))
        store(view.weight, first, where_above(reach, NOWHERE, view.clarity, 0))
        store(view.smear, first, smear)
        store(view.precision, first, 1 / (smear * smear * SMEAR_NOISE**2 + noise_px**2))


@leaf
def _learn_tail(colony: Record, view: Record, outline: Array, speed_x: float, speed_y: float) -> None:
    """An uncooled sensor makes an outline reach further behind than ahead, by a time's worth of flight."""
    speed = np.sqrt(speed_x**2 + speed_y**2)
    ahead = int(np.rint(np.arctan2(speed_y, speed_x) * DIRECTIONS / (2 * np.pi))) % DIRECTIONS
    tail_s = (outline[(ahead + DIRECTIONS // 2) % DIRECTIONS] - outline[ahead]) / speed
    if view.clarity == 1 and abs(tail_s) < MAX_TAIL_S:
        colony.looks += 1
        rate = 1 / min(colony.looks, TAIL_MEMORY)
        colony.tail_s += rate * (tail_s - colony.tail_s)
        colony.coarseness += rate * ((1 + max(colony.tail_s, 0.0) * speed) / view.span_px - colony.coarseness)
