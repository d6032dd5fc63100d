"""A simulated animal's path, bank and wing stroke, each a closed function of time."""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.model import CYCLE_STEPS, FOLD, turning_bank
from nodes.shared.numerics.kernel import Record, kernel, leaf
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
        ("hover_yaw", "f8"),  # radians
        ("hover_yaw_swing", "f8"),  # radians, to each side
        ("hover_pitch", "f8"),  # radians; 0 for an animal that does not hover
    ]
)


class SceneState(NamedTuple):
    """The animals at one instant, a row for each."""

    animals: Array  # of ANIMAL
    xyz: Array  # (n, 3), metres
    velocity: Array  # (n, 3), m/s; for one that hovers, where it faces
    roll: Array  # radians
    shape: Array  # (n, 4): of the wings


def fly(animals: Array, time_s: float, cycle: Array, span_m: float) -> SceneState:
    """`cycle` is the species' table of wing shapes through a beat."""
    count = len(animals)
    state = SceneState(animals, np.empty((count, 3)), np.empty((count, 3)), np.empty(count), np.empty((count, 4)))
    _fill_state(state, time_s, cycle, span_m)
    return state


@kernel
def _fill_state(state: SceneState, time_s: float, cycle: Array, span_m: float) -> None:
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
            velocity[axis] = (soon[axis] - xyz[axis]) / INSTANT_S
            acceleration[axis] = (after[axis] - 2 * xyz[axis] + before[axis]) / EASING_S**2

        wobble = animal.wobble * np.sin(animal.wobble_rate * time_s + animal.wobble_phase)
        if animal.hover_pitch == 0:
            state.roll[index] = animal.bank * turning_bank(velocity, acceleration) + wobble
        else:
            yaw = animal.hover_yaw + animal.hover_yaw_swing * np.sin(YAW_SWING_RATE * time_s)
            velocity[0] = np.cos(yaw)
            velocity[1] = np.sin(yaw)
            velocity[2] = np.tan(animal.hover_pitch + wobble / 2)
            state.roll[index] = wobble

        beat = 2 * np.pi * (animal.phase + animal.wingbeat_hz * time_s)
        xyz[2] -= BOBBING_SPANS * span_m * np.cos(beat)
        _wing_shape(animal, beat, cycle, state.shape[index])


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
    skewed = beat + animal.skew * np.sin(beat)
    for value in range(len(shape)):
        turns = (skewed + animal.lag[value]) / (2 * np.pi)
        step = int(np.rint(turns * CYCLE_STEPS)) % CYCLE_STEPS
        shape[value] = cycle[step, value] * animal.gain[value] + animal.offset[value]
    shape[FOLD] = min(max(shape[FOLD], 0.0), 1.0)
