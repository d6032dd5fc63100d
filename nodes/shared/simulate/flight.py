"""A simulated animal's path, bank and wing stroke, each a closed function of time."""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.model import CYCLE_STEPS, FOLD, turning_bank
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.simulate.stroke import Stroke
from nodes.shared.simulate.wings import (
    ARM_ELEVATION,
    ARM_LENGTH,
    ARM_SWEEP,
    BENDS,
    HAND_ELEVATION,
    HAND_LENGTH,
    HAND_SWEEP,
    LEFT,
    RIGHT,
    bends_of,
)
from stream.messages import Array

WAVES = 3  # sinusoids in each path
INSTANT_S = 1e-4  # Velocity is a difference this wide.
EASING_S = 0.08  # Acceleration is a difference this wide, which eases the bank into and out of a loop.
MIN_LOOP_S = 1e-9  # keeps the rate of turn finite for an animal without a loop
BOBBING_SPANS = 0.012  # The body dips as the wings rise.
YAW_SWING_RATE = 3.3  # rad/s: one that hovers looks from side to side about every two seconds
ANIMAL = np.dtype(
    [
        ("number", "i8"),
        # The path
        ("middle_s", "f8"),  # when it passes `middle`
        ("middle", "f8", 3),  # metres
        ("velocity", "f8", 3),  # m/s, along its straight line
        ("wave_m", "f8", (WAVES, 3)),  # the amplitudes of the waves on that line
        ("wave_rate", "f8", WAVES),  # rad/s
        ("wave_phase", "f8", WAVES),  # radians
        ("loop_s", "f8"),  # that its loops take together, or 0
        ("loops", "f8"),  # a whole number, from 1
        # The stroke, with four values for the wing's shape: elbow, wrist, sweep and fold
        ("wingbeat_hz", "f8"),
        ("phase", "f8"),  # turns, at time 0
        ("skew", "f8"),  # radians; makes one half of the beat faster than the other
        ("gain", "f8", 4),  # on the species' cycle
        ("offset", "f8", 4),  # added to it
        ("lag", "f8", 4),  # radians of phase
        ("bend_gain", "f8", BENDS),  # on a measured stroke, about its mean
        ("bend_offset", "f8", BENDS),  # added to it
        ("uneven_amplitude", "f8"),  # the left wing's less the right's, as a share of their mean
        ("uneven_fold", "f8"),  # likewise
        ("glide_start_s", "f8"),
        ("glide_s", "f8"),  # for which the beat stands still, or 0
        # The build, as factors on the species'
        ("scale", "f8"),
        ("chord", "f8"),  # of the wings
        ("girth", "f8"),  # of the body
        ("length", "f8"),  # of the body
        ("warmth", "f8"),  # of the body, as a share of the usual contrast
        ("wing_warmth", "f8"),  # as a share of the body's
        # The attitude
        ("bank", "f8"),  # as a share of a coordinated turn's
        ("wobble", "f8"),  # radians: the amplitude of a sinusoid in the roll
        ("wobble_rate", "f8"),  # rad/s
        ("wobble_phase", "f8"),  # radians
        ("wind", "f8", 3),  # m/s: of the air that it flies in
        ("pitch", "f8"),  # radians, nose-up of its path through the air
        ("wander", "f8"),  # radians: the amplitude of a sinusoid in the yaw, and of one in the pitch
        ("wander_rate", "f8", 2),  # rad/s
        ("wander_phase", "f8", 2),  # radians
        ("hover_yaw", "f8"),  # radians
        ("hover_yaw_swing", "f8"),  # radians, to each side
        ("hover_pitch", "f8"),  # radians; 0 for an animal that does not hover
    ]
)


class SceneState(NamedTuple):
    """The animals at one instant, a row for each."""

    animals: Array  # of ANIMAL
    xyz: Array  # (n, 3), metres
    velocity: Array  # (n, 3): where it faces. In still air, with no pitch or wander, that is its velocity in m/s.
    roll: Array  # radians
    shape: Array  # (n, 4): of both wings
    flex: Array  # (n, 2, 6): what each wing adds to the bends of that shape
    gliding: Array


def fly(animals: Array, time_s: float, stroke: Stroke, span_m: float) -> SceneState:
    count = len(animals)
    body = np.empty((count, 3)), np.empty((count, 3)), np.empty(count)
    wings = np.zeros((count, 4)), np.zeros((count, 2, BENDS)), np.empty(count, bool)
    state = SceneState(animals, *body, *wings)
    _fill_state(state, time_s, stroke, span_m)
    return state


