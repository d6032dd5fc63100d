"""Puts a camera's frames on the rig's timeline, from their ids, timestamps and arrival times. No I/O, and no clock."""

import statistics
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

GIGE_LAST_ID = 65535  # GigE Vision 1.x goes on at 1
MISSED_TRIGGER = 0.75  # frames by which the timestamps must outrun the ids to be believed instead
LATE_S = 2.0  # A step that outruns the host's clock by more than this is a reset, not a gap.
ALIGNING_FRAMES = 8  # The promptest of a camera's first frames tells when they were taken.
WINDOW_S = 0.5  # The promptest arrival of each such window is kept.
WINDOWS = 64  # that are kept, from which the drift is taken
LEVEL_WINDOWS = 16  # the latest of those, from which the clocks' difference is taken
MIN_WINDOWS = 4  # before a drift is estimated
ASTRAY_S = 0.1  # If even the promptest arrival is this late, the camera runs at another rate than was thought.
MAX_CRYSTAL_DRIFT = 5e-4  # seconds a second, between a camera's timestamps and the host's clock
MAX_RATE_DRIFT = 0.05  # the same, where time is counted from a nominal frame rate
SLIP = 0.65  # frames by which a free camera may be off its instant before it moves to the next


class Arrival(NamedTuple):
    frame_id: int
    camera_ns: int | None
    host_ns: int
    prompt: bool = True  # whether it was waited for, rather than found in a queue


class Placed(NamedTuple):
    pixels: Any
    arrival: Arrival
    frame: int
    taken_ns: int
    offset_s: float
    dropped: int


class Held(NamedTuple):
    """A frame that waits to be placed."""

    pixels: Any
    arrival: Arrival
    instants: int  # since the camera's first frame
    own_s: float  # since then, by the camera's own time


class Delay(NamedTuple):
    own_s: float  # a camera's own time
    late_s: float  # host time less that


def instants_between(before: Arrival, after: Arrival, fps: float) -> int | None:
    """1 for consecutive frames, more across lost ones, 0 for a duplicate. None if both counters have jumped."""
    most = ((after.host_ns - before.host_ns) / 1e9 + LATE_S) * fps + 1
    by_id = after.frame_id - before.frame_id
    if by_id < 0 and before.frame_id <= GIGE_LAST_ID:
        by_id += GIGE_LAST_ID
        if after.frame_id == 0:  # This counter goes on at 0, so its cycle is one longer.
            by_id += 1
    by_time = -1.0
    if after.camera_ns is not None and before.camera_ns is not None:
        by_time = (after.camera_ns - before.camera_ns) / 1e9 * fps
    if by_id == 0 and (by_time == 0 or (by_time < 0 and after.frame_id > 0)):
        return 0
    id_holds = 0 < by_id <= most
    time_holds = 0 < by_time <= most
    if time_holds and (not id_holds or abs(by_time - by_id) >= MISSED_TRIGGER):
        return max(round(by_time), 1)
    return by_id if id_holds else None


