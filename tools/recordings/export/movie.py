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

from nodes.acquire.files import open_camera
from nodes.acquire.footage import CutShortError
from nodes.acquire.shots import footage_shots
from nodes.shared.pictures import Stretch
from nodes.shared.recorded import recorded_pictures
from nodes.shared.run.description import Run
from nodes.shared.totals import Totals
from stream.config.text import file_name
from stream.errors import InputError
from stream.messages import Array, Landmarks2D, Poses, Tracks2D
from stream.recording.reader import Recording
from tools.recordings.calibrations import Calibrations
from tools.recordings.export.rows import FrameCursor
from tools.shared.shapes import drawing
from tools.shared.sheets import appearing_whole

MAX_FPS = 30  # Faster footage plays in slow motion, with every frame.
TRAIL_FRAMES = 20
WING = ("left_wingtip", "left_wrist", "", "right_wrist", "right_wingtip")  # "" is the body's centre
BODY = ("head", "", "tail", "abdomen_tip")  # drawn in the place of wings that were not measured
MIN_CONFIDENCE = 0.2  # from which a model's landmark is drawn
SUBPIXEL_BITS = 4  # OpenCV draws in fixed point.
ENCODER_OPTIONS = {"crf": "20", "preset": "veryfast"}
MAX_RATE_DENOMINATOR = 1001  # as in 30000/1001, which is 29.97 fps

GOLDEN_ANGLE_DEG = 137.5  # between the hues of one track and the next, so that no two close ids look alike
TRACK_LIGHTNESS = 0.68
TRACK_SATURATION = 0.85
LINE_COLOUR = (255, 216, 102)  # red, green, blue
LANDMARK_COLOUR = (255, 120, 200)
WING_COLOUR = (120, 255, 200)
BODY_COLOUR = (255, 170, 90)
CLOCK_COLOUR = (255, 255, 255)
CLOCK_AT_PX = (6, 14)
LABEL_OFFSET_PX = (10, -8)  # from a track's centre
LANDMARK_RADIUS_PX = 2
ARROW_PX = 18  # that shows which way is out
FONT_SCALE = 0.38


def _colour(track: int) -> tuple[float, ...]:
    hue = track * GOLDEN_ANGLE_DEG / 360 % 1
    return tuple(255 * part for part in colorsys.hls_to_rgb(hue, TRACK_LIGHTNESS, TRACK_SATURATION))


def _polyline(picture: Array, points: Any, colour: tuple[float, ...]) -> None:
    if np.isfinite(points).all():
        fixed_point = np.rint(2**SUBPIXEL_BITS * np.array(points)).astype(np.int32)
        cv2.polylines(picture, [fixed_point], False, colour, lineType=cv2.LINE_AA, shift=SUBPIXEL_BITS)


def _label(picture: Array, text: str, x: float, y: float, colour: tuple[float, ...]) -> None:
    cv2.putText(picture, text, (int(x), int(y)), cv2.FONT_HERSHEY_SIMPLEX, FONT_SCALE, colour, lineType=cv2.LINE_AA)


def _footage_pictures(recording: Recording, run: Run, camera: str) -> Iterator[tuple[int, Array]]:
    """The camera's file, with the frame numbers that the run gave it."""
    index = run.names.index(camera)
    spec = run.settings.cameras[index]
    remedy = "for a film, record with --record patches or full"
    if not spec.file or not Path(spec.file).exists():
        raise InputError(f"{recording.folder}: holds no pictures, and its footage is not at hand; {remedy}")
    footage = open_camera(spec, run.cameras[index])
    if getattr(run.cameras[index], "fingerprint", None) not in (None, footage.fingerprint()):
        raise InputError(f"{spec.file}: is no longer the footage of {recording.folder}; put that back, or, {remedy}")
    with contextlib.suppress(CutShortError):
        for shot in footage_shots(footage, run, camera):
            yield shot.frame, shot.load()


def _pictures(recording: Recording, run: Run, camera: str) -> Iterator[tuple[int, Array]]:
    recorded = recorded_pictures(recording, camera)
    first = next(recorded, None)
    if first:
        return itertools.chain([first], recorded)
    return _footage_pictures(recording, run, camera)


