"""The wingbeat stage by key shapes: the signal whose spectrum is taken is the train of up and down strokes."""

import math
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
MAX_ZOOM = 4
SWING = 0.2  # body sizes: the signal of one stroke
VELOCITY_MEMORY = 0.2  # a frame's weight in a track's running velocity
FORGET_FRAMES = 32  # after which an unseen track is forgotten


def _prototype_masks(run: Run) -> list[list[Array]]:
    """The user's own key shapes, as one view, or else the species' model from many."""
    if not run.prototypes:
        return model_masks(run.species)
    return [[np.array([list(map(int, row)) for row in mask], np.uint8) for mask in run.prototypes]]


def _silhouette(found: Detections, starts: Array, row: int) -> tuple[Array, Array]:
    """A body's mask, and its centre in that. `starts` says where each blob's pixels begin."""
    blob = found.blob[row]
    left, top, width, height = found.boxes[blob].tolist()
    contrast = found.contrast[starts[blob] : starts[blob + 1]].reshape(height, width)
    zoom = min(math.ceil(LEAST_SIDE_PX / max(width, height)), MAX_ZOOM)
    mask = cv2.resize(contrast, None, fx=zoom, fy=zoom) > EDGE
    return mask, (found.xy[row] - (left, top) + 0.5) * zoom - 0.5


class KeyShapes(Wingbeat2D):
    inputs = ("detections", "views", "paths2d", "shed")
    outputs = ("tracks2d", "keyed")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        with warming("shapes"):
            views = _prototype_masks(Run.of(context.run))
            self._labeller = Labeller(views)
            self._labeller.label(Flyer(np.zeros(2), 0, np.zeros(2)), views[0][0] > 0, np.zeros(2))
        self._found: dict[int, Detections] = {}  # by frame
        self._flyers: dict[int, Flyer] = {}  # by track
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
        starts = np.cumsum([0, *(found.boxes[:, 2] * found.boxes[:, 3])])
        strokes = np.full(len(view.xy), np.nan)
        for row, (serial, xy) in enumerate(zip(view.track.tolist(), found.xy, strict=True)):
            flyer = self._flyers.setdefault(serial, Flyer(xy, view.frame - 1, np.zeros(2)))
            velocity = (xy - flyer.xy) / max(view.frame - flyer.frame, 1)
            flyer.velocity += VELOCITY_MEMORY * (velocity - flyer.velocity)
            flyer.xy = xy
            flyer.frame = view.frame
            if view.clarity[row] == 1 and not self._shed:
                mask, centre = _silhouette(found, starts, row)
                strokes[row] = self._labeller.label(flyer, mask, centre)
        self._flyers = {serial: own for serial, own in self._flyers.items() if own.frame > view.frame - FORGET_FRAMES}
        self._strokes[view.frame] = dict(zip(view.slot.tolist(), strokes.tolist(), strict=True))
        flap = np.outer(np.nan_to_num(strokes) * np.sqrt(view.area), (0, -SWING)).astype(np.float32)
        return Keyed(**{**vars(view), "flap": flap})

    def _strokes_at(self, frames: list[int], slots: Array) -> Array:
        pairs = zip(frames, slots.tolist(), strict=True)
        return np.array([self._strokes.get(frame, {}).get(slot, np.nan) for frame, slot in pairs], np.float32)

    def _measure(self, paths: Paths2D) -> Iterator[Message]:
        seen = paths.seen.copy()
        strokes = self._strokes_at(seen["frame"].tolist(), seen["slot"])
        seen["signal"] = np.outer(np.nan_to_num(strokes), (0, -SWING, 0))
        seen["weight"] = np.isfinite(strokes)
        for tracks in super().process(replace(paths, seen=seen)):
            if not isinstance(tracks, Tracks2D):
                yield tracks
                continue
            yield replace(tracks, stroke=self._strokes_at([paths.frame] * len(paths.settled), paths.settled["slot"]))
            self._strokes = {frame: own for frame, own in self._strokes.items() if frame > paths.frame}