@kernel
def _fill_state(state: SceneState, time_s: float, stroke: Stroke, span_m: float) -> None:
    soon = np.empty(3)
    before = np.empty(3)
    after = np.empty(3)
    acceleration = np.empty(3)
    for index, animal in enumerate(state.animals):
        xyz = state.xyz[index]
        velocity = state.velocity[index]
        _place(animal, time_s, xyz)
        _place(animal, time_s + INSTANT_S, soon)
        _place(animal, time_s - EASING_S, before)
        _place(animal, time_s + EASING_S, after)
        for axis in range(3):
            velocity[axis] = (soon[axis] - xyz[axis]) / INSTANT_S - animal.wind[axis]
            acceleration[axis] = (after[axis] - 2 * xyz[axis] + before[axis]) / EASING_S**2

        wobble = animal.wobble * np.sin(animal.wobble_rate * time_s + animal.wobble_phase)
        if animal.hover_pitch == 0:
            state.roll[index] = animal.bank * turning_bank(velocity, acceleration) + wobble
            _turn_from_path(animal, time_s, velocity)
        else:
            yaw = animal.hover_yaw + animal.hover_yaw_swing * np.sin(YAW_SWING_RATE * time_s)
            velocity[0] = np.cos(yaw)
            velocity[1] = np.sin(yaw)
            velocity[2] = np.tan(animal.hover_pitch + wobble / 2)
            state.roll[index] = wobble

        glided_s = min(max(time_s - animal.glide_start_s, 0.0), animal.glide_s)
        state.gliding[index] = 0 < glided_s < animal.glide_s
        beat = 2 * np.pi * (animal.phase + animal.wingbeat_hz * (time_s - glided_s))
        xyz[2] -= BOBBING_SPANS * span_m * np.cos(beat)
        skewed = beat + animal.skew * np.sin(beat)
        if len(stroke.measured):
            _measured_flex(animal, skewed, stroke, state.shape[index], state.flex[index])
        else:
            _wing_shape(animal, skewed, stroke.cycle, state.shape[index])
        _make_uneven(animal, stroke.mean, state.shape[index], state.flex[index])


@leaf
def _turn_from_path(animal: Record, time_s: float, facing: Array) -> None:
    """Turns `facing` by the animal's pitch and wander."""
    if animal.pitch == 0 and animal.wander == 0:
        return
    yaw = np.arctan2(facing[1], facing[0])
    pitch = np.arctan2(facing[2], np.hypot(facing[0], facing[1])) + animal.pitch
    yaw += animal.wander * np.sin(animal.wander_rate[0] * time_s + animal.wander_phase[0])
    pitch += animal.wander * np.sin(animal.wander_rate[1] * time_s + animal.wander_phase[1])
    facing[0] = np.cos(yaw) * np.cos(pitch)
    facing[1] = np.sin(yaw) * np.cos(pitch)
    facing[2] = np.sin(pitch)


@leaf
def _place(animal: Record, time_s: float, xyz: Array) -> None:
    """A straight line with waves on it. Loops are full turns, during which the way forward is paused.

    The way ahead and to the left is measured in seconds of level flight.
    """
    age_s = time_s - animal.middle_s
    looped_s = min(max(age_s + animal.loop_s / 2, 0.0), animal.loop_s)
    turn_rate = 2 * np.pi * animal.loops / max(animal.loop_s, MIN_LOOP_S)
    ahead_s = age_s - looped_s + animal.loop_s / 2 + np.sin(turn_rate * looped_s) / turn_rate
    left_s = (1 - np.cos(turn_rate * looped_s)) / turn_rate
    velocity = animal.velocity
    xyz[0] = animal.middle[0] + velocity[0] * ahead_s - velocity[1] * left_s
    xyz[1] = animal.middle[1] + velocity[1] * ahead_s + velocity[0] * left_s
    xyz[2] = animal.middle[2] + velocity[2] * age_s
    for wave in range(WAVES):
        swing = np.sin(animal.wave_rate[wave] * age_s + animal.wave_phase[wave])
        for axis in range(3):
            xyz[axis] += swing * animal.wave_m[wave, axis]


@leaf
def _wing_shape(animal: Record, beat: float, cycle: Array, shape: Array) -> None:
    """Fills `shape` with the animal's own version of the cycle, at `beat` radians."""
    for value in range(len(shape)):
        step = _step(beat + animal.lag[value])
        shape[value] = cycle[step, value] * animal.gain[value] + animal.offset[value]
    shape[FOLD] = min(max(shape[FOLD], 0.0), 1.0)


@leaf
def _step(beat: float) -> int:
    return int(np.rint(beat / (2 * np.pi) * CYCLE_STEPS)) % CYCLE_STEPS


@leaf
def _measured_flex(animal: Record, beat: float, stroke: Stroke, shape: Array, flex: Array) -> None:
    """Fills `flex` so that it takes wings of `shape` to the animal's own version of the measured stroke."""
    bends = bends_of(shape)
    for value in range(BENDS):
        swing = stroke.measured[_step(beat), value] - stroke.mean[value]
        own = stroke.mean[value] + swing * animal.bend_gain[value] + animal.bend_offset[value]
        flex[LEFT, value] = flex[RIGHT, value] = own - bends[value]


@leaf
def _make_uneven(animal: Record, mean: Array, shape: Array, flex: Array) -> None:
    """One wing swings further than the other, and one folds further: it is shorter, with its hand further back."""
    bends = bends_of(shape)
    for side in (LEFT, RIGHT):
        half = 0.5 if side == LEFT else -0.5
        own = flex[side]
        for value in (ARM_ELEVATION, HAND_ELEVATION):
            own[value] += half * animal.uneven_amplitude * (bends[value] + own[value] - mean[value])
        for value in (ARM_LENGTH, HAND_LENGTH):
            own[value] += half * animal.uneven_fold * (bends[value] + own[value] - 1)
        retraction = bends[HAND_SWEEP] + own[HAND_SWEEP] - bends[ARM_SWEEP] - own[ARM_SWEEP]
        own[HAND_SWEEP] += half * animal.uneven_fold * retraction
