"""The wingbeat stage, for one camera's tracks and for 3D tracks."""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import SEEN_2D, SEEN_3D, SETTLED_2D, SETTLED_3D
from nodes.wingbeat.rates import Rates
from nodes.wingbeat.windows import Windows
from stream.messages import Array, Beats, Event, Message, Paths2D, Paths3D, Shed, Tracks2D
from stream.node import Context, Node

RATE_FRAMES, RATE_CHANGE = 24, 0.1  # over which the frame rate is taken, and the share by which it must have changed
COPIED_2D = ("track", "xy", "area", "wingbeat_hz", "wingbeat_confidence", "wing_signal")


class _Wingbeat(Node):
    def __init__(self, context: Context, channels: int, seen: np.dtype[np.void], settled: np.dtype[np.void]) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self._windows = Windows(
            channels, run.fps_of(context.camera) if context.camera else run.fps, run.species, run.settings.wingbeat
        )
        self._shed = False
        with warming("wingbeat"):
            self._windows.step(np.zeros(0, seen), np.zeros(0, settled), 0)

    def _take(self, message: Paths2D | Paths3D | Shed) -> Array | None:
        """The settled rows with their wingbeat; None for a message that is not paths."""
        if isinstance(message, Shed):
            self._shed = "wingbeat" in message.work
            return None
        rows = message.settled.copy()
        seen, frame, late = message.seen, message.frame, 0.0
        if isinstance(message, Paths2D):
            late = message.late
            if message.own_frames:
                seen = seen.copy()
                seen["frame"], frame = message.own_frames
        self._windows.step(seen, rows, frame, not self._shed, late)
        return rows


class Wingbeat2D(_Wingbeat):
    inputs: tuple[str, ...] = ("paths2d", "shed")
    outputs: tuple[str, ...] = ("tracks2d",)

    def __init__(self, context: Context) -> None:
        super().__init__(context, channels=2, seen=SEEN_2D, settled=SETTLED_2D)
        run = Run.of(context.run)
        fps = run.fps_of(context.camera)
        tells = context.camera == min(run.names, key=run.fps_of) and not context.restarts  # for the whole run
        self._doubt = Rates.of(run.species, run.settings.wingbeat, fps).doubt(fps, run.species.name) if tells else None
        self._run = run
        self._instants = deque([1] * RATE_FRAMES, maxlen=RATE_FRAMES)  # that each of the last frames stood for
        self._sample_fps = fps

    def _follow_rate(self, paths: Paths2D) -> None:
        """Footage that slows down has aliases at its new rate."""
        self._instants.append(paths.instants)
        fps = self._run.fps * RATE_FRAMES / sum(self._instants)
        is_settled = sum(self._instants) == 2 * sum(itertools.islice(self._instants, RATE_FRAMES // 2))
        if is_settled and abs(fps / self._sample_fps - 1) > RATE_CHANGE:
            self._sample_fps = fps
            rates = Rates.of(self._run.species, self._run.settings.wingbeat, fps)
            self._windows.sample_at(fps, rates)
            self._doubt = rates.doubt(fps, self._run.species.name)

    def process(self, paths: Paths2D) -> Iterator[Message]:
        rows = self._take(paths)
        if rows is not None and paths.frame >= 0:
            if not paths.own_frames and (
                paths.instants > 1 or self._sample_fps != self._run.fps or max(self._instants) > 1
            ):
                self._follow_rate(paths)
            if self._doubt:
                (text, remedy), self._doubt = self._doubt, None
                yield Event(
                    frame=paths.frame,
                    time_s=paths.time_s,
                    camera=paths.camera,
                    kind="aliased",
                    text=text,
                    remedy=remedy,
                )
            columns = {name: rows[name].copy() for name in COPIED_2D}
            yield Tracks2D(
                frame=paths.frame,
                time_s=paths.time_s,
                camera=paths.camera,
                published_frame=paths.published_frame,
                offset_s=paths.offset_s,
                instants=paths.instants,
                **columns,
            )


class Wingbeat3D(_Wingbeat):
    inputs = ("paths3d", "shed")
    outputs = ("beats",)

    def __init__(self, context: Context) -> None:
        super().__init__(context, channels=3, seen=SEEN_3D, settled=SETTLED_3D)

    def process(self, paths: Paths3D) -> Iterator[Message]:
        rows = self._take(paths)
        if rows is not None:
            seen = paths.seen.copy()
            seen["wingbeat_hz"] = self._windows.wingbeat_hz(seen)
            yield Beats(**{**vars(paths), "seen": seen, "settled": rows})
