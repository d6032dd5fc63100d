"""Puts the cameras' views of one instant together."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from stream.errors import counted
from stream.messages import Event, Message, Timeout, View, ViewSet
from stream.node import Context, Gate

WAITING_FRAMES = 64  # that a camera may be ahead in a run from files
TELL_LATE_EVERY_S = 2.0
ROWS = ("track", "slot", "xy", "area", "clarity", "flap", "outline")


class Synchronize(Gate):
    """A camera is waited for until it has moved past the frame, or a `Timeout` says not to."""

    outputs = ("sets",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.inputs = (context.settings.get("input", "views"), "timeouts")
        names = [camera["name"] for camera in context.run["cameras"]]
        self._queues = {name: deque[View]() for name in names}
        self._excused = {name: deque[tuple[int, int]]() for name in names}
        self._late = dict.fromkeys(names, 0)
        self._told, self._next_telling_s = dict(self._late), 0.0
        self._frame = -1
        self._skew_ms = dict.fromkeys(names, 0.0)

    def process(self, message: View | Timeout) -> Iterator[Message]:
        spans = self._excused[message.camera]
        if isinstance(message, Timeout):
            joined = bool(spans) and spans[-1][1] + 1 >= message.frame
            spans.append((min(spans.pop()[0], message.frame) if joined else message.frame, message.last_frame))
        elif message.frame <= self._frame or self._is_excused(message.camera, message.frame):
            self._late[message.camera] += 1
        else:
            self._queues[message.camera].append(message)
        yield from self._release(wait=True)
        if self._told != self._late and message.time_s >= self._next_telling_s:
            self._next_telling_s = message.time_s + TELL_LATE_EVERY_S
            yield from self._tell_late()

    def finish(self) -> Iterator[Message]:
        yield from self._release(wait=False)
        yield from self._tell_late()

    def _tell_late(self) -> Iterator[Message]:
        told, self._told = self._told, dict(self._late)
        for camera, total in self._late.items():
            if count := total - told[camera]:
                yield Event(
                    camera=camera,
                    kind="late",
                    text=f"{counted(count, 'frame')} of {camera} came too late for 3D"
                    + f", {total} so far" * (total > count),
                    fault=True,
                    remedy="If patches are recorded, 'replay --with-late' uses them.",
                    data={"frames": count},
                )

    def is_full(self, camera: str) -> bool:
        return len(self._queues[camera]) >= WAITING_FRAMES

    def status(self) -> dict[str, Any]:
        return {"late": self._late, "skew_ms": self._skew_ms}

    def _is_excused(self, camera: str, frame: int) -> bool:
        return any(first <= frame <= last for first, last in self._excused[camera])

    def _release(self, wait: bool) -> Iterator[Message]:
        while heads := [queue[0].frame for queue in self._queues.values() if queue]:
            frame = min(heads)
            if wait and not all(queue or self._is_excused(name, frame) for name, queue in self._queues.items()):
                return
            self._frame = frame
            for spans in self._excused.values():
                while spans and spans[0][1] < frame:
                    spans.popleft()
            yield self._join([q.popleft() if q and q[0].frame == frame else None for q in self._queues.values()])

    def _join(self, views: list[View | None]) -> ViewSet:
        came = [view for view in views if view]
        for view in came:
            skew_ms = (view.host_ns - came[0].host_ns) / 1e6
            self._skew_ms[view.camera] += 0.02 * (skew_ms - self._skew_ms[view.camera])
        rows: dict[str, Any] = {name: np.concatenate([getattr(view, name) for view in came]) for name in ROWS}
        return ViewSet(
            frame=came[0].frame,
            time_s=came[0].time_s,
            host_ns=max(view.host_ns for view in came),
            published_frame=max(view.published_frame for view in came),
            present=np.array([view is not None for view in views]),
            start=np.cumsum([0, *(len(view.xy) if view else 0 for view in views)]),
            **rows,
        )
