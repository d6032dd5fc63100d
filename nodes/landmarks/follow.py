"""One animal, found and followed by its model alone. It may sit still, or hover from the first frame."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.landmarks import crops
from nodes.landmarks.marker import Marker
from nodes.landmarks.node import REPORT_EVERY_S, landmarks_of
from nodes.landmarks.wings import BodyAndWings
from nodes.shared.run.description import Run
from nodes.shared.tracking.handover import end_of_stream
from nodes.shared.tracking.rows import DIRECTIONS, LAG, SEEN_2D, SETTLED_2D
from stream.errors import counted
from stream.messages import Array, Background, Detections, Event, Frame, Message, Paths2D
from stream.node import Context, Device, Services

PRESENT = 0.35  # the landmarks' mean confidence, below which the animal is looked for again
FOLLOWING = 0.3  # the share of the way to the landmarks' middle that the crop goes in a frame
CENTRED = 0.15  # of a crop's side: further off, the frame is done again on a better crop
BACKGROUND_EVERY_S = 10.0
TRIES = 3  # crops, at most, in one frame
THINNING = 0.5  # Live, from this share of the buffer on, frames are thinned out,
HALVINGS = 8  # in this many steps.
SIZES_A_CROP = 4  # body sizes taken to make a crop's side; they are the unit of the wings' signal


def _as_detections(frame: Frame, square: crops.Square, crop: Array) -> Detections:
    """The crop as the frame's one patch."""
    left, top, side = square
    return Detections(
        frame=frame.frame,
        time_s=frame.time_s,
        camera=frame.camera,
        host_ns=frame.host_ns,
        published_frame=frame.frame,
        xy=_centre_of(square)[None],
        area=np.full(1, np.nan, np.float32),
        peak=np.full(1, np.nan, np.float32),
        blob=np.zeros(1, np.int64),
        flap=np.full((1, 2), np.nan, np.float32),
        outline=np.full((1, DIRECTIONS), np.nan, np.float32),
        boxes=np.array([[left, top, side, side]], np.int32),
        pixels=crop.ravel(),
        contrast=np.zeros(crop.size, np.uint8),
    )


def _centre_of(square: crops.Square) -> Array:
    left, top, side = square
    return np.array([left, top]) + (side - 1) / 2


def _is_absent(points: Array) -> bool:
    """A model that gives no confidence never says so."""
    return bool(points[:, 2].mean() < PRESENT)


class Follow(Device):
    """In the place of segmentation and tracking. Its crop goes out as a patch, which is what a replay gives it."""

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        if context.settings["from_frames"]:
            self.inputs = ("frames",)
            self.outputs = ("landmarks2d", "paths2d", "timeouts", "detections", "backgrounds")
        else:
            self.inputs = ("detections",)
            self.outputs = ("landmarks2d", "paths2d", "timeouts")
        run = Run.of(context.run)
        marker = Marker(run, context.camera)
        self._fps = run.fps
        self._buffer_s = run.settings.acquire.buffer_s
        self._spotter = marker.spotter
        self._candidates = marker.count
        self._sequence = marker.new_sequence()
        self._names = marker.description.landmarks
        self._body_and_wings = BodyAndWings(self._names)
        self._waiting: deque[Message] = deque()  # frames whose landmarks the sequence has not settled
        self._frame = -1
        self._centre = np.full(2, np.nan)  # of the next crop; NaN while the animal is lost
        self._left_out = 0  # frames, since the last report
        self._next_background_s = 0.0
        self._next_report_s = 0.0
        self._spotter.locate(np.zeros(run.shapes[context.camera], np.uint8))

    def process(self, message: Frame | Detections) -> Iterator[Message]:
        if self._left_out and message.time_s >= self._next_report_s:
            self._next_report_s = message.time_s + REPORT_EVERY_S
            yield from self._report_left_out()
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
            found = message
            left, top, side, _ = found.boxes[0].tolist()
            points = self._mark(found.pixels.reshape(side, side), (left, top, side))
        if self._candidates == 1:
            yield from self._publish(found, points[0], found.frame)
            return
        self._sequence.add(found.frame, np.zeros(2), points)
        self._waiting.append(found)
        while self._waiting[0].frame <= found.frame - LAG:
            yield from self._settle()

    def finish(self) -> Iterator[Message]:
        while self._waiting:
            yield from self._settle()
        yield end_of_stream(self.context.camera, self._frame, self._fps)
        yield from self._report_left_out()

    def _stride(self, frame: Frame) -> int:
        """The camera must not lose frames to a slow model. Powers of two keep all cameras on the same instants."""
        filled = (self.services.now_ns() - frame.host_ns) / 1e9 / max(self._buffer_s, 1e-3)
        halvings = math.ceil(HALVINGS * (filled - THINNING) / (1 - THINNING))
        return 1 << min(max(halvings, 0), HALVINGS)

    def _report_left_out(self) -> Iterator[Message]:
        if self._left_out:
            camera = self.context.camera
            count = self._left_out
            self._left_out = 0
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
        return self._spotter.mark([crop], [square], self._candidates)[0]

    def _find(self, frame: Frame) -> tuple[Detections, Array]:
        """The crop and its candidates. It is cut again if the animal has left it, or is far from its middle."""
        description = self._spotter.description
        whole_picture = not description.locator_scale
        for _ in range(TRIES):
            following = not whole_picture and not np.isnan(self._centre[0])
            if following:
                square = crops.square_around(self._centre, description.crop_px)
            else:
                square = self._spotter.locate(frame.pixels)
            crop = crops.cut(frame.pixels, square)
            points = self._mark(crop, square)
            if _is_absent(points[0]):
                self._centre = np.full(2, np.nan)
                if following:
                    continue
                break  # The whole picture has been searched.
            centre = _centre_of(square)
            step = crops.middle(points[0]) - centre
            centred = whole_picture or np.abs(step).max() < CENTRED * square[2]
            if centred and following:
                step = step * FOLLOWING
            self._centre = centre + step
            if centred:
                break
        return _as_detections(frame, square, crop), points

    def _rows(self, frame: int, points: Array) -> tuple[Array, Array]:
        """What a tracker would hand to the wingbeat stage: one row of each kind, or none if the animal is absent."""
        if _is_absent(points):
            return np.zeros(0, SEEN_2D), np.zeros(0, SETTLED_2D)
        centre, wings = self._body_and_wings.measure(points[:, :2])
        seen = np.zeros(1, SEEN_2D)
        seen["serial"] = 1
        seen["frame"] = frame
        if not np.isnan(wings[0]):
            seen["signal"][0, :2] = SIZES_A_CROP * wings / self._spotter.description.crop_px
            seen["weight"] = 1.0
        settled = np.zeros(1, SETTLED_2D)
        settled["track"] = 1
        settled["xy"] = centre
        for unknown in ("wingbeat_hz", "wingbeat_confidence", "wing_signal", "area"):
            settled[unknown] = np.nan
        return seen, settled

    def _publish(self, found: Message, points: Array, published_frame: int) -> Iterator[Message]:
        seen, settled = self._rows(found.frame, points)
        yield Paths2D(
            frame=found.frame,
            time_s=found.time_s,
            camera=found.camera,
            published_frame=published_frame,
            seen=seen,
            settled=settled,
        )
        animals = len(settled)
        no_outline = np.full((animals, DIRECTIONS), np.nan, np.float32)
        yield landmarks_of(
            found, published_frame, settled["track"], settled["xy"], self._names, points[None][:animals], no_outline
        )
