"""How far the model's silhouette reaches in each direction of each view.

The reach of a set of points along a direction is their largest projection on it. It needs no rendering,
does not care which wing hides which, and has simple derivatives. As the two wings mirror each other, only
the left one is bent, and its sideways part is taken on whichever side reaches further.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.model import CYCLE_STEPS, articulate, cycle_table
from nodes.shared.body.species import Species
from nodes.shared.geometry.kernels import local_projection
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.numerics.lanes import LANES
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array

SHAPE_VALUES = 4  # of a wing: elbow, wrist, sweep and fold

# An animal's build is a vector of departures from its species. It starts with three terms for each shape value:
# an offset, and the factors of the phase's cosine and sine. The size, the body's length and the wing's two edges
# follow, as shares, and last the blur in pixels.
OFFSET, COSINE, SINE = range(3)
CYCLE_TERMS = 3
SIZE, LENGTH, LEADING, TRAILING, BLUR = range(12, 17)
BUILD_SIGMA = np.concatenate(  # how far an animal is expected to differ from its colony
    [
        [0.14, 0.16, 0.08],  # elbow, radians
        [0.17, 0.17, 0.2],  # wrist, radians
        [0.12, 0.12, 0.1],  # sweep, radians
        [0.1, 0.1, 0.1],  # fold
        [0.08, 0.15, 0.2, 0.2, 0.4],  # SIZE to BLUR
    ]
)
BUILD = len(BUILD_SIGMA)

NOISE_PX, NOISE_SPANS = 0.5, 0.012  # of a measured reach: a fixed part, and one that grows with the animal
HALO_PX = 1.2  # Blur carries the warm body's outline this much further out than a cool, pointed wing's.
OUTLIER_SIGMAS = 2.0  # the scale of the robust loss
FULL_WEIGHT = 2.0 * DIRECTIONS  # Two clear views give a frame's whole evidence, and fewer give their share of it.
CORNERS = 10  # of a wing, at most
MIN_SPAN_PX = 8.0  # A smaller animal shows no pose.

# The rows of a table of sightlines. Each quantity lies in one row, so that it loads as vectors.
FORWARD, LEFT, UP = range(3)  # pixels along the sightline for a metre along each of the body's axes
REACH = 3  # pixels, as measured
PRECISION = 4  # of that reach, 1 / pixels^2
WEIGHT = 5  # the clarity of the view, from 0 to 1
BODY_REACH = 6  # pixels, of the model's body at unit size
UNIT_REACH = 7  # pixels: the measured reach less the blur, for unit size
SIGHTLINE_ROWS = 8


class Template(NamedTuple):
    """A species' body model, as kernels take it."""

    cycle: Array  # (CYCLE_STEPS, SHAPE_VALUES): the wing's shape through a beat
    flat: Array  # (corners, 2), metres: the left wing
    chord: Array  # metres: each corner's distance ahead of the wing's middle line
    root_m: float
    wrist_m: float
    half_length_m: float
    half_width_m: float
    span_m: float


class Sightlines(NamedTuple):
    """The measured reaches of one animal in one frame. A sightline is one direction in one view."""

    table: Array  # (SIGHTLINE_ROWS, columns), float32
    used: int  # columns


class Projection(NamedTuple):
    """Scratch for `fill_sightlines`."""

    axes: Array  # (3, 3): the body's forward, left and up as columns, which the caller fills
    jacobian: Array  # (2, 3): pixels per metre along those axes, in one view
    table: Array  # of Sightlines


def template(species: Species) -> Template:
    wing = species.wing
    flat = np.unique(np.array([*wing.arm, *wing.hand], float), axis=0)
    while len(flat) > CORNERS:
        flat = _drop_closest_corner(flat)
    tip = flat[flat[:, 1].argmax()]
    return Template(
        cycle=cycle_table(species),
        flat=flat,
        chord=flat[:, 0] - tip[0],
        root_m=wing.root_m,
        wrist_m=wing.wrist_m,
        half_length_m=species.body.length_m / 2,
        half_width_m=species.body.width_m / 2,
        span_m=species.span_m,
    )