class Clock:
    """Host time less a camera's own time. Delays only add, so it is the line under the promptest arrivals."""

    def __init__(self, max_drift: float) -> None:
        self._max_drift = max_drift
        self.drift = 0.0  # the line's slope
        self._level = float("inf")  # its height at own time 0, in seconds
        self._lows: deque[Delay] = deque(maxlen=WINDOWS)  # the promptest arrival of each window
        self._low: Delay | None = None  # that of the open window
        self._opened_s = 0.0

    def add(self, own_s: float, host_s: float, prompt: bool) -> None:
        delay = Delay(own_s, host_s - own_s)
        self._level = min(self._level, self._level_of(delay))
        low = self._low
        if prompt and (low is None or delay.late_s - low.late_s < self.drift * (own_s - low.own_s)):
            self._low = delay
        if self._low and own_s - self._opened_s >= WINDOW_S:
            self._close_window(self._low)
            self._low = None
            self._opened_s = own_s

    def _level_of(self, delay: Delay) -> float:
        return delay.late_s - self.drift * delay.own_s

    def _close_window(self, low: Delay) -> None:
        """The drift is the median slope between windows half the history apart, which a slow spell does not tilt."""
        if self._level_of(low) > self._level + ASTRAY_S:
            self._lows.clear()
            self._level = self._level_of(low)
        self._lows.append(low)
        lows = list(self._lows)
        if len(lows) < MIN_WINDOWS:
            return
        slopes = [
            (later.late_s - earlier.late_s) / (later.own_s - earlier.own_s + 1e-9)
            for earlier, later in zip(lows, lows[len(lows) // 2 :], strict=False)
        ]
        self.drift = min(max(statistics.median(slopes), -self._max_drift), self._max_drift)
        self._level = min(map(self._level_of, lows[-LEVEL_WINDOWS:]))

    def host_s(self, own_s: float) -> float:
        return own_s + self._level + self.drift * own_s


class Timeline:
    """Triggered cameras share their instants, and are counted. Others are placed by time, with what is left over.

    `agree(key, value)` gives the value of whichever camera proposed one first.
    """

    def __init__(self, fps: float, mode: str, agree: Callable[[str, Any], Any], last_frame: int = -1) -> None:
        self._fps = fps
        self._mode = mode
        self._agree = agree
        self._held: list[Held] = []
        self._last: Arrival | None = None
        self._first_ns = 0  # host time of the first frame since the camera's counters last started
        self._count = 0  # instants since that frame
        self._own_s = 0.0  # the camera's own time since that frame
        self._placed = -1  # the count of the frame that was placed last
        self._shift = 0  # the rig's frame number less the count
        self._clock = Clock(0.0)
        self._timed = False  # whether the camera's timestamps are used
        self.is_aligned = False  # whether the shift is known
        self.frame = last_frame
        self.duplicates = 0
        self.offset_s = 0.0  # from the rig's instant to when the last frame was taken
        self.lost = 0  # frames that no stamp has told of yet
        self.zero_ns: int | None = None  # when the rig's instant 0 was, as the latest frames have it

    @property
    def drift_ppm(self) -> float:
        return 1e6 * self._clock.drift

    @property
    def is_counted(self) -> bool:
        return self._mode in ("hardware", "software")

    def add(self, pixels: Any, arrival: Arrival) -> list[Placed]:
        step = instants_between(self._last, arrival, self._fps) if self._last else None
        if step == 0:
            self.duplicates += 1
            return []
        placed = self.release() if step is None else []
        if step is None or self._last is None:
            self._timed = arrival.camera_ns is not None and not self.is_counted
            self._count = 0
            self._own_s = 0.0
            self._first_ns = arrival.host_ns
            self.is_aligned = False
            self._clock = Clock(MAX_CRYSTAL_DRIFT if self._timed else MAX_RATE_DRIFT)
        else:
            elapsed_s = ((arrival.camera_ns or 0) - (self._last.camera_ns or 0)) / 1e9
            trusted = self._timed and abs(elapsed_s * self._fps - step) < MISSED_TRIGGER
            self._count += step
            self._own_s += elapsed_s if trusted else step / self._fps
        self._last = arrival
        self._clock.add(self._own_s, (arrival.host_ns - self._first_ns) / 1e9, arrival.prompt)
        self._held.append(Held(pixels, arrival, self._count, self._own_s))
        if self.is_aligned or len(self._held) >= ALIGNING_FRAMES:
            placed += self.release()
        return placed

    def follow(self, zero_ns: int) -> int:
        """Moves a counted camera to the instants of another. Returns by how many frames."""
        frames = round((self.zero_ns - zero_ns) / 1e9 * self._fps) if self.zero_ns and self.is_aligned else 0
        self._shift += frames
        self.zero_ns = self.zero_ns - round(1e9 * frames / self._fps) if self.zero_ns else zero_ns
        return frames

    def release(self) -> list[Placed]:
        held = self._held
        self._held = []
        placed = []
        for pixels, arrival, count, own_s in held:
            taken_ns = self._first_ns + round(1e9 * self._clock.host_s(own_s))
            instant = self._instant(arrival, taken_ns)
            if not self.is_aligned:
                self._shift = round(instant) - count
                self.is_aligned = True
                self._placed = count - 1
                if self.frame >= 0:  # The instants since the last frame before a restart are lost.
                    self._placed -= max(round(instant) - self.frame - 1, 0)
            if not self.is_counted and abs(instant - count - self._shift) > SLIP:
                self._shift = round(instant) - count
            frame = count + self._shift
            self.lost += count - self._placed - 1
            self._placed = count
            if self.is_counted:
                self.zero_ns = taken_ns - round(1e9 * frame / self._fps)
            else:
                self.offset_s = (instant - frame) / self._fps
            if frame <= self.frame:  # Its instant is taken, or lies before the rig's first.
                self.lost += 1
                continue
            placed.append(Placed(pixels, arrival, frame, min(taken_ns, arrival.host_ns), self.offset_s, self.lost))
            self.frame = frame
            self.lost = 0
        return placed

    def _instant(self, arrival: Arrival, taken_ns: int) -> float:
        by_ptp = self._mode == "ptp" and arrival.camera_ns is not None
        now_ns = (arrival.camera_ns or 0) if by_ptp else taken_ns
        if self.zero_ns is None:
            self.zero_ns = self._agree("zero_ns", now_ns)
        return (now_ns - (self.zero_ns or 0)) / 1e9 * self._fps
