"""Sources that play frames: as fast as the graph takes them, or paced like a camera."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from nodes.acquire.footage import CutShortError, Loader, Timeline, open_footage
from nodes.acquire.source import Source
from nodes.shared.numerics.kernel import warming
from stream.errors import InputError
from stream.messages import Array, Event, Message
from stream.node import Context, Services


class Playback(Source):
    """Paced, a frame that has waited longer than a camera's buffers would hold it is lost, as it would be there."""

    _loaders: Iterator[Loader]

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._shift = round(self.spec.offset_frames)
        self._offset_s = (self.spec.offset_frames - self._shift) / self.run.fps
        self._next = max(self._shift, 0)  # the number that the next frame gets
        self._pixel_bytes = 0  # of the first frame
        self._buffer_s = 0.0 if context.restarts else self.run.settings.acquire.buffer_s  # Buffers die with a process.

    def _due_ns(self, frame: int) -> int:
        return self.start_ns + round(1e9 * frame / self.run.fps)

    def _when_taken(self) -> tuple[int, int | None]:
        """The instant of the frame that was just read, and its time on the file's own clock."""
        return self._next, None

    def wait_s(self) -> float:
        return (self._due_ns(self._next) - self.services.now_ns()) / 1e9 if self.context.live else 0.0

    def poll(self) -> Iterator[Message]:
        if (wait_s := self.wait_s()) > 0:
            return
        first = max(self._next, self.frame + 1)
        overflow = int((-wait_s - self._buffer_s) * self.run.fps)  # frames that a camera's buffers would have lost
        self._buffer_s = self.run.settings.acquire.buffer_s
        try:
            for _ in range(overflow):
                next(self._loaders)
                self._next += 1
            pixels = next(self._loaders)()
        except (StopIteration, CutShortError) as end:
            self.done = True
            yield from self.drop_last(max(self._next - first, 0))
            if isinstance(end, CutShortError):
                yield Event(
                    **self.when(self._next),
                    kind="cut",
                    fault=True,
                    remedy="Copy the file again.",
                    text=f"{self.spec.file} is cut short or damaged after {self._next} frames",
                )
            return
        self._pixel_bytes = self._pixel_bytes or pixels.itemsize
        if (pixels.shape, pixels.itemsize) != (self.run.shapes[self.camera], self._pixel_bytes):
            raise InputError(
                f"{self.spec.file}: frame {self._next} has another size or depth than the first; use frames of one kind"
            )
        frame, camera_ns = self._when_taken()
        frame_id = self._next - self._shift
        self._next = frame + 1
        host_ns = self._due_ns(frame) if self.context.live else self.services.now_ns()
        yield from self.deliver(
            pixels, frame, host_ns, self._offset_s, dropped=frame - first, frame_id=frame_id, camera_ns=camera_ns
        )


class FileSource(Playback):
    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        footage = open_footage(Path(self.spec.file or ""))
        footage.first()  # Loads the codec before the clock starts.
        self._timeline = Timeline(footage, self.run.fps)
        self._loaders = footage.looped(self.run.loops, self.run.loop_frames, self._shift)

    def _when_taken(self) -> tuple[int, int | None]:
        return self._timeline.place(self._next)


class SimulatedSource(Playback):
    def __init__(self, context: Context, services: Services) -> None:
        from nodes.shared.simulate.render import Renderer
        from nodes.shared.simulate.scene import Scene

        super().__init__(context, services)
        run = self.run
        seconds = self.run.settings.scene.seconds

        def draw(frame: int) -> Array:
            return renderer.film(frame, (frame + max(self._shift, 0)) / run.fps + self._offset_s)

        with warming("simulate"):
            scene = Scene(run.settings.scene, run.species, run.calibration)
            renderer = Renderer(scene, run.names.index(self.camera))
            draw(0)
        frames = range(round(seconds * run.fps)) if seconds else itertools.count()
        self._loaders = (partial(draw, frame) for frame in frames)
