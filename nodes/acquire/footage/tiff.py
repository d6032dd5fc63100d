"""TIFF, BigTIFF and ImageJ stacks."""

import contextlib
import logging
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nodes.acquire.footage.base import LUMA_WEIGHTS, MAX_SIDE_PX, CutShortError, Footage, Loader, grey
from stream.errors import InputError
from stream.messages import Array

OFFSETS_AHEAD = 1024  # pages whose place in the file is looked up at once
# The values of the Orientation tag for which a picture is transposed, and then flipped along each axis.
TRANSPOSED = (5, 6, 7, 8)
FLIPPED_DOWN = (3, 4, 7, 8)
FLIPPED_ACROSS = (2, 3, 6, 7)
WHITE_IS_ZERO, PALETTE = 0, 3  # values of the PhotometricInterpretation tag
SMOOTH_STEP = 0.03  # of full brightness, from one colour to the next, below which a palette is a scale
UNITS_S = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "\\u00b5s": 1e-6, "usec": 1e-6, "ns": 1e-9, "min": 60.0}


class TiffStack(Footage):
    """Uncompressed frames are read straight into place, at a fifth of the cost of going through tifffile."""

    def __init__(self, path: Path) -> None:
        import tifffile

        super().__init__(path)
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)
        try:
            self._tiff = tiff = tifffile.TiffFile(path)
            self._first = first = tiff.pages.first
            described, channels, self.fps = _described(tiff)
            self._pages, self._ends_well = _whole_pages(tiff)
        except (ValueError, IndexError, KeyError, TypeError, struct.error) as error:
            raise InputError(f"{path}: a damaged TIFF file ({error}); copy or export it again") from None
        if max(first.imagewidth, first.imagelength) > MAX_SIDE_PX:
            raise InputError(f"{path}: claims frames of more than {MAX_SIDE_PX} pixels a side; export it again")
        self._file: Any = tiff.filehandle
        self._stored = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
        self._offsets: dict[int, int] = {}
        grey_layers = first.samplesperpixel > 2 and first.photometric < 2
        if channels > 1 or first.imagedepth > 1 or grey_layers:
            raise InputError(f"{path}: has several channels or slices; export one, with a page for each frame")
        self._raw = first.is_final
        self._orientation = first.tags.valueof("Orientation", 1)
        self._shades = _shades(first)
        self.count = max(self._pages, described)
        # Only the first page is described, or the others' tags were cut off.
        self._in_a_row = described > self._pages and self._raw
        if not self._in_a_row and self._pages > 1 and not self._ends_as_it_begins():
            raise InputError(f"{path}: its pages differ in size or compression; export the frames alone, all alike")
        tiff.pages.useframes = True
        tiff.pages.cache = False
        if self._stored.kind != "u" or self._stored.itemsize > 2:
            self.first()  # It sets the scale.

    def _ends_as_it_begins(self) -> bool:
        """Later pages are read by the first one's tags."""
        with contextlib.suppress(ValueError, IndexError, KeyError, TypeError, struct.error):  # It may be cut.
            last = self._tiff.pages.get(self._pages - 1)
            first = self._first
            return not last.size or (last.shape, last.compression) == (first.shape, first.compression)
        return True

    def loaders(self) -> Iterator[Loader]:
        assert self.count
        yield from (lambda index=index: self._read(index) for index in range(self.count))
        if not self._ends_well and not self._in_a_row:
            raise CutShortError

    def _read(self, index: int) -> Array:
        try:
            if not self._raw:
                return self._upright(self._tiff.pages[index].asarray(maxworkers=1))
            if index not in self._offsets:  # Many at a time, while tifffile's code is in the cache.
                ahead = range(index, min(index + OFFSETS_AHEAD, max(self._pages - 1, index + 1)))
                self._offsets = {page: self._offset(page) for page in ahead}
        except InputError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            if index >= self._pages - 1 and (index or not self._ends_well):
                raise CutShortError from None
            raise InputError(
                f"{self.path}: frame {index} cannot be read ({error}); export the file again, "
                "uncompressed or with deflate"
            ) from None
        pixels = np.empty(self._first.shape, self._stored)
        self._file.seek(self._offsets[index])
        if self._file.readinto(pixels.data) < pixels.nbytes:
            raise CutShortError
        return self._upright(pixels)

    def _upright(self, pixels: Array) -> Array:
        if self._shades is not None and pixels.ndim == 2:
            pixels = self._shades[pixels]
        if pixels.ndim == 2 and pixels.dtype in (np.uint8, np.uint16) and self._orientation == 1:
            return pixels
        if self._first.axes == "SYX":
            pixels = np.moveaxis(pixels, 0, 2)
        if self._orientation in TRANSPOSED:
            pixels = pixels.swapaxes(0, 1)
        down = -1 if self._orientation in FLIPPED_DOWN else 1
        across = -1 if self._orientation in FLIPPED_ACROSS else 1
        return grey(pixels[::down, ::across], self.path, scale=self.scale)

    def _offset(self, index: int) -> int:
        if self._in_a_row:
            return self._first.dataoffsets[0] + index * self._first.nbytes
        return self._tiff.pages[index].dataoffsets[0]


