"""Whatever FFmpeg opens, turned and mirrored as its metadata says."""

import contextlib
import itertools
import struct
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nodes.acquire.footage.base import CutShortError, Footage, Loader
from nodes.acquire.footage.clock import RATE_FRAMES, Pace
from nodes.acquire.footage.luma import Luma
from stream.errors import InputError
from stream.messages import Array

ASF_OBJECTS = (b"\x30\x26\xb2\x75", b"\x36\x26\xb2\x75")  # how the header and the data of a WMV file begin
EBML_ELEMENTS = (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67")  # the same, in Matroska
MP4_BOXES = (b"ftyp", b"moov", b"moof", b"mdat", b"free", b"skip", b"wide", b"uuid", b"sidx", b"meta")
BLOCK_HEAD_BYTES = 24  # enough to hold the size of a block in any of them
MAX_BLOCK_BYTES = 1 << 50  # A block that claims more is not believed.


class Video(Footage):
    def __init__(self, path: Path) -> None:
        import av

        super().__init__(path)
        self._turn: tuple[int, ...] = ()
        self._luma = Luma()
        with self._open() as container:
            video = container.streams.video[0]
            # FFmpeg would call a picture, or a bare stream, 25 fps.
            is_picture = container.format.name.endswith(("_pipe", "image2"))
            is_bare = container.format.flags & av.format.Flags.no_timestamps.value
            rate = video.codec_context.framerate if is_bare else video.average_rate or video.guessed_rate
            self.count = video.frames or None
            self.fps = float(rate) if rate and not is_picture else None
            self._by_position = container.format.name == "avi"  # It has no times but each frame's place in the file.
            with contextlib.suppress(av.FFmpegError):
                packets = itertools.islice(container.demux(video), RATE_FRAMES)
                ticks = [packet.dts if self._by_position else packet.pts for packet in packets]
                self.pace = Pace([float(tick * video.time_base) for tick in ticks if tick is not None])
            if self.fps and self.pace.contradicts(self.fps):  # FFmpeg's rate is a mean over the gaps too.
                self.fps = self.pace.fps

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
        places_s = deque[float]()
        with self._open() as container:
            for frame in self._frames(container, places_s):
                self.time_s = places_s.popleft() if places_s else frame.time
                self._turn = self._turn or _display_matrix(frame)
                yield partial(self._upright, frame)

    def _frames(self, container: Any, places_s: deque[float]) -> Iterator[Any]:
        import av

        with self.path.open("rb") as file:
            cut = _claimed_size(file) > self.path.stat().st_size
        try:
            for packet in container.demux(video=0):
                if cut and packet.is_corrupt:
                    break
                if self._by_position and packet.dts is not None:
                    places_s.append(float(packet.dts * packet.time_base))
                yield from packet.decode()
        except av.FFmpegError:
            cut = True
        if cut:
            with contextlib.suppress(av.FFmpegError):
                yield from container.streams.video[0].decode()  # what the decoder still holds
            raise CutShortError

    def _upright(self, frame: Any) -> Array:
        """The matrix shows the pixel (x, y) at (a x + c y, b x + d y)."""
        pixels = self._luma(frame)
        a, b, c, d = self._turn
        if abs(b) > abs(a):  # a quarter turn
            pixels = pixels.T
            across = c
            down = b
        else:
            across = a
            down = d
        if down < 0:
            pixels = pixels[::-1]
        if across < 0:
            pixels = pixels[:, ::-1]
        return np.ascontiguousarray(pixels)


def _display_matrix(frame: Any) -> tuple[int, ...]:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    return struct.unpack_from("=2i4x2i", bytes(matrix)) if matrix else (1, 0, 0, 1)


def _claimed_size(file: BinaryIO) -> int:
    """Where the outermost blocks of an AVI, MP4, Matroska or WMV file end. FFmpeg is silent if that is beyond it."""
    end = 0
    while True:
        head = file.read(BLOCK_HEAD_BYTES)
        if len(head) < BLOCK_HEAD_BYTES:
            break
        size = _block_size(head)
        if not 8 <= size < MAX_BLOCK_BYTES:
            break
        end += size
        file.seek(min(end, file.seek(0, 2)))
    return end


def _block_size(head: bytes) -> int:
    """0 if it is not stated, as in a file that was streamed."""
    if head[:4] == b"RIFF":
        return 0 if head[4:8] == b"\xff" * 4 else 8 + int.from_bytes(head[4:8], "little")
    if head[:4] in ASF_OBJECTS:
        return int.from_bytes(head[16:], "little")
    if head[:4] in EBML_ELEMENTS:
        length = 9 - head[4].bit_length()  # The first bit that is set says how long the number is.
        unknown = (1 << 7 * length) - 1
        size = int.from_bytes(head[4 : 4 + length]) & unknown
        return 0 if size == unknown else 4 + length + size
    if head[4:8] in MP4_BOXES:
        return int.from_bytes(head[8:16] if head[:4] == b"\0\0\0\1" else head[:4])
    return 0
