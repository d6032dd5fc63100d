"""The counting stages: lines in one camera's picture, and planes in the world."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.count.tally import Tally
from nodes.kernel import warming
from nodes.run import Run
from nodes.settings import Line, Plane
from stream.messages import Array, Change, Crossings, Message, Poses, Tracks2D
from stream.node import Context, Node

REPORT_EVERY_S = 0.25  # even with no crossing, as time that was observed is a result too


class Boundary:
    """A line or a plane. A position times `axes`, less `origin`, is its distance from it and its place along it."""

    def __init__(self, spec: Line | Plane, hysteresis: float) -> None:
        self.spec, self._tally = spec, Tally(hysteresis)
        if isinstance(spec, Line):
            point, way = np.array(spec.start), np.subtract(spec.end, spec.start)
            self._axes = np.array([[way[1], -way[0]] / np.hypot(*way), way / (way @ way)])
        else:
            point, normal = np.array(spec.point), np.array(spec.normal)
            self._axes = np.array([normal / np.linalg.norm(normal), [0, 0, 0]])
        self.net = 0
        self._origin = (self._axes @ point)[:, None]
        self._observed, self._next_report_s, self._last = 0, 0.0, Message()

    def step(self, rows: Message, tracks: Array, positions: Array, observed: bool) -> Iterator[Message]:
        distance, along = self._axes @ positions.T - self._origin
        crossed, self._last = self._tally.step(rows.frame, tracks, distance, along), rows
        self._observed += observed
        if len(crossed) or rows.time_s >= self._next_report_s:
            yield self._report(crossed)

    def close(self) -> Iterator[Message]:
        yield self._report(self._tally.close())

    def _report(self, crossed: Array) -> Crossings:
        observed, self._observed, self._next_report_s = self._observed, 0, self._last.time_s + REPORT_EVERY_S
        self.net += int(crossed[:, 1].sum())
        return Crossings(
            frame=self._last.frame,
            time_s=self._last.time_s,
            camera=getattr(self.spec, "camera", ""),
            line=self.spec.name,
            track=crossed[:, 0],
            direction=crossed[:, 1],
            observed_frames=observed,
        )


class _Count(Node):
    outputs = ("crossings",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._settings = Run.of(context.run).settings.count
        self._boundaries: list[Boundary] = []
        with warming("count"):
            Tally(1.0).close()

    def status(self) -> dict[str, Any]:
        before = self.context.previous.get("net", {})
        return {"net": {b.spec.name: b.net + before.get(b.spec.name, 0) for b in self._boundaries}}

    def finish(self) -> Iterator[Message]:
        for boundary in self._boundaries:
            yield from boundary.close()


class CountLines(_Count):
    inputs = ("tracks2d", "changes")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._changes = deque([(0, self._settings.lines)])

    def process(self, message: Tracks2D | Change) -> Iterator[Message]:
        if isinstance(message, Change):  # It waits for its frame, so that a replay counts the same.
            if message.key == "count.lines":
                self._changes.append((message.frame, [Line(**line) for line in message.value]))
            return
        while self._changes and self._changes[0][0] <= message.frame:
            yield from self._use([line for line in self._changes.popleft()[1] if line.camera == self.context.camera])
        for boundary in self._boundaries:
            yield from boundary.step(message, message.track, message.xy, observed=True)

    def _use(self, lines: list[Line]) -> Iterator[Message]:
        for boundary in self._boundaries:
            if boundary.spec not in lines:
                yield from boundary.close()
        kept = [boundary for boundary in self._boundaries if boundary.spec in lines]
        new = [line for line in lines if line not in [boundary.spec for boundary in kept]]
        self._boundaries = kept + [Boundary(line, self._settings.hysteresis_px) for line in new]


class CountPlanes(_Count):
    inputs = ("poses",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._boundaries = [Boundary(plane, self._settings.hysteresis_m) for plane in self._settings.planes]

    def process(self, poses: Poses) -> Iterator[Message]:
        for boundary in self._boundaries:
            yield from boundary.step(poses, poses.track, poses.xyz, observed=poses.cameras >= 2)
