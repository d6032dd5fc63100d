"""An MP4 that was never closed. Its H.264 or H.265 frames are all there, but not their index."""

import contextlib
import itertools
import mmap
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nodes.acquire.footage.base import Footage, Loader
from nodes.acquire.footage.luma import Luma
from nodes.acquire.footage.video import display_matrix, upright
from stream.errors import InputError

LENGTH_BYTES = 4  # before each unit of the stream
MOST_UNIT_BYTES = 1 << 24
TRIED_FILES = 12  # beside it, the nearest by name
TRIED_FRAMES = 12  # that must decode without fault
LEARNT_PACKETS = 300  # of the whole file, which show how this camera's units begin
FORBIDDEN = re.compile(rb"\0\0[\0-\2]")  # No unit holds these bytes.


class Model(NamedTuple):
    """What a whole file of the same camera, or the stream itself, says of the frames."""

    codec: str
    extradata: bytes | None = None
    fps: float | None = None
    beginnings: frozenset[bytes] = frozenset()
    turn: tuple[int, ...] = (1, 0, 0, 1)
    path: Path | None = None

    @property
    def head_bytes(self) -> int:
        """A unit's header, and the first byte after it."""
        return 2 if self.codec == "h264" else 3

    def is_slice(self, head: bytes) -> bool:
        return head[0] & 0x1F in (1, 5) if self.codec == "h264" else head[0] >> 1 < 32

    def is_unit(self, head: bytes) -> bool:
        if self.codec == "h264":
            return head[0] < 0x80 and head[0] & 0x1F in (1, 5, 6, 7, 8, 9, 12)
        return head[0] >> 1 <= 40 and not head[0] & 1 and 0 < head[1] < 8


def frames_offset(path: Path) -> int | None:
    """Where the frames begin, if this is an MP4 that has frames but no whole index."""
    size = path.stat().st_size
    place, found = 0, None
    with path.open("rb") as file:
        while len(head := file.read(16)) == 16:
            is_long = head[:4] == b"\0\0\0\1"
            length = int.from_bytes(head[8:] if is_long else head[:4])
            if (not place and head[4:8] != b"ftyp") or (head[4:8] in (b"moov", b"moof") and place + length <= size):
                return None
            if head[4:8] == b"mdat":
                found = place + (16 if is_long else 8)
            if length < 8 or place + length > size:
                break
            place = file.seek(place + length)
    return found


def _model_of(path: Path) -> Model | None:
    import av

    with contextlib.suppress(av.FFmpegError, IndexError, StopIteration), av.open(f"file:{path}") as container:
        video = container.streams.video[0]
        if video.codec_context.name not in ("h264", "hevc"):
            return None
        model = Model(video.codec_context.name, video.codec_context.extradata, float(video.guessed_rate or 0) or None)
        beginnings = set()
        packets = list(itertools.islice(container.demux(video), LEARNT_PACKETS))
        for data in map(bytes, packets):
            place = LENGTH_BYTES
            while place < len(data):
                beginnings.add(data[place : place + model.head_bytes])
                place += int.from_bytes(data[place - LENGTH_BYTES : place]) + LENGTH_BYTES
        first = next(frame for packet in packets for frame in packet.decode())
        return model._replace(beginnings=frozenset(beginnings), turn=display_matrix(first), path=path)
    return None


class Unfinished(Footage):
    """The file is only read. Its frames have no times, and are taken at a steady rate."""

    is_exact = False

    def __init__(self, path: Path, offset: int) -> None:
        super().__init__(path)
        self._offset = offset
        self._luma = Luma()
        others = sorted(f for f in path.parent.iterdir() if f.suffix.lower() == path.suffix.lower() and f.is_file())
        others.sort(key={file: abs(at - others.index(path)) for at, file in enumerate(others)}.__getitem__)
        models = itertools.chain(
            filter(None, map(_model_of, others[1 : 1 + TRIED_FILES])), map(Model, ("h264", "hevc"))
        )
        if not (model := next(filter(self._explains, models), None)):
            raise InputError(
                f"{path}: an MP4 that was never closed, so it has no index; to recover its frames, put a whole file "
                "from the same camera, with the same settings, in its folder"
            )
        self._model = model
        help_text = f" with the help of {model.path.name}" if model.path else ""
        self.warning = f"was never closed; its frames are recovered{help_text}, and taken at a steady rate"

    def _explains(self, model: Model) -> bool:
        import av

        codec = self._decoder(model)
        codec.options = {"err_detect": "explode"}
        try:
            packets = itertools.islice(self._packets(model), TRIED_FRAMES)
            frames = [frame for data in packets for frame in codec.decode(av.Packet(data))]
            rate = codec.framerate
            frames += codec.decode()
        except av.FFmpegError:
            return False
        self.fps = model.fps or (float(rate) if rate else None)
        return bool(frames) and not any(frame.is_corrupt for frame in frames)

    def _decoder(self, model: Model) -> Any:
        import av

        codec = av.CodecContext.create(model.codec, "r")
        codec.extradata = model.extradata
        return codec

    def _units(self, model: Model) -> Iterator[bytes]:
        """Sound lies between them. After it, a unit is sought that has a header of this camera's."""
        beginnings = set(model.beginnings)
        with self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            place, is_sought = self._offset, False
            while place + LENGTH_BYTES + model.head_bytes <= len(data):
                file.seek(place)
                length, head = int.from_bytes(file.read(LENGTH_BYTES)), file.read(model.head_bytes)
                if model.head_bytes <= length < MOST_UNIT_BYTES and model.is_unit(head):
                    end = place + LENGTH_BYTES + length
                    is_chance = is_sought and head not in beginnings and _search(beginnings, data, place + 1, end) >= 0
                    unit = b"" if is_chance else head + file.read(length - model.head_bytes)
                    if len(unit) == length and not FORBIDDEN.search(unit.rstrip(b"\0")):
                        beginnings.add(head)
                        place, is_sought = end, False
                        yield unit
                        continue
                place, is_sought = _search({head[:-1] for head in beginnings}, data, place + 1, len(data)), True
                if place < 0:
                    return

    def _packets(self, model: Model) -> Iterator[bytes]:
        """One for each frame. A slice whose first bit is set begins a frame."""
        units: list[bytes] = []
        has_slice = False
        for unit in self._units(model):
            is_slice = model.is_slice(unit)
            if has_slice and (not is_slice or unit[model.head_bytes - 1] & 0x80):
                yield b"".join(units)
                units, has_slice = [], False
            units += [len(unit).to_bytes(LENGTH_BYTES) if model.extradata else b"\0\0\0\1", unit]
            has_slice |= is_slice
        if has_slice:
            yield b"".join(units)

    def loaders(self) -> Iterator[Loader]:
        import av

        codec = self._decoder(self._model)
        lost = 0
        for packet in itertools.chain(map(av.Packet, self._packets(self._model)), [None]):
            try:
                frames = codec.decode(packet)
            except av.FFmpegError:
                lost += 1
                continue
            for frame in frames:
                self.missing, self.is_key, self.levels, lost = lost, frame.key_frame, self._luma.levels(frame), 0
                yield partial(lambda own: upright(self._luma(own), self._model.turn), frame)


def _search(heads: set[bytes], data: mmap.mmap, start: int, end: int) -> int:
    """Of the next length that has one of these after it, or -1."""
    pattern = re.compile(b"\0...(?:%s)" % b"|".join(map(re.escape, sorted(heads))), re.DOTALL)
    return found.start() if heads and (found := pattern.search(data, start, end)) else -1