def _drop_closest_corner(flat: Array) -> Array:
    """Of the two corners that lie closest, the inner one goes."""
    distances = np.linalg.norm(flat[:, None] - flat, axis=2)
    np.fill_diagonal(distances, np.inf)
    closest = np.unravel_index(distances.argmin(), distances.shape)
    inner = min(closest, key=lambda corner: flat[corner, 1])
    return np.delete(flat, inner, axis=0)


@kernel
def empty_projection(cameras: int) -> Projection:
    table = np.empty((SIGHTLINE_ROWS, cameras * DIRECTIONS), np.float32)
    return Projection(np.empty((3, 3)), np.empty((2, 3)), table)


@leaf
def wing_shape(model: Template, build: Array, phase: float, shape: Array) -> None:
    """Fills `shape` with the wing's shape at `phase`, in turns, for an animal of this build."""
    step = int(np.rint(phase * CYCLE_STEPS)) % CYCLE_STEPS
    cosine = np.cos(2 * np.pi * phase)
    sine = np.sin(2 * np.pi * phase)
    for value in range(SHAPE_VALUES):
        terms = CYCLE_TERMS * value
        centre = model.cycle[step, value] + build[terms + OFFSET]
        shape[value] = centre + build[terms + COSINE] * cosine + build[terms + SINE] * sine


@leaf
def wing_corners(model: Template, build: Array, shape: Array, corners: Array) -> None:
    """Fills `corners` (n, 3) with the left wing in the body's frame, its edges moved as the build says."""
    articulate(model.flat, model.root_m, model.wrist_m, shape, corners)
    for corner in range(len(corners)):
        edge = LEADING if model.chord[corner] > 0 else TRAILING
        corners[corner, 0] += model.chord[corner] * build[edge]


@leaf
def body_reach(model: Template, build: Array, forward: float, left: float, up: float) -> float:
    """Pixels that the body, an ellipsoid, reaches along a sightline."""
    length = model.half_length_m * (1 + build[LENGTH])
    return HALO_PX + np.sqrt((length * forward) ** 2 + model.half_width_m**2 * (left * left + up * up))


@leaf
def whole_vectors(count: int) -> int:
    """`count`, rounded up to a multiple of LANES."""
    return (count + LANES - 1) // LANES * LANES


@leaf
def fill_sightlines(
    model: Template, cameras: Array, xyz: Array, outline: Array, clarity: Array, projection: Projection
) -> int:
    """Fills a column of `projection.table`, up to WEIGHT, for each measured reach. Returns their number."""
    axes, jacobian, table = projection
    count = 0
    for view in range(len(cameras)):
        if clarity[view] == 0:
            continue
        local_projection(cameras[view], xyz, axes, jacobian)
        span_px = model.span_m * np.sqrt(jacobian[0, 0] ** 2 + jacobian[0, 1] ** 2 + jacobian[0, 2] ** 2)
        if np.isnan(span_px) or span_px < MIN_SPAN_PX:
            continue
        for direction in range(DIRECTIONS):
            if np.isnan(outline[view, direction]):
                continue
            for axis in range(FORWARD, UP + 1):
                table[axis, count] = COSINES[direction] * jacobian[0, axis] + SINES[direction] * jacobian[1, axis]
            table[REACH, count] = outline[view, direction]
            table[PRECISION, count] = 1 / (NOISE_PX + NOISE_SPANS * span_px) ** 2
            table[WEIGHT, count] = clarity[view]
            count += 1
    for line in range(count, whole_vectors(count)):  # The last vector is filled with lines of no weight.
        for row in range(WEIGHT + 1):
            table[row, line] = 0
        table[PRECISION, line] = 1
    return count
