"""Whatever FFmpeg opens, turned as its metadata says."""

import contextlib
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nodes.acquire.footage.base import RATE_FRAMES, CutShortError, Footage, Loader, usual_rate
from stream.errors import InputError
from stream.messages import Array

VARIABLE = 0.02  # If the usual step between frames differs this much from the mean one, the file has gaps.


class Video(Footage):
    def __init__(self, path: Path) -> None:
        import av

        super().__init__(path)
        with self._open() as container:
            video = container.streams.video[0]
            rate = video.average_rate or video.guessed_rate
            is_picture = container.format.name.endswith(("_pipe", "image2"))  # FFmpeg would call that 25 fps.
            self.count, self.fps = video.frames or None, float(rate) if rate and not is_picture else None
            with contextlib.suppress(av.FFmpegError):
                packets = itertools.islice(container.demux(video), RATE_FRAMES)
                times_s = [float(p.pts * p.time_base) for p in packets if p.pts is not None and p.time_base]
                if self.fps and (usual := usual_rate(times_s)) and abs(usual / self.fps - 1) > VARIABLE:
                    self.fps = usual

    def _open(self) -> Any:
        import av

        try:
            container = av.open(f"file:{self.path}", metadata_errors="replace")
        except av.FFmpegError:
            container = None
        if container is None or not container.streams.video or container.format.name == "tty":
            raise InputError(
                f"{self.path}: not footage that can be read, or an MP4 cut short before its index; give a whole video, "
                "a TIFF stack or a folder of images"
            )
        return container

    def loaders(self) -> Iterator[Loader]:
        import av

        with self._open() as container:
            packets = itertools.count()
            try:
                for packet in container.demux(video=0):
                    next(packets)
                    for frame in packet.decode():
                        self.time_s = frame.time
                        yield partial(self._upright, frame)
            except av.FFmpegError:
                raise CutShortError from None
            if next(packets) < (self.count or 0) and container.format.name != "avi":  # AVI counts empty frames.
                raise CutShortError

    def _upright(self, frame: Any) -> Array:
        return np.ascontiguousarray(np.rot90(self._luma(frame), round(frame.rotation / 90)))

    @staticmethod
    def _luma(frame: Any) -> Array:
        """FFmpeg would stretch 10 to 14 bits to 16, so a deep luma plane is taken as it is."""
        bits, name = frame.format.components[0].bits, frame.format.name
        if bits > 8 and name.startswith(("gray1", "yuv")):
            plane = np.frombuffer(frame.planes[0], ">u2" if frame.format.is_big_endian else "<u2")
            return plane.reshape(frame.height, -1)[:, : frame.width].astype(np.uint16)
        return np.ascontiguousarray(frame.to_ndarray(format="gray16le" if bits > 8 else "gray"))
