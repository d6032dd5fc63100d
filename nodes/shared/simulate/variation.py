"""How simulated animals differ: each one's flight and build, drawn at random.

The ranges are chosen to give variety, and are not measurements. A pair is the ends of a uniform distribution.
The order of the draws is part of what a seed means.
"""

from dataclasses import dataclass

import numpy as np

from nodes.shared.body.species import Species
from nodes.shared.simulate.flight import WAVES
from stream.messages import Array

TURN = (0, 2 * np.pi)
WOBBLE_RATE = (2, 8)  # rad/s

# Flight
MAX_HEADING_SIGMAS, MAX_OFFSET_SIGMAS = 2, 2.5  # keep an animal in the stream
CLIMB = 0.12  # radians, on average
CLIMB_SPREAD, MAX_CLIMB_SPREAD_DEG = 0.7, 10  # a share of the spread in heading, counted up to this much
STREAM_ASPECT = 1.3  # its width over its height
SPEED = (0.78, 1.22)  # of the species' typical speed
WAVE_HZ = (0.5, 1.6)
WAVE_SPREAD = (0.2, 0.2, 0.5)  # along x, y and z, beside a sideways swerve of 1
LOOP = (0.8, 1.2)  # of the stream's usual loop
BANK = (0.6, 1.0)  # of a coordinated turn's
WOBBLE_DEG = (3, 18)
MAX_SWIRLS = 3  # loops of an animal that swirls
SWIRL_BEFORE_WIDTHS = (0.1, 0.35)  # of the view: how far before the middle it does so
WANDER_HZ = (0.4, 1.6)
PITCH = (0.5, 1.5)  # of the scene's mean
GLIDE_S = (0.2, 0.5)
GLIDE_AT_WIDTHS = (-0.25, 0.25)  # of the view: how far past the middle an animal is, halfway through its glide

# About a measured stroke: the elevation, sweep and length of the arm, and then of the hand
BEND_GAIN = (0.85, 1.15)
BEND_OFFSET = np.tile([np.radians(5), np.radians(4), 0.03], 2)  # to each side

# Hovering
DRIFT_HZ = (0.3, 1.1)
DRIFT_SPANS = (-0.22, 0.22)
HOVER_YAW, HOVER_YAW_SWING, HOVER_PITCH = (-0.3, 0.3), (0.2, 0.4), (0.45, 0.7)  # radians
HOVER_WOBBLE_DEG = (3, 10)

# The build follows from traits between -1 and 1. A spread is the effect of a trait of 1.
TRAITS = 16
SKEW_TRAIT, SKEW_SPREAD = 0, 0.12  # radians
GAIN_TRAITS, GAIN_SPREAD = slice(1, 5), np.array([0.12, 0.25, 0.4, 0.3])  # of elbow, wrist, sweep and fold
OFFSET_TRAITS, OFFSET_SPREAD = slice(5, 9), np.radians([5, 5, 4, 0])
LAG_TRAITS, LAG_SPREAD = slice(8, 12), np.array([0, 0.25, 0.3, 0.25])  # radians; the elbow defines the phase
SIZE_TRAITS, SIZE_SPREAD = slice(12, 16), np.array([0.06, 0.1, 0.08, 0.08])  # of scale, chord, girth and length
WARMTH = (0.7, 1.15)  # of the usual contrast
WING_WARMTH = (0.32, 0.5)  # of the body's


@dataclass(frozen=True)
class Kind:
    spread: float  # of the stream across its direction, as a share of the view's width
    heading_deg: float  # the standard deviation about that direction
    swerve: float  # acceleration, as a share of the species' agility
    wingbeat: tuple[float, float]  # relative to the species' typical rate
    circling: float = 0.0  # the share of animals that fly a loop on their way


KINDS = {
    "column": Kind(spread=0.055, heading_deg=4.0, swerve=0.3, wingbeat=(0.82, 1.18)),
    "chaotic": Kind(spread=0.11, heading_deg=35.0, swerve=1.1, wingbeat=(0.68, 1.36)),
    "circling": Kind(spread=0.08, heading_deg=8.0, swerve=0.3, wingbeat=(0.82, 1.18), circling=0.4),
    "hovering": Kind(spread=0.0, heading_deg=0.0, swerve=0.0, wingbeat=(0.95, 1.05)),
}


@dataclass(frozen=True)
class Colony:
    """What the animals of a scene have in common."""

    species: Species
    kind: Kind
    traits: Array  # (TRAITS,)
    middle: Array  # of the view, in metres
    view_width_m: float  # at that place
    heading: float  # of the stream, in radians
    speed_m_s: float  # typical
    loop_s: float  # that a loop usually takes


def draw_traits(random: np.random.Generator) -> Array:
    return random.uniform(-1, 1, TRAITS)


