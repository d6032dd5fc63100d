"""The stages that put the cameras' landmarks together in 3D."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nodes.landmarks.lift import lift, nearest_tracks
from nodes.landmarks.model import mirror_order, twins
from nodes.landmarks.wings import BodyAndWings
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
STALE_S = 10 * WAITING_S  # after which landmarks that no 3D row has asked for are dropped
VELOCITY_S = 0.04  # over which the one animal's velocity is measured
FLYING = 0.3  # of the species' typical speed, above which an animal faces the way that it goes


class _Lift(Gate):
    """Holds each camera's landmarks until all cameras have passed their frame."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        assert run.landmarks
        self._run = run
        self._names = run.landmarks.names
        self._mirror = np.array(mirror_order(self._names))
        self._cameras = camera_table(run.calibration)
        self._views = {name: deque[Landmarks2D]() for name in run.names}
        self._reached = dict.fromkeys(run.names, -1)  # each camera's latest frame
        self._ends = dict.fromkeys(run.names, FOR_EVER)  # and the frame from which it sends no more
        self._newest = -1  # the latest frame of any input
        with warming("lift"):
            nearest_tracks(self._cameras, 0, np.zeros((0, 3)), np.zeros((0, 2)), 1.0)
            self._lift(Message(), 0, np.zeros(0, np.int64), self._nothing_seen(0))

    def is_full(self, camera: str) -> bool:
        return len(self._views[camera]) >= WAITING_FRAMES

    def _take(self, message: Landmarks2D | Timeout) -> None:
        if isinstance(message, Landmarks2D):
            self._views[message.camera].append(message)
            self._reached[message.camera] = message.frame
            self._newest = max(self._newest, message.frame)
        elif message.last_frame == FOR_EVER:
            self._ends[message.camera] = message.frame

    def _is_due(self, frame: int) -> bool:
        overdue = self.context.live and self._newest - frame > WAITING_S * self._run.fps
        return overdue or all(self._reached[name] >= frame or frame >= self._ends[name] for name in self._views)

    def _views_of(self, frame: int) -> Iterator[tuple[int, Landmarks2D]]:
        """Takes out each camera's landmarks of `frame`, with its index, and drops older ones."""
        for index, views in enumerate(self._views.values()):
            while views and views[0].frame <= frame:
                view = views.popleft()
                if view.frame == frame:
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
    """Gives each 3D track the landmarks of the 2D tracks at its place."""

    inputs = ("poses", "landmarks2d", "timeouts")
    outputs = ("landmarks3d", "sightings")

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
            list(self._views_of(self._newest - round(STALE_S * self._run.fps)))

    def is_full(self, camera: str) -> bool:
        return False  # The 3D rows that it waits for need the same cameras' next frames.

    def finish(self) -> Iterator[Message]:
        while self._poses:
            yield from self._release()

    def _release(self) -> Iterator[Message]:
        poses = self._poses.popleft()
        seen, outline = self._gather(poses)
        marks = self._lift(poses, poses.published_frame, poses.track, seen)
        self._face_forward(poses, marks, seen)
        yield marks
        yield from self._sighted(marks, seen, outline)

    def _gather(self, poses: Poses) -> tuple[Array, Array]:
        """Each animal's landmarks and outline in each view."""
        seen = self._nothing_seen(len(poses.track))
        outline = np.full((len(poses.track), len(self._views), DIRECTIONS), np.nan)
        for index, view in self._views_of(poses.frame):
            rows = nearest_tracks(self._cameras, index, poses.xyz.copy(), view.xy.copy(), self._run.species.size_m)
            matched = rows >= 0
            seen[matched, index] = np.dstack([view.landmarks, view.confidence])[rows[matched]]
            # An outline is in the picture's own pixels, which through a bending lens are not the fit's.
            distortion = self._cameras["lens"][index, 4:]
            if not (distortion.any() or self._cameras["is_fisheye"][index]):
                outline[matched, index] = view.outline[rows[matched]]
        return seen, outline

    def _face_forward(self, poses: Poses, marks: Landmarks3D, seen: Array) -> None:
        """Swaps the sides, in place, of each flying animal whose left lies to the right of its path.

        A silhouette does not tell the near wing from the far one, but an upright animal's heading does.
        """
        leftwards = np.nansum(marks.landmarks[:, self._lefts] - marks.landmarks[:, self._mirror[self._lefts]], axis=1)
        crossed = np.cross(poses.velocity, leftwards)[:, 2] < 0
        crossed &= np.hypot(*poses.velocity[:, :2].T) > FLYING * self._run.species.speed_m_s.typical
        for values in (marks.landmarks, marks.views, marks.residual_px):
            values[crossed] = values[crossed][:, self._mirror]
        seen[crossed] = seen[crossed][:, :, self._mirror]


