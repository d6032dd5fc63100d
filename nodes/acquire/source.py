"""What every camera's source does: number its frames, stamp them, and account for those that were lost."""

from collections.abc import Iterator
from typing import Any

from nodes.shared.run.description import Run
from stream.errors import counted
from stream.messages import Array, Change, Event, Frame, Message, Stamp
from stream.node import Context, Device, Services

TELL_DROPS_EVERY_S = 2.0  # Lost frames are summed, so that a bad link does not flood the events.
GAP_S, GAP_FRAMES = 1.0, 5  # A time without frames that is as long as both is told of by itself.


class Source(Device):
    is_source = True
    inputs: tuple[str, ...] = ("requests",)
    outputs: tuple[str, ...] = ("frames", "stamps", "changes")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self.run = Run.of(context.run)
        self.camera = context.camera
        self.spec = self.run.settings.cameras[self.run.names.index(self.camera)]
        self.start_ns = 0
        self.frame: int = context.previous.get("frame", -1)  # the last one given out
        self._processed = context.previous.get("frames", 0)
        self._dropped = context.previous.get("dropped", 0)
        self._unreported = 0  # lost frames that no event has told of yet
        self._reported_s = -TELL_DROPS_EVERY_S  # when one last did
        self._serial = 0
        self._behind_s = 0.0

    def start(self, start_ns: int) -> None:
        self.start_ns = start_ns

    def process(self, request: Any) -> Iterator[Message]:
        """A change travels with the frames, so it takes effect at a known one, in the run and in its replay."""
        yield Change(**self.when(self.frame + 1), key=request.key, value=request.value)

    def status(self) -> dict[str, Any]:
        return {
            "camera": self.camera,
            "frame": self.frame,
            "frames": self._processed,
            "dropped": self._dropped,
            "behind_s": self._behind_s,
            "at_s": (self.services.now_ns() - self.start_ns) / 1e9,
        }

    def when(self, frame: int) -> dict[str, Any]:
        return {"frame": frame, "time_s": frame / self.run.fps, "camera": self.camera}

    def deliver(
        self, pixels: Array, frame: int, host_ns: int, offset_s: float, instants: int = 1, **stamped: Any
    ) -> Iterator[Message]:
        stamp = Stamp(**self.when(frame), host_ns=host_ns, offset_s=offset_s, serial=self._serial, **stamped)
        self._serial += 1
        yield from self.account(stamp)
        yield Frame(**self.when(frame), host_ns=host_ns, offset_s=offset_s, instants=instants, pixels=pixels)

    def account(self, stamp: Stamp) -> Iterator[Message]:
        yield from self._tell_gap(stamp)
        self.frame = stamp.frame
        self._behind_s = (self.services.now_ns() - stamp.host_ns) / 1e9
        self._processed += 1
        self._dropped += stamp.dropped
        self._unreported += stamp.dropped
        yield stamp
        if stamp.time_s >= self._reported_s + TELL_DROPS_EVERY_S:
            yield from self._tell_drops()

    def drop_last(self, count: int) -> Iterator[Message]:
        """Accounts for lost frames that no later stamp will carry."""
        if count:
            self._dropped += count
            yield Event(
                **self.when(self.frame),
                kind="dropped",
                text=f"Camera '{self.camera}' lost {counted(count, 'frame')} at the end",
                fault=True,
                remedy="Close other programs, or lower the frame rate.",
                data={"unstamped": count},
            )

    def finish(self) -> Iterator[Message]:
        return self._tell_drops()

    def _tell_gap(self, stamp: Stamp) -> Iterator[Message]:
        gap_s = (stamp.frame - self.frame - 1) / self.run.fps
        if self.frame >= 0 and gap_s >= max(GAP_S, GAP_FRAMES / self.run.fps):
            yield Event(
                **self.when(self.frame + 1),
                kind="gap",
                text=f"Camera '{self.camera}' gives frames again, after a gap of {gap_s:.1f} s",
                fault=True,
                remedy="That time is counted as not observed.",
                data={"seconds": round(gap_s, 3), "until_frame": stamp.frame},
            )

    def _tell_drops(self) -> Iterator[Message]:
        count = self._unreported
        if not count:
            return
        self._unreported = 0
        self._reported_s = self.frame / self.run.fps
        text = f"Camera '{self.camera}' lost {counted(count, 'frame')}"
        if self._dropped > count:
            text += f", {self._dropped} so far"
        if self.context.live:
            remedy = "Close other programs, check the camera's link, or lower the frame rate."
        else:
            remedy = "The footage lacks them; later frames keep their place in time."
        yield Event(**self.when(self.frame), kind="dropped", text=text, fault=True, remedy=remedy)
