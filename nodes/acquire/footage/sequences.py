"""Files of timestamped frames: Norpix .seq, and the fly movie format, .fmf."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from nodes.acquire.footage.base import Container, CutShortError, Loader
from nodes.acquire.packing import unpack
from stream.messages import Array

JPEG_FORMATS, COLOUR_FORMATS = (102, 103, 201), (200, 201, 400, 500)  # Norpix's codes


class Norpix(Container):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        (self._version,) = self.fields("<i", 28)
        self._width, self._height, self._bits, self._bytes, self._format, self._count, self._step, rate = self.fields(
            "<III4xIII4xId", 548
        )
        self.check_size(self._width, self._height)
        self._colours = self._bits // (16 if self._bits == 48 else 8) if self._format in COLOUR_FORMATS else 1
        self._jpeg = self._format in JPEG_FORMATS or (self._version >= 5 and self.fields("<I", 620)[0] == 1)
        if self._bits not in (8 * self._colours, 16 * self._colours) or not 0 < self._colours <= 4:
            raise self.refuse(f"has pixels of Norpix's format {self._format} in {self._bits} bits")
        if self._version >= 5 and self.fields("<I", 620)[0] > 1:
            raise self.refuse("is compressed in a way other than JPEG")
        self.take_rate(rate)

    def loaders(self) -> Iterator[Loader]:
        start = 8192 if self._version >= 5 and not self._jpeg else 1024
        plain = ((at, self._bytes) for at in self.records(start, self._step, self._bytes + 6, self._count))
        for offset, size in self._compressed(start) if self._jpeg else plain:
            seconds, milliseconds = self.fields("<IH", offset + size)
            microseconds = self.fields("<H", offset + size + 6)[0] if self._version >= 5 else 0
            self.time_s = seconds + milliseconds / 1e3 + microseconds / 1e6
            yield partial(self._pixels, offset, size)

    def _compressed(self, offset: int) -> Iterator[tuple[int, int]]:
        """Each frame is its length, a JPEG picture and a time, which may be padded."""
        for _ in range(self._count):
            ahead = self.read(offset, min(8200, self.size - offset)).tobytes()
            if (skipped := ahead.find(b"\xff\xd8\xff", 4) - 4) < 0:
                raise CutShortError
            size = self.fields("<I", offset + skipped)[0] - 4
            yield offset + skipped + 4, size
            offset += skipped + 4 + max(size, 0) + 6

    def _pixels(self, offset: int, size: int) -> Array:
        if self._jpeg:
            return self.decoded(self.read(offset, size), self._width, self._height)
        kind = "u1" if self._bits == 8 * self._colours else "<u2"
        return self.picture(
            self.read(offset, size), self._width, self._height, kind, self._colours, self._format != 400
        )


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
        if not re.fullmatch(r"MONO(8|1[0246]|12PACKED)|RGB8|YUV422|(RAW|MONO)8:\w+", self._format) or not self._width:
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
