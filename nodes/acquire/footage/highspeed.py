"""High-speed cameras' files: Phantom .cine, and Photron .mraw with its .cih or .cihx."""

import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from nodes.acquire.footage.base import Container, CutShortError, Loader
from nodes.acquire.packing import unpack_bits
from stream.errors import InputError
from stream.messages import Array

PACKED_BITS = {256: 10, 1024: 12}  # by a cine's kind of compression
TIMES_BLOCK = 1002  # the kind of block that holds each frame's time, in 2^-32 seconds
SETUP_LENGTH_AT = 0x8E  # bytes into a cine's setup: its own length
SETUP_FLIPS_AT, SETUP_TURN_AT = 756, 884
SETUP_RATE_AT = 0x300  # likewise: the frame rate in 32 bits. Older setups have only the 16 bits at their start.
MAX_HEADER_BYTES = 16 << 20
CIH_NAMES = {
    "width": ("Image Width", r"<imageDataInfo>.*?<width>"),
    "height": ("Image Height", r"<imageDataInfo>.*?<height>"),
    "bits": ("Color Bit", r"<colorInfo>.*?<bit>"),
    "count": ("Total Frame", r"<totalFrame>"),
    "fps": (r"Record Rate\(fps\)", r"<recordRate>"),
    "step": ("Save Step", r"<frameInfo>(?:(?!</frameInfo>).)*?<skipFrame>"),
}


class Cine(Container):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        compression, self._version, self.count, bitmap, setup, self._offsets = self.fields("<HH12xIIII", 4)
        self._width, self._height, self._bits, packing = self.fields("<ii2xHI", bitmap + 4)
        self.check_size(self._width, self._height)
        if compression == 1 or self._bits not in (8, 16, 24, 48) or packing not in (0, *PACKED_BITS):
            raise self.refuse("is a compressed cine")
        self._packed = PACKED_BITS.get(packing)
        (length,) = self.fields("<H", setup + SETUP_LENGTH_AT)
        self._times = self._find_times(setup + length)
        if length >= SETUP_RATE_AT + 4:
            (rate,) = self.fields("<I", setup + SETUP_RATE_AT)
            is_turned = length >= SETUP_TURN_AT + 4 and any(self.fields("<i", setup + SETUP_TURN_AT))
            if is_turned or any(self.fields("<II", setup + SETUP_FLIPS_AT)):
                self.warning = (
                    "Phantom's player flips or turns this film, but it is read as it is stored; a calibration or a "
                    "line must be made for the stored picture"
                )
        else:
            (rate,) = self.fields("<H", setup)
        self.take_rate(rate)

    def loaders(self) -> Iterator[Loader]:
        layout = "<Q" if self._version else "<I"
        for index in range(self.count or 0):
            (start,) = self.fields(layout, self._offsets + index * struct.calcsize(layout))
            (annotation,) = self.fields("<I", start)
            (size,) = self.fields("<I", start + annotation - 4)
            if annotation < 8 or start + annotation + size > self.size:
                raise CutShortError
            if self._times:
                (ticks,) = self.fields("<Q", self._times + 8 * index)
                (first_ticks,) = self.fields("<Q", self._times)
                self.time_s = (ticks - first_ticks) / 2**32
            yield partial(self._pixels, start + annotation, size)

    def _find_times(self, offset: int) -> int:
        while offset + 8 <= self._offsets:
            size, kind = self.fields("<IH", offset)
            if kind == TIMES_BLOCK and size >= 8 + 8 * (self.count or 0):
                return offset + 8
            offset += size if size >= 8 else self._offsets
        return 0

    def _pixels(self, offset: int, size: int) -> Array:
        """Packed frames lie top down, and the others bottom up."""
        data = self.read(offset, size)
        count = self._width * self._height
        if self._packed and 8 * size >= self._packed * count:
            return unpack_bits(data, self._packed, count, big_endian=True).reshape(self._height, self._width)
        kind = "u1" if self._bits in (8, 24) else "<u2"
        colours = 3 if self._bits > 16 else 1
        return self.picture(data, self._width, self._height, kind, colours, bgr=True)[::-1].copy()


def beside(path: Path, *suffixes: str) -> Path | None:
    names = (path.with_suffix(case(suffix)) for suffix in suffixes for case in (str.lower, str.upper))
    return next((name for name in names if name.is_file()), None)


class Photron(Container):
    def __init__(self, header: Path) -> None:
        if not (frames := beside(header, ".mraw")):
            raise InputError(f"{header}: has no .mraw file beside it; copy that too, or give the folder of its images")
        super().__init__(frames)
        with header.open("rb") as file:
            text = file.read(MAX_HEADER_BYTES).decode("latin-1")
        found = {
            key: re.search(rf"(?:^{line}\s*:|{tag})\s*(\d{{1,12}}(\.\d+)?)", text, re.MULTILINE | re.DOTALL)
            for key, (line, tag) in CIH_NAMES.items()
        }
        stated = {key: float(match[1]) for key, match in found.items() if match}
        self._width, self._height, self._bits, self._count = (
            int(stated.get(key, 0)) for key in ("width", "height", "bits", "count")
        )
        self.check_size(self._width, self._height)
        if self._bits not in (8, 10, 12, 16, 24, 36, 48):
            raise self.refuse(f"claims {self._bits} bits a pixel")
        self.take_rate(stated.get("fps", 0.0))
        self.kept_fps = self.fps / stated["step"] if self.fps and stated.get("step", 1) > 1 else None

    def loaders(self) -> Iterator[Loader]:
        size = -(-self._width * self._height * self._bits // 8)
        return (partial(self._pixels, offset, size) for offset in self.records(0, size, size, self._count))

    def _pixels(self, offset: int, size: int) -> Array:
        data = self.read(offset, size)
        colours = 3 if self._bits > 16 else 1
        bits = self._bits // colours
        if bits % 8:
            data = unpack_bits(data, bits, self._width * self._height * colours, big_endian=True).view(np.uint8)
        return self.picture(data, self._width, self._height, "u1" if bits == 8 else "<u2", colours)
