"""FLIR's .fff, .seq and .csq files, and the .ptw files of its Cedip cameras."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nodes.acquire.footage.base import Container, CutShortError, Loader
from stream.messages import Array

MARK = b"FFF\0"  # with which each frame starts
JPEG_END = b"\xff\xd9"
RAW = 1  # the kind of record that holds the pixels
CAMERA = 0x20  # and the kind that holds the camera's settings
TIME_AT = 0x384  # bytes into a camera record: seconds and milliseconds, of 4 bytes each
RATE_AT = 0x464  # likewise: the frame rate, of 2 bytes
RAW_HEADER_BYTES = 32  # before a raw record's pixels
INDEX_ENTRY_BYTES = 32
MAX_RECORDS = 256  # in a frame; an index that claims more is damaged
MAX_PADDING = 1 << 16  # bytes between frames that are searched for the next mark
DAY_S = 86400


class Record(NamedTuple):
    offset: int  # in the file, in bytes
    length: int  # in bytes
    coding: int


NO_RECORD = Record(0, 0, 0)


class Flir(Container):
    """Each frame is a file of its own, whose index of records tells where it ends."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        records, _ = self._index(0)
        offset, length, _ = records.get(CAMERA, NO_RECORD)
        stated = self.fields(self._order(offset) + "H", offset + RATE_AT)[0] if length >= RATE_AT + 2 else 0
        self.take_rate(stated)

    def loaders(self) -> Iterator[Loader]:
        start = 0
        while True:
            records, end = self._index(start)
            offset, length, _ = records.get(CAMERA, NO_RECORD)
            if length >= TIME_AT + 8:
                seconds, milliseconds = self.fields(self._order(offset) + "II", offset + TIME_AT)
                self.time_s = seconds + (milliseconds & 0xFFFF) / 1000
            if RAW in records:
                yield partial(self._pixels, *records[RAW])
            rest = self.read(end, min(MAX_PADDING, self.size - end)).tobytes()
            if MARK not in rest:
                if rest.strip(b"\0") or end + len(rest) < self.size:
                    raise CutShortError
                return
            start = end + rest.index(MARK)

    def _order(self, offset: int) -> str:
        """A record starts with the number 2."""
        return "<" if self.fields("<H", offset)[0] < 0x100 else ">"

    def _index(self, start: int) -> tuple[dict[int, Record], int]:
        order = "<" if 100 <= self.fields("<I", start + 20)[0] < 200 else ">"
        version, index, count = self.fields(order + "III", start + 20)
        if not 100 <= version < 200 or not 0 < count <= MAX_RECORDS:
            raise CutShortError
        records: dict[int, Record] = {}
        end = start + max(index + INDEX_ENTRY_BYTES * count, 64)
        for kind, coding, offset, length in struct.iter_unpack(
            order + "HH8xII12x", self.read(start + index, INDEX_ENTRY_BYTES * count).data
        ):
            if kind:
                records.setdefault(kind, Record(start + offset, length, coding))
                end = max(end, start + offset + length)
        if 0 < end - self.size <= 8 and RAW in records and self.fields("2s", self.size - 2) == (JPEG_END,):
            end = self.size  # The last frame's padding was not written.
            records[RAW] = records[RAW]._replace(length=end - records[RAW].offset)
        if end > self.size:
            raise CutShortError
        return records, end

    def _pixels(self, offset: int, length: int, coding: int) -> Array:
        order = self._order(offset)
        width, height = self.fields(order + "HH", offset + 2)
        self.check_size(width, height)
        data = self.read(offset + RAW_HEADER_BYTES, length - RAW_HEADER_BYTES)
        if data[:4].tobytes() == b"\x89PNG":  # Most cameras write it with the bytes of each pixel swapped.
            pixels = self.decoded(data, width, height)
            return min(pixels, pixels.byteswap(), key=lambda p: np.abs(np.diff(p.astype(np.int32))).sum())
        if coding > 2 or len(data) < 2 * width * height:
            return self.decoded(data, width, height)
        return self.picture(data[: 2 * width * height], width, height, order + "u2")


class Ptw(Container):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._start, self._header = self.fields("<II", 11)
        self._width, self._height = self.fields("<HH", 377)
        self.check_size(self._width, self._height)
        (period_s,) = self.fields("<f", 403)
        self.take_rate(round(1 / period_s, 3) if period_s > 0 else 0.0)

    def loaders(self) -> Iterator[Loader]:
        size = 2 * self._width * self._height
        day_s = 0
        step = self._header + size
        (stated_count,) = self.fields("<I", 27)
        for offset in self.records(self._start, step, step, stated_count):
            if self._header > 160:
                minute, hour, hundredths, second, milliseconds = self.fields("4B76xB", offset + 80)
                time_s = 3600 * hour + 60 * minute + second + hundredths / 100 + milliseconds / 1000
                if offset > self._start and day_s + time_s < (self.time_s or 0) - DAY_S / 2:  # past midnight
                    day_s += DAY_S
                self.time_s = day_s + time_s
            yield partial(self._pixels, offset + self._header, size)

    def _pixels(self, offset: int, size: int) -> Array:
        return self.picture(self.read(offset, size), self._width, self._height, "<u2")
