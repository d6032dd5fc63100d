"""A counting line or plane: where tracks are beside it, and what it reports."""

from collections.abc import Callable, Iterator

import numpy as np

from nodes.count.tally import Tally
from nodes.shared.run.settings import Line, Outline, Plane, Region
from stream.messages import Array, Crossings, Message

REPORT_EVERY_S = 0.25  # even with no crossing, as time that was observed is a result too
LINE_SAMPLES = 200  # points along a line, which give its hidden share to half a percent


def _flat(spec: Line | Plane) -> Callable[[Array], Array]:
    """Gives (2, n): each position's distance from it, and its place along it."""
    if isinstance(spec, Line):
        point = np.array(spec.start)
        direction = np.subtract(spec.end, spec.start)
        normal = np.array([direction[1], -direction[0]]) / np.hypot(*direction)
        along = direction / (direction @ direction)
    else:
        point = np.array(spec.point)
        normal = np.array(spec.normal) / np.linalg.norm(spec.normal)
        along = np.zeros(3)  # A plane has no ends to pass beyond.
    axes = np.array([normal, along])
    origin = (axes @ point)[:, None]
    return lambda positions: axes @ positions.T - origin


def _closed(spec: Outline) -> Callable[[Array], Array]:
    """The same. The distance is positive outside, and there are no ends."""
    import cv2

    corners = np.array(spec.corners, np.float32)
    return lambda xy: np.array([[-cv2.pointPolygonTest(corners, own, True) for own in xy.tolist()], np.zeros(len(xy))])


class Boundary:
    """A line, an outline or a plane."""

    def __init__(self, spec: Line | Outline | Plane, hysteresis: float) -> None:
        self.spec = spec
        self.net = 0
        self._measure = _closed(spec) if isinstance(spec, Outline) else _flat(spec)
        self._tally = Tally(hysteresis)
        self._observed_frames = 0  # since the last report
        self._next_report_s = 0.0
        self._last = Message()

    def step(
        self, rows: Message, tracks: Array, positions: Array, observed: bool, instants: int = 1
    ) -> Iterator[Message]:
        distance, along = self._measure(positions)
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
            camera="" if isinstance(self.spec, Plane) else self.spec.camera,
            line=self.spec.name,
            track=crossed[:, 0],
            direction=crossed[:, 1],
            observed_frames=self._observed_frames,
        )
        self.net += int(report.direction.sum())
        self._observed_frames = 0
        self._next_report_s = self._last.time_s + REPORT_EVERY_S
        return report


def hidden_share(line: Line | Outline, regions: list[Region], shape: tuple[int, int]) -> float:
    """How much of the line lies in ignored regions, as a share of the part of it that is in the picture."""
    height, width = shape
    corners = np.array([line.start, line.end] if isinstance(line, Line) else [*line.corners, line.corners[0]])
    reached = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    points = np.column_stack([np.interp(np.linspace(0, reached[-1], LINE_SAMPLES), reached, own) for own in corners.T])
    points = points[((points >= 0) & (points < (width, height))).all(axis=1)]
    hidden = np.zeros(len(points), bool)
    for region in regions:
        if region.camera == line.camera:
            top_left, bottom_right = np.sort(np.reshape(region.box, (2, 2)), axis=0)
            hidden |= ((points >= top_left) & (points <= bottom_right)).all(axis=1)
    return float(hidden.sum() / max(len(points), 1))
