"""The cameras of a recording over time, as a run may find its own calibration, or correct it."""

from nodes.shared.geometry.camera import Camera
from nodes.shared.run.description import Run
from stream.messages import FOR_EVER
from stream.recording.reader import Recording


class Calibrations:
    def __init__(self, recording: Recording) -> None:
        run = Run.of(recording.run)
        self.changes = [event for event in recording.messages("events") if event.kind == "calibrated"]
        found = [(event.frame, map(Camera.from_dict, event.data["cameras"])) for event in self.changes]
        self._since = [
            (frame, dict(zip(run.names, cameras, strict=False))) for frame, cameras in [(0, run.calibration), *found]
        ]

    def at(self, frame: int = FOR_EVER) -> dict[str, Camera]:
        """By name. They are the last ones by default."""
        return next(cameras for first, cameras in reversed(self._since) if first <= frame)
