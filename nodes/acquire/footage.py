"""Video files, TIFF stacks and image folders, as streams of grey frames at their own bit depth."""

import itertools
import logging
import re
import struct
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from stream.errors import InputError
from stream.messages import Array

MAX_SIDE_PX = 16384
IMAGE_SUFFIXES = {".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm"}
OFFSETS_AHEAD = 1024
DECODERS = 2
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
Loader = Callable[[], Array]  # A frame that is skipped need not be read.


class CutShortError(Exception):
    """The file ends before its last frame does."""


class Footage:
    """`count` and `fps` are None where the file does not state them."""

    count: int | None = None
    fps: float | None = None

    def __init__(self, path: Path) -> None:
        self.path = path

    def loaders(self) -> Iterator[Loader]:
        raise AssertionError("each kind of footage has its own")

    def first(self) -> Array:
        try:
            return next(self.loaders())()
        except (StopIteration, CutShortError):
            raise InputError(f"{self.path}: holds no whole frame; check that it was copied completely") from None


def _grey(pixels: Array, path: Path, colour_order: slice = slice(None)) -> Array:
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
        raise InputError(f"{path}: has {pixels.dtype} pixels; export it as unsigned 8-bit or 16-bit counts")
    if pixels.ndim == 3 and pixels.shape[2] >= 3:
        weights = np.array([0.299, 0.587, 0.114], np.float32)[colour_order]
        pixels = (pixels[..., :3] @ weights + 0.5).astype(pixels.dtype)
    elif pixels.ndim == 3:
        pixels = pixels[..., 0]
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


class ImageFolder(Footage):
    def __init__(self, path: Path, nested: bool = False) -> None:
        super().__init__(path)
        files = (
            f
            for f in (path.rglob("*") if nested else path.iterdir())
            if f.suffix.lower() in IMAGE_SUFFIXES and not f.name.startswith(".")
        )
        self.files = sorted(files, key=lambda file: natural_key(file.as_posix()))
        self.count = len(self.files)
        if not self.files:
            raise InputError(f"{path}: holds no images; give a folder of PNG, TIFF or JPEG frames, or a video file")

    def loaders(self) -> Iterator[Loader]:
        """Decoding an image costs more than tracking it, so the next few are decoded in other threads."""
        yield lambda: read_image(self.files[0])
        with ThreadPoolExecutor(DECODERS) as pool:
            ahead = deque(pool.submit(read_image, file) for file in self.files[1 : 1 + DECODERS])
            for index in range(1, len(self.files)):
                ahead.extend(
                    pool.submit(read_image, file) for file in self.files[index + DECODERS : index + DECODERS + 1]
                )
                yield ahead.popleft().result


