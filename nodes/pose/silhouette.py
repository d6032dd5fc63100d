"""The image term: how far the model's silhouette reaches in each direction of each view.

The reach of a set of points along a direction is their largest projection on it. It needs no rendering,
does not care which wing hides which, and has simple derivatives. As the two wings mirror each other, only
the left one is bent, and its sideways part is taken on whichever side reaches further.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.model import CYCLE_STEPS, articulate, cycle_table
from nodes.shared.body.species import Species
from nodes.shared.geometry.kernels import local_projection
from nodes.shared.numerics.kernel import leaf
from nodes.shared.numerics.lanes import LANES
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array

# An animal's build, as departures from its species: for each of the wing's four shape values an offset and
# the cosine and sine of the phase; then the size, the body's length, the wing's two edges, and the blur.
SIZE, LENGTH, LEADING, TRAILING, BLUR = range(12, 17)
BUILD_SIGMA = np.array([0.14, 0.16, 0.08, 0.17, 0.17, 0.2, 0.12, 0.12, 0.1, 0.1, 0.1, 0.1, 0.08, 0.15, 0.2, 0.2, 0.4])
BUILD = len(BUILD_SIGMA)
NOISE_PX, NOISE_SPANS = 0.5, 0.012  # of a measured reach
HALO_PX = 1.2  # Blur carries the warm body's outline this much further out than a cool, pointed wing's.
OUTLIER_SIGMAS = 2.0  # the scale of the robust loss
CORNERS = 10  # of a wing, at most
MIN_SPAN_PX = 8.0  # A smaller animal shows no pose.


class Template(NamedTuple):
    cycle: Array
    flat: Array  # the corners of the left wing
    chord: Array  # each corner's distance ahead of the wing's middle line
    root_m: float
    wrist_m: float
    half_length_m: float
    half_width_m: float
    span_m: float


def template(species: Species) -> Template:
    wing = species.wing
    flat = np.unique(np.array([*wing.arm, *wing.hand], float), axis=0)
    while len(flat) > CORNERS:  # Of the two corners that lie closest, the inner one goes.
        apart = np.linalg.norm(flat[:, None] - flat, axis=2) + np.diag(np.full(len(flat), np.inf))
        flat = np.delete(flat, min(np.unravel_index(apart.argmin(), apart.shape), key=lambda i: flat[i, 1]), axis=0)
    tip = flat[flat[:, 1].argmax()]
    return Template(
        cycle_table(species),
        flat,
        flat[:, 0] - tip[0],
        wing.root_m,
        wing.wrist_m,
        species.body.length_m / 2,
        species.body.width_m / 2,
        species.span_m,
    )


@leaf
def wing_shape(model: Template, build: Array, phase: float, shape: Array) -> None:
    """The wing's shape at `phase`, in turns, for an animal of this build."""
    step, cosine, sine = (
        int(np.rint(phase * CYCLE_STEPS)) % CYCLE_STEPS,
        np.cos(2 * np.pi * phase),
        np.sin(2 * np.pi * phase),
    )
    for k in range(4):
        shape[k] = model.cycle[step, k] + build[3 * k] + build[3 * k + 1] * cosine + build[3 * k + 2] * sine


@leaf
def wing_corners(model: Template, build: Array, shape: Array, points: Array) -> None:
    articulate(model.flat, model.root_m, model.wrist_m, shape, points)
    for i in range(len(points)):
        points[i, 0] += model.chord[i] * build[LEADING if model.chord[i] > 0 else TRAILING]


@leaf
def sightlines(
    model: Template,
    cameras: Array,
    xyz: Array,
    axes: Array,
    outline: Array,
    clarity: Array,
    lines: Array,
    jacobian: Array,
) -> int:
    """Fills the columns of `lines`, one for each measured reach, and returns their number.

    Rows 0 to 2 are pixels per metre along the body's axes, 3 the reach, 4 its precision, 5 its weight.
    """
    count = 0
    for c in range(len(cameras)):
        if clarity[c] == 0:
            continue
        local_projection(cameras[c], xyz, axes, jacobian)
        span_px = model.span_m * np.sqrt(jacobian[0, 0] ** 2 + jacobian[0, 1] ** 2 + jacobian[0, 2] ** 2)
        if not span_px >= MIN_SPAN_PX:
            continue
        for d in range(DIRECTIONS):
            if not np.isnan(outline[c, d]):
                for i in range(3):
                    lines[i, count] = COSINES[d] * jacobian[0, i] + SINES[d] * jacobian[1, i]
                lines[3, count], lines[5, count] = outline[c, d], clarity[c]
                lines[4, count] = 1 / (NOISE_PX + NOISE_SPANS * span_px) ** 2
                count += 1
    for n in range(count, -(-count // LANES) * LANES):  # The last vector is filled with lines of no weight.
        for i in range(6):
            lines[i, n] = i == 4
    return count


@leaf
def body_reach(model: Template, build: Array, forward: float, left: float, up: float) -> float:
    length = model.half_length_m * (1 + build[LENGTH])
    return HALO_PX + np.sqrt((length * forward) ** 2 + model.half_width_m**2 * (left * left + up * up))
