"""Irregular swinging as a closed function of time, so that any frame can be drawn without those before it."""

import numpy as np

from stream.messages import Array

WAVES = 12


class Oscillation:
    """`count` independent signals of rms 1. Each is a sum of sinusoids, with equal power in each octave of a band."""

    def __init__(self, random: np.random.Generator, band_hz: tuple[float, float], count: int) -> None:
        low, high = band_hz
        places = (np.arange(WAVES) + random.random((count, WAVES))) / WAVES
        self._rates = 2 * np.pi * low * (high / low) ** places
        self._phases = random.uniform(0, 2 * np.pi, (count, WAVES))

    def at(self, time_s: float) -> Array:
        return np.sin(self._rates * time_s + self._phases).sum(axis=1) * np.sqrt(2 / WAVES)
