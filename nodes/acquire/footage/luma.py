"""The grey picture of a frame that FFmpeg has decoded."""

from typing import Any

import numpy as np

from stream.messages import Array

LUMA_FIRST = ("yuv", "gray1", "nv12", "nv21", "nv16", "nv24")  # how formats whose first plane is luma are named
PACKED_LUMA = {"yuyv422": slice(0, None, 2), "yvyu422": slice(0, None, 2), "uyvy422": slice(1, None, 2)}
FULL_RANGE = 2  # FFmpeg's number for video that uses all of 0 to 255
TELEVISION_LEVELS = (16, 235)  # black and white in other 8-bit video


class Luma:
    def __init__(self) -> None:
        import av

        self._converter = av.video.reformatter.VideoReformatter()  # A frame's own would be set up anew each time.

    def levels(self, frame: Any) -> tuple[int, int] | None:
        """Black and white, unless they are the ends of the pixels' range."""
        form = frame.format
        is_full = form.components[0].bits > 8 or form.name.startswith("yuvj") or frame.color_range == FULL_RANGE
        return (
            None if is_full or not (form.name.startswith(LUMA_FIRST) or form.name in PACKED_LUMA) else TELEVISION_LEVELS
        )

    def __call__(self, frame: Any) -> Array:
        """The luma plane, where there is one. FFmpeg's conversion is slow, and stretches 10 to 14 bits over 16."""
        form = frame.format
        is_deep = form.components[0].bits > 8
        plane = frame.planes[0]
        if (form.name.startswith(LUMA_FIRST) or form.name in PACKED_LUMA) and plane.line_size > 0:
            stored = np.dtype(np.uint16 if is_deep else np.uint8)
            rows = np.frombuffer(plane, stored.newbyteorder(">" if form.is_big_endian else "<"))
            luma = rows.reshape(frame.height, -1)[:, PACKED_LUMA.get(form.name, slice(None))]
            return luma[:, : frame.width].astype(stored)  # a copy, as the decoder may still need its own
        return self._converter.reformat(frame, format="gray16le" if is_deep else "gray").to_ndarray()
