"""Footage of any format, told by its content, as a stream of grey frames at their own bit depth."""

import re
from collections.abc import Callable
from pathlib import Path

from nodes.acquire.footage.base import CutShortError, Footage, Loader, Timeline
from nodes.acquire.footage.flir import Flir, Ptw
from nodes.acquire.footage.highspeed import Cine, Photron, beside
from nodes.acquire.footage.images import ImageFolder, read_image
from nodes.acquire.footage.sequences import FlyMovie, Norpix
from nodes.acquire.footage.tiff import TiffStack
from nodes.acquire.footage.unfinished import Unfinished, frames_offset
from nodes.acquire.footage.video import Video
from stream.errors import InputError

__all__ = ["CutShortError", "Footage", "ImageFolder", "Loader", "Timeline", "open_footage", "read_image"]
BEGINNINGS: dict[bytes, Callable[[Path], Footage]] = {
    rb"II[*+]\0|MM\0[*+]": TiffStack,
    rb"FFF\0": Flir,
    rb"CED\0|AIO\0": Ptw,
    rb"CI,\0": Cine,
    rb"\xed\xfe\0\0": Norpix,
    rb"\x03\0\0\0.\0\0\0[A-Za-z]{3}|\x01\0\0\0(..\0\0){2}": FlyMovie,
    rb"CIHX|.{0,9}#Camera Information Header|.*<cih>": Photron,
}


def open_footage(path: Path) -> Footage:
    try:
        if path.is_dir():
            return ImageFolder(path)
        if path.suffix.lower() in (".mraw", ".cihx", ".cih"):  # Bare frames have no content to be told by.
            header = beside(path, ".cihx", ".cih") if path.suffix.lower() == ".mraw" else path
            if not header:
                raise InputError(f"{path}: has no .cih or .cihx file beside it, which describes it; copy that too")
            header.stat()
            return Photron(header)
        with path.open("rb") as file:
            start = file.read(4096)
        for mark, kind in BEGINNINGS.items():
            if re.match(mark, start, re.DOTALL):
                return kind(path)
        if offset := frames_offset(path):
            return Unfinished(path, offset)
        return Video(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except CutShortError:
        raise InputError(f"{path}: its header is cut short or damaged; check that it was copied completely") from None
