"""What the page draws: pictures with their tracks, recent poses, and one animal in detail."""

from collections import deque
from typing import Any

import cv2
import numpy as np

from nodes.monitor.pace import preview_step
from nodes.shared.pictures import Stretch, paint
from nodes.shared.poses import ERROR_BARS, detail, optional_column
from nodes.shared.recorded import recorded_pictures
from nodes.shared.run.description import Run
from stream.messages import Array, Poses, Preview
from stream.recording.reader import Recording
from stream.transport.codec import Packet

KEPT_FRAMES = 192  # of results, from which an animal's wing signal is drawn
KEPT_PREVIEWS = 4  # of each camera, so that one is old enough for its rows to have come
TRAILING_FRAMES = 12  # by which rows may trail them; a slow replay has a preview of each
POSES_A_SECOND = 66.0  # sent to the page, whose screen shows no more
FITS_SHOWN_S = 0.1  # for which a fit stands in for frames that have none
GONE_FRAMES = 8  # without a row, after which the chosen animal has left
SPEED_FRAMES = 5  # over which its speed in a picture is taken
JPEG_QUALITY = 75
CROP_PX = 64  # the least side of its close-up
CROP_MARGIN = 1.3  # that side, over the longer side of its patch
MIN_SPECTRUM_FRAMES = 16
FFT_LENGTH = 1024  # The signal is padded to this, for a smooth curve.


def _encoded(picture: Array, kind: str = ".jpg") -> bytes:
    return cv2.imencode(kind, picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY] if kind == ".jpg" else [])[1].tobytes()


def _row_of(rows: Any, track: int) -> int | None:
    index = int(rows.track.searchsorted(track))
    return index if index < len(rows.track) and rows.track[index] == track else None


def _measured(poses: Poses, row: int) -> dict[str, float]:
    values = {name: float(optional_column(poses, name)[row]) for name in (*ERROR_BARS, "gliding")}
    return {"measured": int(detail(poses)[row]), **values}


