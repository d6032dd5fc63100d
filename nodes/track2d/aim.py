"""Where a shaking camera points on average, which is what its calibration describes."""

import math

import numpy as np

MEMORY_S = 30.0
STILL_S, STILL_PX = 0.5, 0.1  # A camera has been still if it shook by less than this for so long.
KNOCK_PX = 0.7  # A still camera that is off by this at once has been knocked.
KNOCK_S = 8.0  # in which the background follows it
SWING_S = 0.5  # for which a tripod stays to one side


class Aim:
    """Shake is taken out against the background, but that was learnt at one moment of a swing.

    In 3D a pixel of that is centimetres of depth. A knock is no shake, and a background such as a horizon shows only
    a part of it. So it is left in, for the 3D tracker to measure from the animals.
    """

    def __init__(self, fps: float) -> None:
        self._fps = fps
        self._frames = 0
        self._knocked_frames = 0  # that are left of the time after a knock
        self.shift_px = np.zeros(2)  # from the background's place to the mean one
        self._squared_px2 = 0.0  # the mean square of the shake, along one axis

    def add(self, shift_px: list[float] | None) -> None:
        self._frames += 1
        if not shift_px or not (self._squared_px2 or self._knocked_frames or any(shift_px)):
            return
        was_still = self._frames > STILL_S * self._fps and self._squared_px2 < STILL_PX**2
        if was_still and not self._knocked_frames and math.hypot(*shift_px) > KNOCK_PX:
            self._knocked_frames = round(KNOCK_S * self._fps)
        if self._knocked_frames:
            self._knocked_frames -= 1
            self.shift_px = np.array(shift_px)
            return
        weight = 1 / min(self._frames, MEMORY_S * self._fps)
        self.shift_px = self.shift_px + weight * (shift_px - self.shift_px)
        self._squared_px2 += weight * ((shift_px[0] ** 2 + shift_px[1] ** 2) / 2 - self._squared_px2)

    @property
    def error_px(self) -> float:
        """The standard deviation of `shift_px`, which is 0 for a still camera. Swings cancel, so it falls as 1 / t."""
        return math.sqrt(self._squared_px2) / (1 + min(self._frames / self._fps, MEMORY_S) / SWING_S)
