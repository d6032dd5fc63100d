"""TIFF, BigTIFF and ImageJ stacks."""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nodes.acquire.footage.base import MAX_SIDE_PX, CutShortError, Footage, Loader, grey
from stream.errors import InputError
from stream.messages import Array

OFFSETS_AHEAD = 1024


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
                return grey(np.moveaxis(pixels, 0, 2) if self._first.axes == "SYX" else pixels, self.path)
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
        return pixels if self._stored in (np.uint8, np.uint16) else grey(pixels, self.path)

    def _offset(self, index: int) -> int:
        if self._pages == 1:
            return self._first.dataoffsets[0] + index * self._first.nbytes
        return self._tiff.pages[index].dataoffsets[0]