class Stage:
    """Results are kept undecoded; nothing is decoded or encoded until a viewer asks."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.cameras = dict(zip(run.names, run.calibration, strict=False))
        self._rows = {camera: deque[Packet](maxlen=KEPT_FRAMES) for camera in ("", *run.names)}  # "" has the poses
        self._marks = {camera: deque[Packet](maxlen=KEPT_FRAMES) for camera in self._rows}
        self._fits: deque[Packet] = deque(maxlen=KEPT_FRAMES)
        kept = KEPT_PREVIEWS + TRAILING_FRAMES // preview_step(run)
        self._previews = {camera: deque[Preview](maxlen=kept) for camera in run.names}
        self._stretches = {camera: Stretch() for camera in run.names}
        self._drawn: dict[tuple[str, bool], dict[str, Any]] = {}
        self._has_pictures = False

    def add(self, packet: Packet) -> None:
        topic = packet.topic.name
        if topic == "previews":
            self._previews[packet.camera].append(self._decoded(packet))
            self._has_pictures = True
        elif topic == "fits":
            self._fits.append(packet)
        elif topic.startswith("landmarks"):
            self._marks[packet.camera].append(packet)
        else:
            self._rows[packet.camera].append(packet)

    def pictures(self, mask: bool) -> list[dict[str, Any] | None]:
        return [self._picture(camera, mask) for camera in self._run.names]

    def recorded(self, recording: Recording, frame: int) -> dict[str, Any]:
        """One frame of a recording as its own run saw it, for a viewer who steps or seeks."""
        span_s: dict[str, Any] = {"from_s": (frame - 0.5) / self._run.fps, "until_s": (frame + 0.5) / self._run.fps}
        own = Stage(self._run)
        own.cameras = self.cameras
        for message in recording.messages("tracks2d", "poses", "landmarks2d", "landmarks3d", **span_s):
            own.add(Packet.of(message))
        pictures = []
        for camera in self._run.names:
            found = [pixels for _, pixels in recorded_pictures(recording, camera, **span_s)]
            images = [_encoded(self._stretches[camera](pixels)) for pixels in found]
            pictures.append({"frame": frame, "image": next(iter(images), None), **own._overlay(camera, frame)})
        return {"pictures": pictures, "poses": []}

    def poses(self, after: int, limit: int = 24) -> list[dict[str, Any]]:
        step = max(round(self._run.fps / POSES_A_SECOND), 1)
        newest = self._newest("")
        packets = [p for p in self._rows[""] if after < p.frame <= newest and p.frame % step == 0][-limit:]
        return [
            {"frame": poses.frame, "track": poses.track.tolist(), "xyz": poses.xyz, "landmarks": poses.landmarks}
            | {"position_error_m": optional_column(poses, "position_error_m")}
            | self._marked("", poses.frame)
            | self._fitted(poses.frame)
            for poses in map(self._decoded, packets)
        ]

    def animal(self, camera: str, track: int) -> dict[str, Any] | None:
        """`camera` is empty for a 3D track. None once it has gone."""
        history = []
        for rows in map(self._decoded, self._rows[camera]):
            row = _row_of(rows, track)
            if row is not None:
                history.append((rows, row))
        if not history or history[-1][0].frame < self._rows[camera][-1].frame - GONE_FRAMES:
            return None
        first, first_row = history[max(len(history) - SPEED_FRAMES, 0)]
        last, row = history[-1]
        signal = np.array([rows.wing_signal[n] for rows, n in history])
        if camera:
            speed = np.linalg.norm(last.xy[row] - first.xy[first_row]) / max(last.time_s - first.time_s, 1e-9)
        else:
            speed = np.linalg.norm(last.velocity[row])
        return {
            "speed": float(speed),
            "wingbeat_hz": float(last.wingbeat_hz[row]),
            **({} if camera else _measured(last, row)),
            **self._spectrum(np.nan_to_num(signal)),
            "crops": [self._crop(name, camera, track) for name in ([camera] if camera else self._run.names)],
        }

    @staticmethod
    def _decoded(packet: Packet) -> Any:
        return packet.message

    def _at(self, camera: str, frame: int) -> Any:
        return next((packet.message for packet in reversed(self._rows[camera]) if packet.frame == frame), None)

    def _marked(self, camera: str, frame: int) -> dict[str, Array]:
        marks: Any = next((packet.message for packet in reversed(self._marks[camera]) if packet.frame == frame), None)
        if marks and camera:
            return {"marks": marks.landmarks[~(marks.confidence < self._run.settings.landmarks.min_confidence)]}
        return {"marks": marks.landmarks} if marks else {}

    def _fitted(self, frame: int) -> dict[str, Any]:
        """The latest fits, as not every frame may have one."""
        fits: Any = next((packet.message for packet in reversed(self._fits) if packet.frame <= frame), None)
        recent = fits and frame - fits.frame < FITS_SHOWN_S * self._run.fps
        return {"fitted": fits.track.tolist(), "surfaces": fits.points} if recent else {}

    def _newest(self, camera: str) -> int:
        """The last frame of which everything has come, leaving out a stream that has fallen far behind."""
        frames = [rows[-1].frame for rows in (self._rows[camera], self._rows[""], self._marks[camera]) if rows]
        return min((frame for frame in frames if frame > max(frames) - KEPT_FRAMES // 2), default=-1)

    def _shown(self, camera: str) -> Preview | None:
        """The newest preview whose rows have come, as they trail it by a few frames."""
        newest = self._newest(camera)
        previews = self._previews[camera]
        return next(
            (preview for preview in reversed(previews) if preview.frame <= newest), previews[0] if previews else None
        )

    def _picture(self, camera: str, mask: bool) -> dict[str, Any] | None:
        preview = self._shown(camera)
        rows = self._rows[camera]
        if not rows or (preview is None and self._has_pictures):
            return None
        frame = preview.frame if preview else rows[-1].frame  # A replay of results has tracks but no picture.
        if self._drawn.get((camera, mask), {}).get("frame") != frame:
            image = self._image(preview, mask) if preview else None
            self._drawn[camera, mask] = {"frame": frame, "image": image, **self._overlay(camera, frame)}
        return self._drawn[camera, mask]

    def _image(self, preview: Preview, mask: bool) -> bytes:
        if not mask:
            return _encoded(self._stretches[preview.camera](preview.picture, preview.pixels))
        canvas = paint(
            np.zeros(self._run.shapes[preview.camera], np.uint8), preview.boxes, preview.contrast, over=False
        )
        grown = cv2.dilate(canvas, np.ones((preview.factor,) * 2, np.uint8))  # so that no speck is lost in shrinking
        return _encoded(np.uint8(255) * (grown[:: preview.factor, :: preview.factor] > 0), ".png")

    def _overlay(self, camera: str, frame: int) -> dict[str, Any]:
        tracks = self._at(camera, frame)
        poses = self._at("", frame)
        overlay = {"track": tracks.track.tolist(), "xy": tracks.xy} if tracks else {"track": [], "xy": np.zeros(0)}
        if poses:
            points = np.concatenate([poses.xyz[:, None], poses.landmarks], axis=1)
            overlay |= {"posed": poses.track.tolist(), "skeletons": self.cameras[camera].project(points)}
        return overlay | self._marked(camera, frame)

    def _crop(self, camera: str, owner: str, track: int) -> bytes | None:
        preview = self._shown(camera)
        rows = preview and self._at(owner, preview.frame)
        if not preview or not rows:
            return None
        row = _row_of(rows, track)
        if row is None:
            return None
        centre = rows.xy[row] if owner else self.cameras[camera].project(rows.xyz[row])
        if not (np.all(centre >= 0) and np.all(centre < self._run.shapes[camera][::-1])):
            return None
        inside = ((preview.boxes[:, :2] <= centre) & (centre < preview.boxes[:, :2] + preview.boxes[:, 2:])).all(axis=1)
        side = int(max(CROP_PX, CROP_MARGIN * preview.boxes[inside, 2:].max(initial=0)))
        left, top = (centre - side / 2).astype(int).tolist()
        rows_at, columns_at = (
            np.clip((start + np.arange(side)) // preview.factor, 0, length - 1)
            for start, length in zip((top, left), preview.picture.shape, strict=True)
        )
        crop = paint(preview.picture[np.ix_(rows_at, columns_at)], preview.boxes, preview.pixels, (left, top))
        return _encoded(Stretch()(crop), ".png")

    def _spectrum(self, signal: Array) -> dict[str, Any]:
        """Shows the signal along the direction in which it varies most."""
        signal = signal - signal.mean(axis=0)
        trace = signal[:, signal.var(axis=0).argmax()]
        if len(trace) < MIN_SPECTRUM_FRAMES:
            return {"signal": trace, "spectrum": np.zeros(0), "top_hz": 0}
        top_hz = min(2 * self._run.species.wingbeat_hz.high, self._run.fps / 2)
        power = (np.abs(np.fft.rfft(signal.T * np.hanning(len(trace)), FFT_LENGTH)) ** 2).sum(axis=0)
        return {
            "signal": trace,
            "spectrum": np.sqrt(power[: int(FFT_LENGTH * top_hz / self._run.fps) + 1]),
            "top_hz": top_hz,
        }
