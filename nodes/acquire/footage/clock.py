"""What a file's own times say: the rate of its frames, and where some are missing."""

import math
from collections.abc import Sequence

import numpy as np

RATE_FRAMES = 200  # from whose times a rate is taken
TICK_S = 0.001  # of the coarse clocks that many containers have
ROUNDING = 0.0012  # of a stated rate: 29.97 passes for 30
MOST_DOUBT = 0.4  # However few the frames, times that differ from the stated rate by more than this overrule it.
SKIP = 1.75  # A step of more frames than this is a gap, and not jitter.
MAX_GAP_S = 86400.0  # A longer step is a clock that was set.
MAX_TIME_S = 1e12  # A time beyond this is damage.
USUAL_STEP = 0.6  # of the median step: one that differs from it by more is left out of the rate


class Pace:
    """The rate of a file's first frames, leaving out gaps. `fps` is None if their times do not tell."""

    def __init__(self, times_s: Sequence[float] = ()) -> None:
        steps = np.diff(sorted(time_s for time_s in times_s if abs(time_s) < MAX_TIME_S))
        whole_ticks = len(steps) and np.allclose(steps / TICK_S, np.round(steps / TICK_S), rtol=0, atol=0.002)
        self.tick_s = TICK_S if whole_ticks else 0.0
        median = np.median(steps) if len(steps) else 0.0
        self._steps = steps[np.abs(steps - median) < max(USUAL_STEP * median, 1.01 * self.tick_s)]
        self.fps = float(1 / self._steps.mean()) if self._steps.sum() > 1e-9 else None

    def contradicts(self, stated_fps: float) -> bool:
        """Jitter, and the clock's tick, blur the span of the frames at both ends."""
        if not self.fps:
            return False
        doubt = (3 * self._steps.std() + 2 * TICK_S) / self._steps.sum()
        return bool(abs(self.fps / stated_fps - 1) > min(ROUNDING + doubt, MOST_DOUBT))


class Gaps:
    """Where a file's times skip, its frames do too, so that later frames keep their place in time."""

    def __init__(self, fps: float, tick_s: float) -> None:
        self._fps = fps
        self._skip = max(SKIP, 1 + tick_s * fps)
        self._zero_s = 0.0
        self._last_s = math.inf

    def place(self, next_frame: int, time_s: float) -> int:
        step = (time_s - self._last_s) * self._fps
        self._last_s = time_s
        if not 0 <= step < MAX_GAP_S * self._fps:  # the first frame, another loop, or a clock that was set
            self._zero_s = time_s - next_frame / self._fps
        due = (time_s - self._zero_s) * self._fps
        if step > self._skip and due - next_frame > SKIP - 1:
            return round(due)
        return next_frame
