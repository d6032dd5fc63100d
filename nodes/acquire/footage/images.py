"""Folders of images."""

import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from nodes.acquire.footage.base import CutShortError, Footage, Loader, grey
from nodes.acquire.footage.tiff import TiffStack
from stream.errors import InputError
from stream.messages import Array
from stream.recording.reader import is_recording

IMAGE_SUFFIXES = {".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm"}
DECODERS = 2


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
            remedy = "use 'wingstream replay'" if is_recording(path) else "give a folder of frames, or a video file"
            raise InputError(f"{path}: holds no images; {remedy}")
        if stack := next((f for f in self.files[:: max(self.count // 8, 1)] if not nested and _is_stack(f)), None):
            raise InputError(f"{stack}: is a stack, not one frame of {path}; give each camera's stack, or a rig file")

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


def _is_stack(file: Path) -> bool:
    """Only the first page of a folder's file is read, so the rest would be lost. A thumbnail is no frame."""
    if file.suffix.lower() not in (".tif", ".tiff"):
        return False
    try:
        return (TiffStack(file).count or 0) > 2
    except (InputError, CutShortError, OSError):
        return False  # It is named when its turn comes.


def read_image(file: Path) -> Array:
    import cv2

    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    try:
        pixels = cv2.imdecode(np.fromfile(file, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, cv2.error):
        pixels = None
    if pixels is None:
        raise InputError(f"{file}: not a readable image; replace it, or move it out of the folder")
    return grey(pixels, file, slice(None, None, -1))


def natural_key(name: str) -> tuple[list[int | str], str]:
    """frame2 comes before frame10."""
    return [int(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d+)", name))], name
