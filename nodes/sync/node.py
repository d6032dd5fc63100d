"""Puts the cameras' views of one instant together."""

import dataclasses
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nodes.shared.run.description import Run
from nodes.shared.tracking.handover import ROWS, unknown_parts
from stream.errors import counted
from stream.messages import Event, Message, Timeout, View, ViewSet
from stream.node import Context, Gate

WAITING_FRAMES = 64  # that a camera may be ahead in a run from files
REPORT_LATE_EVERY_S = 2.0  # so that a slow camera does not flood the events
SKEW_RATE = 0.02  # the weight of one frame in a camera's mean skew, which smooths the jitter of arrival
BETWEEN_CLARITY = 0.3  # as for an animal that touches another: its place counts, and its wings hardly


class _Span(NamedTuple):
    """Frames for which a camera is not waited for."""

    first: int
    last: int


class Synchronize(Gate):
    """A camera is waited for until it has moved past the frame, or a `Timeout` says not to."""

    outputs = ("sets",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.inputs = (context.settings.get("input", "views"), "timeouts")
        run = Run.of(context.run)
        names = run.names
        self._fps = run.fps
        self._queues = {name: deque[View]() for name in names}
        self._timed_out = {name: deque[_Span]() for name in names}
        self._late = dict.fromkeys(names, 0)  # frames, by camera
        self._reported_late = dict(self._late)
        self._next_report_s = 0.0
        self._frame = -1  # the last that was released
        self._skew_ms = dict.fromkeys(names, 0.0)  # how long after the first camera's a frame arrives

    def process(self, message: View | Timeout) -> Iterator[Message]:
        if isinstance(message, Timeout):
            self._add_timeout(message)
        elif message.frame <= self._frame or self._has_timed_out(message.camera, message.frame):
            self._late[message.camera] += 1
        else:
            self._queues[message.camera].extend(self._between(message))
            self._queues[message.camera].append(message)
        yield from self._release(wait=True)
        if self._reported_late != self._late and message.time_s >= self._next_report_s:
            self._next_report_s = message.time_s + REPORT_LATE_EVERY_S
            yield from self._report_late()

    def finish(self) -> Iterator[Message]:
        yield from self._release(wait=False)
        yield from self._report_late()

    def is_full(self, camera: str) -> bool:
        return len(self._queues[camera]) >= WAITING_FRAMES

    def status(self) -> dict[str, Any]:
        return {"late": self._late, "skew_ms": self._skew_ms}

    def _between(self, view: View) -> Iterator[View]:
        """A camera that is slower than the rig, at the instants since its last frame. Only places can be had there."""
        if view.velocity is None:
            return
        for frame in range(max(view.frame - view.instants, self._frame) + 1, view.frame):
            yield dataclasses.replace(
                view,
                frame=frame,
                time_s=frame / self._fps,
                xy=view.xy - (view.frame - frame) * view.velocity,
                clarity=np.minimum(view.clarity, np.float32(BETWEEN_CLARITY)),
                outline=np.full_like(view.outline, np.nan),
                parts=None,
            )

    def _report_late(self) -> Iterator[Message]:
        for camera, total in self._late.items():
            count = total - self._reported_late[camera]
            if not count:
                continue
            self._reported_late[camera] = total
            text = f"{counted(count, 'frame')} of {camera} came too late for 3D"
            if total > count:
                text += f", {total} so far"
            yield Event(
                camera=camera,
                kind="late",
                text=text,
                fault=True,
                remedy="If patches are recorded, 'replay --with-late' uses them.",
                data={"frames": count},
            )

    def _add_timeout(self, timeout: Timeout) -> None:
        """Spans that touch become one, so that a camera that stays silent adds none."""
        spans = self._timed_out[timeout.camera]
        first = timeout.frame
        if spans and spans[-1].last + 1 >= first:
            first = min(spans.pop().first, first)
        spans.append(_Span(first, timeout.last_frame))

    def _has_timed_out(self, camera: str, frame: int) -> bool:
        return any(span.first <= frame <= span.last for span in self._timed_out[camera])

    def _release(self, wait: bool) -> Iterator[Message]:
        """Gives out the oldest frame, for as long as no camera may still send it."""
        while any(self._queues.values()):
            frame = min(queue[0].frame for queue in self._queues.values() if queue)
            if wait and not all(queue or self._has_timed_out(name, frame) for name, queue in self._queues.items()):
                return
            self._frame = frame
            for spans in self._timed_out.values():
                while spans and spans[0].last < frame:
                    spans.popleft()
            yield self._join([self._take(camera, frame) for camera in self._queues])

    def _take(self, camera: str, frame: int) -> View | None:
        queue = self._queues[camera]
        if queue and queue[0].frame == frame:
            return queue.popleft()
        return None

    def _join(self, views: list[View | None]) -> ViewSet:
        came = [view for view in views if view]
        for view in came:
            skew_ms = (view.host_ns - came[0].host_ns) / 1e6
            self._skew_ms[view.camera] += SKEW_RATE * (skew_ms - self._skew_ms[view.camera])
        counts = [len(view.xy) if view else 0 for view in views]
        rows: dict[str, Any] = {name: np.concatenate([getattr(view, name) for view in came]) for name in ROWS}
        parts = [unknown_parts(len(view.xy)) if view.parts is None else view.parts for view in came]
        velocities = [view.velocity for view in came if view.velocity is not None]
        return ViewSet(
            frame=came[0].frame,
            time_s=came[0].time_s,
            host_ns=max(view.host_ns for view in came),
            published_frame=max(view.published_frame for view in came),
            present=np.array([view is not None for view in views]),
            start=np.cumsum([0, *counts]),
            parts=np.concatenate(parts),
            aim_error_px=(sum(view.aim_error_px**2 for view in came) / len(came)) ** 0.5,
            velocity=np.concatenate(velocities) if len(velocities) == len(came) else None,
            **rows,
        )