class Overlay:
    """Draws one camera's results, frame after frame."""

    def __init__(self, recording: Recording, run: Run, camera: str) -> None:
        self._name = camera
        self._cameras = Calibrations(recording)
        self._lines = [line.model_dump() for line in run.settings.count.lines]
        self._outlines = [outline.model_dump() for outline in run.settings.count.outlines]
        self._totals = Totals(run.fps)
        self._reports = recording.messages("crossings", camera=camera)
        self._next_report = next(self._reports, None)
        changes = recording.messages("changes", camera=camera)
        self._line_changes = deque(change for change in changes if change.key == "count.lines")
        self._tracks = FrameCursor(recording.messages("tracks2d", camera=camera))
        self._poses = FrameCursor(recording.messages("poses"))
        self._landmarks = FrameCursor(recording.messages("landmarks2d", camera=camera))
        self._trails: deque[dict[int, Array]] = deque(maxlen=TRAIL_FRAMES)  # each recent frame's places, by track

    @property
    def has_ended(self) -> bool:
        return self._tracks.has_ended

    def draw(self, picture: Array, frame: int) -> bool:
        """False if the frame has no results."""
        while self._line_changes and self._line_changes[0].frame <= frame:
            self._lines = self._line_changes.popleft().value
        self._draw_counts(picture, frame)
        if tracks := self._tracks.at(frame):
            self._draw_tracks(picture, tracks)
        if poses := self._poses.at(frame):
            self._draw_poses(picture, poses)
        if landmarks := self._landmarks.at(frame):
            self._draw_landmarks(picture, landmarks)
        return tracks is not None

    def _draw_counts(self, picture: Array, frame: int) -> None:
        while self._next_report and self._next_report.frame <= frame:
            self._totals.add(self._next_report)
            self._next_report = next(self._reports, None)
        shapes = [shape for shape in self._lines + self._outlines if shape["camera"] == self._name]
        for row, shape in enumerate(shapes, 2):
            points, place, out = drawing(shape, *picture.shape[:2])
            _polyline(picture, points, LINE_COLOUR)
            tail, head = (np.rint(own).astype(int).tolist() for own in (place, place + ARROW_PX * out))
            cv2.arrowedLine(picture, tail, head, LINE_COLOUR, line_type=cv2.LINE_AA, tipLength=0.4)
            line = self._totals.get(shape["name"])
            out_count, back = (line.out, line.back) if line else (0, 0)
            text = f"{shape['name']}: {out_count} out, {back} in, net {out_count - back}"
            _label(picture, text, CLOCK_AT_PX[0], row * CLOCK_AT_PX[1], LINE_COLOUR)

    def _draw_tracks(self, picture: Array, tracks: Tracks2D) -> None:
        self._trails.append(dict(zip(tracks.track.tolist(), tracks.xy, strict=True)))
        right_px, down_px = LABEL_OFFSET_PX
        for track, (x, y), wingbeat_hz in zip(tracks.track.tolist(), tracks.xy, tracks.wingbeat_hz, strict=True):
            colour = _colour(track)
            _polyline(picture, [places[track] for places in self._trails if track in places], colour)
            text = f"{track}" if np.isnan(wingbeat_hz) else f"{track}: {wingbeat_hz:.1f} Hz"
            _label(picture, text, x + right_px, y + down_px, colour)
        _label(picture, f"{tracks.time_s:.3f} s", *CLOCK_AT_PX, CLOCK_COLOUR)

    def _draw_poses(self, picture: Array, poses: Poses) -> None:
        names = [*poses.landmark_names, ""]
        pixels = self._cameras.at(poses.frame)[self._name].project(
            np.concatenate([poses.landmarks, poses.xyz[:, None]], axis=1)
        )
        tip_to_tip = [names.index(name) for name in WING if name in names]
        head_to_tail = [names.index(name) for name in BODY if name in names]
        for wings, body in zip(pixels[:, tip_to_tip], pixels[:, head_to_tail], strict=True):
            if np.isfinite(wings).all():
                _polyline(picture, wings, WING_COLOUR)
            else:
                _polyline(picture, body, BODY_COLOUR)

    def _draw_landmarks(self, picture: Array, found: Landmarks2D) -> None:
        is_doubtful = found.confidence < MIN_CONFIDENCE  # One with no confidence at all is not.
        for x, y in found.landmarks[~is_doubtful & np.isfinite(found.landmarks[..., 0])]:
            cv2.circle(picture, (round(x), round(y)), LANDMARK_RADIUS_PX, LANDMARK_COLOUR, cv2.FILLED)


def export_mp4(recording: Recording, folder: Path) -> list[Path]:
    """A camera is named after its file, so a film of that name alone could take the footage's place."""
    run = Run.of(recording.run)
    paths = [folder / f"{file_name(camera)}_tracks.mp4" for camera in run.names]
    for camera, path in zip(run.names, paths, strict=True):
        _write_film(recording, run, camera, path)
    return paths


def _write_film(recording: Recording, run: Run, camera: str, path: Path) -> None:
    overlay = Overlay(recording, run, camera)
    stretch = Stretch()
    height, width = (side + side % 2 for side in run.shapes[camera])  # H.264 wants even sides.
    rate = Fraction(min(run.fps_of(camera), MAX_FPS)).limit_denominator(MAX_RATE_DENOMINATOR)
    with appearing_whole(path, keep_old=True) as partial, av.open(f"file:{partial}", "w", "mp4") as file:
        video: Any = file.add_stream("libx264", rate, dict(ENCODER_OPTIONS), width=width, height=height)
        file.start_encoding()
        for frame, pixels in _pictures(recording, run, camera):
            grey = stretch(pixels)
            grey = np.pad(grey, [(0, side % 2) for side in grey.shape])
            picture: Array = cv2.cvtColor(grey, cv2.COLOR_GRAY2RGB)
            if overlay.draw(picture, frame):
                file.mux(video.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
            elif overlay.has_ended:
                break
        file.mux(video.encode())
