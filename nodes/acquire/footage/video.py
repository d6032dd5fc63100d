"""Whatever FFmpeg opens, turned and mirrored as its metadata says."""

import contextlib
import itertools
import struct
from collections import deque
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nodes.acquire.footage.base import CutShortError, Footage, Loader
from nodes.acquire.footage.cadence import field_of
from nodes.acquire.footage.clock import RATE_FRAMES, Pace
from nodes.acquire.footage.luma import Luma
from stream.errors import InputError
from stream.messages import Array

ASF_OBJECTS = (b"\x30\x26\xb2\x75", b"\x36\x26\xb2\x75")  # how the header and the data of a WMV file begin
EBML_ELEMENTS = (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67")  # the same, in Matroska
MP4_BOXES = (b"ftyp", b"moov", b"moof", b"mdat", b"free", b"skip", b"wide", b"uuid", b"sidx", b"meta")
BLOCK_HEAD_BYTES = 24  # enough to hold the size of a block in any of them
MAX_BLOCK_BYTES = 1 << 50  # A block that claims more is not believed.
# Of its length, the places at which a film is sampled. Animals are likeliest in the middle.
SPELLS = (0.5, 0.25, 0.75, 0.375, 0.625, 0.125, 0.875, 0.44, 0.56, 0.31, 0.69)
RATE_SPELLS, SPELL_FRAMES = 7, 100  # of those at which its rate is taken too, and from how many frames
SEEK_EARLY_S = (0.1, 2.0, 15.0)  # that are tried in turn
FASTER = 1.03  # than at the start, from which a later rate is the film's
BOTTOM_FIRST = (3, 4)  # FFmpeg's numbers for the orders of fields in which the bottom one is shown first
FIRST_YEAR = 2002  # A camera whose clock was never set gives an earlier one.


class Video(Footage):
    def __init__(self, path: Path) -> None:
        import av

        super().__init__(path)
        self._turn: tuple[int, ...] = ()
        self._luma = Luma()
        self._fields = 1  # pictures that are made of a frame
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
            self._length_s = _length_s(container)
            self.started = _started(video.metadata | container.metadata)
            if self.fps and self.pace.fps and not self._by_position:
                self.fps = max([self.fps, *(p.fps or 0 for p in self._later_paces(container) if self._is_faster(p))])
            codec = video.codec_context and video.codec_context.codec
            self._predicts = bool(codec) and not codec.intra_only
            self.is_exact = bool(codec) and not codec.lossy
        with self._open() as container, contextlib.suppress(CutShortError):
            for frame in itertools.islice(self._frames(container, deque()), 1):
                self.levels = self._luma.levels(frame)
                if frame.interlaced_frame:
                    order = container.streams.video[0].codec_context.field_order
                    self.field_order = "bottom" if order in BOTTOM_FIRST else "top"

    @property
    def duration_s(self) -> float | None:
        return self._length_s or super().duration_s

    def split_fields(self, first: str) -> None:
        """From now on each field is a frame, at its own time."""
        self.field_order, self._fields = first, 2
        self.fps, self.count = self.fps and 2 * self.fps, self.count and 2 * self.count

    def _is_faster(self, pace: Pace) -> bool:
        return bool(self.fps and pace.fps and pace.fps > FASTER * self.fps and pace.contradicts(self.fps))

    def _sought(self, container: Any, shares: tuple[float, ...]) -> Iterator[None]:
        """Goes to each place in turn, unless the film is short or has no index."""
        import av

        video = container.streams.video[0]
        for share in shares if (self._length_s or 0) * (self.fps or 0) > SPELL_FRAMES else ():
            try:
                container.seek((video.start_time or 0) + int(share * self._length_s / video.time_base), stream=video)
            except av.FFmpegError:
                return
            yield

    def _later_paces(self, container: Any) -> Iterator[Pace]:
        import av

        with contextlib.suppress(av.FFmpegError):
            for _ in self._sought(container, SPELLS[:RATE_SPELLS]):
                packets = itertools.islice(container.demux(video=0), SPELL_FRAMES)
                yield Pace([float(packet.pts * packet.time_base) for packet in packets if packet.pts is not None])

    def timed_from(self, from_s: float) -> Iterator[tuple[float, Loader]]:
        with self._open() as container:
            zero_s = self.time_s if next(self._loaders(container), None) else None
        # A transport stream has no index, and lands after the place that is sought.
        for early_s in (
            SEEK_EARLY_S if zero_s is not None and self.fps and self._length_s and not self._by_position else ()
        ):
            with self._open() as container:
                for _ in self._sought(container, ((from_s - early_s) / self._length_s,) if from_s > early_s else ()):
                    timed = (((self.time_s or 0) - (zero_s or 0), load) for load in self._loaders(container))
                    if (first := next(timed, None)) and first[0] <= from_s:
                        yield from itertools.chain([first], timed)
                        return
        yield from super().timed_from(from_s)

    def spells(self) -> Iterator[Iterator[Loader]]:
        with self._open() as container:
            yield self._loaders(container)
            for _ in self._sought(container, SPELLS):
                yield self._loaders(container)

    def _open(self) -> Any:
        import av

        try:
            container = av.open(f"file:{self.path}", metadata_errors="replace")
        except av.FFmpegError:
            container = None
        if container is None or not container.streams.video or container.format.name == "tty":
            raise InputError(
                f"{self.path}: not footage that can be read; give a whole video, a TIFF stack or a folder of images"
            )
        return container

    def loaders(self) -> Iterator[Loader]:
        with self._open() as container:
            yield from self._loaders(container)

    def _loaders(self, container: Any) -> Iterator[Loader]:
        places_s = deque[float]()
        for frame in self._frames(container, places_s):
            self.time_s = places_s.popleft() if places_s else frame.time
            self.is_key = frame.key_frame and self._predicts
            self._turn = self._turn or display_matrix(frame)
            if self._fields == 1:
                yield partial(self._picture, frame)
                continue
            first_row = int(self.field_order == "bottom")
            yield partial(self._picture, frame, first_row)
            if self.time_s is not None and self.fps:
                self.time_s += 1 / self.fps
            yield partial(self._picture, frame, 1 - first_row)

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

    def _picture(self, frame: Any, first_row: int | None = None) -> Array:
        pixels = self._luma(frame)
        return upright(pixels if first_row is None else field_of(pixels, first_row), self._turn)


def upright(pixels: Array, turn: tuple[int, ...]) -> Array:
    """The matrix shows the pixel (x, y) at (a x + c y, b x + d y)."""
    a, b, c, d = turn
    is_quarter_turn = abs(b) > abs(a)
    across, down = (c, b) if is_quarter_turn else (a, d)
    pixels = pixels.T if is_quarter_turn else pixels
    return np.ascontiguousarray(pixels[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1])


def _length_s(container: Any) -> float:
    """0 if it is not stated."""
    video = container.streams.video[0]
    return float(video.duration * video.time_base) if video.duration else (container.duration or 0) / 1e6


def _started(metadata: dict[str, str]) -> datetime | None:
    """Apple's date has the zone. `creation_time` is meant to be UTC, though some cameras put their own clock there."""
    for key in ("com.apple.quicktime.creationdate", "creation_time"):
        with contextlib.suppress(KeyError, ValueError):
            when = datetime.fromisoformat(metadata[key])
            if when.year >= FIRST_YEAR:
                return when
    return None


def display_matrix(frame: Any) -> tuple[int, ...]:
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
