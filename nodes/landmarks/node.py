"""The stages that run a landmark model on every track of a camera."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.landmarks.marker import Marker
from nodes.landmarks.sequence import Sequence
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array, Background, Detections, Event, Landmarks2D, Marked, Message, Tracks2D, View
from stream.node import Context, Device, Node, Services

BEHIND_S = 0.3  # Live, a frame that has waited longer than this gets no landmarks.
FRAME_S = 0.2  # and no more crops than take this long
TELL_EVERY_S = 10.0
MATCH_SIZES = 0.5  # between a track and its body
SURE = 0.5  # the confidence from which a landmark is evidence


class Landmarks(Device):
    """It runs beside the tracker, which never waits for it. Live, its clock tells it what to leave out."""

    outputs = ("landmarks2d",)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._marker = Marker(context.run, context.camera)
        self.inputs = ("detections", "backgrounds", "tracks2d", *["views"] * (self._marker.count > 1))
        self._marked: dict[int, tuple[Array, ...]] = {}  # by frame: rows, centres, sizes, outlines, candidates
        self._serials: dict[int, Array] = {}
        self._sequences: dict[int, Sequence] = {}
        self._crop_s, self._next_telling_s = 1e-3, 0.0
        self._done = self._left_out = self._told = 0

    def process(self, message: Detections | Background | View | Tracks2D) -> Iterator[Message]:
        if isinstance(message, Background):
            self._marker.background = message.pixels
        elif isinstance(message, Detections):
            self._mark(message)
        elif isinstance(message, View):
            self._link(message)
        else:
            yield self._settle(message)
            if message.time_s >= self._next_telling_s and self._left_out > self._told:
                self._next_telling_s = message.time_s + TELL_EVERY_S
                yield from self.finish()

    def finish(self) -> Iterator[Message]:
        if count := self._left_out - self._told:
            self._told, camera = self._left_out, self.context.camera
            yield Event(
                camera=camera,
                kind="unmarked",
                fault=True,
                text=f"The landmark model cannot keep up with {camera}: {count} crops were left out",
                remedy="Tracking is untouched. Record patches, and replay them for every landmark.",
                data={"crops": count},
            )

    def status(self) -> dict[str, Any]:
        return {"crops": self._done, "left_out": self._left_out}

    def _mark(self, found: Detections) -> None:
        rows, began_ns = np.arange(len(found.xy)), self.services.now_ns()
        if self.context.live:
            room = 0 if (began_ns - found.host_ns) / 1e9 > BEHIND_S else max(int(FRAME_S / self._crop_s), 1)
            rows = np.sort(np.argsort(-found.area)[:room])
        self._done, self._left_out = self._done + len(rows), self._left_out + len(found.xy) - len(rows)
        if len(rows):
            xy = found.xy[rows]
            outlines = found.outline[rows] + xy[:, :1] * COSINES + xy[:, 1:] * SINES
            self._marked[found.frame] = rows, xy, np.sqrt(found.area[rows]), outlines, self._marker.mark(found, rows)
            self._crop_s += 0.5 * ((self.services.now_ns() - began_ns) / 1e9 / len(rows) - self._crop_s)

    def _link(self, view: View) -> None:
        if view.frame in self._marked:
            rows, xy, _, _, candidates = self._marked[view.frame]
            self._serials[view.frame] = view.track[rows]
            for serial, centre, own in zip(view.track[rows].tolist(), xy, candidates, strict=True):
                self._sequences.setdefault(serial, self._marker.new_sequence()).add(view.frame, centre, own)

    def _chosen(self, frame: int, candidates: Array) -> Array:
        if frame not in self._serials:
            return candidates[:, 0]
        self._sequences = {serial: own for serial, own in self._sequences.items() if own.newest >= frame}
        pairs = zip(self._serials[frame].tolist(), candidates, strict=True)
        return np.array([self._sequences[serial].settle(frame) if serial > 0 else own[0] for serial, own in pairs])

    def _settle(self, tracks: Tracks2D) -> Landmarks2D:
        names = self._marker.description.landmarks
        points = np.full((len(tracks.track), len(names), 3), np.nan, np.float32)
        outline = np.full((len(tracks.track), DIRECTIONS), np.nan, np.float32)
        if tracks.frame in self._marked:
            _, xy, sizes, outlines, marked = self._marked[tracks.frame]
            apart = np.linalg.norm(tracks.xy[:, None] - xy, axis=2) / (2 + MATCH_SIZES * sizes)
            own = (apart.min(axis=1) < 1) & ~np.isnan(tracks.area)  # A hidden animal has no landmarks.
            points[own] = self._chosen(tracks.frame, marked)[apart.argmin(axis=1)[own]]
            outline[own] = outlines[apart.argmin(axis=1)[own]]
        self._serials = {frame: held for frame, held in self._serials.items() if frame > tracks.frame}
        self._marked = {frame: held for frame, held in self._marked.items() if frame > tracks.frame}
        return landmarks_of(tracks, tracks.published_frame, tracks.track, tracks.xy, names, points, outline)


def landmarks_of(
    when: Message, published: int, track: Array, xy: Array, names: list[str], points: Array, outline: Array
) -> Landmarks2D:
    return Landmarks2D(
        frame=when.frame,
        time_s=when.time_s,
        camera=when.camera,
        published_frame=published,
        track=track,
        xy=xy,
        landmark_names=names,
        landmarks=points[..., :2],
        confidence=points[..., 2],
        outline=outline,
    )


class Evidence(Node):
    """Gives the pose's field the landmarks as evidence: an outline reaches at least as far as they do."""

    inputs = ("detections", "backgrounds")
    outputs = ("marked",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._marker = Marker(context.run, context.camera)

    def process(self, found: Detections | Background) -> Iterator[Message]:
        if isinstance(found, Background):
            self._marker.background = found.pixels
            return
        points = self._marker.mark(found, np.arange(len(found.xy)))[:, 0]
        offsets = np.where(points[..., 2:] < SURE, np.nan, points[..., :2] - found.xy[:, None])
        reaches = offsets[..., :1] * COSINES + offsets[..., 1:] * SINES
        # Where another animal hides the outline, the landmarks stand in for it only if all of them are sure.
        longer = np.fmax(found.outline, np.fmax.reduce(reaches, axis=1))
        outline = np.where(np.isnan(found.outline), reaches.max(axis=1), longer).astype(np.float32)
        yield Marked(**{**vars(found), "outline": outline})
