"""The source for a GenICam camera."""

from collections.abc import Iterator
from typing import Any

from nodes.acquire.gentl import GenTLCamera
from nodes.acquire.source import Source
from nodes.acquire.timing import Arrival, Placed, Timeline
from stream.errors import InputError
from stream.messages import ChangeRequest, Event, Message, Status
from stream.node import Context, Services

SILENT_S, FIRST_SILENT_S = 2.0, 6.0  # without a frame, after which the camera is opened again by a new process
DISSENTS = 3  # statuses in a row in which another camera's instants differ, before this one follows
PTP_EVERY_S = 10.0


class CameraSource(Source):
    inputs = ("requests", "status")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        assert self.spec.genicam
        self._sync = sync = self.run.settings.sync
        self._device = GenTLCamera(self.camera, self.spec.genicam, sync, self.run.fps)
        self._timeline = Timeline(self.run.fps, sync.mode, services.agree, self.frame)
        self._heard_ns = self._since_ns = self._triggers = self._dissents = self._next_ptp_ns = 0
        self._waited, self._patience_s, self._ptp_fault = False, FIRST_SILENT_S, False
        # A secondary is ready before the graph starts, and so before the primary's first trigger.
        self._started = sync.mode == "hardware" and sync.primary not in (None, self.camera) and not context.restarts
        if self._started:
            self._start_camera()

    def start(self, start_ns: int) -> None:
        super().start(start_ns)
        if not self._started:
            self._start_camera()
        self._heard_ns = self._since_ns = self.services.now_ns()

    def process(self, message: ChangeRequest | Status) -> Iterator[Message]:
        if isinstance(message, ChangeRequest):
            yield from super().process(message)
        elif self._timeline.is_counted:
            yield from self._compare(message.data)

    def wait_s(self) -> float:
        return 0.0

    def poll(self) -> Iterator[Message]:
        began_ns = self.services.now_ns()
        due = int((began_ns - self.start_ns) / 1e9 * self.run.fps) + 1
        if self._sync.mode == "software" and due > self._triggers:
            self._triggers = due
            self._device.trigger()
        fetched, now_ns = self._device.fetch(), self.services.now_ns()
        if fetched is None:
            self._waited = True
            if now_ns - self._heard_ns > 1e9 * max(self._patience_s, 5 / self.run.fps):
                raise InputError(self._silence())
            return
        arrival = Arrival(fetched[1], fetched[2], now_ns, self._waited or now_ns - began_ns > 1e6)
        if self._patience_s != SILENT_S:
            clock = "its timestamps" if arrival.camera_ns is not None else "host time, as it has no timestamps"
            text, data = f"{self.camera} is delivering; it is paired by its frame ids and {clock}", {"clock": clock}
            yield Event(camera=self.camera, kind="camera", text=text, data=data)
        self._heard_ns, self._waited, self._patience_s = now_ns, False, SILENT_S
        yield from self._deliver(self._timeline.add(fetched[0], arrival))
        if self._sync.mode == "ptp" and now_ns >= self._next_ptp_ns:
            self._next_ptp_ns = now_ns + round(1e9 * PTP_EVERY_S)
            yield from self._check_ptp()

    def finish(self) -> Iterator[Message]:
        self._device.close()
        yield from self._deliver(self._timeline.release())
        yield from self.drop_last(self._timeline.lost)
        yield from super().finish()

    def abort(self) -> None:
        self._device.close()

    def status(self) -> dict[str, Any]:
        own = self._timeline
        return super().status() | {
            "incomplete": self._device.incomplete,
            "duplicates": own.duplicates,
            "offset_ms": 1000 * own.offset_s,
            "drift_ppm": own.drift_ppm,
            "zero_ns": own.zero_ns if own.is_aligned and self.services.now_ns() - self._heard_ns < 1e9 else None,
            "since_ns": self._since_ns,
        }

    def _start_camera(self) -> None:
        self._device.start(round(self.run.settings.acquire.buffer_s * self.run.fps))

    def _silence(self) -> str:
        broken = f", and {self._device.incomplete} incomplete ones" if self._device.incomplete else ""
        return (
            f"camera '{self.camera}' has sent no frame for {self._patience_s:.0f} s{broken}; check its cable, power "
            "and trigger, and that its packets fit the link's MTU"
        )

    def _deliver(self, frames: list[Placed]) -> Iterator[Message]:
        for pixels, (frame_id, camera_ns, _, _), frame, taken_ns, offset_s, dropped in frames:
            if pixels.shape != self.run.shapes[self.camera]:
                raise InputError(f"camera '{self.camera}' sends {pixels.shape[::-1]} pixels; set Width and Height")
            yield from self.deliver(
                pixels, frame, taken_ns, offset_s, dropped=dropped, frame_id=frame_id, camera_ns=camera_ns
            )

    def _compare(self, status: dict[str, Any]) -> Iterator[Message]:
        """Triggered cameras keep to the instants of the one that has run longest, whatever its true rate."""
        running = [status["nodes"].get(f"acquire:{name}", {}) for name in self.run.names]
        alive = [own for own in running if own.get("zero_ns") and own["frame"] > status["frame"] - self.run.fps]
        eldest: Any = min(alive, key=lambda own: own["since_ns"], default={"camera": self.camera})
        if eldest["camera"] == self.camera:
            return
        apart = abs((self._timeline.zero_ns or 0) - eldest["zero_ns"]) / 1e9 * self.run.fps
        self._dissents = self._dissents + 1 if apart > 0.7 else 0
        if (self._timeline.zero_ns is None or self._dissents >= DISSENTS) and (
            frames := self._timeline.follow(eldest["zero_ns"])
        ):
            yield Event(
                camera=self.camera,
                kind="shifted",
                fault=True,
                text=f"{self.camera} was {abs(frames)} frames off {eldest['camera']}, and is in step again",
                remedy="If this recurs, check the trigger cable.",
            )

    def _check_ptp(self) -> Iterator[Message]:
        state = self._device.ptp_state()
        if self._ptp_fault != (fault := state not in ("Slave", "Master")):
            self._ptp_fault, remedy = fault, "Check that the switch passes PTP, or use sync.mode: free." * fault
            yield Event(
                camera=self.camera, kind="ptp", fault=fault, text=f"{self.camera}: PTP is {state}", remedy=remedy
            )