def _shades(page: Any) -> Array | None:
    """The grey of each stored value, where that is not the value itself."""
    if page.dtype is None or page.dtype.kind != "u" or page.dtype.itemsize > 2:
        return None
    values = np.arange(1 << 8 * page.dtype.itemsize)
    if page.photometric == WHITE_IS_ZERO:
        return ((1 << page.bitspersample) - 1 - values).clip(0).astype(page.dtype)
    if page.photometric != PALETTE or page.colormap is None:
        return None
    shades = np.array(LUMA_WEIGHTS) @ page.colormap
    is_smooth = np.abs(np.diff(page.colormap.astype(int))).mean() <= SMOOTH_STEP * page.colormap.max()
    if is_smooth and shades[-1] >= shades[0]:  # false colours over the measured values, as ImageJ saves them
        return None
    return np.rint(np.resize(shades, len(values)) * values[-1] / max(page.colormap.max(), 255)).astype(page.dtype)


def _whole_pages(tiff: Any) -> tuple[int, bool]:
    """How many pages have all their tags, and whether the last ends the chain. tifffile reads on past a cut."""
    file = tiff.filehandle
    layout = tiff.tiff
    offset = tiff.pages.first.offset
    seen = set[int]()
    while 0 < offset <= file.size - layout.tagnosize and offset not in seen:
        file.seek(offset)
        (tags,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
        link = offset + layout.tagnosize + layout.tagsize * tags
        if link + layout.offsetsize > file.size:
            break
        seen.add(offset)
        file.seek(link)
        (offset,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    return max(len(seen), 1), offset == 0


def _described(tiff: Any) -> tuple[int, int, float | None]:
    """The frames, channels and frame rate that ImageJ, OME or tifffile state. ImageJ's own fps is for playing."""
    text = tiff.pages.first.description
    if stated := tiff.imagej_metadata:
        interval_s = stated.get("finterval", 0) * UNITS_S.get(str(stated.get("tunit")).lower(), 1.0)
        channels = stated.get("channels", 1) * (stated.get("slices", 1) if stated.get("frames", 1) > 1 else 1)
        is_untyped = stated.get("frames", 1) == stated.get("slices", 1) == 1  # tifffile calls a lone axis channels.
        return (
            stated.get("images", 0),
            1 if is_untyped else channels,
            1 / interval_s if interval_s else stated.get("fps"),
        )
    if tiff.is_ome:
        fields = dict(re.findall(r'(SizeT|SizeC|TimeIncrement|TimeIncrementUnit)="([^"]*)"', text))
        interval_s = float(fields.get("TimeIncrement", 0)) * UNITS_S.get(fields.get("TimeIncrementUnit", ""), 1.0)
        channels = (
            int(fields.get("SizeC", 1)) // tiff.pages.first.samplesperpixel if fields.get("SizeT", "1") != "1" else 1
        )
        return 0, channels, 1 / interval_s if interval_s else None
    shape = re.match(r'\{"shape": \[([\d, ]+)\]', text)
    if not shape:
        return 0, 1, None
    pixels = math.prod(map(int, shape[1].split(",")))
    return pixels // max(tiff.pages.first.size, 1), 1, None
