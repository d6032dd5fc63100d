"""The 3D tracking stage."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.shared.geometry.camera import camera_table
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.kalman import MANOEUVRE_S
from nodes.shared.tracking.rows import DIRECTIONS, IDS_A_START, LAG, MAX_ANIMALS, SEEN_3D, SETTLED_3D
from nodes.shared.tracking.table import by_track, live_slots
from nodes.track3d import births, smooth, space, state3d
from nodes.track3d.health import Health
from stream.messages import Message, Paths3D, Positions, ViewSet
from stream.node import Context, Node

FIRST_NOISE_PX = 1.0  # until the tracks have shown how good the calibration is


class Track3D(Node):
    inputs = ("sets",)
    outputs = ("positions", "paths3d")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        species, cameras = run.species, len(run.calibration)
        self._cameras = camera_table(run.calibration)
        self._rules = state3d.Rules(
            fps=run.fps,
            density=species.agility_m_s2**2 * MANOEUVRE_S,
            coast=max(round(run.settings.track.coast_s * run.fps), LAG),
            slowest=0.5 * species.speed_m_s.low,
            fastest=1.25 * species.speed_m_s.high,
            size_m=species.size_m,
            gate_px=run.settings.track.gate_px,
        )
        self._tracks, self._counters = np.zeros(MAX_ANIMALS, state3d.TRACK), np.zeros(2, np.int64)
        self._counters[0], self._health = context.restarts * IDS_A_START, Health(run)
        self._trails = np.zeros((cameras, 2 * MAX_ANIMALS, state3d.TRAIL), state3d.SIGHTING)
        room = MAX_ANIMALS * (state3d.TRAIL + 1)
        self._evidence = state3d.Evidence(
            np.zeros(room, SEEN_3D),
            np.zeros((room, cameras, DIRECTIONS), np.float32),
            np.zeros((room, cameras), np.float32),
            np.zeros(1, np.int64),
        )
        self._noise = np.array([FIRST_NOISE_PX])
        self._waiting: deque[tuple[int, float, int, int]] = deque()  # frames not yet final: times, and cameras
        self._frame = self._published_frame = -1
        self._in_view, self._weights = 0, smooth.time_weights(run.fps)
        with warming("track3d"):
            whole, values = np.zeros(0, np.int64), np.zeros(0, np.float32)
            self._step(
                ViewSet(
                    frame=-1,
                    host_ns=0,
                    published_frame=0,
                    present=np.zeros(cameras, bool),
                    start=np.zeros(cameras + 1, np.int64),
                    track=whole,
                    slot=whole,
                    xy=np.zeros((0, 2)),
                    area=values,
                    clarity=values,
                    flap=values.reshape(0, 2),
                    outline=values.reshape(0, DIRECTIONS),
                )
            )
            smooth.settle(self._tracks, self._counters, 0, self._rules, self._weights)

    def process(self, views: ViewSet) -> Iterator[Message]:
        self._published_frame = views.published_frame
        while self._waiting and self._waiting[0][0] < views.frame - LAG:  # after lost frames
            yield self._paths(settle=True)
        yield self._step(views)
        yield from self._health.verdict(self._noise[0])
        self._waiting.append((views.frame, views.time_s, views.host_ns, int(views.present.sum())))
        yield self._paths(settle=self._waiting[0][0] <= views.frame - LAG)

    def finish(self) -> Iterator[Message]:
        while self._waiting:
            yield self._paths(settle=True)
        yield from self._health.last_verdict(self._noise[0])

    def status(self) -> dict[str, Any]:
        return {"in_view": self._in_view, "tracks": int(self._counters[0]), "noise_px": float(self._noise[0])}

    def _step(self, views: ViewSet) -> Positions:
        tracks, cameras, trails, frame, rules = self._tracks, self._cameras, self._trails, views.frame, self._rules
        bodies = space.sight(
            cameras,
            trails,
            frame,
            views.start,
            views.track,
            views.slot,
            views.xy,
            views.area,
            views.clarity,
            views.flap,
            views.outline,
        )
        claims, owners = space.follow(
            tracks,
            live_slots(tracks, self._counters[1]),
            cameras,
            bodies,
            views.start,
            views.present,
            frame,
            frame - self._frame,
            self._noise,
            rules,
            self._evidence,
        )
        self._health.add(views, owners)
        candidates = births.find_candidates(
            cameras, bodies, views.slot, views.start, views.present, claims, trails, frame, self._noise[0], rules
        )
        space.give_birth(
            tracks,
            self._counters,
            births.choose(candidates, len(bodies)),
            owners,
            cameras,
            bodies,
            trails,
            views.slot,
            frame,
            self._noise[0],
            rules,
            self._evidence,
        )
        track, xyz, velocity = space.positions(tracks, self._counters, frame)
        self._frame, self._in_view = frame, len(track)
        return Positions(
            frame=frame, time_s=views.time_s, host_ns=views.host_ns, track=track, xyz=xyz, velocity=velocity
        )

    def _paths(self, settle: bool) -> Paths3D:
        frame, time_s, host_ns, cameras = self._waiting.popleft() if settle else (-1, 0.0, 0, 0)
        settled = (
            smooth.settle(self._tracks, self._counters, frame, self._rules, self._weights)
            if settle
            else np.zeros(0, SETTLED_3D)
        )
        seen, outline, clarity = (array[: self._evidence.used[0]].copy() for array in self._evidence[:3])
        self._evidence.used[0] = 0
        return Paths3D(
            frame=frame,
            time_s=time_s,
            host_ns=host_ns,
            published_frame=self._published_frame,
            cameras=cameras,
            seen=seen,
            outline=outline,
            clarity=clarity,
            settled=by_track(settled),
        )
