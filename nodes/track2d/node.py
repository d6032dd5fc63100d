"""The 2D tracking stage."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.kalman import MANOEUVRE_S
from nodes.shared.tracking.rows import IDS_A_START, LAG, MAX_ANIMALS, SEEN_2D, end_of_stream
from nodes.shared.tracking.table import by_track
from nodes.track2d import tracker
from stream.messages import Detections, Message, Paths2D, View
from stream.node import Context, Node

NOTHING_SEEN = np.zeros(0, SEEN_2D)
CREEP_SIZES_S = 3.0
CENTRE_WANDER = 0.01  # sizes a frame^1.5: process noise for a centre that shifts within the body, at any frame rate


class Track2D(Node):
    outputs = ("views", "paths2d", "timeouts")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self.inputs = (context.settings.get("input", "detections"),)
        species, self._shape = run.species, run.shapes[context.camera]
        self._motion = tracker.Motion(
            speed=0.6 * species.speed_m_s.typical / species.size_m / run.fps,
            creep=CREEP_SIZES_S / run.fps,
            density=(species.agility_m_s2 / species.size_m) ** 2 * MANOEUVRE_S / run.fps**3 + CENTRE_WANDER**2,
            coast=max(round(run.settings.track.coast_s * run.fps), LAG),
        )
        self._tracks, self._counters = np.zeros(2 * MAX_ANIMALS, tracker.TRACK), np.zeros(3, np.int64)
        self._counters[:2], self._fps = context.restarts * IDS_A_START, run.fps
        self._waiting: deque[tuple[int, float]] = deque()  # frames whose rows are not final, with their times
        self._frame = self._published_frame = -1
        with warming("track2d"):
            pairs, values = np.zeros((0, 2)), np.zeros(0, np.float32)
            patches = np.zeros((0, 4), np.int32), np.zeros(0, np.uint16), np.zeros(0, np.uint8)
            nothing = tracker.Bodies(pairs, values, values, np.zeros(0, np.int64), pairs.astype(np.float32), *patches)
            tracker.step(self._tracks, self._counters, 0, 1, nothing, self._motion, self._shape)
            tracker.settle(self._tracks, self._counters, 0)

    def process(self, found: Detections) -> Iterator[Message]:
        self._published_frame = found.published_frame
        while self._waiting and self._waiting[0][0] < found.frame - LAG:  # after lost frames
            yield self._settle(NOTHING_SEEN, found.published_frame)
        patches = found.boxes, found.pixels.astype(np.uint16, copy=False), found.contrast
        bodies = tracker.Bodies(found.xy, found.area, found.peak, found.blob, found.flap, *patches)
        dt, self._frame = found.frame - self._frame, found.frame
        slots, serials, clarity, seen = tracker.step(
            self._tracks, self._counters, found.frame, dt, bodies, self._motion, self._shape
        )
        same: dict[str, Any] = {
            name: getattr(found, name)
            for name in ("frame", "time_s", "camera", "host_ns", "published_frame", "xy", "area", "outline")
        }
        if found.offset_s:  # For 3D, each body is moved to where it was at the rig's instant.
            same["xy"] = (
                found.xy - self._tracks["state"][slots, 2:] * (slots[:, None] >= 0) * found.offset_s * self._fps
            )
        yield View(**same, track=serials, slot=slots, clarity=clarity, flap=found.flap)
        self._waiting.append((found.frame, found.time_s))
        if self._waiting[0][0] <= found.frame - LAG:
            yield self._settle(seen, found.published_frame)
        else:
            yield Paths2D(
                frame=-1,
                camera=found.camera,
                published_frame=found.published_frame,
                seen=seen,
                settled=np.zeros(0, tracker.SETTLED_2D),
            )

    def finish(self) -> Iterator[Message]:
        while self._waiting:
            yield self._settle(NOTHING_SEEN, self._published_frame)
        yield end_of_stream(self.context.camera, self._frame, self._fps)

    def _settle(self, seen: np.ndarray[Any, Any], published_frame: int) -> Paths2D:
        frame, time_s = self._waiting.popleft()
        return Paths2D(
            frame=frame,
            time_s=time_s,
            camera=self.context.camera,
            published_frame=published_frame,
            seen=seen,
            settled=by_track(tracker.settle(self._tracks, self._counters, frame)),
        )
