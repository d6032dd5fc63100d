"""Sources that play a recording back into the graph."""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nodes.acquire.source import Source
from stream.messages import FOR_EVER, Event, Message, Stamp
from stream.node import Context, Device, Services
from stream.recording.reader import Recording

TOPICS_BY_LEVEL = {
    "full": ("frames",),
    "patches": ("detections", "backgrounds"),
    "results": ("tracks2d", "landmarks2d"),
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
        self._told = 0

    def wait_s(self, start_ns: int) -> float:
        if not self._speed or self.next is None:
            return 0.0
        return (self.next.time_s - self.span[0]) / self._speed - (self._services.now_ns() - start_ns) / 1e9

    def take(self) -> Any:
        message, self.next = self.next, next(self._messages, None)
        return dataclasses.replace(message, host_ns=self._services.now_ns()) if hasattr(message, "host_ns") else message

    def problems(self) -> Iterator[Message]:
        new, self._told = self.recording.problems[self._told :], len(self.recording.problems)
        for problem in new:
            yield Event(
                kind="damaged",
                text=f"{self.recording.folder}/{problem}",
                fault=True,
                remedy="Everything that is whole is replayed.",
            )


class ReplaySource(Source):
    """One camera's frames, detections or results. Each recorded time-out or change goes out ahead of its frame."""

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        topics = TOPICS_BY_LEVEL[context.settings["level"]]
        self.outputs = (*topics, "stamps", "timeouts", "changes")
        self._player = Player(context, services, ("stamps", *topics))
        recorded = self._player.recording.messages
        timeouts = [timeout for timeout in recorded("timeouts", camera=self.camera) if timeout.last_frame != FOR_EVER]
        changes = [c for c in recorded("changes", camera=self.camera) if c.key not in context.settings["overridden"]]
        self._inputs = deque(sorted(timeouts + changes, key=lambda message: message.frame))

    def wait_s(self) -> float:
        return self._player.wait_s(self.start_ns)

    def poll(self) -> Iterator[Message]:
        self.done = self._player.next is None
        if not self.done and self.wait_s() <= 0:
            message = self._player.take()
            while self._inputs and self._inputs[0].frame <= message.frame:
                yield self._inputs.popleft()
            if isinstance(message, Stamp):
                yield from self.account(message)
            else:
                self.frame = max(self.frame, message.frame)  # A cut may have taken the last stamps.
                yield message
        yield from self._player.problems()

    def finish(self) -> Iterator[Message]:
        if self.done:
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
        self._player, self._start_ns = Player(context, services, self.outputs), 0

    def start(self, start_ns: int) -> None:
        self._start_ns = start_ns

    def wait_s(self) -> float:
        return self._player.wait_s(self._start_ns)

    def poll(self) -> Iterator[Message]:
        self.done = self._player.next is None
        if not self.done and self.wait_s() <= 0:
            yield self._player.take()
        yield from self._player.problems()
