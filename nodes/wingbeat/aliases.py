"""Whether a beat is what it seems. At `fps` frames a second, f and fps - f give the very same samples.

A beat is *certain* if that alias is faster than the species can flap. If it is not, only the colony can tell: where
most animals have a certain beat, and the alias lies far beyond theirs, the animal is taken to be one of them.
"""

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf

ERROR_BEATS = 0.25  # a window: by so much a beat may be mismeasured, and its alias seem out of range
MEMORY_ANIMALS = 50
MIN_CERTAIN_ANIMALS = 3
MIN_CERTAIN_SHARE = 0.5  # With less, there may be a second, faster kind of animal.
MIN_SPREAD = 0.12  # of the logarithm of a colony's beats. Those that are certain understate it, being cut off above.
MAX_SIGMAS = 3.0  # from the colony's mean, for one of its animals
MIN_LOG_ODDS = 4.6  # against the alias: 100 to 1
COLONY = np.dtype(
    [
        # Sums over the animals that have shown a beat, with earlier ones weighing less.
        ("animals", "f8"),
        ("certain", "f8"),
        ("log_hz", "f8"),  # of the certain ones
        ("log_hz_squared", "f8"),
    ]
)


@leaf
def count_animal(colony: Record, hz: float, fps: float, high_hz: float) -> None:
    keep = 1 - 1 / MEMORY_ANIMALS
    is_certain = fps - hz > high_hz
    colony.animals = keep * colony.animals + 1
    colony.certain = keep * colony.certain + is_certain
    colony.log_hz = keep * colony.log_hz + is_certain * np.log(hz)
    colony.log_hz_squared = keep * colony.log_hz_squared + is_certain * np.log(hz) ** 2


@leaf
def is_true_beat(colony: Record, hz: float, frames: int, fps: float, high_hz: float) -> bool:
    """`frames` is the length of the window in which `hz` was measured."""
    if fps - hz > high_hz + ERROR_BEATS * fps / frames:
        return True
    if round(colony.certain) < MIN_CERTAIN_ANIMALS or colony.certain < MIN_CERTAIN_SHARE * colony.animals:
        return False
    mean = colony.log_hz / colony.certain
    variance = max(colony.log_hz_squared / colony.certain - mean**2, MIN_SPREAD**2)
    own = (np.log(hz) - mean) ** 2 / variance
    alias = (np.log(fps - hz) - mean) ** 2 / variance
    return bool(own <= MAX_SIGMAS**2 and (alias - own) / 2 >= MIN_LOG_ODDS)
