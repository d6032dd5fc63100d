"""Small pictures for the monitor, made in the camera's process, and only while somebody is watching."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.monitor.pace import preview_step
from nodes.shared.numerics.kernel import kernel, warming
from nodes.shared.pictures import paint
from nodes.shared.run.description import Run
from stream.messages import Array, Background, Detections, Frame, Message, Preview, Shed, Watch
from stream.node import Context, Node

MAX_SIDE_PX = 700  # of a preview; a larger frame is shrunk by a whole factor
WAITING_FRAMES = 32  # for which a frame is kept until its detections come


@kernel
def shrink(pixels: Array, factor: int) -> Array:
    """The mean of each block of `factor` by `factor` pixels.

    A block's rows are summed first, along whole rows, so that memory is read in order. Indices are unsigned to spare
    numba's test for a negative one.
    """
    height = pixels.shape[0] // factor
    width = pixels.shape[1] // factor
    small = np.empty((height, width), np.uint16)
    sums = np.empty(width * factor, np.uint32)
    for y in range(height):
        if factor == 2:  # the usual case, in a form that vectorizes
            upper = pixels[2 * y]
            lower = pixels[2 * y + 1]
            out = small[y]
            for x in range(width):
                left = np.uint64(2 * x)
                right = np.uint64(2 * x + 1)
                out[x] = np.uint32(np.uint32(upper[left]) + upper[right] + lower[left] + lower[right]) >> 2
            continue
        sums[:] = 0
        for row in pixels[y * factor : (y + 1) * factor]:
            for x in range(len(sums)):
                sums[x] += row[x]
        for x in range(width):
            total = 0
            for column in range(factor):
                total += sums[np.uint64(x * factor + column)]
            small[y, x] = np.int32(np.float32(total) * np.float32(1 / factor**2))
    return small


class Previewer(Node):
    inputs = ("frames", "backgrounds", "detections", "watch", "shed")
    outputs = ("previews",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._step = preview_step(Run.of(context.run))
        self._watched = False
        self._shed = False
        self._made = 0
        self._frames: dict[int, Array] = {}
        self._background: Array | None = None
        with warming("preview"):
            shrink(np.zeros((2, 2), np.uint16), 1)

    def process(self, message: Message) -> Iterator[Message]:
        if isinstance(message, Watch):
            self._watched = message.on
        elif isinstance(message, Shed):
            self._shed = "previews" in message.work
        elif isinstance(message, Background):
            self._background = message.pixels
        elif self._watched and not self._shed and message.frame % self._step == 0:
            if isinstance(message, Frame):
                oldest = message.frame - WAITING_FRAMES
                self._frames = {frame: pixels for frame, pixels in self._frames.items() if frame > oldest}
                self._frames[message.frame] = message.pixels
            elif isinstance(message, Detections):
                yield from self._preview(message)

    def status(self) -> dict[str, Any]:
        return {"previews": self._made}

    def _preview(self, found: Detections) -> Iterator[Message]:
        pixels = self._frames.pop(found.frame, None)
        if pixels is None and self._background is not None:  # A replay of patches has no frames.
            pixels = paint(self._background.copy(), found.boxes, found.pixels)
        if pixels is not None:
            self._made += 1
            factor = min(-(-max(pixels.shape) // MAX_SIDE_PX), *pixels.shape)
            small = shrink(np.require(pixels, np.uint16, ["C", "W"]), factor)
            yield Preview(
                frame=found.frame,
                time_s=found.time_s,
                camera=found.camera,
                picture=small,
                factor=factor,
                boxes=found.boxes,
                pixels=found.pixels,
                contrast=found.contrast,
            )
