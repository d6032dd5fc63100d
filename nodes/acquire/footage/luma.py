"""The grey picture of a frame that FFmpeg has decoded."""

from typing import Any

import numpy as np

from stream.messages import Array

LUMA_FIRST = ("yuv", "gray1", "nv12", "nv21", "nv16", "nv24")  # how formats whose first plane is luma are named
PACKED_LUMA = {"yuyv422": slice(0, None, 2), "yvyu422": slice(0, None, 2), "uyvy422": slice(1, None, 2)}
FULL_RANGE = 2  # FFmpeg's number for video that uses all of 0 to 255
# Other 8-bit video has black at 16 and white at 235. Segmentation takes 255 for the level at which a picture clips,
# and sets its noise floor in those counts, so without this stretch it loses the faintest animals.
FROM_TELEVISION_RANGE = np.rint((np.arange(256) - 16) * 255 / 219).clip(0, 255).astype(np.uint8)


class Luma:
    def __init__(self) -> None:
        import av

        self._converter = av.video.reformatter.VideoReformatter()  # A frame's own would be set up anew each time.

    def __call__(self, frame: Any) -> Array:
        """The luma plane, where there is one. FFmpeg's conversion is slow, and stretches 10 to 14 bits over 16."""
        import cv2

        form = frame.format
        is_deep = form.components[0].bits > 8
        plane = frame.planes[0]
        if (form.name.startswith(LUMA_FIRST) or form.name in PACKED_LUMA) and plane.line_size > 0:
            stored = np.dtype(np.uint16 if is_deep else np.uint8)
            rows = np.frombuffer(plane, stored.newbyteorder(">" if form.is_big_endian else "<"))
            luma = rows.reshape(frame.height, -1)[:, PACKED_LUMA.get(form.name, slice(None))]
            if not (is_deep or form.name.startswith("yuvj") or frame.color_range == FULL_RANGE):
                return cv2.LUT(luma[:, : frame.width], FROM_TELEVISION_RANGE)
            return luma[:, : frame.width].astype(stored)  # a copy, as the decoder may still need its own
        return self._converter.reformat(frame, format="gray16le" if is_deep else "gray").to_ndarray()
