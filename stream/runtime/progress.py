"""How far a run has come: its phase, and its newest frame."""

import time
from dataclasses import dataclass


@dataclass
class Progress:
    """Times in seconds are on the monotonic clock."""

    fps: float
    live: bool
    started_s: float | None = None
    start_ns: int = 0  # the same instant, as the run's UTC
    stop_asked_s: float | None = None  # by the user
    stop_sent: bool = False  # The sources have been told to end.
    closing: bool = False  # The last event has been sent.
    frame: int = 0  # the newest that any node has reported
    frame_heard_s: float = 0.0

    @property
    def has_started(self) -> bool:
        return self.started_s is not None

    @property
    def phase(self) -> str:
        if self.closing:
            return "stopped"
        if not self.has_started:
            return "starting"
        return "stopping" if self.stop_sent else "running"

    def elapsed_s(self) -> float:
        return 0.0 if self.started_s is None else time.monotonic() - self.started_s

    def reach(self, frame: int) -> None:
        if frame > self.frame:
            self.frame = frame
            self.frame_heard_s = time.monotonic()

    def frame_now(self) -> int:
        """Live cameras have gone on since the last report, so their frame is extrapolated."""
        if not self.live or not self.frame:
            return self.frame
        return self.frame + round(self.fps * (time.monotonic() - self.frame_heard_s))