def read_image(file: Path) -> Array:
    import cv2

    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    try:
        pixels = cv2.imdecode(np.fromfile(file, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, cv2.error):
        pixels = None
    if pixels is None:
        raise InputError(f"{file}: not a readable image; replace it, or move it out of the folder")
    return _grey(pixels, file, slice(None, None, -1))


def natural_key(name: str) -> tuple[list[int | str], str]:
    """frame2 comes before frame10."""
    return [int(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d+)", name))], name


class TiffStack(Footage):
    """Uncompressed frames are read straight into place, at a fifth of the cost of going through tifffile."""

    def __init__(self, path: Path) -> None:
        import tifffile

        super().__init__(path)
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)
        try:
            self._tiff = tiff = tifffile.TiffFile(path)
            self._first = first = tiff.pages.first
            stated = tiff.imagej_metadata or {}
            self._pages = len(tiff.pages)
        except (ValueError, IndexError, KeyError, TypeError, struct.error) as error:
            raise InputError(f"{path}: a damaged TIFF file ({error}); copy or export it again") from None
        if max(first.imagewidth, first.imagelength) > MAX_SIDE_PX:
            raise InputError(f"{path}: claims frames of more than {MAX_SIDE_PX} pixels a side; export it again")
        self._file: Any = tiff.filehandle
        self._stored = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
        self._offsets: dict[int, int] = {}
        self._raw = first.is_final and len(first.shape) == 2
        self.count = max(self._pages, stated.get("images", 0))  # ImageJ describes only the first page of a large stack.
        self.fps = stated.get("fps") or (1 / stated["finterval"] if stated.get("finterval") else None)
        tiff.pages.useframes, tiff.pages.cache = True, False

    def loaders(self) -> Iterator[Loader]:
        assert self.count
        yield from (lambda index=index: self._read(index) for index in range(self.count))
        if self._next_page_offset():
            raise CutShortError

    def _next_page_offset(self) -> int:
        """0 after the last page of a whole file."""
        file, layout = self._tiff.filehandle, self._tiff.tiff
        file.seek(self._tiff.pages.next_page_offset or 0)
        return int.from_bytes(file.read(layout.offsetsize), "little")

    def _read(self, index: int) -> Array:
        try:
            if not self._raw:
                pixels = self._tiff.pages[index].asarray()
                return _grey(np.moveaxis(pixels, 0, 2) if self._first.axes == "SYX" else pixels, self.path)
            if index not in self._offsets:  # Many at a time, while tifffile's code is in the cache.
                ahead = range(index, min(index + OFFSETS_AHEAD, max(self._pages - 1, index + 1)))
                self._offsets = {page: self._offset(page) for page in ahead}
        except InputError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            if index and index >= self._pages - 1:
                raise CutShortError from None
            raise InputError(
                f"{self.path}: frame {index} cannot be read ({error}); export the file again, "
                "uncompressed or with deflate"
            ) from None
        pixels = np.empty(self._first.shape, self._stored)
        self._file.seek(self._offsets[index])
        if self._file.readinto(pixels.data) < pixels.nbytes:
            raise CutShortError
        return pixels if self._stored in (np.uint8, np.uint16) else _grey(pixels, self.path)

    def _offset(self, index: int) -> int:
        if self._pages == 1:
            return self._first.dataoffsets[0] + index * self._first.nbytes
        return self._tiff.pages[index].dataoffsets[0]


class Video(Footage):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as container:
            video = container.streams.video[0]
            rate = video.average_rate or video.guessed_rate
            is_picture = container.format.name.endswith(("_pipe", "image2"))  # FFmpeg would call that 25 fps.
            self.count, self.fps = video.frames or None, float(rate) if rate and not is_picture else None

    def _open(self) -> Any:
        import av

        try:
            container = av.open(f"file:{self.path}")
        except av.FFmpegError:
            container = None
        if container is None or not container.streams.video or container.format.name == "tty":
            raise InputError(
                f"{self.path}: not footage that can be read; give a video, a TIFF stack or a folder of images"
            )
        return container

    def loaders(self) -> Iterator[Loader]:
        import av

        with self._open() as container:
            packets = itertools.count()
            try:
                for packet in container.demux(video=0):
                    next(packets)
                    yield from (lambda f=frame: self._luma(f) for frame in packet.decode())
            except av.FFmpegError:
                raise CutShortError from None
            if next(packets) < (self.count or 0) and container.format.name != "avi":  # AVI counts empty frames.
                raise CutShortError

    @staticmethod
    def _luma(frame: Any) -> Array:
        """FFmpeg would stretch 10 to 14 bits to 16, so a deep luma plane is taken as it is."""
        bits, name = frame.format.components[0].bits, frame.format.name
        if bits > 8 and name.startswith(("gray1", "yuv")):
            plane = np.frombuffer(frame.planes[0], ">u2" if frame.format.is_big_endian else "<u2")
            return plane.reshape(frame.height, -1)[:, : frame.width].astype(np.uint16)
        return np.ascontiguousarray(frame.to_ndarray(format="gray16le" if bits > 8 else "gray"))


def open_footage(path: Path) -> Footage:
    try:
        if path.is_dir():
            return ImageFolder(path)
        with path.open("rb") as file:
            is_tiff = file.read(4) in TIFF_MARKS
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    return TiffStack(path) if is_tiff else Video(path)
