"""The stages that run a landmark model on every track of a camera."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nodes.landmarks.marker import Marker
from nodes.landmarks.sequence import Sequence
from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.messages import Array, Background, Detections, Event, Landmarks2D, Marked, Message, Tracks2D, View
from stream.node import Context, Device, Node, Services

BEHIND_S = 0.3  # Live, a frame that has waited longer than this gets no landmarks.
FRAME_S = 0.2  # and no more crops than take this long
REPORT_EVERY_S = 10.0
FIRST_CROP_S = 1e-3  # that a crop is taken to need, until one has been timed
TIMING_WEIGHT = 0.5  # of the latest frame, in the running mean of that time
MATCH_PX = 2  # A body is a track's within this of it,
MATCH_SIZES = 0.5  # and this share of its size more.
SURE = 0.8  # the confidence from which a wing tip is evidence; at 0.5, another renderer's smeared bats misled the pose
WINGTIPS = ("left_wingtip", "right_wingtip")


class _MarkedBodies(NamedTuple):
    """The bodies of one frame that the model has been run on."""

    rows: Array  # in the frame's detections
    xy: Array
    sizes_px: Array
    outlines: Array  # reaches from pixel (0, 0)
    candidates: Array  # (bodies, candidates, landmarks, 3)


class Landmarks(Device):
    """It runs beside the tracker, which never waits for it. Live, its clock tells it what to leave out."""

    outputs = ("landmarks2d",)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._marker = Marker(Run.of(context.run), context.camera)
        self.inputs = ("detections", "backgrounds", "tracks2d")
        if self._marker.count > 1:  # A sequence needs to know each body's track at once.
            self.inputs += ("views",)
        self._marked: dict[int, _MarkedBodies] = {}  # by frame
        self._serials: dict[int, Array] = {}  # by frame: the marked bodies' tracks
        self._sequences: dict[int, Sequence] = {}  # by track
        self._crop_s = FIRST_CROP_S
        self._next_report_s = 0.0
        self._done = 0
        self._left_out = 0
        self._reported = 0  # of those left out

    def process(self, message: Detections | Background | View | Tracks2D) -> Iterator[Message]:
        if isinstance(message, Background):
            self._marker.background = message.pixels
        elif isinstance(message, Detections):
            self._mark(message)
        elif isinstance(message, View):
            self._link(message)
        else:
            yield self._settle(message)
            if message.time_s >= self._next_report_s and self._left_out > self._reported:
                self._next_report_s = message.time_s + REPORT_EVERY_S
                yield from self.finish()

    def finish(self) -> Iterator[Message]:
        if count := self._left_out - self._reported:
            self._reported = self._left_out
            camera = self.context.camera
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

    def _rows_in_time(self, found: Detections, now_ns: int) -> Array:
        """The bodies that there is time for, which are the largest."""
        if not self.context.live:
            return np.arange(len(found.xy))
        if (now_ns - found.host_ns) / 1e9 > BEHIND_S:
            return np.arange(0)
        room = max(int(FRAME_S / self._crop_s), 1)
        return np.sort(np.argsort(-found.area)[:room])

    def _mark(self, found: Detections) -> None:
        began_ns = self.services.now_ns()
        rows = self._rows_in_time(found, began_ns)
        self._done += len(rows)
        self._left_out += len(found.xy) - len(rows)
        if not len(rows):
            return
        xy = found.xy[rows]
        self._marked[found.frame] = _MarkedBodies(
            rows=rows,
            xy=xy,
            sizes_px=np.sqrt(found.area[rows]),
            outlines=found.outline[rows] + xy[:, :1] * COSINES + xy[:, 1:] * SINES,
            candidates=self._marker.mark(found, rows),
        )
        crop_s = (self.services.now_ns() - began_ns) / 1e9 / len(rows)
        self._crop_s += TIMING_WEIGHT * (crop_s - self._crop_s)

    def _link(self, view: View) -> None:
        """Adds each marked body's candidates to its track's sequence."""
        marked = self._marked.get(view.frame)
        if marked is None:
            return
        serials = view.track[marked.rows]
        self._serials[view.frame] = serials
        for serial, centre, candidates in zip(serials.tolist(), marked.xy, marked.candidates, strict=True):
            sequence = self._sequences.setdefault(serial, self._marker.new_sequence())
            sequence.add(view.frame, centre, candidates)

    def _chosen(self, frame: int, candidates: Array) -> Array:
        """(bodies, landmarks, 3): what each body's sequence settles on, or else its best candidate."""
        if frame not in self._serials:
            return candidates[:, 0]
        self._sequences = {serial: own for serial, own in self._sequences.items() if own.newest >= frame}
        chosen = []
        for serial, own in zip(self._serials[frame].tolist(), candidates, strict=True):
            chosen.append(self._sequences[serial].settle(frame) if serial > 0 else own[0])
        return np.array(chosen)

    def _settle(self, tracks: Tracks2D) -> Landmarks2D:
        names = self._marker.description.landmarks
        points = np.full((len(tracks.track), len(names), 3), np.nan, np.float32)
        outline = np.full((len(tracks.track), DIRECTIONS), np.nan, np.float32)
        marked = self._marked.get(tracks.frame)
        if marked is not None:
            gates_px = MATCH_PX + MATCH_SIZES * marked.sizes_px
            apart = np.linalg.norm(tracks.xy[:, None] - marked.xy, axis=2) / gates_px
            matched = (apart.min(axis=1) < 1) & ~np.isnan(tracks.area)  # A hidden animal has no landmarks.
            bodies = apart.argmin(axis=1)[matched]
            points[matched] = self._chosen(tracks.frame, marked.candidates)[bodies]
            outline[matched] = marked.outlines[bodies]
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
    """Gives the pose stage the wing tips as evidence. Outlines stay as measured, or a tip would count twice."""

    inputs = ("detections", "backgrounds")
    outputs = ("marked",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._marker = Marker(Run.of(context.run), context.camera)
        names = self._marker.description.landmarks
        self._tips = [names.index(name) for name in WINGTIPS if name in names]

    def process(self, found: Detections | Background) -> Iterator[Message]:
        if isinstance(found, Background):
            self._marker.background = found.pixels
            return
        points = self._marker.mark(found, np.arange(len(found.xy)))[:, 0]
        offsets = np.where(points[..., 2:] < SURE, np.nan, points[..., :2] - found.xy[:, None])
        wingtips = offsets[:, self._tips].astype(np.float32) if len(self._tips) == len(WINGTIPS) else None
        yield Marked(**vars(found), wingtips=wingtips)
