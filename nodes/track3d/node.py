"""The 3D tracking stage."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nodes.shared.geometry.points import undistorted
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import DIRECTIONS, IDS_A_START, LAG, SETTLED_3D
from nodes.shared.tracking.table import by_track, live_slots
from nodes.track3d.candidates import choose, find_candidates
from nodes.track3d.error_bar import with_aim_error
from nodes.track3d.follow import follow_tracks
from nodes.track3d.health import Health
from nodes.track3d.mending import Mender
from nodes.track3d.observations import take_observations
from nodes.track3d.rig import Rig
from nodes.track3d.sightings import make_trails, read_views
from nodes.track3d.smoothing import settle, time_weights
from nodes.track3d.start import start_tracks
from nodes.track3d.state import make_tracker
from stream.messages import Array, Calibrated, Message, Paths3D, Positions, ViewSet
from stream.node import Context, Node


class _Instant(NamedTuple):
    frame: int
    time_s: float
    host_ns: int
    cameras: int  # that delivered it


RETELL_FRAMES = 64  # after which the pose stage is told of changed cameras again, as it may have been restarted
STILL_PX = 0.02  # A camera whose aim is known this well adds nothing to an error bar.
_NO_INSTANT = _Instant(frame=-1, time_s=0.0, host_ns=0, cameras=0)


class Track3D(Node):
    inputs = ("sets", "calibrations")
    outputs = ("positions", "paths3d")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self._rig = Rig(run, context.previous.get("rig"))
        self._found = run.replay and run.replay.calibrated  # a rig to take, at the frame that it names
        self._mender = Mender(run)
        self._tracker = make_tracker(run, last_serial=context.restarts * IDS_A_START)
        self._trails = make_trails(len(run.names))
        self._time_weights = time_weights(run.fps)
        self._health = Health(run)
        self._waiting: deque[_Instant] = deque()  # those whose rows are not yet final
        self._frame = -1
        self._published_frame = -1
        self._in_view = 0
        self._aim_error_px = 0.0
        self._last_views: ViewSet | None = None
        with warming("track3d"):
            self._track(_empty_view_set(len(run.names)))
            undistorted(run.calibration[:1], np.zeros((1, 1, 2)))
            settle(self._tracker, 0, self._time_weights)

    def process(self, message: ViewSet | Calibrated) -> Iterator[Message]:
        if isinstance(message, Calibrated):
            self._found = vars(message) | {"frame": 0}
            return
        if not self._rig.is_known and self._found and self._found["frame"] <= message.frame:
            yield self._rig.found(self._found, message)
        for views in self._rig.delays.add(message):
            if self._rig.is_known:
                yield from self._take(views)

    def _take(self, views: ViewSet) -> Iterator[Message]:
        """Gives this frame's `Positions`, and a `Paths3D` even if no rows are due, to carry the observations."""
        self._published_frame = views.published_frame
        self._aim_error_px = views.aim_error_px
        due_frame = views.frame - LAG
        while self._waiting and self._waiting[0].frame < due_frame:  # after lost frames
            yield self._settle_oldest()
        positions, owners = self._track(views)
        yield positions
        self._health.add(views, owners)
        yield from self._health.verdict(self._noise_px)
        if fault := self._mender.add(views, owners, self._noise_px, self._rig.cameras):
            yield self._rig.mend(fault, views)
            self._mender.start_again()
            self._health.start_again()
        self._last_views = views
        self._waiting.append(_Instant(views.frame, views.time_s, views.host_ns, int(views.present.sum())))
        if self._waiting[0].frame <= due_frame:
            yield self._settle_oldest()
        else:
            yield self._paths(_NO_INSTANT, np.zeros(0, SETTLED_3D))

    def finish(self) -> Iterator[Message]:
        for views in self._rig.delays.finish():
            yield from self._take(views)
        while self._waiting:
            yield self._settle_oldest()
        if self._last_views and (fault := self._mender.last_look(self._noise_px, self._rig.cameras)):
            yield self._rig.mend(fault, self._last_views, is_over=True)
        else:
            yield from self._health.last_verdict(self._noise_px)

    def status(self) -> dict[str, Any]:
        tracks = int(self._tracker.running["last_serial"])
        return {"in_view": self._in_view, "tracks": tracks, "noise_px": float(self._noise_px), "rig": self._rig.state}

    @property
    def _noise_px(self) -> float:
        return self._tracker.running["noise_px"]

    def _track(self, message: ViewSet) -> tuple[Positions, Array]:
        """Also gives the slot of the track that has each body, or -1."""
        views = read_views(message, self._rig.table, self._trails)
        claims = follow_tracks(self._tracker, views, message.frame - self._frame)
        candidates = find_candidates(views, claims.strength, self._noise_px, self._tracker.rules)
        start_tracks(self._tracker, views, choose(candidates, len(views.bodies)), claims.owner)
        positions = self._positions(message)
        self._frame = message.frame
        self._in_view = len(positions.track)
        return positions, claims.owner

    def _positions(self, message: ViewSet) -> Positions:
        """Of the tracks that have a fix in this frame."""
        tracks = self._tracker.tracks
        slots = live_slots(tracks, self._tracker.running["slots_used"])
        slots = slots[tracks["last_fix"][slots] == message.frame]
        slots = slots[tracks["serial"][slots].argsort()]
        state = tracks["state"][slots]
        return Positions(
            frame=message.frame,
            time_s=message.time_s,
            host_ns=message.host_ns,
            track=tracks["serial"][slots],
            xyz=state[:, :3],
            velocity=state[:, 3:],
        )

    def _settle_oldest(self) -> Paths3D:
        instant = self._waiting.popleft()
        rows = settle(self._tracker, instant.frame, self._time_weights)
        if self._aim_error_px > STILL_PX:
            bars_m = with_aim_error(
                rows["position_error_m"], rows["xyz"], self._rig.table["projection"], self._aim_error_px
            )
            rows["position_error_m"] = bars_m
        return self._paths(instant, rows)

    def _paths(self, instant: _Instant, settled: Array) -> Paths3D:
        """The final rows of `instant`, with the observations of the newest frames."""
        observations = take_observations(self._tracker)
        has_changed, self._rig.has_changed = self._rig.has_changed, False
        is_due = has_changed or instant.frame % RETELL_FRAMES == 0
        return Paths3D(
            calibration=self._rig.state["cameras"] if self._rig.state and is_due else None,
            frame=instant.frame,
            time_s=instant.time_s,
            host_ns=instant.host_ns,
            published_frame=self._published_frame,
            cameras=instant.cameras,
            seen=observations.rows,
            outline=observations.outline,
            clarity=observations.clarity,
            parts=observations.parts,
            settled=by_track(settled),
        )


def _empty_view_set(cameras: int) -> ViewSet:
    """It has the types of a real one, so that tracking it compiles the kernels."""
    return ViewSet(
        frame=-1,
        host_ns=0,
        published_frame=0,
        present=np.zeros(cameras, bool),
        start=np.zeros(cameras + 1, np.int64),
        track=np.zeros(0, np.int64),
        slot=np.zeros(0, np.int64),
        xy=np.zeros((0, 2)),
        area=np.zeros(0, np.float32),
        clarity=np.zeros(0, np.float32),
        flap=np.zeros((0, 2), np.float32),
        outline=np.zeros((0, DIRECTIONS), np.float32),
    )
