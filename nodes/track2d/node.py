"""The 2D tracking stage."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.handover import end_of_stream, parts_of
from nodes.shared.tracking.kalman import MANOEUVRE_S
from nodes.shared.tracking.rows import IDS_A_START, LAG, MAX_ANIMALS, SEEN_2D, SETTLED_2D
from nodes.shared.tracking.table import by_track
from nodes.track2d import clutter, flow, tracker
from nodes.track2d.aim import Aim
from nodes.track2d.filtering import LEAST_PEAK_SCATTER
from nodes.track2d.state import CAMERA, HISTORY, LEAST_STEP_FRAMES, TRACK, Bodies
from stream.messages import Array, Detections, Message, Paths2D, View
from stream.node import Context, Node

NOTHING_SEEN = np.zeros(0, SEEN_2D)
WHEN = ("frame", "time_s", "offset_s", "instants")
CREEP_SIZES_S = 3.0
SWAY_S = 1.0  # in which a branch swings back to where it was
CENTRE_WANDER = 0.01  # sizes a frame^1.5: process noise for a centre that shifts within the body, at any frame rate
MAX_BEATS = 0.2  # a frame; the area peaks twice a beat, so a longer step changes it no more
SURE_STRENGTH = 4.0  # for detections that state none, which passed a fixed threshold


def _camera_record(run: Run, name: str, restarts: int) -> Array:
    species = run.species
    fps = run.fps_of(name)
    cameras = np.zeros(1, CAMERA)
    camera = cameras[0]
    camera["height"], camera["width"] = run.shapes[name]
    camera["slowest"] = species.speed_m_s.low / species.span_m / fps
    camera["slowest_sizes"] = species.speed_m_s.low / species.size_m / fps
    camera["typical_speed"] = species.speed_m_s.typical / species.size_m / fps
    camera["fastest"] = species.speed_m_s.high / species.size_m / fps
    camera["creep"] = CREEP_SIZES_S / fps
    camera["beats"] = min(species.wingbeat_hz.typical / fps, MAX_BEATS)
    camera["density"] = (species.agility_m_s2 / species.size_m) ** 2 * MANOEUVRE_S / fps**3 + CENTRE_WANDER**2
    camera["coast"] = max(round(run.settings.track.coast_s * fps), LAG)
    camera["check_every"] = max(round(SWAY_S * fps), 2 * HISTORY)
    camera["clutter_memory"] = max(clutter.MEMORY_S * fps, clutter.MIN_MEMORY_FRAMES)
    camera["last_serial"] = camera["last_label"] = restarts * IDS_A_START
    camera["density_factor"] = 1.0
    camera["peak_scatter"] = 2 * LEAST_PEAK_SCATTER
    return cameras


def _bodies(found: Detections) -> Bodies:
    strength = np.full(len(found.xy), SURE_STRENGTH, np.float32) if found.strength is None else found.strength
    pixels = found.pixels.astype(np.uint16, copy=False)
    return Bodies(
        found.xy, found.area, found.peak, strength, found.blob, found.flap, found.boxes, pixels, found.contrast
    )


def _no_bodies() -> Bodies:
    values = np.zeros(0, np.float32)
    return Bodies(
        xy=np.zeros((0, 2)),
        area=values,
        peak=values,
        strength=values,
        blob=np.zeros(0, np.int64),
        flap=values.reshape(0, 2),
        boxes=np.zeros((0, 4), np.int32),
        pixels=np.zeros(0, np.uint16),
        contrast=np.zeros(0, np.uint8),
    )


class Track2D(Node):
    outputs = ("views", "paths2d", "timeouts")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self.inputs = (context.settings.get("input", "detections"),)
        self._fps = run.fps
        self._tracks = np.zeros(2 * MAX_ANIMALS, TRACK)
        self._camera = _camera_record(run, context.camera, context.restarts)
        recent = np.zeros(HISTORY, clutter.RECENT)
        recent["frame"] = -1
        clutter_map = clutter.empty_map(run.shapes[context.camera])
        self._memory = (self._tracks, self._camera, flow.empty_flow(), clutter_map, recent)
        self._own_fps = run.fps_of(context.camera)
        self._is_triggered = run.settings.sync.mode in ("hardware", "software")
        self._waiting: deque[tuple[int, dict[str, Any]]] = deque()  # frames whose rows are not final: step, and when
        self._frame = self._published_frame = -1
        self._step = -1  # the last frame's number, in the camera's own count
        self._late = 0.0  # of its own frames, by which it was taken after that
        self._aim = Aim(self._own_fps)
        self._last_track = 0
        with warming("track2d"):
            tracker.step(-1, 1.0, 0.0, self._memory, *_no_bodies())
            tracker.settle(self._tracks, self._camera, 0)

    def process(self, found: Detections) -> Iterator[Message]:
        self._published_frame = found.published_frame
        step, late = self._own_time(found)
        while self._waiting and self._waiting[0][0] < step - LAG:  # after lost frames
            yield self._settle(NOTHING_SEEN)
        passed = max(step - self._step + (late - self._late), LEAST_STEP_FRAMES)
        slots, serials, clarity, seen = tracker.step(step, passed, late, self._memory, *_bodies(found))
        if step != found.frame:
            seen["frame"] = found.frame
        self._frame, self._step, self._late = found.frame, step, late
        self._aim.add(found.shift_px)
        yield self._view(found, slots, serials, clarity)
        self._waiting.append((step, {name: getattr(found, name) for name in WHEN}))
        if self._waiting[0][0] <= step - LAG:
            yield self._settle(seen)
        else:
            yield self._paths(-1, {"frame": -1}, seen, np.zeros(0, SETTLED_2D))

    def status(self) -> dict[str, Any]:
        return {"last_track": int(self._last_track)}

    def finish(self) -> Iterator[Message]:
        while self._waiting:
            yield self._settle(NOTHING_SEEN)
        yield end_of_stream(self.context.camera, self._frame, self._fps)

    def _own_time(self, found: Detections) -> tuple[int, float]:
        """The frame's number for the tracker, which needs them to follow on, and by how much it was taken later."""
        if self._own_fps == self._fps:
            return found.frame, found.offset_s * self._fps
        place = (found.time_s + found.offset_s) * self._own_fps
        step = self._step + max(round(place - self._step - self._late), 1)
        return step, place - step

    def _view(self, found: Detections, slots: Array, serials: Array, clarity: Array) -> View:
        """For 3D, each body of a camera that runs free is moved to where it was at the rig's instant."""
        xy = found.xy + self._aim.shift_px
        velocity = None
        if not self._is_triggered:
            velocity = self._tracks["state"][slots, 2:] * ((slots >= 0) * (self._own_fps / self._fps))[:, None]
            if found.offset_s:
                xy -= velocity * (found.offset_s * self._fps)
        return View(
            frame=found.frame,
            time_s=found.time_s,
            camera=found.camera,
            host_ns=found.host_ns,
            published_frame=found.published_frame,
            track=serials,
            slot=slots,
            xy=xy,
            area=found.area,
            clarity=clarity,
            flap=found.flap,
            outline=found.outline,
            parts=parts_of(found),
            aim_error_px=self._aim.error_px,
            velocity=velocity,
            instants=found.instants,
        )

    def _settle(self, seen: Array) -> Paths2D:
        step, when = self._waiting.popleft()
        return self._paths(step, when, seen, by_track(tracker.settle(self._tracks, self._camera, step)))

    def _paths(self, step: int, when: dict[str, Any], seen: Array, settled: Array) -> Paths2D:
        if len(settled):
            self._last_track = settled[-1]["track"]
        return Paths2D(
            **when,
            camera=self.context.camera,
            published_frame=self._published_frame,
            seen=seen,
            settled=settled,
            own_frames=None if self._own_fps == self._fps else [self._step, step],
            late=self._late,
        )
