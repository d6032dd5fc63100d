"""Notices that the computer has slept, or that its clock was set."""

from collections.abc import Iterator

from stream.clock import steady_ns, utc_offset_ns
from stream.messages import Event

PAUSE_S = 2.0  # between two looks, which are otherwise a twentieth of a second apart
STEP_S = 0.5  # from one look to the next. A time service slews the clock by far less.


class Pauses:
    def __init__(self) -> None:
        self._looked_ns = steady_ns()
        self._offset_ns = utc_offset_ns()

    def look(self) -> Iterator[Event]:
        """What has happened since the last call."""
        now_ns, offset_ns = steady_ns(), utc_offset_ns()
        paused_s = (now_ns - self._looked_ns) / 1e9
        step_s = (offset_ns - self._offset_ns) / 1e9
        self._looked_ns, self._offset_ns = now_ns, offset_ns
        if paused_s > PAUSE_S:
            yield Event(
                kind="slept",
                text=f"The computer slept or stood still for {paused_s:.1f} s",
                fault=True,
                remedy="Keep it plugged in, and set it to do nothing when its lid is closed.",
                data={"seconds": round(paused_s, 3)},
            )
        if abs(step_s) > STEP_S:
            yield Event(
                kind="stepped",
                text=f"The computer's clock was set {abs(step_s):.1f} s {'forward' if step_s > 0 else 'back'}",
                fault=True,
                remedy="The run keeps the clock that it began with; if that was the wrong one, add this to its times.",
                data={"seconds": round(step_s, 3)},
            )
