"""How much of each animal a row of `Poses` measured, for those who show it."""

import numpy as np

from stream.messages import Array, Poses

ERROR_BARS = ("position_error_m", "orientation_error_deg", "wingtip_error_m")
DETAILS = WINGS, BODY_ONLY, POSITION_ONLY = range(3)


def optional_column(poses: Poses, name: str) -> Array:
    """A field that has a value for each animal, or NaNs if the recording is older than the field."""
    values = getattr(poses, name)
    return np.full(len(poses.track), np.nan) if values is None else values


def detail(poses: Poses) -> Array:
    """One of `DETAILS` for each animal."""
    without_wings = np.where(np.isnan(poses.quaternion[:, 0]), POSITION_ONLY, BODY_ONLY)
    return np.where(np.isnan(poses.elbow_deg), without_wings, WINGS)


def known_wind(poses: Poses) -> tuple[Array, Array] | None:
    """The wind along x and y, and its standard deviations, in m/s."""
    wind, error = poses.wind_m_s, poses.wind_error_m_s
    if wind is None or error is None or not np.isfinite([wind, error]).all():
        return None
    return np.asarray(wind, float), np.asarray(error, float)