def draw_flight(animal: np.void, colony: Colony, random: np.random.Generator) -> None:
    kind = colony.kind
    heading_sigmas = np.clip(random.normal(), -MAX_HEADING_SIGMAS, MAX_HEADING_SIGMAS)
    heading = colony.heading + np.radians(kind.heading_deg) * heading_sigmas
    climb = CLIMB + np.radians(min(kind.heading_deg, MAX_CLIMB_SPREAD_DEG)) * random.normal(0, CLIMB_SPREAD)
    left = np.array([-np.sin(heading), np.cos(heading), 0.0])
    offset_sigmas = np.clip(random.normal(size=2), -MAX_OFFSET_SIGMAS, MAX_OFFSET_SIGMAS)
    aside_m, above_m = kind.spread * colony.view_width_m * offset_sigmas
    animal["middle"] = colony.middle + STREAM_ASPECT * aside_m * left + [0, 0, above_m]
    speed = colony.speed_m_s * random.uniform(*SPEED)
    animal["velocity"] = speed * np.array([np.cos(heading), np.sin(heading), np.tan(climb)]) * np.cos(climb)

    # A wave's acceleration is its amplitude times its rate squared. The waves share the kind's mean square.
    rates = 2 * np.pi * random.uniform(*WAVE_HZ, WAVES)
    animal["wave_rate"] = rates
    animal["wave_phase"] = random.uniform(*TURN, WAVES)
    swerves = random.normal(size=(WAVES, 1)) * left + random.normal(size=(WAVES, 3)) * WAVE_SPREAD
    accelerations = swerves * kind.swerve * colony.species.agility_m_s2 * np.sqrt(2 / WAVES)
    animal["wave_m"] = accelerations / rates[:, None] ** 2

    loop_s = colony.loop_s * random.uniform(*LOOP)
    if random.random() < kind.circling:
        animal["loop_s"] = loop_s
    animal["bank"] = random.uniform(*BANK)
    _draw_wobble(animal, WOBBLE_DEG, random)


def draw_detours(animal: np.void, colony: Colony, swirling: float, returns: float, random: np.random.Generator) -> None:
    """Makes a share of the animals fly the other way, and a share of the rest swirl before they leave."""
    if random.random() < returns:
        animal["velocity"] *= -1
    elif random.random() < swirling:
        animal["loops"] = random.integers(MAX_SWIRLS) + 1
        animal["loop_s"] = animal["loops"] * colony.loop_s * random.uniform(*LOOP)
        forward = animal["velocity"] / np.linalg.norm(animal["velocity"])
        animal["middle"] -= forward * colony.view_width_m * random.uniform(*SWIRL_BEFORE_WIDTHS)


def draw_attitude(animal: np.void, pitch_deg: float, wander_deg: float, random: np.random.Generator) -> None:
    animal["pitch"] = np.radians(pitch_deg) * random.uniform(*PITCH)
    animal["wander"] = np.radians(wander_deg)
    animal["wander_rate"] = 2 * np.pi * random.uniform(*WANDER_HZ, 2)
    animal["wander_phase"] = random.uniform(*TURN, 2)


def draw_stroke(animal: np.void, asymmetry: float, random: np.random.Generator) -> None:
    animal["bend_gain"] = random.uniform(*BEND_GAIN, len(BEND_OFFSET))
    animal["bend_offset"] = random.uniform(-BEND_OFFSET, BEND_OFFSET)
    animal["uneven_amplitude"], animal["uneven_fold"] = asymmetry * random.uniform(-1, 1, 2)


def draw_glide(animal: np.void, colony: Colony, share: float, phase: float, random: np.random.Generator) -> None:
    """Makes a share of the animals glide once, in view. The beat stops as it comes to `phase`, in turns."""
    if random.random() >= share:
        return
    animal["glide_s"] = random.uniform(*GLIDE_S)
    halfway_s = animal["middle_s"] + random.uniform(*GLIDE_AT_WIDTHS) * colony.view_width_m / colony.speed_m_s
    beats = np.rint(animal["phase"] + animal["wingbeat_hz"] * (halfway_s - animal["glide_s"] / 2) - phase)
    animal["glide_start_s"] = (beats + phase - animal["phase"]) / animal["wingbeat_hz"]


def draw_hovering(animal: np.void, colony: Colony, random: np.random.Generator) -> None:
    animal["middle"] = colony.middle
    animal["wave_rate"] = 2 * np.pi * random.uniform(*DRIFT_HZ, WAVES)
    animal["wave_phase"] = random.uniform(*TURN, WAVES)
    animal["wave_m"] = random.uniform(*DRIFT_SPANS, (WAVES, 3)) * colony.species.span_m
    animal["hover_yaw"] = random.uniform(*HOVER_YAW)
    animal["hover_yaw_swing"] = random.uniform(*HOVER_YAW_SWING)
    animal["hover_pitch"] = random.uniform(*HOVER_PITCH)
    _draw_wobble(animal, HOVER_WOBBLE_DEG, random)


def _draw_wobble(animal: np.void, range_deg: tuple[float, float], random: np.random.Generator) -> None:
    animal["wobble"] = np.radians(random.uniform(*range_deg))
    animal["wobble_rate"] = random.uniform(*WOBBLE_RATE)
    animal["wobble_phase"] = random.uniform(*TURN)


def draw_build(animal: np.void, colony: Colony, random: np.random.Generator) -> None:
    """The colony differs from the species' model, and each animal from its colony, by as much again."""
    traits = colony.traits + draw_traits(random)
    animal["wingbeat_hz"] = colony.species.wingbeat_hz.typical * random.uniform(*colony.kind.wingbeat)
    animal["phase"] = random.random()
    animal["skew"] = SKEW_SPREAD * traits[SKEW_TRAIT]
    animal["gain"] = 1 + GAIN_SPREAD * traits[GAIN_TRAITS]
    animal["offset"] = OFFSET_SPREAD * traits[OFFSET_TRAITS]
    animal["lag"] = LAG_SPREAD * traits[LAG_TRAITS]
    animal["scale"], animal["chord"], animal["girth"], animal["length"] = 1 + SIZE_SPREAD * traits[SIZE_TRAITS]
    animal["warmth"] = random.uniform(*WARMTH)
    animal["wing_warmth"] = random.uniform(*WING_WARMTH)
