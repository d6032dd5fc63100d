"""Puts a camera's frames on the rig's timeline, from their ids, timestamps and arrival times. No I/O, and no clock."""

import statistics
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

GIGE_LAST_ID = 65535  # GigE Vision 1.x goes on at 1
MISSED_TRIGGER = 0.75  # frames by which the timestamps must outrun the ids to be believed instead
LATE_S = 2.0  # A step that outruns the host's clock by more than this is a reset, not a gap.
ALIGNING_FRAMES = 8  # The promptest of a camera's first frames tells when they were taken.
WINDOW_S, WINDOWS = 0.5, 64  # over which the promptest arrivals are kept
ASTRAY_S = 0.1  # If even the promptest arrival is this late, the camera runs at another rate than was thought.
MAX_DRIFT = {True: 5e-4, False: 0.05}  # of a camera's crystal, and of a nominal frame rate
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


def instants_between(before: Arrival, after: Arrival, fps: float) -> int | None:
    """1 for consecutive frames, more across lost ones, 0 for a duplicate. None if both counters have jumped."""
    most = ((after.host_ns - before.host_ns) / 1e9 + LATE_S) * fps + 1
    by_id = after.frame_id - before.frame_id
    if by_id < 0 and before.frame_id <= GIGE_LAST_ID:
        by_id += GIGE_LAST_ID + (after.frame_id == 0)
    by_time = -1.0
    if after.camera_ns is not None and before.camera_ns is not None:
        by_time = (after.camera_ns - before.camera_ns) / 1e9 * fps
    if by_id == 0 and (by_time == 0 or (by_time < 0 and after.frame_id > 0)):
        return 0
    id_holds, time_holds = 0 < by_id <= most, 0 < by_time <= most
    if time_holds and (not id_holds or abs(by_time - by_id) >= MISSED_TRIGGER):
        return max(round(by_time), 1)
    return by_id if id_holds else None


class Clock:
    """Host time less a camera's own time. Delays only add, so it is the line under the promptest arrivals."""

    def __init__(self, max_drift: float) -> None:
        self._max_drift, self.drift = max_drift, 0.0
        self._lows: deque[tuple[float, float]] = deque(maxlen=WINDOWS)  # own time, and the difference then
        self._low: tuple[float, float] | None = None
        self._opened_s, self._level = 0.0, float("inf")

    def add(self, own_s: float, host_s: float, prompt: bool) -> None:
        late_s = host_s - own_s
        self._level = min(self._level, late_s - self.drift * own_s)
        if prompt and (self._low is None or late_s - self._low[1] < self.drift * (own_s - self._low[0])):
            self._low = own_s, late_s
        if self._low and own_s - self._opened_s >= WINDOW_S:
            if self._low[1] - self.drift * self._low[0] > self._level + ASTRAY_S:
                self._lows.clear()
                self._level = self._low[1] - self.drift * self._low[0]
            self._lows.append(self._low)
            self._low, self._opened_s, lows = None, own_s, list(self._lows)
            if len(lows) >= 4:
                slopes = [
                    (b[1] - a[1]) / (b[0] - a[0] + 1e-9) for a, b in zip(lows, lows[len(lows) // 2 :], strict=False)
                ]
                self.drift = min(max(statistics.median(slopes), -self._max_drift), self._max_drift)
                self._level = min(late - self.drift * own for own, late in lows[-WINDOWS // 4 :])

    def host_s(self, own_s: float) -> float:
        return own_s + self._level + self.drift * own_s


class Timeline:
    """Triggered cameras share their instants, and are counted. Others are placed by time, with what is left over.

    `agree(key, value)` gives the value of whichever camera proposed one first.
    """

    def __init__(self, fps: float, mode: str, agree: Callable[[str, Any], Any], last_frame: int = -1) -> None:
        self._fps, self._mode, self._agree = fps, mode, agree
        self._held: list[tuple[Any, Arrival, int, float]] = []  # with each one's count and own time
        self._last: Arrival | None = None
        self._count, self._own_s, self._first_ns, self._placed = 0, 0.0, 0, -1
        self._clock, self._shift, self._timed = Clock(0.0), 0, False
        self.is_aligned, self.frame, self.duplicates, self.offset_s = False, last_frame, 0, 0.0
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
            self._count, self._own_s, self._first_ns, self.is_aligned = 0, 0.0, arrival.host_ns, False
            self._clock = Clock(MAX_DRIFT[self._timed])
        else:
            elapsed_s = ((arrival.camera_ns or 0) - (self._last.camera_ns or 0)) / 1e9
            trusted = self._timed and abs(elapsed_s * self._fps - step) < MISSED_TRIGGER
            self._count, self._own_s = self._count + step, self._own_s + (elapsed_s if trusted else step / self._fps)
        self._last = arrival
        self._clock.add(self._own_s, (arrival.host_ns - self._first_ns) / 1e9, arrival.prompt)
        self._held.append((pixels, arrival, self._count, self._own_s))
        return placed + (self.release() if self.is_aligned or len(self._held) >= ALIGNING_FRAMES else [])

    def follow(self, zero_ns: int) -> int:
        """Moves a counted camera to the instants of another. Returns by how many frames."""
        frames = round((self.zero_ns - zero_ns) / 1e9 * self._fps) if self.zero_ns and self.is_aligned else 0
        self._shift += frames
        self.zero_ns = self.zero_ns - round(1e9 * frames / self._fps) if self.zero_ns else zero_ns
        return frames

    def release(self) -> list[Placed]:
        held, self._held, placed = self._held, [], []
        for pixels, arrival, count, own_s in held:
            taken_ns = self._first_ns + round(1e9 * self._clock.host_s(own_s))
            instant = self._instant(arrival, taken_ns)
            if not self.is_aligned:
                self._shift, self.is_aligned = round(instant) - count, True
                self._placed = count - 1 - (max(round(instant) - self.frame - 1, 0) if self.frame >= 0 else 0)
            if not self.is_counted and abs(instant - count - self._shift) > SLIP:
                self._shift = round(instant) - count
            frame, self.lost, self._placed = count + self._shift, self.lost + count - self._placed - 1, count
            if self.is_counted:
                self.zero_ns = taken_ns - round(1e9 * frame / self._fps)
            else:
                self.offset_s = (instant - frame) / self._fps
            if frame <= self.frame:  # Its instant is taken, or lies before the rig's first.
                self.lost += 1
                continue
            placed.append(Placed(pixels, arrival, frame, min(taken_ns, arrival.host_ns), self.offset_s, self.lost))
            self.frame, self.lost = frame, 0
        return placed

    def _instant(self, arrival: Arrival, taken_ns: int) -> float:
        by_ptp = self._mode == "ptp" and arrival.camera_ns is not None
        now_ns = (arrival.camera_ns or 0) if by_ptp else taken_ns
        if self.zero_ns is None:
            self.zero_ns = self._agree("zero_ns", now_ns)
        return (now_ns - (self.zero_ns or 0)) / 1e9 * self._fps
