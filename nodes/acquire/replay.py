"""Sources that play a recording back into the graph."""

import dataclasses
import functools
import itertools
import math
import operator
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nodes.acquire.source import Source
from nodes.shared.recorded import background_before
from nodes.shared.run.description import PACE, Replay, Run
from nodes.shared.warnings import FROM_DETECTIONS, FROM_TRACKS, is_warning
from stream.messages import FOR_EVER, Change, Detections, Event, Frame, Message, Stamp
from stream.node import Context, Device, Services
from stream.recording.reader import Recording
from stream.recording.segment import NO_INDEX

TOPICS_BY_LEVEL = {
    "full": ("frames",),
    "patches": ("detections", "backgrounds"),
    "results": ("tracks2d", "landmarks2d"),
}
# Kinds of event that a replay makes anew, or that were of the first run alone. The rest are told again.
PAUSED_S = 0.1
_OWN = {"dropped", "gap", "recording", "change", "hidden", "clock", "end"} | FROM_TRACKS
_AFTER_SEGMENTATION = {
    "calibration",
    "calibrated",
    "late",
    "shed",
    "overflow",
    "unmarked",
    "unfitted",
    "aliased",
} | FROM_DETECTIONS
NOT_RETOLD = {
    "results": _OWN,
    "patches": _OWN | _AFTER_SEGMENTATION,
    "full": _OWN | _AFTER_SEGMENTATION | {"swamped", "frozen", "crowded", "unfollowed", "telemetry"},
}


def _setting(stored_run: dict[str, Any], key: str) -> Any:
    """A setting by its dotted key, as it is stored, which is the form that a Change carries."""
    return functools.reduce(operator.getitem, key.split("."), Run.of(stored_run).as_dict()["rig"])


class Player:
    """Reads topics in order, at `speed` times real time or at once, with host times of now."""

    def __init__(self, context: Context, services: Services, topics: tuple[str, ...]) -> None:
        replay = Replay(**context.settings)
        self._services = services
        self._speed = replay.speed
        self._is_growing = replay.is_growing
        self.from_s = replay.from_s
        self.until_s = replay.until_s or math.inf
        self.recording = Recording(Path(replay.folder), warn=False)
        self._fps = Run.of(context.run).fps
        self._messages = self.recording.messages(
            *topics, camera=context.camera or None, from_s=self.from_s, until_s=self.until_s
        )
        if "backgrounds" in topics and (held := background_before(self.recording, context.camera, self.from_s)):
            self._messages = itertools.chain([held], self._messages)
        self.next: Any = next(self._messages, None)
        self._is_paused = False
        self._went_on: tuple[float, int] | None = None  # after a pause: the recording's time, and the host's

    def wait_s(self, start_ns: int) -> float:
        if self._is_paused:
            return PAUSED_S
        if not self._speed or self.next is None:
            return 0.0
        time_s, since_ns = self._went_on or (self.from_s, start_ns)
        return (self.next.time_s - time_s) / self._speed - (self._services.now_ns() - since_ns) / 1e9

    def pace(self, paused: bool, time_s: float) -> None:
        """It hurries to a later time, and skips nothing, so that the counts stay whole."""
        self._is_paused = paused
        self._went_on = max(time_s, self.next.time_s if self.next else 0), self._services.now_ns()

    def take(self) -> Any:
        message = self.next
        self.next = next(self._messages, None)
        return dataclasses.replace(message, host_ns=self._services.now_ns()) if hasattr(message, "host_ns") else message

    def history(self, cameras: tuple[str, ...], level: str) -> Iterator[Event]:
        """The night's notes, its time of day, and the faults whose effects the replay inherits."""
        for event in self.recording.messages("events"):
            within = self.from_s <= event.time_s < self.until_s or event.kind in ("start", "damaged")
            if within and event.camera in cameras and event.kind not in NOT_RETOLD[level]:
                kind = "damaged" if event.kind == "unrecorded" else event.kind
                remedy = "That was in the first run." if event.fault else ""
                if is_warning(event) or event.kind == "aliased":
                    remedy = event.remedy
                yield dataclasses.replace(event, kind=kind, remedy=remedy)

    def problems(self, frame: int, of_log: bool) -> Iterator[Message]:
        """Every source reads the log, and one tells of it."""
        for problem in (p for p in self.recording.problems if of_log or not p.startswith("log")):
            if self._is_growing and (problem.endswith(NO_INDEX) or "ends unfinished" in problem):
                continue
            yield Event(
                frame=max(frame, 0),
                time_s=max(frame, 0) / self._fps,
                kind="damaged",
                text=f"{self.recording.folder}/{problem}",
                fault=True,
                remedy="Everything that is whole was replayed.",
            )


