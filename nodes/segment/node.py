"""The segmentation stage."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from nodes.segment.freeze import Freeze
from nodes.segment.segmenter import Segmenter, compile_kernels
from nodes.segment.telemetry import telemetry_rows
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.run.settings import SegmentSettings
from nodes.shared.tracking.handover import count_strong
from nodes.shared.tracking.rows import MAX_ANIMALS
from stream.errors import counted
from stream.messages import Array, Background, Change, Detections, Event, Frame, Message
from stream.node import Context, Node

LEARNING_FRAMES = 24  # held at the start and then segmented like any others
SWAMPED_FRAMES = 5  # that are all foreground, after which the scene is taken to have changed
BACKGROUND_EVERY_S = 10.0
TELL_EVERY_S = 10.0  # of a fault that lasts
SKIPPED = {  # by the event's kind: what the frames did, and the remedy
    "swamped": ("changed all over", "Keep the camera still, and nothing close before its lens."),
    "frozen": (
        "repeated the last",
        "A thermal camera does this to correct itself; NUCMode can turn that off. If it happens many times a second, "
        "the sensor is slower than its video: set cameras.0.sensor_fps for a file, or lower a live camera's rate.",
    ),
}


@dataclass
class Skipped:
    kind: str
    first: Frame
    frames: int = 0


class Segment(Node):
    inputs = ("frames", "changes")
    outputs = ("detections", "backgrounds")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self._held: list[Frame] | None = []  # while the background is being learnt
        self._skipped: Skipped | None = None
        self._before: Array | None = None
        self._next_background_s = self._next_warning_s = 0.0
        self._in_view = 0
        self._freeze = Freeze()
        self._contrast = 0.0  # of the clearest body in the last frame that was segmented, in counts
        self._telemetry: list[tuple[float, float, float, float]] = []  # boxes
        with warming("segment"):
            compile_kernels()
        levels = run.cameras[run.names.index(context.camera)].levels
        self._segmenter = Segmenter(run.shapes[context.camera], run.fps, run.settings.segment, levels)
        self._configure(run.settings.segment)

    def process(self, frame: Frame | Change) -> Iterator[Message]:
        if isinstance(frame, Change):
            self._change(frame)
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
        return {"in_view": self._in_view, "noise": self._segmenter.noise}

    def _change(self, change: Change) -> None:
        section, _, name = change.key.partition(".")
        if section == "segment":
            content = {**self._settings.model_dump(), name: change.value}
            if name == "seed_sigma":
                content["threshold"] = "fixed"
            self._configure(SegmentSettings.model_validate(content))

    def _configure(self, settings: SegmentSettings) -> None:
        self._settings = settings
        ignored = [region.box for region in settings.ignore if region.camera == self.context.camera]
        self._segmenter.configure(settings, ignored + self._telemetry)

    def _release(self) -> Iterator[Message]:
        held = self._held or []
        self._held = None
        yield from self._ignore_telemetry(held)
        self._segmenter.learn([frame.pixels for frame in held])
        self._next_background_s = 0.0
        for frame in held:
            if self._held is None:
                yield from self._segment(frame, held[-1].frame)
            else:  # The scene has changed again.
                self._held.append(frame)

    def _ignore_telemetry(self, held: list[Frame]) -> Iterator[Message]:
        """The rows stay in the picture, so that its size is still that of its calibration."""
        top, bottom = telemetry_rows([frame.pixels for frame in held])
        if self._telemetry or not (top or bottom):
            return
        height, width = held[0].pixels.shape
        self._telemetry = [(0, -1, width, top - 1), (0, height - bottom, width, height)]
        self._configure(self._settings)
        ends = (("first", top), ("last", bottom))
        rows = " and ".join(f"the {end} {counted(count, 'row')}" for end, count in ends if count)
        yield Event(
            frame=held[0].frame,
            time_s=held[0].time_s,
            camera=held[0].camera,
            kind="telemetry",
            text=f"{held[0].camera}: no animal is sought in {rows}, where there is data and no picture",
            data={"top": top, "bottom": bottom},
        )

    def _segment(self, frame: Frame, published_frame: int) -> Iterator[Message]:
        before = self._before
        self._before = frame.pixels
        if before is not None and self._is_frozen(frame, before):
            yield from self._skip("frozen", frame)
            return
        if self._has_thawed() and self._segmenter.has_changed(frame.pixels):
            self._held = [frame]
            self._before = None
            yield from self._report_skipped()
            return
        fields = self._segmenter.segment(frame.pixels)
        if fields is None:
            yield from self._skip("swamped", frame)
            return
        yield from self._report_skipped()
        when: dict[str, Any] = {"frame": frame.frame, "time_s": frame.time_s, "camera": frame.camera}
        taken: dict[str, Any] = {"host_ns": frame.host_ns, "offset_s": frame.offset_s, "instants": frame.instants}
        found = Detections(**when, **taken, **fields, published_frame=published_frame)
        self._in_view = count_strong(found)
        self._contrast = float(abs(found.peak).max(initial=0))
        yield found
        if self._segmenter.state["left_out"] and frame.time_s >= self._next_warning_s:
            self._next_warning_s = frame.time_s + TELL_EVERY_S
            text = f"{frame.camera} sees more than {MAX_ANIMALS} blobs; the faintest are left out"
            yield Event(**when, kind="crowded", fault=True, text=text, remedy="Lower segment.sensitivity.")
        if frame.time_s >= self._next_background_s:
            self._next_background_s = frame.time_s + BACKGROUND_EVERY_S
            yield Background(**when, pixels=self._segmenter.background(frame.pixels.dtype))

    def _is_frozen(self, frame: Frame, before: Array) -> bool:
        if frame.pixels.itemsize > 1 or self._segmenter.is_lively:
            return self._segmenter.is_frozen(frame.pixels, before)
        return self._freeze.holds(frame.pixels, before, frame.time_s, self._contrast)

    def _has_thawed(self) -> bool:
        """Whether a freeze as long as a shutter's has just ended."""
        return self._skipped is not None and self._skipped.kind == "frozen" and self._skipped.frames >= SWAMPED_FRAMES

    def _skip(self, kind: str, frame: Frame) -> Iterator[Message]:
        """A long freeze is told while it lasts. A scene that stays changed is learnt again."""
        if self._skipped and self._skipped.kind != kind:
            yield from self._report_skipped()
        self._skipped = skipped = self._skipped or Skipped(kind, frame)
        skipped.frames += 1
        if kind == "swamped" and skipped.frames == SWAMPED_FRAMES:
            self._held = []
        if self._held is not None or frame.time_s - skipped.first.time_s >= TELL_EVERY_S:
            yield from self._report_skipped()

    def _report_skipped(self) -> Iterator[Message]:
        skipped = self._skipped
        if skipped is None:
            return
        self._skipped = None
        what, remedy = SKIPPED[skipped.kind]
        yield Event(
            frame=skipped.first.frame,
            time_s=skipped.first.time_s,
            camera=skipped.first.camera,
            kind=skipped.kind,
            fault=True,
            text=f"{skipped.first.camera}: skipped {counted(skipped.frames, 'frame')} that {what}",
            remedy=remedy,
            data={"frames": skipped.frames},
        )
