"""What all footage has in common."""

import contextlib
import itertools
import struct
import zlib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nodes.acquire.footage.clock import RATE_FRAMES, Gaps, Pace, Place
from nodes.acquire.footage.scale import Scale
from stream.errors import InputError
from stream.messages import Array

MAX_SIDE_PX = 16384  # A header that claims more is damaged.
MAX_TIME_S = 9e9  # A later time would not fit 64 bits as nanoseconds.
LUMA_WEIGHTS = (0.299, 0.587, 0.114)  # of red, green and blue, as in ITU-R BT.601
FINGERPRINT_BYTES = 1 << 20
OWN_RATE = 0.002  # Another frame rate than this near the file's overrules its clock.
CALENDAR_S = (1e9, 4e9)  # A frame's time between these is a date, from 2001 to 2096, and not a count from switching on.
Loader = Callable[[], Array]  # A frame that is skipped need not be read.


class CutShortError(Exception):
    """The file ends before its last frame does."""


class Notice(NamedTuple):
    """What happened before a frame, and becomes an event of the run. One with a remedy is a fault."""

    kind: str
    text: str
    remedy: str = ""
    data: dict[str, Any] | None = None


class Footage:
    """`count` and `fps` are None where the file does not state them."""

    count: int | None = None
    fps: float | None = None
    kept_fps: float | None = None  # the rate of the frames in the file, where it is not the stated one
    time_s: float | None = None  # on the file's own clock, of the frame whose loader was given last
    missing = 0  # frames that the file's numbering leaves out before that one
    is_key = False  # whether that frame is one from which a codec predicts others
    is_exact = True  # False if a codec may hold noise still
    is_uneven = False  # whether each frame's own time counts from the start
    levels: tuple[int, int] | None = None  # black and white, where they are not the ends of the pixels' range
    field_order: str | None = None  # "top" or "bottom", if it says that it is interlaced
    started: datetime | None = None  # without a zone, it is by the camera's clock
    warning = ""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pace = Pace()
        self.scale = Scale()
        self.notices: list[Notice] = []

    @property
    def duration_s(self) -> float | None:
        fps = self.kept_fps or self.fps
        return self.count / fps if self.count and fps else None

    def loaders(self) -> Iterator[Loader]:
        raise AssertionError("each kind of footage has its own")

    def spells(self) -> Iterator[Iterator[Loader]]:
        """The frames from each of some places that are quick to reach."""
        yield self.loaders()

    def timed_from(self, from_s: float) -> Iterator[tuple[float, Loader]]:
        """Frames from that time or earlier, each with its time from the first. Without a rate, a frame is a second."""
        fps = self.kept_fps or self.fps or 1.0
        timeline, index = Timeline(self, fps, is_alone=True), 0
        for load in self.loaders():
            index, beyond, *_ = timeline.place(index)
            yield (index + beyond) / fps, load
            index += 1

    def looped(self, loops: int, length: int | None) -> Iterator[Loader]:
        """Each pass is cut to `length`."""
        return itertools.chain.from_iterable(itertools.islice(self.loaders(), length) for _ in range(loops))

    def fingerprint(self) -> int:
        """Tells this footage from another of the same name, as a camera's card has every night."""
        with self._first_file().open("rb") as file:
            return zlib.crc32(file.read(FINGERPRINT_BYTES))

    def _first_file(self) -> Path:
        return self.path

    def first(self) -> Array:
        try:
            return next(self.loaders())()
        except (StopIteration, CutShortError):
            raise InputError(f"{self.path}: holds no whole frame; check that it was copied completely") from None


class Timeline:
    """Gives each frame of a file its number in a run, so that a gap never shifts one camera against another."""

    def __init__(self, footage: Footage, fps: float, is_alone: bool = False) -> None:
        timed = abs((footage.kept_fps or footage.fps or 0) / fps - 1) < OWN_RATE
        self._footage = footage
        self._gaps = Gaps(fps, footage.pace.tick_s, is_alone, footage.is_uneven) if timed else None

    def place(self, next_frame: int) -> Place:
        """Of the frame whose loader was given last."""
        time_s = self._footage.time_s
        if time_s is None or not abs(time_s) < MAX_TIME_S:
            return Place(next_frame + self._footage.missing, lost=self._footage.missing)
        place = self._gaps.place(next_frame, time_s) if self._gaps else Place(next_frame)
        return place._replace(camera_ns=round(1e9 * time_s))


