"""How badly a figure explains an animal's outlines.

An outline is the silhouette's reach in 16 directions of a view, and the reach of a set of points along a direction is
their largest projection on it. That needs no rendering, and does not care which wing hides which. As the wings mirror
each other, only the left one is bent, and its sideways part is taken on whichever side reaches further.
"""

import numpy as np

from nodes.pose.figure import BLUR, BODY_LENGTH, CORNERS, HALO, SIZE, TIP_LOSS, WING_SMEAR, bend, fill_bones
from nodes.pose.state import Model
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, Lanes, larger, load, root, splat, total
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array

OUTLIER_SIGMAS = 2.5  # the scale of the robust loss
INDEPENDENT = 0.25  # of a reach's evidence: neighbouring directions repeat each other, and so do views and frames
Projection = tuple[float, float, float, float, float, float]


@leaf
def projection(view: Record, axes: Array) -> Projection:
    """Pixels along x, and then along y, for a metre forward, left and up."""
    jacobian = view.jacobian
    return (
        jacobian[0, 0] * axes[0, 0] + jacobian[0, 1] * axes[1, 0] + jacobian[0, 2] * axes[2, 0],
        jacobian[0, 0] * axes[0, 1] + jacobian[0, 1] * axes[1, 1] + jacobian[0, 2] * axes[2, 1],
        jacobian[0, 0] * axes[0, 2] + jacobian[0, 1] * axes[1, 2] + jacobian[0, 2] * axes[2, 2],
        jacobian[1, 0] * axes[0, 0] + jacobian[1, 1] * axes[1, 0] + jacobian[1, 2] * axes[2, 0],
        jacobian[1, 0] * axes[0, 1] + jacobian[1, 1] * axes[1, 1] + jacobian[1, 2] * axes[2, 1],
        jacobian[1, 0] * axes[0, 2] + jacobian[1, 1] * axes[1, 2] + jacobian[1, 2] * axes[2, 2],
    )


@leaf
def sightlines(pixels: Projection, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Pixels along the directions (x, y) for a metre forward, left and up."""
    return x * pixels[0] + y * pixels[3], x * pixels[1] + y * pixels[4], x * pixels[2] + y * pixels[5]


@leaf
def bend_wing(model: Model, figure: Array) -> None:
    """Fills the bones and the corners of `model.work`."""
    work = model.work
    fill_bones(figure, work.bones)
    loss_m = figure[TIP_LOSS] * work.pixel_m
    for corner in range(CORNERS):
        x, y, z = bend(figure, work.bones, model.species.span_m, model.species.corners[corner], loss_m)
        work.corners[corner, 0] = x
        work.corners[corner, 1] = y
        work.corners[corner, 2] = z


@leaf
def score(model: Model, figure: Array, views: Array, tolerance: float) -> float:
    """The weighted sum over reaches of the loss e^2 / (e^2 + OUTLIER_SIGMAS^2), for the work's corners and axes.

    e is the error in standard deviations, which `tolerance` widens. Asymmetry is left out.
    """
    corners = model.work.corners
    length2 = np.float32((model.species.half_length_m * figure[BODY_LENGTH]) ** 2)
    width2 = np.float32(model.species.half_width_m**2)
    limit2 = np.float32((OUTLIER_SIGMAS * tolerance) ** 2)
    loss = splat(0)
    for view in views:
        pixels = projection(view, model.work.axes)
        for first in range(0, DIRECTIONS, LANES):
            forward, left, up = sightlines(pixels, load(COSINES, first), load(SINES, first))
            sideways = larger(left, 0 - left)
            wing = splat(0)
            for corner in range(CORNERS):
                wing = larger(
                    forward * corners[corner, 0] + sideways * corners[corner, 1] + up * corners[corner, 2], wing
                )
            body = root(forward * forward * length2 + (left * left + up * up) * width2)
            smear = load(view.smear, first)
            wing = wing * figure[SIZE] + figure[BLUR] + smear * figure[WING_SMEAR]
            error = load(view.reach, first) - larger(wing, body * figure[SIZE] + figure[HALO] + smear)
            squared = error * error * load(view.precision, first)
            loss = loss + load(view.weight, first) * squared / (squared + limit2)
    return total(loss)


@leaf
def energy(loss: float) -> float:
    """A `score` as a negative log likelihood."""
    return 0.5 * INDEPENDENT * OUTLIER_SIGMAS**2 * loss


@leaf
def reaches_seen(views: Array) -> float:
    """The `score` of a figure that explains nothing."""
    weight = splat(0)
    for view in views:
        for first in range(0, DIRECTIONS, LANES):
            weight = weight + load(view.weight, first)
    return total(weight)
