"""Sources that play a recording back into the graph."""

import dataclasses
import functools
import math
import operator
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nodes.acquire.source import Source
from stream.messages import FOR_EVER, Change, Detections, Event, Frame, Message, Stamp
from stream.node import Context, Device, Services
from stream.recording.reader import Recording

TOPICS_BY_LEVEL = {
    "full": ("frames",),
    "patches": ("detections", "backgrounds"),
    "results": ("tracks2d", "landmarks2d"),
}
# Kinds of event that a replay makes anew, or that were of the first run alone. The rest are told again.
_OWN = {"dropped", "recording", "change", "hidden", "clock", "end"}
_AFTER_SEGMENTATION = {"calibration", "late", "shed", "overflow", "unmarked", "unfitted"}
NOT_RETOLD = {
    "results": _OWN,
    "patches": _OWN | _AFTER_SEGMENTATION,
    "full": _OWN | _AFTER_SEGMENTATION | {"swamped", "frozen", "crowded", "unfollowed"},
}


class Player:
    """Reads topics in order, at `speed` times real time or at once, with host times of now."""

    def __init__(self, context: Context, services: Services, topics: tuple[str, ...]) -> None:
        order = context.settings
        self._services, self._speed = services, order["speed"]
        self.span = order["from_s"], order["until_s"] or math.inf
        self.recording = Recording(Path(order["folder"]), warn=False)
        self._messages = self.recording.messages(
            *topics, camera=context.camera or None, from_s=self.span[0], until_s=self.span[1]
        )
        self.next: Any = next(self._messages, None)

    def wait_s(self, start_ns: int) -> float:
        if not self._speed or self.next is None:
            return 0.0
        return (self.next.time_s - self.span[0]) / self._speed - (self._services.now_ns() - start_ns) / 1e9

    def take(self) -> Any:
        message, self.next = self.next, next(self._messages, None)
        return dataclasses.replace(message, host_ns=self._services.now_ns()) if hasattr(message, "host_ns") else message

    def history(self, cameras: tuple[str, ...], level: str) -> Iterator[Event]:
        """The night's notes, its time of day, and the faults whose effects the replay inherits."""
        for event in self.recording.messages("events"):
            within = self.span[0] <= event.time_s < self.span[1] or event.kind in ("start", "damaged")
            if within and event.camera in cameras and event.kind not in NOT_RETOLD[level]:
                kind = "damaged" if event.kind == "unrecorded" else event.kind
                yield dataclasses.replace(event, kind=kind, remedy="That was in the first run." * event.fault)

    def problems(self, frame: int, of_log: bool) -> Iterator[Message]:
        """Every source reads the log, and one tells of it."""
        for problem in (p for p in self.recording.problems if of_log or not p.startswith("log")):
            yield Event(
                frame=max(frame, 0),
                time_s=max(frame, 0) / self.recording.run["fps"],
                kind="damaged",
                text=f"{self.recording.folder}/{problem}",
                fault=True,
                remedy="Everything that is whole was replayed.",
            )


class ReplaySource(Source):
    """One camera's frames, detections or results. A recorded time-out, change or event goes ahead of its frame."""

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        topics = TOPICS_BY_LEVEL[context.settings["level"]]
        self.outputs = (*topics, "stamps", "timeouts", "changes")
        self._player = Player(context, services, ("stamps", *topics))
        recorded = self._player.recording.messages
        timeouts = [timeout for timeout in recorded("timeouts", camera=self.camera) if timeout.last_frame != FOR_EVER]
        timeouts = [] if context.settings["with_late"] else timeouts
        changes = [c for c in recorded("changes", camera=self.camera) if c.key not in context.settings["overridden"]]
        cameras = (self.camera, "") if self.camera == self.run.names[0] else (self.camera,)
        events = list(self._player.history(cameras, context.settings["level"]))
        self._inputs = deque(sorted(timeouts + changes + events, key=lambda message: message.frame))
        self._then, self._now = (
            {c.key: functools.reduce(operator.getitem, c.key.split("."), run["rig"]) for c in changes}
            for run in (self._player.recording.run, context.run)
        )

    def process(self, request: Any) -> Iterator[Message]:
        self._now[request.key] = request.value
        return super().process(request)

    def _merged(self, change: Change) -> Change:
        """A recorded change undoes nothing that was drawn, removed or set for this replay."""
        then, now, value = self._then[change.key], self._now[change.key], change.value
        if now != then and isinstance(value, list):
            value = [own for own in now if own in value or own not in then] + [new for new in value if new not in then]
        elif now != then:
            value = now
        self._then[change.key], self._now[change.key] = change.value, value
        return dataclasses.replace(change, value=value)

    def wait_s(self) -> float:
        return self._player.wait_s(self.start_ns)

    def poll(self) -> Iterator[Message]:
        self.done = self._player.next is None
        if not self.done and self.wait_s() <= 0:
            message = self._player.take()
            while self._inputs and self._inputs[0].frame <= message.frame:
                yield self._merged(own) if isinstance(own := self._inputs.popleft(), Change) else own
            if isinstance(message, Frame | Detections) and message.frame > self.frame:
                yield from self.account(self._lost_stamp(message))
            yield from self.account(message) if isinstance(message, Stamp) else [message]

    def _lost_stamp(self, message: Frame | Detections) -> Stamp:
        """Stamps are in another file than pixels, and a cut may have taken more of them."""
        dropped = message.frame - self.frame - 1 if self.frame >= 0 else 0
        return Stamp(**self.when(message.frame), frame_id=-1, camera_ns=None, host_ns=message.host_ns, dropped=dropped)

    def finish(self) -> Iterator[Message]:
        yield from self._player.problems(self.frame, of_log=self.camera == self.run.names[0])
        if self.done:
            yield from (message for message in self._inputs if isinstance(message, Event))
            from_s, until_s = self._player.span
            events = self._player.recording.messages("events", camera=self.camera, from_s=from_s, until_s=until_s)
            yield from self.drop_last(sum(event.data.get("unstamped", 0) for event in events))
        yield from super().finish()


class ResultsSource(Device):
    """The 3D rows of a recording that holds nothing to compute them from."""

    is_source = True
    outputs = ("positions", "poses", "landmarks3d", "fits")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._player, self._start_ns, self._frame = Player(context, services, self.outputs), 0, 0

    def start(self, start_ns: int) -> None:
        self._start_ns = start_ns

    def wait_s(self) -> float:
        return self._player.wait_s(self._start_ns)

    def poll(self) -> Iterator[Message]:
        self.done = self._player.next is None
        if not self.done and self.wait_s() <= 0:
            self._frame = (message := self._player.take()).frame
            yield message

    def finish(self) -> Iterator[Message]:
        return self._player.problems(self._frame, of_log=False)