def grey(pixels: Array, path: Path, colour_order: slice = slice(None), scale: Scale | None = None) -> Array:
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
        if scale is None or pixels.dtype.kind not in "uif":
            raise InputError(f"{path}: has {pixels.dtype} pixels; export it as unsigned 8-bit or 16-bit counts")
        pixels = scale.counts(pixels)
    if pixels.ndim == 3 and pixels.shape[2] >= 3:
        weights = np.array(LUMA_WEIGHTS, np.float32)[colour_order]
        pixels = (pixels[..., :3] @ weights + 0.5).astype(pixels.dtype)
    elif pixels.ndim == 3:
        pixels = pixels[..., 0]
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


class Container(Footage):
    """A vendor's binary file. Nothing is allocated on a header's word: only bytes that the file has are read."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._file = path.open("rb", buffering=0)
        self.size = path.stat().st_size

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def read(self, offset: int, length: int) -> Array:
        if offset < 0 or length < 0 or offset + length > self.size:
            raise CutShortError
        data = np.empty(length, np.uint8)
        self._file.seek(offset)
        if self._file.readinto(data.data) != length:
            raise CutShortError
        return data

    def fields(self, layout: str, offset: int) -> tuple[Any, ...]:
        return struct.unpack(layout, self.read(offset, struct.calcsize(layout)).data)

    def refuse(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}; copy it again, or export it as TIFF with the vendor's software")

    def check_size(self, width: int, height: int) -> None:
        if not (0 < width <= MAX_SIDE_PX and 0 < height <= MAX_SIDE_PX):
            raise self.refuse(f"claims frames of {width} x {height} pixels")

    def take_rate(self, stated: float = 0.0) -> None:
        """The stated rate, or else that of the first frames' times."""
        times_s = []
        with contextlib.suppress(CutShortError):
            for _ in itertools.islice(self.loaders(), RATE_FRAMES):
                if self.time_s is not None:
                    times_s.append(self.time_s)
        self.pace = Pace(times_s)
        self.fps = float(stated) if 1e-6 < stated < 1e8 else self.pace.fps
        if times_s and CALENDAR_S[0] < times_s[0] < CALENDAR_S[1]:
            self.started = datetime.fromtimestamp(times_s[0], UTC)
        self.kept_fps = self.pace.fps if self.fps and self.pace.contradicts(self.fps) else None

    def records(self, start: int, step: int, length: int, stated: int) -> Iterator[int]:
        """The offsets of frames of one size. A count of 0 was never filled in."""
        if not 0 < length <= step:
            raise self.refuse("states sizes that contradict each other")
        whole = max((self.size - start - length) // step + 1, 0)
        self.count = min(whole, stated or whole)
        yield from range(start, start + self.count * step, step)
        if self.count < stated or (not stated and self.size > start + whole * step):
            raise CutShortError

    def picture(self, data: Array, width: int, height: int, kind: str, colours: int = 1, bgr: bool = False) -> Array:
        """Rows may be padded."""
        row = width * colours * np.dtype(kind).itemsize
        if len(data) < row * height:
            raise self.refuse("holds a frame that is smaller than it claims")
        stride = len(data) // height if len(data) % height == 0 else row
        values = np.ascontiguousarray(data[: stride * height].reshape(height, stride)[:, :row]).view(kind)
        return grey(values.reshape(height, width, colours), self.path, slice(None, None, -1 if bgr else 1))

    def decoded(self, data: Array, width: int, height: int) -> Array:
        """A frame that is stored as JPEG, JPEG-LS or PNG."""
        import av

        head = data[:2048].tobytes()
        if head[1:4] == b"PNG":
            name = "png"
        elif b"\xff\xf7" in head.partition(b"\xff\xda")[0]:  # JPEG-LS's frame marker, before the scan starts
            name = "jpegls"
        else:
            name = "mjpeg"
        codec: Any = av.CodecContext.create(name, "r")
        codec.options = {"max_pixels": str((width + 64) * (height + 64))}
        try:
            (frame,) = codec.decode(av.Packet(data.tobytes())) or codec.decode()
        except (av.FFmpegError, ValueError):
            raise CutShortError from None
        if (frame.width, frame.height) != (width, height):
            raise CutShortError
        return np.array(
            frame.to_ndarray(format="gray16le" if frame.format.components[0].bits > 8 else "gray"), order="C"
        )
