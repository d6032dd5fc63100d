"""A recording's wind, as one figure."""

import numpy as np

from nodes.shared.poses import known_wind
from stream.messages import Poses

MIN_VARIANCE = 1e-6  # m^2/s^2: keeps a weight finite


class MeanWind:
    """The mean over time, in which a moment counts for more the better its wind was known.

    One frame's estimate is much the same as the next one's, so the mean has their usual error, and no smaller one.
    """

    def __init__(self) -> None:
        self._weight = 0.0
        self._wind = np.zeros(2)  # This and the variance are weighted sums.
        self._variance = np.zeros(2)

    def add(self, poses: Poses) -> None:
        if known := known_wind(poses):
            wind, error = known
            weight = 1 / max(float(error @ error), MIN_VARIANCE)
            self._weight += weight
            self._wind += weight * wind
            self._variance += weight * error**2

    def figures(self) -> dict[str, list[float]] | None:
        """Along x and y; None if the wind was never known."""
        if not self._weight:
            return None
        return {
            "wind_m_s": (self._wind / self._weight).round(2).tolist(),
            "wind_error_m_s": np.sqrt(self._variance / self._weight).round(2).tolist(),
        }
