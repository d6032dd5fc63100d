"""Folders of images."""

import itertools
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from nodes.acquire.footage.base import CutShortError, Footage, Loader, grey
from nodes.acquire.footage.scale import Scale
from nodes.acquire.footage.tiff import TiffStack
from stream.config.text import natural_key
from stream.errors import InputError
from stream.messages import Array
from stream.recording.reader import is_recording

IMAGE_SUFFIXES = {".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm"}
DECODERS = 2  # threads, and images that are decoded ahead
SAMPLED_FILES = 8  # of a sequence, about, that are checked for being stacks


class ImageFolder(Footage):
    def __init__(self, path: Path, nested: bool = False) -> None:
        super().__init__(path)
        files = (
            f
            for f in (path.rglob("*") if nested else path.iterdir())
            if f.suffix.lower() in IMAGE_SUFFIXES and not f.name.startswith(".")
        )
        self.files = sorted(files, key=natural_key)
        self.count = len(self.files)
        if not self.files:
            remedy = "use 'wingstream replay'" if is_recording(path) else "give a folder of frames, or a video file"
            raise InputError(f"{path}: holds no images; {remedy}")
        self._missing = [0] * self.count
        step = 1 if nested else max(self.count // SAMPLED_FILES, 1)
        if stack := next(filter(_is_stack, self.files[::step]), None):
            remedy = "use 'wingstream run --landmarks'" if nested else "give each camera's stack, or a rig file"
            raise InputError(f"{stack}: is a stack, not one frame of {path}; {remedy}")
        if not nested:
            self._take_as_sequence()

    def _take_as_sequence(self) -> None:
        if numbered := _numbered([file.name for file in self.files]):
            self.files = [self.files[index] for index in np.argsort(numbered)]
            self._missing = [0, *(np.diff(sorted(numbered)) - 1).tolist()]
        else:
            ends = [int(found[-1]) for file in self.files if (found := re.findall(r"\d+", file.stem))]
            if ends[:2] in ([0, 1], [1, 2]) and (starts := ends.count(ends[0])) > 1:
                self.warning = f"its numbering starts {starts} times; if those are several cameras, give each a folder"

    def _first_file(self) -> Path:
        return self.files[0]

    def loaders(self) -> Iterator[Loader]:
        """Decoding an image costs more than tracking it, so the next few are decoded in other threads."""
        self.missing = 0
        yield lambda: read_image(self.files[0], self.scale)
        with ThreadPoolExecutor(DECODERS) as pool:
            ahead = deque(pool.submit(read_image, file, self.scale) for file in self.files[1 : 1 + DECODERS])
            for index in range(1, len(self.files)):
                if index + DECODERS < len(self.files):
                    ahead.append(pool.submit(read_image, self.files[index + DECODERS], self.scale))
                self.missing = self._missing[index]
                image = ahead.popleft()
                if index == len(self.files) - 1 and isinstance(image.exception(), InputError):
                    raise CutShortError
                yield image.result


def _numbered(names: list[str]) -> list[int]:
    """Each name's place in time, if they differ in one number, which mostly goes up by one step; or else nothing.

    The number may have decimals, or a sign, as frames from before a trigger do.
    """
    before = re.sub(r"\d+\.?\d*$", "", _shared_start(names))
    after = _shared_start([name[::-1] for name in names]).rstrip("0123456789")
    middles = [name[len(before) : len(name) - len(after)] for name in names]
    if len(names) < 3 or not all(re.fullmatch(r"-?\d{1,12}(\.\d+)?", middle) for middle in middles):
        return []
    numbers = np.array(middles, float)
    steps = np.diff(np.sort(numbers))
    places = (numbers - numbers.min()) / (steps.min() or np.nan)
    regular = np.allclose(places, np.round(places), rtol=0, atol=1e-3) and np.median(steps) < 1.001 * steps.min()
    gaps_allowed = "." not in "".join(middles)  # clip1.9 may be followed by clip1.10
    if regular and (gaps_allowed or places.max() < len(names)):
        return np.round(places).astype(int).tolist()
    return []


def _shared_start(names: list[str]) -> str:
    pairs = zip(min(names), max(names), strict=False)
    return "".join(first for first, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))


def _is_stack(file: Path) -> bool:
    """Only the first page of a folder's file is read, so the rest would be lost. A thumbnail is no frame."""
    if file.suffix.lower() not in (".tif", ".tiff"):
        return False
    try:
        return (TiffStack(file).count or 0) > 2
    except (InputError, CutShortError, OSError):
        return False  # It is named when its turn comes.


def read_image(file: Path, scale: Scale | None = None) -> Array:
    """Turned as its EXIF tag says."""
    import cv2

    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    try:
        pixels = cv2.imdecode(np.fromfile(file, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    except (OSError, cv2.error):
        pixels = None
    if pixels is None:
        raise InputError(f"{file}: not a readable image; replace it, or move it out of the folder")
    return grey(pixels, file, slice(None, None, -1), scale or Scale())
