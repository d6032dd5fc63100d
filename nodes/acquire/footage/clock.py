"""What a file's own times say: the rate of its frames, and where some are missing."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

RATE_FRAMES = 200  # from whose times a rate is taken
TICK_S = 0.001  # of the coarse clocks that many containers have
ROUNDING = 0.0012  # of a stated rate: 29.97 passes for 30
MOST_DOUBT = 0.4  # However few the frames, times that differ from the stated rate by more than this overrule it.
SKIP = 1.75  # A step of more frames than this is a gap, and not jitter.
MAX_GAP_S = 86400.0  # A longer step is a clock that was set.
MAX_TIME_S = 1e12  # A time beyond this is damage.
USUAL_STEP = 0.6  # of the median step: one that differs from it by more is left out of the rate
RECENT_STEPS = 9  # whose median is the present rate
DRIFT_FRAMES, DRIFT_WINDOW = 1.25, 64  # Times that drift by more than jitter would, within so many frames, are uneven.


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


class Place(NamedTuple):
    frame: int
    beyond: float = 0.0  # frames after that, at which it was taken
    lost: int = 0  # frames that are missing before it
    camera_ns: int | None = None  # on the file's own clock


class Gaps:
    """Where a file's times skip, its frames do too, so that later frames keep their place in time.

    Frames are taken to be evenly spaced until their times show a change of rate. From then on each has its own time.
    A slow drift is such a change only for a camera that is alone, as triggered cameras' clocks drift apart too.
    """

    def __init__(self, fps: float, tick_s: float, is_alone: bool = False, is_uneven: bool = False) -> None:
        self._fps = fps
        self._skip = max(SKIP, 1 + tick_s * fps)
        self._drift = DRIFT_FRAMES + tick_s * fps
        self._is_alone = is_alone
        self._is_uneven = is_uneven
        self._steps = deque([1.0] * RECENT_STEPS, maxlen=RECENT_STEPS)
        self._lags: deque[float] = deque(maxlen=DRIFT_WINDOW)
        self._zero_s = 0.0
        self._last_s = math.inf

    def place(self, next_frame: int, time_s: float) -> Place:
        step = (time_s - self._last_s) * self._fps
        self._last_s = time_s
        if not 0 <= step < MAX_GAP_S * self._fps:  # the first frame, another loop, or a clock that was set
            self._zero_s = time_s - next_frame / self._fps
            self._lags.clear()
            return Place(next_frame)
        due = (time_s - self._zero_s) * self._fps
        usual = max(statistics.median(self._steps), 1)
        self._steps.append(step)
        is_gap = step > self._skip * usual and due - next_frame > SKIP - 1
        if not (is_gap or self._is_uneven):
            self._lags.append(lag := due - next_frame)
            self._is_uneven = abs(lag - (0 if self._is_alone else self._lags[0])) > self._drift
        frame = max(round(due), next_frame) if is_gap or self._is_uneven else next_frame
        lost = max(round((frame - next_frame + 1) / (usual if self._is_uneven else 1)) - 1, 0) if is_gap else 0
        return Place(frame, due - frame if self._is_uneven else 0.0, lost)
