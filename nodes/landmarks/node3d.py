"""The stages that put the cameras' landmarks together in 3D."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.landmarks.follow import Build
from nodes.landmarks.lift import lift, nearest_tracks
from nodes.landmarks.model import mirror_order, twins
from nodes.shared.geometry.camera import camera_table
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import DIRECTIONS, SEEN_3D, SETTLED_3D
from stream.messages import (
    FOR_EVER,
    Array,
    Landmarks2D,
    Landmarks3D,
    Message,
    Paths3D,
    Poses,
    Positions,
    Sightings,
    Stamp,
    Timeout,
)
from stream.node import Context, Gate

WAITING_S = 1.0  # of stream time, for which a live run waits for a camera's landmarks
WAITING_FRAMES = 512  # that a camera may be ahead in a run from files
VELOCITY_S = 0.04
FLYING = 0.3  # of the species' typical speed, above which an animal faces the way that it goes


class _Lift(Gate):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._run = run = Run.of(context.run)
        self._names: list[str] = context.run["landmarks"]["names"]
        self._cameras, self._mirror = camera_table(run.calibration), np.array(mirror_order(self._names))
        self._views = {name: deque[Landmarks2D]() for name in run.names}
        self._reached, self._newest = dict.fromkeys(run.names, -1), -1
        self._ends = dict.fromkeys(run.names, FOR_EVER)
        with warming("lift"):
            nearest_tracks(self._cameras, 0, np.zeros((0, 3)), np.zeros((0, 2)), 1.0)
            self._lift(Message(), 0, np.zeros(0, np.int64), self._nothing_seen(0))

    def is_full(self, camera: str) -> bool:
        return len(self._views[camera]) >= WAITING_FRAMES

    def _take(self, message: Landmarks2D | Timeout) -> None:
        if isinstance(message, Landmarks2D):
            self._views[message.camera].append(message)
            self._reached[message.camera], self._newest = message.frame, max(self._newest, message.frame)
        elif message.last_frame == FOR_EVER:
            self._ends[message.camera] = message.frame

    def _is_due(self, frame: int) -> bool:
        overdue = self.context.live and self._newest - frame > WAITING_S * self._run.fps
        return overdue or all(self._reached[name] >= frame or frame >= self._ends[name] for name in self._views)

    def _views_of(self, frame: int) -> Iterator[tuple[int, Landmarks2D]]:
        for index, views in enumerate(self._views.values()):
            while views and views[0].frame <= frame:
                if (view := views.popleft()).frame == frame:
                    yield index, view

    def _sighted(self, marks: Landmarks3D, seen: Array, outline: Array) -> Iterator[Message]:
        if self._run.settings.fit.enabled:
            yield Sightings(frame=marks.frame, time_s=marks.time_s, track=marks.track, seen=seen, outline=outline)

    def _nothing_seen(self, animals: int) -> Array:
        return np.full((animals, len(self._views), len(self._names), 3), np.nan)

    def _lift(self, when: Message, published_frame: int, track: Array, seen: Array) -> Landmarks3D:
        settings = self._run.settings
        xyz, views, residual = lift(
            self._cameras, seen, self._mirror, settings.track.gate_px, settings.landmarks.min_confidence
        )
        return Landmarks3D(
            frame=when.frame,
            time_s=when.time_s,
            published_frame=published_frame,
            track=track,
            landmark_names=self._names,
            landmarks=xyz.astype(np.float32),
            views=views,
            residual_px=residual,
        )


class LiftTracks(_Lift):
    inputs = ("poses", "landmarks2d", "timeouts")
    outputs = (
        "landmarks3d",
        "sightings",
    )

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._poses: deque[Poses] = deque()
        self._lefts = np.array(list(twins(self._names)), int)

    def process(self, message: Poses | Landmarks2D | Timeout) -> Iterator[Message]:
        if isinstance(message, Poses):
            self._poses.append(message)
            self._newest = max(self._newest, message.frame)
        else:
            self._take(message)
        while self._poses and self._is_due(self._poses[0].frame):
            yield from self._release()
        if self.context.live and not self._poses:  # The 3D rows may have stopped.
            list(self._views_of(self._newest - round(10 * WAITING_S * self._run.fps)))

    def is_full(self, camera: str) -> bool:
        return False  # The 3D rows that it waits for need the same cameras' next frames.

    def finish(self) -> Iterator[Message]:
        while self._poses:
            yield from self._release()

    def _release(self) -> Iterator[Message]:
        poses = self._poses.popleft()
        seen, outline = (
            self._nothing_seen(len(poses.track)),
            np.full((len(poses.track), len(self._views), DIRECTIONS), np.nan),
        )
        for index, view in self._views_of(poses.frame):
            rows = nearest_tracks(self._cameras, index, poses.xyz.copy(), view.xy.copy(), self._run.species.size_m)
            seen[rows >= 0, index] = np.dstack([view.landmarks, view.confidence])[rows[rows >= 0]]
            # An outline is in the picture's own pixels, which through a bending lens are not the fit's.
            outline[rows >= 0, index] = (
                view.outline[rows[rows >= 0]] if not any(self._cameras["lens"][index, 4:]) else np.nan
            )
        marks = self._lift(poses, poses.published_frame, poses.track, seen)
        # A silhouette does not tell the near wing from the far one, but an upright animal's heading does.
        leftwards = np.nansum(marks.landmarks[:, self._lefts] - marks.landmarks[:, self._mirror[self._lefts]], axis=1)
        crossed = np.cross(poses.velocity, leftwards)[:, 2] < 0
        crossed &= np.hypot(*poses.velocity[:, :2].T) > FLYING * self._run.species.speed_m_s.typical
        for values in (marks.landmarks, marks.views, marks.residual_px):
            values[crossed] = values[crossed][:, self._mirror]
        seen[crossed] = seen[crossed][:, :, self._mirror]
        yield marks
        yield from self._sighted(marks, seen, outline)


class LiftOne(_Lift):
    """In the place of the 3D tracker, for one animal that its model follows."""

    inputs = ("landmarks2d", "timeouts", "stamps")
    outputs = ("landmarks3d", "sightings", "positions", "paths3d")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._build, self._released = Build(self._names), -1
        self._arrivals: dict[int, int] = {}
        self._past: deque[tuple[float, Array]] = deque(maxlen=max(round(VELOCITY_S * self._run.fps), 1) + 1)

    def process(self, message: Landmarks2D | Timeout | Stamp) -> Iterator[Message]:
        if not isinstance(message, Stamp):
            self._take(message)
        elif message.frame > self._released:
            self._arrivals[message.frame] = message.host_ns
        return self._release(wait=True)

    def finish(self) -> Iterator[Message]:
        return self._release(wait=False)

    def _release(self, wait: bool) -> Iterator[Message]:
        while heads := [views[0].frame for views in self._views.values() if views]:
            if wait and not self._is_due(min(heads)):
                return
            seen, views = self._nothing_seen(1), list(self._views_of(min(heads)))
            for index, view in (pair for pair in views if len(pair[1].track)):
                seen[0, index, :, :2], seen[0, index, :, 2] = view.landmarks[0], view.confidence[0]
            if (first := views[0][1]).frame > self._released:
                self._released = first.frame
                marks = self._lift(first, first.published_frame, np.ones(1, np.int64), seen)
                yield from self._publish(marks, len(views))
                yield from self._sighted(marks, seen, np.full((1, len(self._views), DIRECTIONS), np.nan))

    def _publish(self, marks: Landmarks3D, cameras: int) -> Iterator[Message]:
        centre, wings = self._build.measure(marks.landmarks[0])
        present = int(not np.isnan(centre[0]))
        seen, rows = np.zeros(present, SEEN_3D), np.zeros(present, SETTLED_3D)
        if present:
            self._past.append((marks.time_s, centre))
            velocity = (centre - self._past[0][1]) / (marks.time_s - self._past[0][0] or np.nan)
            signal, weight = (0.0, 0.0) if np.isnan(wings[0]) else (wings / self._run.species.size_m, 1.0)
            seen[0] = 0, 1, marks.frame, signal, weight, centre, velocity, np.nan
            residual = np.fmax.reduce(marks.residual_px[0])
            rows[0] = 0, 1, np.nan, np.nan, centre, velocity, np.nan, marks.views.max(), residual, np.nan, 0
        when: dict[str, Any] = {"frame": marks.frame, "time_s": marks.time_s}
        when["host_ns"] = self._arrivals.pop(marks.frame, 0)
        yield Positions(**when, track=rows["track"], xyz=rows["xyz"], velocity=rows["velocity"])
        outline = np.zeros((present, 0, DIRECTIONS), np.float32)
        yield Paths3D(
            **when,
            published_frame=marks.published_frame,
            cameras=cameras,
            seen=seen,
            outline=outline,
            clarity=outline[..., 0],
            settled=rows,
        )
        fields: dict[str, Any] = {k: v[:present] if isinstance(v, np.ndarray) else v for k, v in vars(marks).items()}
        yield Landmarks3D(**fields)
