"""The wingbeat stage by key shapes: the signal whose spectrum is taken is the train of up and down strokes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.wingbeat.node import Wingbeat2D
from nodes.wingbeat.strokes import Flyer, Labeller, model_masks
from stream.messages import Array, Detections, Keyed, Message, Paths2D, Tracks2D, View
from stream.node import Context

EDGE = 0.15 * 255  # the contrast at which a silhouette ends
LEAST_SIDE_PX = 40  # A smaller patch is enlarged, so that its contour runs between its pixels.
SWING = 0.2  # body sizes: the signal of one stroke
FORGET_FRAMES = 32


class KeyShapes(Wingbeat2D):
    inputs = ("detections", "views", "paths2d", "shed")
    outputs = ("tracks2d", "keyed")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        given = context.run.get("prototypes")
        with warming("shapes"):
            masks = [[np.array([list(map(int, row)) for row in mask], np.uint8) for mask in given]] if given else None
            self._labeller = Labeller(views := masks or model_masks(Run.of(context.run).species))
            self._labeller.label(Flyer(np.zeros(2), 0, np.zeros(2)), views[0][0] > 0, np.zeros(2))
        self._found: dict[int, Detections] = {}
        self._flyers: dict[int, Flyer] = {}
        self._strokes: dict[int, dict[int, float]] = {}  # by frame, and then by the track's slot

    def process(self, message: Any) -> Iterator[Message]:
        if isinstance(message, Detections):
            self._found[message.frame] = message
        elif isinstance(message, View):
            yield self._label(message, self._found.pop(message.frame))
        elif isinstance(message, Paths2D):
            yield from self._measure(message)
        else:
            yield from super().process(message)

    def _label(self, view: View, found: Detections) -> Keyed:
        starts, strokes = np.cumsum([0, *(found.boxes[:, 2] * found.boxes[:, 3])]), np.full(len(view.xy), np.nan)
        for row, (serial, xy) in enumerate(zip(view.track.tolist(), found.xy, strict=True)):
            flyer = self._flyers.setdefault(serial, Flyer(xy, view.frame - 1, np.zeros(2)))
            flyer.velocity += 0.2 * ((xy - flyer.xy) / max(view.frame - flyer.frame, 1) - flyer.velocity)
            flyer.xy, flyer.frame = xy, view.frame
            if view.clarity[row] == 1 and not self._shed:
                (left, top, width, height), start = found.boxes[found.blob[row]].tolist(), starts[found.blob[row]]
                zoom = min(-(-LEAST_SIDE_PX // max(width, height)), 4)
                patch = cv2.resize(
                    found.contrast[start : start + width * height].reshape(height, width), None, fx=zoom, fy=zoom
                )
                strokes[row] = self._labeller.label(flyer, patch > EDGE, (xy - (left, top) + 0.5) * zoom - 0.5)
        self._flyers = {serial: own for serial, own in self._flyers.items() if own.frame > view.frame - FORGET_FRAMES}
        self._strokes[view.frame] = dict(zip(view.slot.tolist(), strokes.tolist(), strict=True))
        flap = np.outer(np.nan_to_num(strokes) * np.sqrt(view.area), (0, -SWING)).astype(np.float32)
        return Keyed(**{**vars(view), "flap": flap})

    def _of(self, frames: list[int], slots: Array) -> Array:
        pairs = zip(frames, slots.tolist(), strict=True)
        return np.array([self._strokes.get(frame, {}).get(slot, np.nan) for frame, slot in pairs], np.float32)

    def _measure(self, paths: Paths2D) -> Iterator[Message]:
        seen = paths.seen.copy()
        strokes = self._of(seen["frame"].tolist(), seen["slot"])
        seen["signal"], seen["weight"] = np.outer(np.nan_to_num(strokes), (0, -SWING, 0)), np.isfinite(strokes)
        for tracks in super().process(replace(paths, seen=seen)):
            assert isinstance(tracks, Tracks2D)
            yield replace(tracks, stroke=self._of([paths.frame] * len(paths.settled), paths.settled["slot"]))
            self._strokes = {frame: own for frame, own in self._strokes.items() if frame > paths.frame}
