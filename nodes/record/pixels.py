"""The recorder of one camera's patches and full frames, in that camera's process."""

import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nodes.record.coder import PictureCoder, warm_coder
from nodes.record.results import free_bytes
from nodes.record.spool import Spool
from nodes.shared.run.description import Run
from nodes.shared.tracking.handover import count_strong
from stream.messages import Capture, Detections, Event, Frame, Message
from stream.node import Context, Device, Services
from stream.transport.codec import Packet

QUEUE_BYTES = {"full": 128 << 20, "patches": 64 << 20}
RESERVE_SHARE = {"full": 1.0, "patches": 0.25}  # of record.reserve_mb: each level leaves room for those below
TRIGGER_SLACK_FRAMES = 48  # A trigger comes this late: segmentation holds its first frames, or another camera saw it.
TRIGGER_AHEAD_S = 0.25  # A trigger asks for this much more, so that it need not be sent with every frame.
CHECK_EVERY_FRAMES = 16  # for free space
PIXEL_BYTES = 2
MESSAGE_OVERHEAD_BYTES = 1000  # allowed for a message's fields other than its pixels


class Span(NamedTuple):
    """Of frames, with both ends included."""

    first: int
    last: int


NO_SPAN = Span(0, -1)


class PixelRecorder(Device):
    """A level that the disk cannot take is given up, loudly. Only `record start` takes full frames up again."""

    inputs = ("frames", "detections", "backgrounds", "captures")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._run = Run.of(context.run)
        settings = self._run.settings.record
        self._settings = settings
        self._folder = Path(context.settings["folder"])
        self._spools: dict[str, Spool] = {}
        self._given_up: set[str] = set()
        self._keeps_every_frame = settings.level == "full"
        self._keeps_patches = settings.level != "results" or settings.trigger_in_view is not None
        self._span = NO_SPAN  # that a trigger asked for
        self._pre_trigger_frames = round(settings.pre_trigger_s * self._run.fps)
        slack = TRIGGER_SLACK_FRAMES if settings.trigger_in_view else 0
        self._recent: deque[Frame] = deque(maxlen=self._pre_trigger_frames + slack + 1)  # not written
        self._frame = -1  # the newest that has been segmented
        self._writing = self._keeps_every_frame
        self._triggered_frame = -math.inf  # when a trigger was last sent
        if context.live:  # `record start` may come at any moment, and must not wait for the compiler.
            warm_coder()
        if self._keeps_patches:
            self._spool("patches")

    def process(self, message: Any) -> Iterator[Message]:
        if isinstance(message, Capture):
            yield from self._switch(message)
        elif isinstance(message, Frame):
            self._recent.append(message)
            yield from self._write_frames()
        else:
            self._frame = message.frame
            if self._keeps_patches:
                yield from self._put("patches", message)
            threshold = self._settings.trigger_in_view
            if threshold and isinstance(message, Detections) and count_strong(message) >= threshold:
                yield from self._trigger(message.frame)

    def finish(self) -> Iterator[Message]:
        for level, spool in self._spools.items():
            unwritten = spool.close()
            if (unwritten or spool.error) and level not in self._given_up:
                yield self._give_up(level, spool.error or "the disk has stalled", spool.safe_frame + 1)

    def abort(self) -> None:
        for spool in self._spools.values():
            spool.close()

    def status(self) -> dict[str, Any]:
        return {"level": self._level, "written_mb": sum(spool.written_bytes for spool in self._spools.values()) / 1e6}

    @property
    def _level(self) -> str:
        if self._writing:
            return "full"
        return "patches" if self._keeps_patches else "results"

    def _spool(self, level: str) -> Spool:
        if level not in self._spools:
            if not self.context.live:
                warm_coder()
            height, width = self._run.shapes[self.context.camera]
            room_bytes = QUEUE_BYTES[level]
            if level == "full":  # A trigger hands over all the recent frames at once.
                room_bytes += (self._recent.maxlen or 0) * PIXEL_BYTES * height * width
            self._spools[level] = Spool(self._folder, self._settings.segment_s, room_bytes, PictureCoder().encode)
        return self._spools[level]

    def _switch(self, capture: Capture) -> Iterator[Message]:
        if capture.last_frame is not None:
            self._extend(capture.frame, capture.last_frame)
        elif capture.on:
            self._given_up.discard("full")
            self._spool("full").error = ""
            self._extend(min(capture.frame, self._frame) - self._pre_trigger_frames, self._frame)
            self._keeps_every_frame = True
        else:
            self._keeps_every_frame = False
            self._span = NO_SPAN
        yield from self._write_frames()

    def _trigger(self, frame: int) -> Iterator[Message]:
        """The other cameras are told too, a little ahead, so that their frames cover the same time."""
        ahead = max(round(TRIGGER_AHEAD_S * self._run.fps), 1)
        first = max(frame - self._pre_trigger_frames, 0)
        last = frame + round(self._settings.post_trigger_s * self._run.fps) + ahead
        if frame >= self._triggered_frame + ahead:
            self._triggered_frame = frame
            self.services.ask("trigger", first=first, last=last)
            self._extend(first, last)
            yield from self._write_frames()

    def _extend(self, first: int, last: int) -> None:
        continues_span = self._span.last >= 0 and self._span.last >= first - 1
        if continues_span:
            first = min(first, self._span.first)
        self._span = Span(first, max(last, self._span.last))

    def _write_frames(self) -> Iterator[Message]:
        """Writes the recent frames that lie in the span. Those after it stay, for a later trigger."""
        if "full" in self._given_up or not self._recent:
            return
        first = self._span.first
        last = math.inf if self._keeps_every_frame else self._span.last
        if self._recent[-1].frame >= first:
            while self._recent and self._recent[0].frame <= last and "full" not in self._given_up:
                frame = self._recent.popleft()
                if frame.frame < first:
                    continue
                if not self._writing:
                    self._writing = True
                    yield self._event(frame.frame, "recording full frames")
                yield from self._put("full", frame)
        if self._writing and self._recent:
            self._writing = False
            yield self._event(self._recent[0].frame, "stopped recording full frames")

    def _put(self, level: str, message: Any) -> Iterator[Message]:
        spool = self._spool(level)
        size_bytes = message.pixels.nbytes + MESSAGE_OVERHEAD_BYTES
        reserve_bytes = 1e6 * self._settings.reserve_mb * RESERVE_SHARE[level]
        if spool.error:
            yield self._give_up(level, spool.error, spool.safe_frame + 1)
        elif message.frame % CHECK_EVERY_FRAMES == 0 and free_bytes(self._folder) < reserve_bytes:
            yield self._give_up(level, f"less than {reserve_bytes / 1e6:.0f} MB are free", message.frame)
        elif not spool.put(Packet.of(message), size_bytes, self.services.now_ns(), wait=not self.context.live):
            yield self._give_up(level, "the disk is too slow", message.frame)

    def _give_up(self, level: str, cause: str, frame: int) -> Event:
        self._given_up |= {level, "full"}
        self._writing = self._keeps_every_frame = False
        if level == "patches":
            self._keeps_patches = False
        lost = "full frames" if level == "full" else "patches"
        return self._event(
            frame,
            f"stopped recording {lost}, as {cause[0].lower()}{cause[1:]}; now recording {self._level}",
            "Use a faster disk with more free space. Tracking goes on.",
        )

    def _event(self, frame: int, text: str, remedy: str = "") -> Event:
        camera = self.context.camera
        return Event(
            frame=frame,
            time_s=frame / self._run.fps,
            camera=camera,
            kind="recording",
            fault=bool(remedy),
            text=f"{camera}: {text}",
            remedy=remedy,
            data={"level": self._level, "from_frame": frame},
        )
