"""Where a shaking camera points on average, which is what its calibration describes."""

import math

import numpy as np

MEMORY_S = 30.0
SWING_S = 0.5  # for which a tripod stays to one side


class Aim:
    """Shake is taken out against the background, but that was learnt at one moment of a swing.

    In 3D a pixel of that is centimetres of depth.
    """

    def __init__(self, fps: float) -> None:
        self._fps = fps
        self._frames = 0
        self.shift_px = np.zeros(2)  # from the background's place to the mean one
        self._squared_px2 = 0.0  # the mean square of the shake, along one axis

    def add(self, shift_px: list[float] | None) -> None:
        self._frames += 1
        if shift_px and (self._squared_px2 or any(shift_px)):
            weight = 1 / min(self._frames, MEMORY_S * self._fps)
            self.shift_px = self.shift_px + weight * (shift_px - self.shift_px)
            self._squared_px2 += weight * ((shift_px[0] ** 2 + shift_px[1] ** 2) / 2 - self._squared_px2)

    @property
    def error_px(self) -> float:
        """The standard deviation of `shift_px`, which is 0 for a still camera. Swings cancel, so it falls as 1 / t."""
        return math.sqrt(self._squared_px2) / (1 + min(self._frames / self._fps, MEMORY_S) / SWING_S)
