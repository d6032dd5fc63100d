"""The source for a GenICam camera."""

from collections.abc import Iterator
from typing import Any

from nodes.acquire.gentl import GenTLCamera
from nodes.acquire.live import LiveSource
from nodes.acquire.timing import Arrival
from stream.errors import InputError
from stream.messages import ChangeRequest, Event, Message, Status
from stream.node import Context, Services

SILENT_S = 2.0  # without a frame, after which the camera is opened again by a new process
FIRST_SILENT_S = 6.0  # the same before the first frame, as a camera takes time to start
SEARCH_S = 6.0  # for which one process looks for its camera. Some producers find it again only in a new one.
SILENT_FRAMES = 5  # A slow camera is given at least this many frame periods.
BLOCKED_NS = 1e6  # A fetch that took longer waited for its frame, and did not find it in a queue.
RECENT_NS = 1e9  # A camera with no frame for this long is no reference for the others.
OUT_OF_STEP_FRAMES = 0.7  # between two triggered cameras' instants: nearer to a whole frame than to none
OUT_OF_STEP_STATUSES = 3  # in a row in which another camera's instants differ, before this one follows
PTP_EVERY_S = 10.0  # between checks that the camera's clock is still synchronized


class CameraSource(LiveSource):
    inputs = ("requests", "status")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        assert self.spec.genicam
        self._sync = sync = self.run.settings.sync
        spec = self.spec.genicam.model_copy(update={"producer": self.described.producer})
        asked_fps = self.run.settings.fps or self.described.fps
        self._device = GenTLCamera(self.camera, spec, sync, asked_fps, SEARCH_S)
        self._last_frame_ns = 0  # when a frame last came
        self._since_ns = 0  # when this source started
        self._triggers = 0  # software triggers that have been due so far
        self._out_of_step = 0  # statuses in a row
        self._next_ptp_ns = 0
        self._ptp_fault = False
        self._waited = False  # whether a fetch has found nothing since the last frame
        self._has_delivered = False
        # A secondary is ready before the graph starts, and so before the primary's first trigger.
        self._started = sync.mode == "hardware" and sync.primary not in (None, self.camera) and not context.restarts
        if self._started:
            self._start_camera()

    def start(self, start_ns: int) -> None:
        super().start(start_ns)
        if not self._started:
            self._start_camera()
        self._last_frame_ns = self._since_ns = self.services.now_ns()

    def process(self, message: ChangeRequest | Status) -> Iterator[Message]:
        if isinstance(message, ChangeRequest):
            yield from super().process(message)
        elif self.timeline.is_counted:
            yield from self._keep_in_step(message.data)

    def poll(self) -> Iterator[Message]:
        began_ns = self.services.now_ns()
        if self._sync.mode == "software":
            self._trigger_if_due(began_ns)
        fetched = self._device.fetch()
        now_ns = self.services.now_ns()
        if fetched is None:
            self._waited = True
            if now_ns - self._last_frame_ns > 1e9 * max(self._timeout_s, SILENT_FRAMES / self.timeline.rate.fps):
                raise InputError(self._silence())
            return
        pixels, frame_id, camera_ns = fetched
        camera_ns = camera_ns if self.described.keeps_time else None
        arrival = Arrival(frame_id, camera_ns, now_ns, prompt=self._waited or now_ns - began_ns > BLOCKED_NS)
        if not self._has_delivered:
            clock = "its timestamps" if camera_ns is not None else "host time, as it has no true timestamps"
            text = f"{self.camera} is delivering; it is paired by its frame ids and {clock}"
            yield Event(camera=self.camera, kind="camera", text=text, data={"clock": clock})
        self._last_frame_ns = now_ns
        self._waited = False
        self._has_delivered = True
        yield from self.take(pixels, arrival)
        if self._sync.mode == "ptp" and now_ns >= self._next_ptp_ns:
            self._next_ptp_ns = now_ns + round(1e9 * PTP_EVERY_S)
            yield from self._check_ptp()

    def abort(self) -> None:
        self._device.close()

    def status(self) -> dict[str, Any]:
        timeline = self.timeline
        is_reference = timeline.is_aligned and self.services.now_ns() - self._last_frame_ns < RECENT_NS
        return super().status() | {
            "incomplete": self._device.incomplete,
            "zero_ns": timeline.zero_ns if is_reference else None,
            "since_ns": self._since_ns,
        }

    @property
    def _timeout_s(self) -> float:
        return SILENT_S if self._has_delivered else FIRST_SILENT_S

    def _trigger_if_due(self, now_ns: int) -> None:
        due = int((now_ns - self.start_ns) / 1e9 * self.run.fps) + 1
        if due > self._triggers:
            self._triggers = due
            self._device.trigger()

    def _start_camera(self) -> None:
        self._device.start(round(self.run.settings.acquire.buffer_s * self.run.fps))

    def _silence(self) -> str:
        broken = f", and {self._device.incomplete} incomplete ones" if self._device.incomplete else ""
        return (
            f"camera '{self.camera}' has sent no frame for {self._timeout_s:.0f} s{broken}; check its cable, power "
            "and trigger, and that its packets fit the link's MTU"
        )

    def _keep_in_step(self, status: dict[str, Any]) -> Iterator[Message]:
        """Triggered cameras keep to the instants of the one that has run longest, whatever its true rate."""
        running = [status["nodes"].get(f"acquire:{name}", {}) for name in self.run.names]
        alive = [own for own in running if own.get("zero_ns") and own["frame"] > status["frame"] - self.run.fps]
        reference: Any = min(alive, key=lambda own: own["since_ns"], default={"camera": self.camera})
        if reference["camera"] == self.camera:
            return
        apart_frames = abs((self.timeline.zero_ns or 0) - reference["zero_ns"]) / 1e9 * self.run.fps
        if apart_frames > OUT_OF_STEP_FRAMES:
            self._out_of_step += 1
        else:
            self._out_of_step = 0
        if self.timeline.zero_ns is not None and self._out_of_step < OUT_OF_STEP_STATUSES:
            return
        if frames := self.timeline.follow(reference["zero_ns"]):
            yield Event(
                camera=self.camera,
                kind="shifted",
                fault=True,
                text=f"{self.camera} was {abs(frames)} frames off {reference['camera']}, and is in step again",
                remedy="If this recurs, check the trigger cable.",
            )

    def _check_ptp(self) -> Iterator[Message]:
        state = self._device.ptp_state()
        fault = state not in ("Slave", "Master")
        if fault != self._ptp_fault:
            self._ptp_fault = fault
            remedy = "Check that the switch passes PTP, or use sync.mode: free." if fault else ""
            yield Event(
                camera=self.camera, kind="ptp", fault=fault, text=f"{self.camera}: PTP is {state}", remedy=remedy
            )
