"""Files of timestamped frames: Norpix .seq, and the fly movie format, .fmf."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from nodes.acquire.footage.base import Container, CutShortError, Loader
from nodes.acquire.packing import unpack
from stream.messages import Array

# Norpix's codes for pixels. A mosaic of colours is taken as grey.
GREY, BIG_ENDIAN, BGR, RGB, PNG, JPEG = (0, 100, 101, 112, 113), (114, 115), (200, 500), (400,), (1, 2), (102, 103, 201)
LUMA_AT = {600: 0, 700: 1}  # in each pair of bytes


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
        self._mark = b"\x89PNG" if self._format in PNG else b"\xff\xd8\xff" * (self._format in JPEG or compression)
        self._colours = self._bits // (16 if self._bits == 48 else 8) if self._format in BGR + RGB else 1
        known = self._format in (*GREY, *BIG_ENDIAN, *BGR, *RGB, *LUMA_AT) and 0 < self._colours <= 4
        if not self._mark and not (known and self._bits in (8 * self._colours, 16 * self._colours)):
            raise self.refuse(f"has pixels of Norpix's format {self._format} in {self._bits} bits")
        self.take_rate(rate)

    def loaders(self) -> Iterator[Loader]:
        for offset, size in self._compressed() if self._mark else self._plain():
            seconds, milliseconds = self.fields("<IH", offset + size)
            microseconds = self.fields("<H", offset + size + 6)[0] if self._version >= 5 else 0
            self.time_s = seconds + milliseconds / 1e3 + microseconds / 1e6
            yield partial(self._pixels, offset, size)

    def _plain(self) -> Iterator[tuple[int, int]]:
        """The count lags if the recorder crashed. Room that was set aside, but not used, holds no later time."""
        start, length, count = 8192 if self._version >= 5 else 1024, self._bytes + 6, self._count
        if count and self._step >= length and (whole := (self.size - start - length) // self._step + 1) > count:
            stated, last = (self.fields("<IH", start + (n - 1) * self._step + self._bytes) for n in (count, whole))
            count = whole if last > stated else count
        return ((offset, self._bytes) for offset in self.records(start, self._step, length, count))

    def _compressed(self) -> Iterator[tuple[int, int]]:
        """Each frame is its length, a picture and a time, which may be padded."""
        offset, count = 1024, 0
        while True:
            ahead = self.read(offset, min(8200, self.size - offset)).tobytes()
            if (skipped := ahead.find(self._mark, 4) - 4) < 0:
                break
            size = self.fields("<I", offset + skipped)[0] - 4
            yield offset + skipped + 4, size
            offset, count = offset + skipped + 4 + max(size, 0) + 6, count + 1
        if count < self._count:
            raise CutShortError

    def _pixels(self, offset: int, size: int) -> Array:
        data, shape = self.read(offset, size), (self._width, self._height)
        if self._mark:
            return self.decoded(data, *shape)
        if self._format in LUMA_AT:
            return self.picture(data[LUMA_AT[self._format] :: 2], *shape, "u1")
        kind = "u1" if self._bits == 8 * self._colours else ">u2" if self._format in BIG_ENDIAN else "<u2"
        return self.picture(data, *shape, kind, self._colours, self._format in BGR)


class FlyMovie(Container):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        (version, length), self._format, bits, at = self.fields("<II", 0), "MONO8", 8, 4
        if version == 3:
            self._format = self.read(8, length).tobytes().decode("latin-1").upper()
            (bits,), at = self.fields("<I", 8 + length), 12 + length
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
        data, size = self.read(offset, self._step - 8), (self._width, self._height)
        if self._format == "YUV422":
            return self.picture(data[1::2], *size, "u1")
        if self._format == "MONO12PACKED" and 2 * len(data) >= 3 * self._width * self._height:
            return unpack(data, "Mono12Packed", *size)
        return self.picture(data, *size, "<u2" if "1" in self._format else "u1", 3 if self._format == "RGB8" else 1)