class LiftOne(_Lift):
    """In the place of the 3D tracker, for one animal that its model follows."""

    inputs = ("landmarks2d", "timeouts", "stamps")
    outputs = ("landmarks3d", "sightings", "positions", "paths3d")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._body_and_wings = BodyAndWings(self._names)
        self._released = -1  # the latest frame that has gone out
        self._arrivals: dict[int, int] = {}  # by frame: the host's time, in nanoseconds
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
            frame = min(heads)
            if wait and not self._is_due(frame):
                return
            views = dict(self._views_of(frame))
            if frame <= self._released:  # It came after the wait for it had ended.
                continue
            self._released = frame
            seen = self._nothing_seen(1)
            for index, view in views.items():
                if len(view.track):
                    seen[0, index, :, :2] = view.landmarks[0]
                    seen[0, index, :, 2] = view.confidence[0]
            first = views[min(views)]
            marks = self._lift(first, first.published_frame, np.ones(1, np.int64), seen)
            yield from self._publish(marks, len(views))
            yield from self._sighted(marks, seen, np.full((1, len(self._views), DIRECTIONS), np.nan))

    def _rows(self, marks: Landmarks3D) -> tuple[Array, Array]:
        """What a tracker would hand to the wingbeat stage: one row of each kind, or none if the body is unseen."""
        centre, wings = self._body_and_wings.measure(marks.landmarks[0])
        if np.isnan(centre[0]):
            return np.zeros(0, SEEN_3D), np.zeros(0, SETTLED_3D)
        self._past.append((marks.time_s, centre))
        earlier_s, earlier_centre = self._past[0]
        velocity = (centre - earlier_centre) / (marks.time_s - earlier_s or np.nan)

        seen = np.zeros(1, SEEN_3D)
        seen["serial"] = 1
        seen["frame"] = marks.frame
        seen["xyz"] = centre
        seen["velocity"] = velocity
        seen["wingbeat_hz"] = np.nan
        if not np.isnan(wings[0]):
            seen["signal"] = wings / self._run.species.size_m
            seen["weight"] = 1.0

        settled = np.zeros(1, SETTLED_3D)
        settled["track"] = 1
        settled["xyz"] = centre
        settled["velocity"] = velocity
        settled["views"] = marks.views.max()
        settled["residual_px"] = np.fmax.reduce(marks.residual_px[0])
        settled["position_error_m"] = np.nan  # The views cannot show how far the landmarks' mean is from the centre.
        for unknown in ("wingbeat_hz", "wingbeat_confidence", "acceleration", "wing_signal", "gliding"):
            settled[unknown] = np.nan
        return seen, settled

    def _publish(self, marks: Landmarks3D, cameras: int) -> Iterator[Message]:
        seen, settled = self._rows(marks)
        animals = len(settled)
        host_ns = self._arrivals.pop(marks.frame, 0)
        yield Positions(
            frame=marks.frame,
            time_s=marks.time_s,
            host_ns=host_ns,
            track=settled["track"],
            xyz=settled["xyz"],
            velocity=settled["velocity"],
        )
        yield Paths3D(
            frame=marks.frame,
            time_s=marks.time_s,
            host_ns=host_ns,
            published_frame=marks.published_frame,
            cameras=cameras,
            seen=seen,
            outline=np.zeros((animals, 0, DIRECTIONS), np.float32),
            clarity=np.zeros((animals, 0), np.float32),
            settled=settled,
        )
        yield replace(
            marks,
            track=marks.track[:animals],
            landmarks=marks.landmarks[:animals],
            views=marks.views[:animals],
            residual_px=marks.residual_px[:animals],
        )
