"""A figure is all the numbers that draw one animal in one frame: its attitude, its wings' shape and its build.

A wing is an arm and a hand, each with an elevation, a sweep and a length, so that its wrist and its tip can be
anywhere. A cycle gives the figure through a wingbeat, as a Fourier series in the phase.
"""

from typing import Any

import numpy as np

from nodes.shared.body.model import ARM_SHORTENING, HAND_RETRACTION, cycle_table
from nodes.shared.body.species import Species
from nodes.shared.numerics.kernel import leaf
from nodes.shared.numerics.lanes import LANES, load, splat, store
from stream.messages import Array

ROLL, PITCH, YAW = range(3)  # radians: to the right, nose up, and to the left of the world's x axis
ARM, HAND = 3, 6  # where the three values of each begin:
UP, SWEEP, LENGTH = range(3)  # radians above the body's plane and ahead of straight out, and a share of the full length
ASYMMETRY = 9  # radians by which the left wing is higher than that, and the right one lower
SIZE = 10  # as a factor on the species'
BLUR = 11  # pixels by which a wing's outline lies beyond the wing
OWN = 12  # The numbers up to here differ from animal to animal. The rest are the same for a colony.
HALO = 12  # pixels by which the warm body's outline lies beyond the body
BODY_LENGTH, CHORD = 13, 14  # as factors
WING_FORWARD = 15  # spans by which the wings sit further forward
WING_SMEAR = 16  # the share of the body's smear that the cooler wings show
TIP_LOSS = 17  # pixels of a pointed, cool wing tip that do not show
PARAMETERS = 18
FIGURE = 3 * LANES  # the length of a figure's array, in whole vectors

# With a lens as sharp as its pixels
USUAL_HALO_PX = 1.2
USUAL_BLUR_PX = 0.5
USUAL_TIP_LOSS_PX = 1.7
USUAL_WING_SMEAR = 0.3

HARMONICS = 3  # A fourth moves a bat's wing tip by under a hundredth of the span.
TERMS = 1 + 2 * HARMONICS  # of a cycle: the mean, and each harmonic's cosine and sine
CORNERS = 8  # of a wing, at most

# A point of the flat left wing is a row of these, in metres. Bent, it lies at (X, ROOT, 0) + ON_ARM arm + ON_HAND hand.
X, ROOT, ON_ARM, ON_HAND = range(4)
AHEAD = 4  # of the wing's middle line
TIPWARD = 5  # from 0 at the wrist to 1 at the tip: its share of the tip's loss
POINT = 6
Vector = tuple[Any, Any, Any]  # of float32


def species_cycle(species: Species) -> Array:
    """(TERMS, FIGURE), float32."""
    elbow, wrist, sweep, fold = cycle_table(species).T
    figures = np.zeros((len(elbow), FIGURE))
    figures[:, ARM : ARM + 3] = np.column_stack([elbow, sweep, 1 - ARM_SHORTENING * fold])
    figures[:, HAND : HAND + 3] = np.column_stack([elbow + wrist, sweep - HAND_RETRACTION * fold, np.ones_like(fold)])
    figures[:, [SIZE, BODY_LENGTH, CHORD, HALO, WING_SMEAR]] = 1, 1, 1, USUAL_HALO_PX, USUAL_WING_SMEAR
    figures[:, [BLUR, TIP_LOSS]] = USUAL_BLUR_PX, USUAL_TIP_LOSS_PX
    spectrum = np.fft.rfft(figures, axis=0)[: HARMONICS + 1] / len(figures)
    cycle = np.empty((TERMS, FIGURE), np.float32)
    cycle[0] = spectrum[0].real
    cycle[1::2] = 2 * spectrum[1:].real
    cycle[2::2] = -2 * spectrum[1:].imag
    return cycle


def wing_points(species: Species, flat: Array) -> Array:
    """The rows for points (n, 2) of the flat animal. Those of the right wing are given as their mirror images."""
    wing = species.wing
    x = flat[:, 0]
    out = np.abs(flat[:, 1])
    on_arm = np.clip(out, wing.root_m, max(wing.wrist_m, wing.root_m)) - wing.root_m
    on_hand = np.maximum(out - wing.wrist_m, 0)
    ahead = x - species.landmarks["left_wingtip"][0]
    hand_m = max(y for _, y in wing.hand) - wing.wrist_m
    tipward = (on_hand / hand_m) ** 2 if hand_m > 0 else np.zeros_like(x)
    return np.column_stack([x, np.minimum(out, wing.root_m), on_arm, on_hand, ahead, tipward]).astype(np.float32)


