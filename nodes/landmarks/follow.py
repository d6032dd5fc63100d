"""One animal, found and followed by its model alone. It may sit still, or hover from the first frame."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.landmarks import crops
from nodes.landmarks.marker import Marker
from nodes.landmarks.node import TELL_EVERY_S, landmarks_of
from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import DIRECTIONS, LAG, SEEN_2D, SETTLED_2D, end_of_stream
from stream.errors import counted
from stream.messages import Array, Background, Detections, Event, Frame, Message, Paths2D
from stream.node import Context, Device, Services

PRESENT = 0.35  # the landmarks' mean confidence, below which the animal is looked for again
FOLLOWING = 0.3  # the share of the way to the landmarks' middle that the crop goes in a frame
CENTRED = 0.15  # of a crop's side: further off, the frame is done again on a better crop
BACKGROUND_EVERY_S = 10.0
THINNING, HALVINGS = 0.5, 8  # Live, from this share of the buffer on, frames are thinned out in this many steps.


class Build:
    """Which of a model's landmarks are on the wings, by their names."""

    def __init__(self, names: list[str]) -> None:
        wings = np.array(["wing" in name.lower() or "wrist" in name.lower() for name in names])
        self._wings, self._body = np.flatnonzero(wings), np.flatnonzero(~wings | wings.all())

    def measure(self, points: Array) -> tuple[Array, Array]:
        """The body's centre, and the wings' offset from it, which is NaN if one is missing."""
        body = points[self._body]
        body = body[~np.isnan(body[:, 0])]
        centre = body.sum(axis=0, dtype=float) / (len(body) or np.nan)
        return centre, points[self._wings].sum(axis=0) / (len(self._wings) or np.nan) - centre


class Follow(Device):
    """In the place of segmentation and tracking. Its crop goes out as a patch, which is what a replay gives it."""

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        from_frames = context.settings["from_frames"]
        self.inputs = ("frames",) if from_frames else ("detections",)
        self.outputs = ("landmarks2d", "paths2d", "timeouts", *("detections", "backgrounds") * from_frames)
        marker = Marker(context.run, context.camera)
        self._spotter, self._count, self._sequence = marker.spotter, marker.count, marker.new_sequence()
        self._waiting: deque[Message] = deque()
        self._names, self._frame = self._spotter.description.landmarks, -1
        self._build, self._centre, self._next_background_s = Build(self._names), np.full(2, np.nan), 0.0
        run = Run.of(context.run)
        self._buffer_s, self._left_out, self._next_telling_s = run.settings.acquire.buffer_s, 0, 0.0
        self._spotter.locate(np.zeros(run.shapes[context.camera], np.uint8))

    def process(self, message: Frame | Detections) -> Iterator[Message]:
        if self._left_out and message.time_s >= self._next_telling_s:
            self._next_telling_s = message.time_s + TELL_EVERY_S
            yield from self._tell_left_out()
        if isinstance(message, Frame) and self.context.live and message.frame % self._stride(message):
            self._left_out += 1
            return
        self._frame = message.frame
        if isinstance(message, Frame):
            found, points = self._find(message)
            if message.time_s >= self._next_background_s:
                self._next_background_s = message.time_s + BACKGROUND_EVERY_S
                yield Background(frame=found.frame, time_s=found.time_s, camera=found.camera, pixels=message.pixels)
            yield found
        else:
            (left, top, side, _), found = message.boxes[0].tolist(), message
            points = self._mark(message.pixels.reshape(side, side), (left, top, side))
        if self._count == 1:
            yield from self._publish(found, points[0], found.frame)
            return
        self._sequence.add(found.frame, np.zeros(2), points)
        self._waiting.append(found)
        while self._waiting[0].frame <= found.frame - LAG:
            yield from self._settle()

    def finish(self) -> Iterator[Message]:
        while self._waiting:
            yield from self._settle()
        yield end_of_stream(self.context.camera, self._frame, self.context.run["fps"])
        yield from self._tell_left_out()

    def _stride(self, frame: Frame) -> int:
        """The camera must not lose frames to a slow model. Powers of two keep all cameras on the same instants."""
        filled = (self.services.now_ns() - frame.host_ns) / 1e9 / max(self._buffer_s, 1e-3)
        return 1 << min(max(math.ceil(HALVINGS * (filled - THINNING) / (1 - THINNING)), 0), HALVINGS)

    def _tell_left_out(self) -> Iterator[Message]:
        if self._left_out:
            count, self._left_out, camera = self._left_out, 0, self.context.camera
            yield Event(
                camera=camera,
                kind="unfollowed",
                fault=True,
                text=f"The landmark model cannot keep up with {camera}: it left out {counted(count, 'frame')}",
                remedy="Record full frames, and replay them for every landmark.",
                data={"frames": count},
            )

    def _settle(self) -> Iterator[Message]:
        oldest = self._waiting.popleft()
        return self._publish(oldest, self._sequence.settle(oldest.frame).astype(np.float32), self._sequence.newest)

    def status(self) -> dict[str, Any]:
        return {"in_view": int(not np.isnan(self._centre[0]))}

    def _mark(self, crop: Array, square: crops.Square) -> Array:
        return self._spotter.mark([crop], [square], self._count)[0]

    def _find(self, frame: Frame) -> tuple[Detections, Array]:
        description = self._spotter.description
        for last_try in (False, False, True):
            following = description.locator_scale and not np.isnan(self._centre[0])
            square = crops.square_around(self._centre, description.crop_px) if following else None
            left, top, side = square = square or self._spotter.locate(frame.pixels)
            points = self._mark(crop := crops.cut(frame.pixels, square), square)
            own, lost = np.array([left, top]) + (side - 1) / 2, points[0, :, 2].mean() < PRESENT
            step = crops.middle(points[0]) - own
            centred = np.abs(step).max() < CENTRED * side or not description.locator_scale
            self._centre = own + step * (np.nan if lost else FOLLOWING if centred and following else 1.0)
            if last_try or (not following if lost else centred):
                break
        unknown = np.full((1, DIRECTIONS), np.nan, np.float32)
        found = Detections(
            **{name: getattr(frame, name) for name in ("frame", "time_s", "camera", "host_ns")},
            published_frame=frame.frame,
            xy=own[None],
            area=unknown[:, 0],
            peak=unknown[:, 0],
            blob=np.zeros(1, np.int64),
            flap=unknown[:, :2],
            outline=unknown,
            boxes=np.array([[left, top, side, side]], np.int32),
            pixels=crop.ravel(),
            contrast=np.zeros(crop.size, np.uint8),
        )
        return found, points

    def _publish(self, found: Message, points: Array, published_frame: int) -> Iterator[Message]:
        present = int(not points[:, 2].mean() < PRESENT)
        centre, wings = self._build.measure(points[:, :2])
        seen, settled = np.zeros(present, SEEN_2D), np.zeros(present, SETTLED_2D)
        if present:
            signal = [*(4 * wings / self._spotter.description.crop_px).tolist(), 0.0]
            seen[0] = (0, 1, found.frame, 0.0, 0.0) if np.isnan(signal[0]) else (0, 1, found.frame, signal, 1.0)
            settled[0] = 0, 1, np.nan, np.nan, np.nan, centre, np.nan
        when: dict[str, Any] = {"frame": found.frame, "time_s": found.time_s, "camera": found.camera}
        unknown = np.full((present, DIRECTIONS), np.nan, np.float32)
        yield Paths2D(**when, published_frame=published_frame, seen=seen, settled=settled)
        yield landmarks_of(
            found, published_frame, settled["track"], settled["xy"], self._names, points[None][:present], unknown
        )
