"""A counting line or plane: where tracks are beside it, and what it reports."""

from collections.abc import Iterator

import numpy as np

from nodes.count.tally import Tally
from nodes.shared.run.settings import Line, Plane, Region
from stream.messages import Array, Crossings, Message

REPORT_EVERY_S = 0.25  # even with no crossing, as time that was observed is a result too
LINE_SAMPLES = 200  # points along a line, which give its hidden share to half a percent


class Boundary:
    """A line or a plane. A position times `axes`, less `origin`, is its distance from it and its place along it."""

    def __init__(self, spec: Line | Plane, hysteresis: float) -> None:
        self.spec = spec
        self.net = 0
        if isinstance(spec, Line):
            point = np.array(spec.start)
            direction = np.subtract(spec.end, spec.start)
            normal = np.array([direction[1], -direction[0]]) / np.hypot(*direction)
            along = direction / (direction @ direction)
        else:
            point = np.array(spec.point)
            normal = np.array(spec.normal) / np.linalg.norm(spec.normal)
            along = np.zeros(3)  # A plane has no ends to pass beyond.
        self._axes = np.array([normal, along])
        self._origin = (self._axes @ point)[:, None]
        self._tally = Tally(hysteresis)
        self._observed_frames = 0  # since the last report
        self._next_report_s = 0.0
        self._last = Message()

    def step(
        self, rows: Message, tracks: Array, positions: Array, observed: bool, instants: int = 1
    ) -> Iterator[Message]:
        distance, along = self._axes @ positions.T - self._origin
        crossed = self._tally.step(rows.frame, tracks, distance, along)
        self._last = rows
        self._observed_frames += instants if observed else 0
        if len(crossed) or rows.time_s >= self._next_report_s:
            yield self._report(crossed)

    def close(self) -> Iterator[Message]:
        yield self._report(self._tally.close())

    def _report(self, crossed: Array) -> Crossings:
        report = Crossings(
            frame=self._last.frame,
            time_s=self._last.time_s,
            camera=self.spec.camera if isinstance(self.spec, Line) else "",
            line=self.spec.name,
            track=crossed[:, 0],
            direction=crossed[:, 1],
            observed_frames=self._observed_frames,
        )
        self.net += int(report.direction.sum())
        self._observed_frames = 0
        self._next_report_s = self._last.time_s + REPORT_EVERY_S
        return report


def hidden_share(line: Line, regions: list[Region], shape: tuple[int, int]) -> float:
    """How much of the line lies in ignored regions, as a share of the part of it that is in the picture."""
    height, width = shape
    points = np.linspace(line.start, line.end, LINE_SAMPLES)
    points = points[((points >= 0) & (points < (width, height))).all(axis=1)]
    hidden = np.zeros(len(points), bool)
    for region in regions:
        if region.camera == line.camera:
            top_left, bottom_right = np.sort(np.reshape(region.box, (2, 2)), axis=0)
            hidden |= ((points >= top_left) & (points <= bottom_right)).all(axis=1)
    return float(hidden.sum() / max(len(points), 1))