def wing_corners(species: Species) -> Array:
    """CORNERS rows for the wing's outline. While there are too many, the inner one of the two closest goes."""
    flat = np.unique(np.array([*species.wing.arm, *species.wing.hand], float), axis=0)
    while len(flat) > CORNERS:
        distances = np.linalg.norm(flat[:, None] - flat, axis=2)
        np.fill_diagonal(distances, np.inf)
        closest = np.unravel_index(distances.argmin(), distances.shape)
        flat = np.delete(flat, min(closest, key=lambda corner: flat[corner, 1]), axis=0)
    return wing_points(species, np.resize(flat, (CORNERS, 2)))


@leaf
def fill_waves(phase: float, waves: Array) -> None:
    """The TERMS functions of a cycle, at `phase` in turns."""
    cosine = np.cos(np.float32(2 * np.pi * phase))
    sine = np.sin(np.float32(2 * np.pi * phase))
    waves[0] = 1.0
    waves[1] = cosine
    waves[2] = sine
    for term in range(3, TERMS, 2):
        waves[term] = waves[term - 2] * cosine - waves[term - 1] * sine
        waves[term + 1] = waves[term - 1] * cosine + waves[term - 2] * sine


@leaf
def evaluate(cycle: Array, waves: Array, figure: Array, slope: Array) -> None:
    """The figure at the phase of `waves`, and its derivative by that phase in radians."""
    for column in range(0, FIGURE, LANES):
        value = load(cycle, column)
        change = splat(0)
        for harmonic in range(1, HARMONICS + 1):
            of_cosine = load(cycle, (2 * harmonic - 1) * FIGURE + column)
            of_sine = load(cycle, 2 * harmonic * FIGURE + column)
            cosine = waves[2 * harmonic - 1]
            sine = waves[2 * harmonic]
            value = value + of_cosine * cosine + of_sine * sine
            change = change + (of_sine * cosine - of_cosine * sine) * harmonic
        store(figure, column, value)
        store(slope, column, change)


@leaf
def fill_bones(figure: Array, bones: Array) -> None:
    """`bones` is (2, 3, 3): for the arm and the hand, their vector's derivatives by UP, SWEEP and LENGTH.

    The last of these is the bone's direction.
    """
    for bone, first in enumerate((ARM, HAND)):
        cos_up = np.cos(figure[first + UP])
        sin_up = np.sin(figure[first + UP])
        cos_sweep = np.cos(figure[first + SWEEP])
        sin_sweep = np.sin(figure[first + SWEEP])
        length = figure[first + LENGTH]
        bones[bone, UP, 0] = 0.0
        bones[bone, UP, 1] = -length * cos_sweep * sin_up
        bones[bone, UP, 2] = length * cos_sweep * cos_up
        bones[bone, SWEEP, 0] = length * cos_sweep
        bones[bone, SWEEP, 1] = -length * sin_sweep * cos_up
        bones[bone, SWEEP, 2] = -length * sin_sweep * sin_up
        bones[bone, LENGTH, 0] = sin_sweep
        bones[bone, LENGTH, 1] = cos_sweep * cos_up
        bones[bone, LENGTH, 2] = cos_sweep * sin_up


@leaf
def bend(figure: Array, bones: Array, span_m: float, point: Array, loss_m: float) -> Vector:
    """Where a point of the left wing lies in the body's frame, at the species' size and without asymmetry.

    `loss_m` is how much of the tip does not show.
    """
    arm = point[ON_ARM] * figure[ARM + LENGTH]
    hand = np.float32(point[ON_HAND] - loss_m * point[TIPWARD]) * figure[HAND + LENGTH]
    x = point[X] + point[AHEAD] * (figure[CHORD] - 1) + span_m * figure[WING_FORWARD]
    return (
        np.float32(x + arm * bones[0, LENGTH, 0] + hand * bones[1, LENGTH, 0]),
        point[ROOT] + arm * bones[0, LENGTH, 1] + hand * bones[1, LENGTH, 1],
        arm * bones[0, LENGTH, 2] + hand * bones[1, LENGTH, 2],
    )


@leaf
def fill_axes(roll: float, pitch: float, yaw: float, axes: Array) -> None:
    """The body's forward, left and up, as the columns of `axes`."""
    cos_yaw = np.cos(np.float32(yaw))
    sin_yaw = np.sin(np.float32(yaw))
    cos_pitch = np.cos(np.float32(pitch))
    sin_pitch = np.sin(np.float32(pitch))
    cos_roll = np.cos(np.float32(roll))
    sin_roll = np.sin(np.float32(roll))
    forward = (cos_yaw * cos_pitch, sin_yaw * cos_pitch, sin_pitch)
    left = (-sin_yaw, cos_yaw, np.float32(0))  # before the roll, as is `up`
    up = (-cos_yaw * sin_pitch, -sin_yaw * sin_pitch, cos_pitch)
    for i in range(3):
        axes[i, 0] = forward[i]
        axes[i, 1] = cos_roll * left[i] + sin_roll * up[i]
        axes[i, 2] = cos_roll * up[i] - sin_roll * left[i]


@leaf
def wrapped(angle: float) -> float:
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))
