"""The segmentation stage."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.segment.segmenter import Segmenter
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.run.settings import SegmentSettings
from nodes.shared.tracking.rows import MAX_ANIMALS
from stream.errors import counted
from stream.messages import Array, Background, Change, Detections, Event, Frame, Message
from stream.node import Context, Node

LEARNING_FRAMES = 24  # held at the start and then segmented like any others
SWAMPED_FRAMES = 5  # that are all foreground, after which the scene is taken to have changed
BACKGROUND_EVERY_S = 10.0
SKIPPED = {
    "swamped": ("changed all over", "Keep the camera still, and turn off its automatic gain."),
    "frozen": ("repeated the last", "A thermal camera does this to correct itself; NUCMode can turn that off."),
}


class Segment(Node):
    inputs = ("frames", "changes")
    outputs = ("detections", "backgrounds")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self._held: list[Frame] | None = []
        self._skipped: tuple[str, Frame, int] | None = None  # why, the first frame, and how many
        self._before: Array | None = None
        self._next_background_s = self._next_warning_s = 0.0
        self._in_view = 0
        with warming("segment"):
            trial, blank = Segmenter((8, 8), run.fps, run.settings.segment), np.zeros((8, 8), np.uint16)
            trial.learn([blank])
            trial.segment(blank)
        self._segmenter = Segmenter(run.shapes[context.camera], run.fps, run.settings.segment)
        self._configure(run.settings.segment)

    def process(self, frame: Frame | Change) -> Iterator[Message]:
        if isinstance(frame, Change):
            section, _, name = frame.key.partition(".")
            if section == "segment":
                self._configure(SegmentSettings.model_validate({**self._settings.model_dump(), name: frame.value}))
        elif self._held is None:
            yield from self._segment(frame, frame.frame)
        else:
            self._held.append(frame)
            if len(self._held) >= LEARNING_FRAMES:
                yield from self._release()

    def finish(self) -> Iterator[Message]:
        while self._held:
            yield from self._release()
        yield from self._report_skipped()

    def status(self) -> dict[str, Any]:
        return {"in_view": self._in_view, "noise": float(self._segmenter.state["noise"])}

    def _configure(self, settings: SegmentSettings) -> None:
        self._settings = settings
        self._segmenter.configure(settings, [r.box for r in settings.ignore if r.camera == self.context.camera])

    def _release(self) -> Iterator[Message]:
        held, self._held = self._held, None
        if held:
            self._segmenter.learn([frame.pixels for frame in held])
            self._next_background_s = 0.0
            for frame in held:
                if self._held is None:
                    yield from self._segment(frame, held[-1].frame)
                else:  # The scene has changed again.
                    self._held.append(frame)

    def _segment(self, frame: Frame, published_frame: int) -> Iterator[Message]:
        when: dict[str, Any] = {"frame": frame.frame, "time_s": frame.time_s, "camera": frame.camera}
        before, self._before = self._before, frame.pixels
        if before is not None and self._segmenter.is_frozen(frame.pixels, before):
            yield from self._skip("frozen", frame)
            return
        thawed = self._skipped and self._skipped[0] == "frozen" and self._skipped[2] >= SWAMPED_FRAMES
        if thawed and self._segmenter.has_changed(frame.pixels):
            self._held, self._before = [frame], None
            yield from self._report_skipped()
            return
        fields = self._segmenter.segment(frame.pixels)
        if fields is None:
            yield from self._skip("swamped", frame)
            return
        yield from self._report_skipped()
        self._in_view = len(fields["xy"])
        yield Detections(
            **when, host_ns=frame.host_ns, published_frame=published_frame, offset_s=frame.offset_s, **fields
        )
        if self._segmenter.state["left_out"] and frame.time_s >= self._next_warning_s:
            self._next_warning_s = frame.time_s + BACKGROUND_EVERY_S
            yield Event(
                **when,
                kind="crowded",
                fault=True,
                remedy="Raise segment.seed_sigma.",
                text=f"{frame.camera} sees more than {MAX_ANIMALS} blobs; the faintest are left out",
            )
        if frame.time_s >= self._next_background_s:
            self._next_background_s = frame.time_s + BACKGROUND_EVERY_S
            yield Background(**when, pixels=self._segmenter.background(frame.pixels.dtype))

    def _skip(self, kind: str, frame: Frame) -> Iterator[Message]:
        """A long freeze is told while it lasts. A scene that stays changed is learnt again."""
        if self._skipped and self._skipped[0] != kind:
            yield from self._report_skipped()
        _, first, count = self._skipped or (kind, frame, 0)
        self._skipped = kind, first, count + 1
        if kind == "swamped" and count + 1 == SWAMPED_FRAMES:
            self._held = []
        if self._held is not None or frame.time_s - first.time_s >= BACKGROUND_EVERY_S:
            yield from self._report_skipped()

    def _report_skipped(self) -> Iterator[Message]:
        if self._skipped:
            (kind, first, count), self._skipped = self._skipped, None
            yield Event(
                frame=first.frame,
                time_s=first.time_s,
                camera=first.camera,
                kind=kind,
                fault=True,
                text=f"{first.camera}: skipped {counted(count, 'frame')} that {SKIPPED[kind][0]}",
                remedy=SKIPPED[kind][1],
                data={"frames": count},
            )
