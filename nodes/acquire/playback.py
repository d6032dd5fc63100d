"""Sources that play frames: as fast as the graph takes them, or paced like a camera."""

import itertools
from collections.abc import Iterator
from functools import partial

from nodes.acquire.files import open_camera
from nodes.acquire.footage import CutShortError
from nodes.acquire.footage.base import Notice
from nodes.acquire.shots import Shot, footage_shots
from nodes.acquire.source import Source
from nodes.shared.numerics.kernel import warming
from stream.errors import InputError
from stream.messages import Array, Event, Message, Stamp
from stream.node import Context, Services


class Playback(Source):
    """Paced, a frame that has waited longer than a camera's buffers would hold it is lost, as it would be there."""

    _shots: Iterator[Shot]

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._next: Shot | None = None  # Its time says how long to wait.
        self._lost = 0  # frames since the last that was given
        self._pixel_bytes = 0  # of the first frame
        self._buffer_s = 0.0 if context.restarts else self.run.settings.acquire.buffer_s  # Buffers die with a process.

    def _due_ns(self, frame: int) -> int:
        return self.start_ns + round(1e9 * frame / self.run.fps)

    def wait_s(self) -> float:
        if not (self.context.live and self._next):
            return 0.0
        return (self._due_ns(self._next.frame) - self.services.now_ns()) / 1e9

    def poll(self) -> Iterator[Message]:
        try:
            if not (shot := self._due_shot()):
                return
            pixels = shot.load()
        except (StopIteration, CutShortError) as end:
            self.done = True
            yield from self.drop_last(self._lost)
            if isinstance(end, CutShortError):
                text = f"{self.spec.files[-1]} is cut short or damaged after {self.frame + 1 + self._lost} frames"
                yield Event(
                    **self.when(self.frame + 1), kind="cut", fault=True, remedy="Copy the file again.", text=text
                )
            return
        self._pixel_bytes = self._pixel_bytes or pixels.itemsize
        if (pixels.shape, pixels.itemsize) != (self.run.shapes[self.camera], self._pixel_bytes):
            raise InputError(
                f"{self.spec.file}: frame {shot.frame_id} has another size or depth than the first; "
                "use frames of one kind"
            )
        host_ns = self._due_ns(shot.frame) if self.context.live else self.services.now_ns()
        stamped = {"dropped": self._lost + shot.dropped, "frame_id": shot.frame_id, "camera_ns": shot.camera_ns}
        self._lost = 0
        yield from self.deliver(pixels, shot.frame, host_ns, shot.offset_s, shot.instants, **stamped)

    def _due_shot(self) -> Shot | None:
        """None if it is not yet time for the next."""
        self._next = self._next or next(self._shots)
        if self.wait_s() > 0:
            return None
        if self.context.live:
            oldest_ns = self.services.now_ns() - 1e9 * (self._buffer_s + 1 / self.run.fps)
            self._buffer_s = self.run.settings.acquire.buffer_s
            while self._next.frame <= self.frame or self._due_ns(self._next.frame) < oldest_ns:
                self._lost += (self._next.frame > self.frame) * (1 + self._next.dropped)
                self._next = next(self._shots)
        shot, self._next = self._next, None
        return shot


class FileSource(Playback):
    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        resume = self.run.resume
        part, clock_s, index = resume.parts.get(self.camera, (0, 0.0, 0)) if resume else (0, 0.0, 0)
        described = self.run.cameras[self.run.names.index(self.camera)]
        self._footage = footage = open_camera(self.spec, described, (part, clock_s))
        footage.first()  # Loads the codec before the clock starts.
        footage.notices.clear()
        self._shots = footage_shots(footage, self.run, self.camera, index)
        if resume:
            self._shots = itertools.dropwhile(lambda shot: shot.frame < resume.frame, self._shots)
        self._told_of_clipping = False

    def account(self, stamp: Stamp) -> Iterator[Message]:
        notices = self._footage.notices
        if self._footage.scale.has_clipped and not self._told_of_clipping:
            self._told_of_clipping = True
            text = f"{self.spec.file} has values far outside those of its first frame, and they are clipped"
            notices.append(Notice("clipped", text, "If the animals are among them, export 16-bit counts instead."))
        while notices:
            kind, text, remedy, data = notices.pop(0)
            yield Event(
                **self.when(stamp.frame), kind=kind, text=text, fault=bool(remedy), remedy=remedy, data=data or {}
            )
        yield from super().account(stamp)


class SimulatedSource(Playback):
    def __init__(self, context: Context, services: Services) -> None:
        from nodes.shared.simulate.render import Renderer
        from nodes.shared.simulate.scene import Scene, place_cameras

        super().__init__(context, services)
        run = self.run
        seconds = self.run.settings.scene.seconds
        first = max(round(self.spec.offset_frames), 0)
        offset_s = (self.spec.offset_frames - round(self.spec.offset_frames)) / run.fps

        def draw(frame: int) -> Array:
            return renderer.film(frame, (first + frame) / run.fps + offset_s)

        cameras = run.calibration
        if run.calibrates_itself:
            cameras = place_cameras(len(cameras), run.settings.scene, run.species)
        with warming("simulate"):
            scene = Scene(run.settings.scene, run.species, cameras)
            renderer = Renderer(scene, run.names.index(self.camera))
            draw(0)
        frames = range(round(seconds * run.fps)) if seconds else itertools.count()
        self._shots = (Shot(partial(draw, frame), first + frame, offset_s, frame_id=frame) for frame in frames)
