"""The counting stages: lines in one camera's picture, and planes in the world."""

from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

from nodes.count.boundary import Boundary, hidden_share
from nodes.count.tally import Tally
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.run.settings import Line, Outline, Plane, Region
from stream.messages import Change, Event, Message, Poses, Tracks2D
from stream.node import Context, Node

BLIND = 0.9  # A line with this share of it in ignored regions observes nothing.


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
        net = dict(self._earlier)
        for boundary in self._boundaries:
            net[boundary.spec.name] = self._earlier[boundary.spec.name] + boundary.net
        return {"net": net}

    def finish(self) -> Iterator[Message]:
        for boundary in self._boundaries:
            yield from boundary.close()


class CountLines(_Count):
    inputs = ("tracks2d", "changes")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._shape = self._run.shapes[context.camera]
        self._regions = self._run.settings.segment.ignore
        self._hidden: dict[str, float] = {}  # the share of each line that has some
        self._changes = deque([Change(key="count.lines", value=[line.model_dump() for line in self._settings.lines])])

    def process(self, message: Tracks2D | Change) -> Iterator[Message]:
        if isinstance(message, Change):  # It waits for its frame, so that a replay counts the same.
            self._changes.append(message)
            return
        while self._changes and self._changes[0].frame <= message.frame:
            change = self._changes.popleft()
            if change.key == "count.lines":
                shapes: list[Line | Outline] = [*(Line(**line) for line in change.value), *self._settings.outlines]
                yield from self._replace_lines([shape for shape in shapes if shape.camera == self.context.camera])
            elif change.key == "segment.ignore":
                self._regions = [Region(**region) for region in change.value]
            yield from self._report_hidden(message)
        for boundary in self._boundaries:
            observed = self._hidden.get(boundary.spec.name, 0) < BLIND
            yield from boundary.step(message, message.track, message.xy, observed, message.instants)

    def _replace_lines(self, lines: list[Line | Outline]) -> Iterator[Message]:
        """A line that has not changed keeps its tally."""
        for boundary in self._boundaries:
            if boundary.spec not in lines:
                yield from boundary.close()
                self._earlier[boundary.spec.name] += boundary.net
        kept = [boundary for boundary in self._boundaries if boundary.spec in lines]
        new = [line for line in lines if line not in [boundary.spec for boundary in kept]]
        self._boundaries = kept + [Boundary(line, self._settings.hysteresis_px) for line in new]

    def _report_hidden(self, rows: Tracks2D) -> Iterator[Message]:
        lines = [boundary.spec for boundary in self._boundaries if not isinstance(boundary.spec, Plane)]
        shares = {line.name: hidden_share(line, self._regions, self._shape) for line in lines}
        hidden = {name: share for name, share in shares.items() if share}
        if hidden == self._hidden:
            return
        self._hidden = hidden
        blind = max(hidden.values(), default=0) >= BLIND
        covered = ", ".join(f"{share:.0%} of {name}" for name, share in hidden.items()) or "no line"
        yield Event(
            frame=rows.frame,
            time_s=rows.time_s,
            camera=rows.camera,
            kind="hidden",
            text=f"Ignored regions in {rows.camera} cover {covered}",
            fault=blind,
            remedy="Nothing is counted there: remove the region, or draw another line." if blind else "",
        )


class CountPlanes(_Count):
    inputs = ("poses",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._boundaries = [Boundary(plane, self._settings.hysteresis_m) for plane in self._settings.planes]

    def process(self, poses: Poses) -> Iterator[Message]:
        for boundary in self._boundaries:
            yield from boundary.step(poses, poses.track, poses.xyz, observed=poses.cameras >= 2)
