"""Draws a recording's results over its pictures, as one MP4 file per camera."""

import colorsys
import contextlib
import itertools
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from nodes.acquire.footage import CutShortError, Timeline, open_footage
from nodes.shared.pictures import Stretch, paint
from nodes.shared.run.description import Run
from stream.errors import InputError
from stream.messages import Array, Background, Detections, Frame, Landmarks2D, Message, Poses, Tracks2D
from stream.recording.reader import Recording
from tools.shared.sheets import appearing_whole

MAX_FPS = 30  # Faster footage plays in slow motion, with every frame.
TRAIL_FRAMES = 20
WING = ("left_wingtip", "left_wrist", "", "right_wrist", "right_wingtip")  # "" is the body's centre
SURE = 0.2  # the confidence from which a model's landmark is drawn
SUBPIXEL = 16  # OpenCV draws in fixed point
LINE_COLOUR = (255, 216, 102)


def _colour(track: int) -> tuple[float, ...]:
    return tuple(255 * part for part in colorsys.hls_to_rgb(track * 137.5 / 360 % 1, 0.68, 0.85))


def _polyline(picture: Array, points: Any, colour: tuple[float, ...]) -> None:
    if np.isfinite(points).all():
        cv2.polylines(
            picture, [np.rint(SUBPIXEL * np.array(points)).astype(np.int32)], False, colour, 1, cv2.LINE_AA, 4
        )


def _label(picture: Array, text: str, x: float, y: float, colour: tuple[float, ...]) -> None:
    cv2.putText(picture, text, (int(x), int(y)), cv2.FONT_HERSHEY_SIMPLEX, 0.38, colour, 1, cv2.LINE_AA)


def _recorded_pictures(recording: Recording, camera: str) -> Iterator[tuple[int, Array]]:
    """Full frames where there are some, and else patches on the last background."""
    background, drawn = None, -1
    for message in recording.messages("frames", "backgrounds", "detections", camera=camera):
        if isinstance(message, Background):
            background = message.pixels
        elif isinstance(message, Frame):
            yield (drawn := message.frame), message.pixels
        elif isinstance(message, Detections) and message.frame > drawn and background is not None:
            yield message.frame, paint(background.copy(), message.boxes, message.pixels)


def _pictures(recording: Recording, run: Run, camera: str) -> Iterator[tuple[int, Array]]:
    recorded, index = _recorded_pictures(recording, camera), run.names.index(camera)
    if first := next(recorded, None):
        yield from itertools.chain([first], recorded)
        return
    spec, remedy = run.settings.cameras[index], "for a film, record with --record patches or full"
    if not spec.file or not Path(spec.file).exists():
        raise InputError(f"{recording.folder}: holds no pictures, and its footage is not at hand; {remedy}")
    footage, shift = open_footage(Path(spec.file)), round(spec.offset_frames)
    if recording.run["cameras"][index].get("fingerprint") not in (None, footage.fingerprint()):
        raise InputError(f"{spec.file}: is no longer the footage of {recording.folder}; put that back, or, {remedy}")
    timeline, frame = Timeline(footage, run.fps), max(shift, 0) - 1
    with contextlib.suppress(CutShortError):
        for load in footage.looped(run.loops, run.loop_frames, shift):
            yield (frame := timeline.place(frame + 1)[0]), load()


class Overlay:
    def __init__(self, recording: Recording, run: Run, camera: str) -> None:
        self._camera = dict(zip(run.names, run.calibration, strict=False)).get(camera)
        self._name, self._lines = camera, [line.model_dump() for line in run.settings.count.lines]
        self._changes = deque(c for c in recording.messages("changes", camera=camera) if c.key == "count.lines")
        self._streams = [recording.messages("tracks2d", camera=camera), recording.messages("poses")]
        self._streams.append(recording.messages("landmarks2d", camera=camera))
        self._next: list[Any] = [next(stream, None) for stream in self._streams]
        self._past: deque[dict[int, Array]] = deque(maxlen=TRAIL_FRAMES)

    @property
    def has_ended(self) -> bool:
        return self._next[0] is None

    def draw(self, picture: Array, frame: int) -> bool:
        """False if the frame has no results."""
        while self._changes and self._changes[0].frame <= frame:
            self._lines = self._changes.popleft().value
        for line in (line for line in self._lines if line["camera"] == self._name):
            _polyline(picture, [line["start"], line["end"]], LINE_COLOUR)
        tracks, poses = self._rows(0, frame), self._rows(1, frame)
        if isinstance(tracks, Tracks2D):
            self._draw_tracks(picture, tracks)
        if isinstance(poses, Poses):
            self._draw_poses(picture, poses)
        if isinstance(marks := self._rows(2, frame), Landmarks2D):
            for x, y in marks.landmarks[~(marks.confidence < SURE) & np.isfinite(marks.landmarks[..., 0])]:
                cv2.circle(picture, (round(x), round(y)), 2, (255, 120, 200), -1)
        return tracks is not None

    def _rows(self, index: int, frame: int) -> Message | None:
        while self._next[index] and self._next[index].frame < frame:
            self._next[index] = next(self._streams[index], None)
        return self._next[index] if self._next[index] and self._next[index].frame == frame else None

    def _draw_tracks(self, picture: Array, tracks: Tracks2D) -> None:
        self._past.append(dict(zip(tracks.track.tolist(), tracks.xy, strict=True)))
        for track, (x, y), hz in zip(tracks.track.tolist(), tracks.xy, tracks.wingbeat_hz, strict=True):
            _polyline(picture, [places[track] for places in self._past if track in places], _colour(track))
            _label(picture, f"{track}" + ("" if np.isnan(hz) else f": {hz:.1f} Hz"), x + 10, y - 8, _colour(track))
        _label(picture, f"{tracks.time_s:.3f} s", 6, 14, (255, 255, 255))

    def _draw_poses(self, picture: Array, poses: Poses) -> None:
        assert self._camera
        names = [*poses.landmark_names, ""]
        pixels = self._camera.project(np.concatenate([poses.landmarks, poses.xyz[:, None]], axis=1))
        for points in pixels[:, [names.index(name) for name in WING if name in names]]:
            _polyline(picture, points, (120, 255, 200))


def export_mp4(recording: Recording, folder: Path) -> list[Path]:
    """A camera is named after its file, so a film of that name alone could take the footage's place."""
    run = Run.of(recording.run)
    paths = [folder / f"{camera}_tracks.mp4" for camera in run.names]
    for camera, path in zip(run.names, paths, strict=True):
        pictures, overlay, stretch = _pictures(recording, run, camera), Overlay(recording, run, camera), Stretch()
        height, width = (side + side % 2 for side in run.shapes[camera])  # H.264 wants even sides.
        with appearing_whole(path, keep_old=True) as partial, av.open(f"file:{partial}", "w", "mp4") as file:
            rate = Fraction(min(run.fps, MAX_FPS)).limit_denominator(1001)
            video: Any = file.add_stream(
                "libx264", rate, {"crf": "20", "preset": "veryfast"}, width=width, height=height
            )
            file.start_encoding()
            for frame, pixels in pictures:
                grey = stretch(pixels, np.array([pixels.min(), pixels.max()]))
                picture: Array = cv2.cvtColor(np.pad(grey, [(0, side % 2) for side in grey.shape]), cv2.COLOR_GRAY2RGB)
                if overlay.draw(picture, frame):
                    file.mux(video.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
                elif overlay.has_ended:
                    break
            file.mux(video.encode())
    return paths
