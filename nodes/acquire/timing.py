"""Puts a camera's frames on the rig's timeline, from their ids, timestamps and arrival times. No I/O, and no clock."""

import math
import statistics
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from nodes.acquire.footage.clock import SKIP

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
MAX_ALIGNING_FRAMES = 256  # that are held while all come from a queue, as a network camera's first ones do
WATCHED_S = 0.1  # A pause this short, with no frame lost, is a slower rate and not a gap.
PERIODS = 31  # from whose median a camera's rate is taken
RATE_WINDOW_S = 2.0  # over which it is counted, if there are no timestamps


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
    instants: int  # of the rig's that it stands for


class Held(NamedTuple):
    """A frame that waits to be placed."""

    pixels: Any
    arrival: Arrival
    serial: int  # of the camera's frames since its first, with the lost ones
    own_s: float  # since then, by the camera's own time


class Delay(NamedTuple):
    own_s: float  # a camera's own time
    late_s: float  # host time less that


def _ids_between(before: Arrival, after: Arrival) -> int:
    by_id = after.frame_id - before.frame_id
    if by_id < 0 and before.frame_id <= GIGE_LAST_ID:
        by_id += GIGE_LAST_ID
        if after.frame_id == 0:  # This counter goes on at 0, so its cycle is one longer.
            by_id += 1
    return by_id


def _longest_s(before: Arrival, after: Arrival) -> float:
    return (after.host_ns - before.host_ns) / 1e9 + LATE_S


def _elapsed_s(before: Arrival, after: Arrival) -> float | None:
    """By the camera's clock, unless it has none, or that has jumped."""
    if before.camera_ns is None or after.camera_ns is None:
        return None
    elapsed_s = (after.camera_ns - before.camera_ns) / 1e9
    return elapsed_s if 0 <= elapsed_s <= _longest_s(before, after) else None


def instants_between(before: Arrival, after: Arrival, fps: float, triggered: bool = True) -> int | None:
    """1 for consecutive frames, more across lost ones, 0 for a duplicate. None if both counters have jumped.

    A triggered camera gives no id to a trigger that it misses. Any other has lost only what its ids leave out.
    """
    by_id = _ids_between(before, after)
    elapsed_s = _elapsed_s(before, after)
    if by_id == 0 and (elapsed_s == 0 or (elapsed_s is None and after.frame_id > 0)):
        return 0
    id_holds = 0 < by_id <= _longest_s(before, after) * fps + 1
    if elapsed_s and not id_holds:
        return round(elapsed_s * fps) if elapsed_s * fps >= SKIP else 1
    if elapsed_s and triggered and abs(elapsed_s * fps - by_id) >= MISSED_TRIGGER:
        return max(round(elapsed_s * fps), 1)
    return by_id if id_holds else None


class Rate:
    """The rate at which a camera really sends its frames, from their timestamps or else from their arrival."""

    def __init__(self, fps: float) -> None:
        self.fps = fps
        self._periods_s: deque[float] = deque(maxlen=PERIODS)
        self._opened_ns: int | None = None  # the arrival with which the window of counting began
        self._counted = 0
        self._last_window_fps = fps

    def add(self, before: Arrival, after: Arrival) -> None:
        frames = max(_ids_between(before, after), 1)
        if elapsed_s := _elapsed_s(before, after):
            self._periods_s.append(elapsed_s / frames)
            self.fps = 1 / statistics.median_low(self._periods_s)
        elif after.camera_ns is None and after.frame_id != before.frame_id:
            self._count(frames, after)

    def _count(self, frames: int, arrival: Arrival) -> None:
        """Arrivals jitter, so only a clear change that two windows agree on is believed."""
        self._counted += frames
        if not arrival.prompt:
            return
        if self._opened_ns is not None:
            span_s = (arrival.host_ns - self._opened_ns) / 1e9
            if span_s < RATE_WINDOW_S:
                return
            fps = self._counted / span_s
            if differ(fps, self.fps) and not differ(fps, self._last_window_fps):
                self.fps = (fps + self._last_window_fps) / 2
            self._last_window_fps = fps
        self._opened_ns = arrival.host_ns
        self._counted = 0


