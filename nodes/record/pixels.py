"""The recorder of one camera's patches and full frames, in that camera's process."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nodes.record.results import free_bytes
from nodes.record.spool import Spool
from nodes.shared.run.description import Run
from stream.messages import Capture, Detections, Event, Frame, Message
from stream.node import Context, Device, Services
from stream.transport.codec import Packet

QUEUE_BYTES = {"full": 128 << 20, "patches": 64 << 20}
RESERVE_SHARE = {"full": 1.0, "patches": 0.25}  # of record.reserve_mb: each level leaves room for those below
TRIGGER_SLACK_FRAMES = 48  # A trigger comes this late: segmentation holds its first frames, or another camera saw it.
CHECK_EVERY_FRAMES = 16


class PixelRecorder(Device):
    """A level that the disk cannot take is given up, loudly. Only `record start` takes full frames up again."""

    inputs = ("frames", "detections", "backgrounds", "captures")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._run = Run.of(context.run)
        self._settings = settings = self._run.settings.record
        self._folder = Path(context.settings["folder"])
        self._spools: dict[str, Spool] = {}
        self._given_up: set[str] = set()
        self._always = settings.level == "full"
        self._patches = settings.level != "results" or settings.trigger_in_view is not None
        self._span = (0, -1)  # of frames that a trigger asked for
        self._before = round(settings.pre_trigger_s * self._run.fps)
        slack = TRIGGER_SLACK_FRAMES if settings.trigger_in_view else 0
        self._recent: deque[Frame] = deque(maxlen=self._before + slack + 1)  # not written
        self._frame = -1
        self._writing = self._always
        self._asked_frame = -(1 << 30)
        if self._patches:
            self._spool("patches")

    def process(self, message: Any) -> Iterator[Message]:
        if isinstance(message, Capture):
            yield from self._switch(message)
        elif isinstance(message, Frame):
            self._recent.append(message)
            yield from self._write_frames()
        else:
            self._frame = message.frame
            if self._patches:
                yield from self._put("patches", message)
            if isinstance(message, Detections) and len(message.xy) >= (self._settings.trigger_in_view or 1 << 30):
                yield from self._trigger(message.frame)

    def finish(self) -> Iterator[Message]:
        for level, spool in self._spools.items():
            if (spool.close() or spool.error) and level not in self._given_up:
                yield self._give_up(level, spool.error or "the disk has stalled", spool.safe_frame + 1)

    def abort(self) -> None:
        for spool in self._spools.values():
            spool.close()

    def status(self) -> dict[str, Any]:
        return {"level": self._level, "written_mb": sum(spool.written_bytes for spool in self._spools.values()) / 1e6}

    @property
    def _level(self) -> str:
        return "full" if self._writing else "patches" if self._patches else "results"

    def _spool(self, level: str) -> Spool:
        from stream.recording.pictures import encode_compressed  # blosc2 is slow to import

        if level not in self._spools:
            height, width = self._run.shapes[self.context.camera]
            room = QUEUE_BYTES[level] + (level == "full") * (self._recent.maxlen or 0) * 2 * height * width
            self._spools[level] = Spool(
                self._folder, self._settings.segment_s, room, lambda packet: encode_compressed(packet.message)
            )
        return self._spools[level]

    def _switch(self, capture: Capture) -> Iterator[Message]:
        if capture.last_frame is not None:
            self._extend(capture.frame, capture.last_frame)
        elif capture.on:
            self._given_up.discard("full")
            self._spool("full").error = ""
            self._extend(min(capture.frame, self._frame) - self._before, self._frame)
            self._always = True
        else:
            self._always, self._span = False, (0, -1)
        yield from self._write_frames()

    def _trigger(self, frame: int) -> Iterator[Message]:
        """The other cameras are told too, a little ahead, so that their frames cover the same time."""
        ahead = max(round(0.25 * self._run.fps), 1)
        first, last = max(frame - self._before, 0), frame + round(self._settings.post_trigger_s * self._run.fps) + ahead
        if frame >= self._asked_frame + ahead:
            self._asked_frame = frame
            self.services.ask("trigger", first=first, last=last)
            self._extend(first, last)
            yield from self._write_frames()

    def _extend(self, first: int, last: int) -> None:
        running = self._span[1] >= first - 1 and self._span[1] >= 0
        self._span = min(first, self._span[0]) if running else first, max(last, self._span[1])

    def _write_frames(self) -> Iterator[Message]:
        if "full" in self._given_up or not self._recent:
            return
        first, last = self._span[0], 1 << 62 if self._always else self._span[1]
        if self._recent[0].frame <= last and self._recent[-1].frame >= first:
            while self._recent and self._recent[0].frame <= last and "full" not in self._given_up:
                if (frame := self._recent.popleft()).frame >= first:
                    if not self._writing:
                        self._writing = True
                        yield self._event(frame.frame, "recording full frames")
                    yield from self._put("full", frame)
        if self._writing and self._recent:
            self._writing = False
            yield self._event(self._recent[0].frame, "stopped recording full frames")

    def _put(self, level: str, message: Any) -> Iterator[Message]:
        spool, reserve = self._spool(level), 1e6 * self._settings.reserve_mb * RESERVE_SHARE[level]
        if spool.error:
            yield self._give_up(level, spool.error, spool.safe_frame + 1)
        elif message.frame % CHECK_EVERY_FRAMES == 0 and free_bytes(self._folder) < reserve:
            yield self._give_up(level, f"less than {reserve / 1e6:.0f} MB are free", message.frame)
        elif not spool.put(
            Packet.of(message), message.pixels.nbytes + 1000, self.services.now_ns(), not self.context.live
        ):
            yield self._give_up(level, "the disk is too slow", message.frame)

    def _give_up(self, level: str, cause: str, frame: int) -> Event:
        self._given_up |= {level, "full"}
        self._writing = self._always = False
        self._patches &= level != "patches"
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
