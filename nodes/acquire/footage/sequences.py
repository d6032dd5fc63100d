"""Files of timestamped frames: Norpix .seq, and the fly movie format, .fmf."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from nodes.acquire.footage.base import Container, CutShortError, Loader
from nodes.acquire.packing import unpack
from stream.messages import Array

# Norpix's codes for pixels. A mosaic of colours is taken as grey.
GREY = (0, 100, 101, 112, 113)
BIG_ENDIAN = (114, 115)
BGR = (200, 500)
RGB = (400,)
PNG = (1, 2)
JPEG = (102, 103, 201)
LUMA_AT = {600: 0, 700: 1}  # in each pair of bytes
HEADER_BYTES = 1024
LONG_HEADER_BYTES = 8192  # from version 5 on, where the frames are not compressed
TIME_BYTES = 6  # after each frame: its seconds and milliseconds


class Norpix(Container):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        (self._version,) = self.fields("<i", 28)
        self._width, self._height, self._bits, self._bytes, self._format, self._count, self._step, rate = self.fields(
            "<III4xIII4xId", 548
        )
        self.check_size(self._width, self._height)
        compression = self.fields("<I", 620)[0] if self._version >= 5 else 0
        if compression > 1:
            raise self.refuse("is compressed in a way other than JPEG")
        self._mark = b""  # with which each frame starts, if they are compressed
        if self._format in PNG:
            self._mark = b"\x89PNG"
        elif self._format in JPEG or compression:
            self._mark = b"\xff\xd8\xff"
        self._colours = 1
        if self._format in BGR + RGB:
            self._colours = 3 if self._bits == 48 else self._bits // 8
        known = self._format in (*GREY, *BIG_ENDIAN, *BGR, *RGB, *LUMA_AT) and 0 < self._colours <= 4
        if not self._mark and not (known and self._bits in (8 * self._colours, 16 * self._colours)):
            raise self.refuse(f"has pixels of Norpix's format {self._format} in {self._bits} bits")
        self.take_rate(rate)

    def loaders(self) -> Iterator[Loader]:
        for offset, size in self._compressed() if self._mark else self._plain():
            seconds, milliseconds = self.fields("<IH", offset + size)
            microseconds = self.fields("<H", offset + size + TIME_BYTES)[0] if self._version >= 5 else 0
            self.time_s = seconds + milliseconds / 1e3 + microseconds / 1e6
            yield partial(self._pixels, offset, size)

    def _plain(self) -> Iterator[tuple[int, int]]:
        """The count lags if the recorder crashed. Room that was set aside, but not used, holds no later time."""
        start = LONG_HEADER_BYTES if self._version >= 5 else HEADER_BYTES
        length = self._bytes + TIME_BYTES
        count = self._count
        if count and self._step >= length:
            whole = (self.size - start - length) // self._step + 1
            if whole > count and self._time_of(start, whole - 1) > self._time_of(start, count - 1):
                count = whole
        return ((offset, self._bytes) for offset in self.records(start, self._step, length, count))

    def _time_of(self, start: int, frame: int) -> tuple[int, ...]:
        return self.fields("<IH", start + frame * self._step + self._bytes)

    def _compressed(self) -> Iterator[tuple[int, int]]:
        """Each frame is its length, a picture and a time, which may be padded."""
        offset = HEADER_BYTES
        count = 0
        while True:
            ahead = self.read(offset, min(8200, self.size - offset)).tobytes()
            skipped = ahead.find(self._mark, 4) - 4
            if skipped < 0:
                break
            size = self.fields("<I", offset + skipped)[0] - 4
            yield offset + skipped + 4, size
            offset += skipped + 4 + max(size, 0) + TIME_BYTES
            count += 1
        if count < self._count:
            raise CutShortError

    def _pixels(self, offset: int, size: int) -> Array:
        data = self.read(offset, size)
        shape = (self._width, self._height)
        if self._mark:
            return self.decoded(data, *shape)
        if self._format in LUMA_AT:
            return self.picture(data[LUMA_AT[self._format] :: 2], *shape, "u1")
        if self._bits == 8 * self._colours:
            kind = "u1"
        elif self._format in BIG_ENDIAN:
            kind = ">u2"
        else:
            kind = "<u2"
        return self.picture(data, *shape, kind, self._colours, self._format in BGR)


class FlyMovie(Container):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        version, length = self.fields("<II", 0)
        self._format = "MONO8"
        bits = 8
        at = 4
        if version == 3:
            self._format = self.read(8, length).tobytes().decode("latin-1").upper()
            (bits,) = self.fields("<I", 8 + length)
            at = 12 + length
        self._height, self._width, self._step, self._count = self.fields("<IIQQ", at)
        self._start = at + 24
        self.check_size(self._width, self._height)
        if bits > 8 and self._step - 8 == self._width * self._height:  # Old writers give the width in bytes.
            self._width = self._width * 8 // bits
        if (
            not re.fullmatch(r"MONO(1[024]|12PACKED)|RGB8|YUV422|(RAW|MONO)(8(:\w+)?|16)", self._format)
            or not self._width
        ):
            raise self.refuse(f"has pixels of format {self._format[:20]!r}")
        self.take_rate()

    def loaders(self) -> Iterator[Loader]:
        for offset in self.records(self._start, self._step, self._step, self._count):
            (self.time_s,) = self.fields("<d", offset)
            yield partial(self._pixels, offset + 8)

    def _pixels(self, offset: int) -> Array:
        data = self.read(offset, self._step - 8)
        size = (self._width, self._height)
        if self._format == "YUV422":
            return self.picture(data[1::2], *size, "u1")
        if self._format == "MONO12PACKED" and 2 * len(data) >= 3 * self._width * self._height:
            return unpack(data, "Mono12Packed", *size)
        is_deep = "1" in self._format  # 10, 12, 14 or 16 bits
        colours = 3 if self._format == "RGB8" else 1
        return self.picture(data, *size, "<u2" if is_deep else "u1", colours)