def differ(fps: float, other_fps: float) -> bool:
    return abs(fps / other_fps - 1) > MAX_RATE_DRIFT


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

    `agree(key, value)` gives the value of whichever camera proposed one first. If the camera is not `paired` with
    another for 3D, it keeps its own clock, and a frame that comes early takes the next number instead of being lost.
    """

    def __init__(
        self,
        fps: float,
        mode: str,
        agree: Callable[[str, Any], Any],
        last_frame: int = -1,
        own_fps: float | None = None,
        paired: bool = True,
    ) -> None:
        self._fps = fps
        self._mode = mode
        self._agree = agree
        self._paired = paired
        self.rate = Rate(own_fps or fps)
        self._held: list[Held] = []
        self._last: Arrival | None = None
        self._first_ns = 0  # host time of the first frame since the camera's counters last started
        self._count = 0  # the camera's frames since that one
        self._own_s = 0.0  # the camera's own time since that one
        self._first_instant = 0.0  # of the rig's, at which that one was taken
        self._placed = (-1, 0.0)  # the count and the own time of the frame that was placed last
        self._number = 0  # that it was given, even if it was then lost
        self._clock = Clock(0.0)
        self._timed = False  # whether the camera's timestamps are used
        self.is_aligned = False  # whether its place among the rig's instants is known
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

    def add(self, pixels: Any, arrival: Arrival, continues: bool = True) -> list[Placed]:
        """Unless it `continues` the last frame's counters, as it does not after a new connection, they start anew."""
        last = self._last if continues else None
        fps = self.rate.fps
        if last:
            self.rate.add(last, arrival)
        step = instants_between(last, arrival, self.rate.fps, self.is_counted) if last else None
        if step == 0:
            self.duplicates += 1
            return []
        placed = []
        if last is None or step is None:
            placed = self.release()
            self._begin(arrival)
        else:
            self._count += step
            self._own_s += (self._timed and _elapsed_s(last, arrival)) or step / self.rate.fps
            if not self._timed and differ(self.rate.fps, fps):
                self._clock = Clock(MAX_RATE_DRIFT)
        self._last = arrival
        self._clock.add(self._own_s, (arrival.host_ns - self._first_ns) / 1e9, arrival.prompt)
        self._held.append(Held(pixels, arrival, self._count, self._own_s))
        if self.is_aligned or len(self._held) >= (ALIGNING_FRAMES if arrival.prompt else MAX_ALIGNING_FRAMES):
            placed += self.release()
        return placed

    def follow(self, zero_ns: int) -> int:
        """Moves a counted camera to the instants of another. Returns by how many frames."""
        frames = round((self.zero_ns - zero_ns) / 1e9 * self._fps) if self.zero_ns and self.is_aligned else 0
        self._number += frames
        self.zero_ns = self.zero_ns - round(1e9 * frames / self._fps) if self.zero_ns else zero_ns
        return frames

    def release(self) -> list[Placed]:
        held, self._held = self._held, []
        return [placed for placed in map(self._place, held) if placed]

    def _begin(self, arrival: Arrival) -> None:
        self._timed = arrival.camera_ns is not None and not self.is_counted
        self._count = 0
        self._own_s = 0.0
        self._first_ns = arrival.host_ns
        self.is_aligned = False
        self._clock = Clock(MAX_CRYSTAL_DRIFT if self._timed else MAX_RATE_DRIFT)

    def _place(self, held: Held) -> Placed | None:
        taken_ns = self._first_ns + round(1e9 * self._clock.host_s(held.own_s))
        instant = self._instant(held.arrival, taken_ns)
        period = 1.0 if self.is_counted else self._fps / self.rate.fps  # in the rig's instants
        if not self.is_aligned:
            self._align(held, instant, period)
        elif self.is_counted:
            self._number += held.serial - self._placed[0]
        else:
            if self._timed and not self._paired:
                instant = self._first_instant + held.own_s * self._fps
            self._number += max(round((held.own_s - self._placed[1]) * self._fps), 1)
            if abs(instant - self._number) > SLIP:
                self._number = round(instant)
        self.lost += held.serial - self._placed[0] - 1
        self._placed = held.serial, held.own_s
        if self.is_counted:
            self.zero_ns = taken_ns - round(1e9 * self._number / self._fps)
        else:
            if not self._paired and self.frame >= 0:
                self._number = max(self._number, self.frame + 1)
            self.offset_s = (instant - self._number) / self._fps
        if self._number <= self.frame:  # Its instant is taken, or lies before the rig's first.
            self.lost += 1
            return None
        step = self._number - self.frame
        follows = not self.lost and step <= math.ceil(max(SKIP * period, WATCHED_S * self._fps))
        instants = step if follows else max(round(period), 1)
        host_ns = min(taken_ns, held.arrival.host_ns)
        placed = Placed(held.pixels, held.arrival, self._number, host_ns, self.offset_s, self.lost, instants)
        self.frame = self._number
        self.lost = 0
        return placed

    def _align(self, held: Held, instant: float, period: float) -> None:
        self.is_aligned = True
        self._first_instant = instant - held.own_s * self._fps
        self._number = round(instant)
        self._placed = held.serial - 1, held.own_s
        if self.frame >= 0:  # What the camera would have sent since its last frame is lost.
            self.lost = max(round((self._number - self.frame) / period) - 1, 0)

    def _instant(self, arrival: Arrival, taken_ns: int) -> float:
        by_ptp = self._mode == "ptp" and arrival.camera_ns is not None
        now_ns = (arrival.camera_ns or 0) if by_ptp else taken_ns
        if self.zero_ns is None:
            self.zero_ns = self._agree("zero_ns", now_ns)
        return (now_ns - (self.zero_ns or 0)) / 1e9 * self._fps
