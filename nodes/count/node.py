"""The counting stages: lines in one camera's picture, and planes in the world."""

from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.count.tally import Tally
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.run.settings import Line, Plane, Region
from stream.messages import Array, Change, Crossings, Event, Message, Poses, Tracks2D
from stream.node import Context, Node

REPORT_EVERY_S = 0.25  # even with no crossing, as time that was observed is a result too
BLIND = 0.9  # A line with this share of it in ignored regions observes nothing.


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


def hidden_share(line: Line, regions: list[Region], shape: tuple[int, int]) -> float:
    """Of the part of the line that is in the picture."""
    points = np.linspace(line.start, line.end, 200)[:, None]
    points = points[((points >= 0) & (points < shape[::-1])).all(axis=(1, 2))]
    boxes = np.sort(np.reshape([region.box for region in regions if region.camera == line.camera], (-1, 2, 2)), axis=1)
    inside = np.any(np.all((points >= boxes[:, 0]) & (points <= boxes[:, 1]), axis=2), axis=1)
    return float(inside.sum() / max(len(points), 1))


class _Count(Node):
    outputs = ("crossings",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._run = Run.of(context.run)
        self._settings = self._run.settings.count
        self._boundaries: list[Boundary] = []
        self._earlier: Counter[str] = Counter(context.previous.get("net", {}))  # before a restart, or a line's removal
        with warming("count"):
            Tally(1.0).close()

    def status(self) -> dict[str, Any]:
        return {"net": {**self._earlier, **{b.spec.name: b.net + self._earlier[b.spec.name] for b in self._boundaries}}}

    def finish(self) -> Iterator[Message]:
        for boundary in self._boundaries:
            yield from boundary.close()


class CountLines(_Count):
    inputs = ("tracks2d", "changes")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._shape, self._regions = self._run.shapes[context.camera], self._run.settings.segment.ignore
        self._hidden: dict[str, float] = {}
        self._changes = deque([Change(key="count.lines", value=[line.model_dump() for line in self._settings.lines])])

    def process(self, message: Tracks2D | Change) -> Iterator[Message]:
        if isinstance(message, Change):  # It waits for its frame, so that a replay counts the same.
            self._changes.append(message)
            return
        while self._changes and self._changes[0].frame <= message.frame:
            if (change := self._changes.popleft()).key == "count.lines":
                yield from self._use([Line(**line) for line in change.value if line["camera"] == self.context.camera])
            elif change.key == "segment.ignore":
                self._regions = [Region(**region) for region in change.value]
            yield from self._tell_hidden(message)
        for boundary in self._boundaries:
            observed = self._hidden.get(boundary.spec.name, 0) < BLIND
            yield from boundary.step(message, message.track, message.xy, observed)

    def _use(self, lines: list[Line]) -> Iterator[Message]:
        for boundary in self._boundaries:
            if boundary.spec not in lines:
                yield from boundary.close()
                self._earlier[boundary.spec.name] += boundary.net
        kept = [boundary for boundary in self._boundaries if boundary.spec in lines]
        new = [line for line in lines if line not in [boundary.spec for boundary in kept]]
        self._boundaries = kept + [Boundary(line, self._settings.hysteresis_px) for line in new]

    def _tell_hidden(self, rows: Tracks2D) -> Iterator[Message]:
        lines = (boundary.spec for boundary in self._boundaries if isinstance(boundary.spec, Line))
        hidden = {line.name: share for line in lines if (share := hidden_share(line, self._regions, self._shape))}
        if hidden != self._hidden:
            self._hidden, blind = hidden, max(hidden.values(), default=0) >= BLIND
            shares = ", ".join(f"{share:.0%} of {name}" for name, share in hidden.items()) or "no line"
            yield Event(
                frame=rows.frame,
                time_s=rows.time_s,
                camera=rows.camera,
                kind="hidden",
                text=f"Ignored regions in {rows.camera} cover {shares}",
                fault=blind,
                remedy="Nothing is counted there: remove the region, or draw another line." * blind,
            )


class CountPlanes(_Count):
    inputs = ("poses",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._boundaries = [Boundary(plane, self._settings.hysteresis_m) for plane in self._settings.planes]

    def process(self, poses: Poses) -> Iterator[Message]:
        for boundary in self._boundaries:
            yield from boundary.step(poses, poses.track, poses.xyz, observed=poses.cameras >= 2)