class ReplaySource(Source):
    """One camera's frames, detections or results. A recorded time-out, change or event goes ahead of its frame."""

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        replay = Replay(**context.settings)
        topics = TOPICS_BY_LEVEL[replay.level]
        self.outputs = (*topics, "stamps", "timeouts", "changes")
        self._player = Player(context, services, ("stamps", *topics))
        recorded = self._player.recording.messages
        timeouts = [timeout for timeout in recorded("timeouts", camera=self.camera) if timeout.last_frame != FOR_EVER]
        if replay.with_late:
            timeouts = []
        changes = [change for change in recorded("changes", camera=self.camera) if change.key not in replay.overridden]
        # The first camera's source also tells the events that belong to no camera.
        cameras = (self.camera, "") if self.camera == self.run.names[0] else (self.camera,)
        events = list(self._player.history(cameras, replay.level))
        self._inputs = deque(sorted(timeouts + changes + events, key=lambda message: message.frame))
        # The value of each setting that changes, as the first run had it and as this replay has it.
        self._then, self._now = (
            {change.key: _setting(run, change.key) for change in changes}
            for run in (self._player.recording.run, context.run)
        )

    def process(self, request: Any) -> Iterator[Message]:
        if request.key == PACE:
            self._player.pace(*request.value)
            return iter(())
        self._now[request.key] = request.value
        return super().process(request)

    def _merged(self, change: Change) -> Change:
        """A recorded change undoes nothing that was drawn, removed or set for this replay."""
        then = self._then[change.key]
        now = self._now[change.key]
        value = change.value
        if now != then and isinstance(value, list):
            kept = [item for item in now if item in value or item not in then]
            added = [item for item in value if item not in then]
            value = kept + added
        elif now != then:
            value = now
        self._then[change.key] = change.value
        self._now[change.key] = value
        return dataclasses.replace(change, value=value)

    def wait_s(self) -> float:
        return self._player.wait_s(self.start_ns)

    def poll(self) -> Iterator[Message]:
        self.done = self._player.next is None
        if not self.done and self.wait_s() <= 0:
            message = self._player.take()
            while self._inputs and self._inputs[0].frame <= message.frame:
                earlier = self._inputs.popleft()
                yield self._merged(earlier) if isinstance(earlier, Change) else earlier
            if isinstance(message, Frame | Detections) and message.frame > self.frame:
                yield from self.account(self._lost_stamp(message))
            if isinstance(message, Stamp):
                yield from self.account(message)
            else:
                yield message

    def _lost_stamp(self, message: Frame | Detections) -> Stamp:
        """Stamps are in another file than pixels, and a cut may have taken more of them."""
        dropped = message.frame - self.frame - 1 if self.frame >= 0 else 0
        return Stamp(**self.when(message.frame), frame_id=-1, camera_ns=None, host_ns=message.host_ns, dropped=dropped)

    def finish(self) -> Iterator[Message]:
        yield from self._player.problems(self.frame, of_log=self.camera == self.run.names[0])
        if self.done:
            yield from (message for message in self._inputs if isinstance(message, Event))
            player = self._player
            events = player.recording.messages(
                "events", camera=self.camera, from_s=player.from_s, until_s=player.until_s
            )
            yield from self.drop_last(sum(event.data.get("unstamped", 0) for event in events))
        yield from super().finish()


class ResultsSource(Device):
    """The 3D rows of a recording that holds nothing to compute them from."""

    is_source = True
    inputs = ("requests",)
    outputs = ("positions", "poses", "landmarks3d", "fits")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._player = Player(context, services, self.outputs)
        self._start_ns = 0
        self._frame = 0

    def process(self, request: Any) -> None:
        if request.key == PACE:
            self._player.pace(*request.value)

    def start(self, start_ns: int) -> None:
        self._start_ns = start_ns

    def wait_s(self) -> float:
        return self._player.wait_s(self._start_ns)

    def poll(self) -> Iterator[Message]:
        self.done = self._player.next is None
        if not self.done and self.wait_s() <= 0:
            message = self._player.take()
            self._frame = message.frame
            yield message

    def finish(self) -> Iterator[Message]:
        return self._player.problems(self._frame, of_log=False)
