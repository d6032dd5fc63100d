"""The source for a GenICam camera."""

from collections.abc import Iterator
from typing import Any

from nodes.acquire.gentl import GenTLCamera
from nodes.acquire.source import Source
from nodes.acquire.timing import Arrival, instants_between
from stream.messages import Array, Event, Message
from stream.node import Context, Services

ALIGNING_FRAMES = 8  # The promptest of a camera's first frames tells when its first one was taken.
SILENT_S = 3.0


class CameraSource(Source):
    """Numbers frames on the timeline that all cameras share. It starts at the first camera's first frame."""

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        assert self.spec.genicam
        self._device = GenTLCamera(self.camera, self.spec.genicam)
        self._held: list[tuple[Array, Arrival, int]] = []
        self._last: Arrival | None = None
        self._instant = 0  # of the last arrival, from this camera's first
        self._shift: int | None = None  # from this camera's instants to the rig's
        self._expected = 0
        self._zero_ns = 0.0  # when instant 0 would have arrived, had it been as prompt as the promptest
        self._silent = False

    def start(self, start_ns: int) -> None:
        super().start(start_ns)
        self._device.start(round(self.run.settings.acquire.buffer_s * self.run.fps))

    def wait_s(self) -> float:
        return 0.0

    def poll(self) -> Iterator[Message]:
        fetched, now_ns = self._device.fetch(), self.services.now_ns()
        yield from self._watch(fetched is not None, now_ns)
        if fetched is None:
            return
        arrival = Arrival(fetched[1], fetched[2], now_ns)
        step = instants_between(self._last, arrival, self.run.fps) if self._last else 0
        if self._last and not step:
            return
        self._instant += step
        zero_ns = now_ns - 1e9 * self._instant / self.run.fps
        self._zero_ns = min(zero_ns, self._zero_ns + 1e7 / self.run.fps) if self._last else zero_ns  # allows 1% drift
        self._last = arrival
        self._held.append((fetched[0], arrival, self._instant))
        if self._shift is not None or len(self._held) == ALIGNING_FRAMES:
            yield from self._release()

    def finish(self) -> Iterator[Message]:
        self._device.close()
        yield from self._release()
        yield from super().finish()

    def abort(self) -> None:
        self._device.close()

    def status(self) -> dict[str, Any]:
        return {**super().status(), "incomplete": self._device.incomplete}

    def _release(self) -> Iterator[Message]:
        held, self._held = self._held, []
        if held and self._shift is None:
            origin_ns = self.services.agree("origin_ns", self._zero_ns)
            self._expected = self._shift = round((self._zero_ns - origin_ns) / 1e9 * self.run.fps)
            clock = "frame ids" if held[0][1].camera_ns is None else "frame ids and its timestamps"
            yield Event(
                camera=self.camera,
                kind="camera",
                data={"timestamps": held[0][1].camera_ns is not None},
                text=f"{self.camera} joins at frame {max(self._shift, 0)}, and is paired by its {clock}",
            )
        for pixels, arrival, instant in held:
            if (frame := instant + (self._shift or 0)) >= 0:
                taken_ns = min(arrival.host_ns, round(self._zero_ns + 1e9 * instant / self.run.fps))
                dropped, self._expected = frame - self._expected, frame + 1
                yield from self.deliver(pixels, frame, taken_ns, dropped, arrival.frame_id, arrival.camera_ns)

    def _watch(self, heard: bool, now_ns: int) -> Iterator[Message]:
        quiet_s = (now_ns - (self._last.host_ns if self._last else self.start_ns)) / 1e9
        if self._silent != (silent := not heard and quiet_s > SILENT_S):
            self._silent = silent
            text = f"has sent no frame for {SILENT_S:.0f} s" if silent else "is sending frames"
            yield Event(
                camera=self.camera,
                kind="silent",
                text=f"{self.camera} {text}",
                fault=silent,
                remedy="Check its cable, its trigger, and that its packets fit the link's MTU." * silent,
            )
