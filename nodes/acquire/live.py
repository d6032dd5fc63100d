"""What the sources of live cameras share: frames are put on the rig's timeline as they arrive."""

from collections.abc import Iterator
from typing import Any

from nodes.acquire.source import Source
from nodes.acquire.timing import Arrival, Placed, Timeline, differ
from stream.errors import InputError
from stream.messages import Array, Event, Message
from stream.node import Context, Services

SETTLED_S = 3.0  # for which a new frame rate must hold before it is told of


class LiveSource(Source):
    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        run = self.run
        self.described = run.cameras[run.names.index(self.camera)]
        self._told_fps = self.described.measured_fps or run.fps
        self._as_told_ns = 0  # when the rate was last found to be that
        self.timeline = Timeline(run.fps, run.settings.sync.mode, services.agree, self.frame, self._told_fps, run.is_3d)

    def wait_s(self) -> float:
        return 0.0  # `poll` does the waiting.

    def take(self, pixels: Array, arrival: Arrival, continues: bool = True) -> Iterator[Message]:
        yield from self._deliver(self.timeline.add(pixels, arrival, continues))
        if not self._as_told_ns or not differ(self.timeline.rate.fps, self._told_fps):
            self._as_told_ns = arrival.host_ns
        elif arrival.host_ns - self._as_told_ns > 1e9 * SETTLED_S:
            yield self._new_rate()

    def finish(self) -> Iterator[Message]:
        self.abort()
        yield from self._deliver(self.timeline.release())
        yield from self.drop_last(self.timeline.lost)
        yield from super().finish()

    def status(self) -> dict[str, Any]:
        return super().status() | {
            "duplicates": self.timeline.duplicates,
            "offset_ms": 1000 * self.timeline.offset_s,
            "drift_ppm": self.timeline.drift_ppm,
        }

    def _deliver(self, frames: list[Placed]) -> Iterator[Message]:
        for pixels, (frame_id, camera_ns, _, _), frame, taken_ns, offset_s, dropped, instants in frames:
            if pixels.shape != self.run.shapes[self.camera]:
                raise InputError(
                    f"camera '{self.camera}' now sends {pixels.shape[1]} x {pixels.shape[0]} pixels, but began with "
                    f"{self.described.width} x {self.described.height}; set its size back"
                )
            yield from self.deliver(
                pixels, frame, taken_ns, offset_s, instants, dropped=dropped, frame_id=frame_id, camera_ns=camera_ns
            )

    def _new_rate(self) -> Event:
        fps = self._told_fps = self.timeline.rate.fps
        remedy = ""
        if differ(fps, self.run.fps) and self.timeline.is_counted:
            remedy = f"Times, speeds and wingbeats assume {self.run.fps:g}: set fps to the trigger's rate."
        elif differ(fps, self.run.fps) and fps > self.run.fps:
            remedy = f"The run was laid out for {self.run.fps:g}: fix the camera's rate and exposure, and start again."
        text = f"{self.camera} now sends {fps:.3g} frames a second"
        return Event(
            **self.when(self.frame), kind="rate", text=text, fault=bool(remedy), remedy=remedy, data={"fps": fps}
        )
