"""A simulated animal's path, bank and wing stroke, each a closed function of time."""

import numpy as np

from nodes.shared.body.model import CYCLE_STEPS, FOLD, turning_bank
from nodes.shared.numerics.kernel import Record, kernel, leaf
from stream.messages import Array

WAVES = 3  # sinusoids in each path
EASING_S = 0.08  # Acceleration is a difference this wide, which eases the bank into and out of a loop.
BOBBING_SPANS = 0.012  # The body dips as the wings rise.
ANIMAL = np.dtype(
    [
        ("number", "i8"),
        ("middle_s", "f8"),
        ("middle", "f8", 3),
        ("velocity", "f8", 3),
        ("wave_m", "f8", (WAVES, 3)),
        ("wave_rate", "f8", WAVES),
        ("wave_phase", "f8", WAVES),
        ("loop_s", "f8"),
        ("wingbeat_hz", "f8"),
        ("phase", "f8"),
        ("skew", "f8"),
        ("gain", "f8", 4),
        ("offset", "f8", 4),
        ("lag", "f8", 4),
        ("scale", "f8"),
        ("chord", "f8"),
        ("girth", "f8"),
        ("length", "f8"),
        ("warmth", "f8"),
        ("wing_warmth", "f8"),
        ("bank", "f8"),
        ("wobble", "f8", 3),
        ("facing", "f8", 3),  # for one that hovers: its heading, how far that swings, and its pitch; else 0
    ]
)


@leaf
def _place(animal: Record, time_s: float, xyz: Array) -> None:
    """A straight line with waves on it. A loop is one full turn, during which the way forward is paused."""
    age, velocity = time_s - animal.middle_s, animal.velocity
    looped, rate = min(max(age + animal.loop_s / 2, 0.0), animal.loop_s), 2 * np.pi / max(animal.loop_s, 1e-9)
    ahead, left = age - looped + animal.loop_s / 2 + np.sin(rate * looped) / rate, (1 - np.cos(rate * looped)) / rate
    xyz[0] = animal.middle[0] + velocity[0] * ahead - velocity[1] * left
    xyz[1] = animal.middle[1] + velocity[1] * ahead + velocity[0] * left
    xyz[2] = animal.middle[2] + velocity[2] * age
    for wave in range(WAVES):
        swing = np.sin(animal.wave_rate[wave] * age + animal.wave_phase[wave])
        for i in range(3):
            xyz[i] += swing * animal.wave_m[wave, i]


@kernel
def fly(animals: Array, time_s: float, cycle: Array, span_m: float) -> tuple[Array, Array, Array, Array]:
    """Each animal's position, velocity, roll and wing shape. For one that hovers, "velocity" is where it faces."""
    xyz, velocity, roll = np.empty((len(animals), 3)), np.empty((len(animals), 3)), np.empty(len(animals))
    shape, before, after, soon = np.empty((len(animals), 4)), np.empty(3), np.empty(3), np.empty(3)
    for n, animal in enumerate(animals):
        _place(animal, time_s, xyz[n])
        _place(animal, time_s + 1e-4, soon)
        _place(animal, time_s - EASING_S, before)
        _place(animal, time_s + EASING_S, after)
        for i in range(3):
            velocity[n, i], after[i] = (
                (soon[i] - xyz[n, i]) / 1e-4,
                (after[i] - 2 * xyz[n, i] + before[i]) / EASING_S**2,
            )
        wobble = animal.wobble[0] * np.sin(animal.wobble[1] * time_s + animal.wobble[2])
        roll[n] = animal.bank * turning_bank(velocity[n], after) + wobble
        if animal.facing[2]:
            yaw, pitch = animal.facing[0] + animal.facing[1] * np.sin(3.3 * time_s), animal.facing[2] + wobble / 2
            velocity[n, 0], velocity[n, 1], velocity[n, 2], roll[n] = np.cos(yaw), np.sin(yaw), np.tan(pitch), wobble
        beat = 2 * np.pi * (animal.phase + animal.wingbeat_hz * time_s)
        xyz[n, 2] -= BOBBING_SPANS * span_m * np.cos(beat)
        for k in range(4):
            step = int(np.rint((beat + animal.skew * np.sin(beat) + animal.lag[k]) / (2 * np.pi) * CYCLE_STEPS))
            shape[n, k] = cycle[step % CYCLE_STEPS, k] * animal.gain[k] + animal.offset[k]
        shape[n, FOLD] = min(max(shape[n, FOLD], 0.0), 1.0)
    return xyz, velocity, roll, shape
