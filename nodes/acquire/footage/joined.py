"""The consecutive files of one camera, as one stream."""

from collections.abc import Callable, Iterator
from pathlib import Path

from nodes.acquire.footage.base import CutShortError, Footage, Loader, Notice
from nodes.acquire.footage.chapters import pauses_s
from stream.errors import InputError, warn


class Joined(Footage):
    """Its clock starts at 0, and runs on through the pauses between the files. One file is open at a time."""

    def __init__(self, paths: list[Path], opened: Callable[[Path], Footage]) -> None:
        super().__init__(paths[0])
        self._paths = paths
        self._opened = opened
        self._first = first = opened(paths[0])
        self._from = 0, 0.0
        first.first()
        self.pace, self.is_exact, self.levels, self.scale = first.pace, first.is_exact, first.levels, first.scale
        self.started, self.field_order, self.warning = first.started, first.field_order, first.warning
        parts = [first, *map(opened, paths[1:])]
        self._stated_s = [part.duration_s for part in parts]
        pauses = pauses_s(parts)
        self._has_times = bool(pauses)
        self._pauses_s = pauses or [0.0] * len(parts)
        self.fps = max(part.kept_fps or part.fps or 0 for part in parts) or None
        self.count = sum(counts) if all(counts := [part.count or 0 for part in parts]) else None

    def check(self) -> None:
        """That the files can be one camera's. It is done once, before a run."""
        picture = self._first.first()
        for path in self._paths[1:]:
            part = self._opened(path)
            if (own := part.first()).shape != picture.shape or own.dtype != picture.dtype:
                raise InputError(f"{path}: has another size or depth than {self.path}; join files of one camera only")
            if bool(part.fps) != bool(self._first.fps):
                raise InputError(f"{path}: only one of this and {self.path} states its frame rate; run them apart")
        if not self._has_times:
            warn(f"{self.path} and the files after it have no times that fit; they are joined without a pause")

    def fingerprint(self) -> int:
        return self._first.fingerprint()

    def skip_to(self, part: int, time_s: float) -> None:
        """Begins with a later file, at the time that its notice gave in an earlier run."""
        self._from = part, time_s

    def spells(self) -> Iterator[Iterator[Loader]]:
        for path in (self._paths[len(self._paths) // 2], self._paths[0]):
            part = self._opened(path)
            for spell in part.spells():
                yield self._passed_on(part, spell)

    def _passed_on(self, part: Footage, loaders: Iterator[Loader]) -> Iterator[Loader]:
        for load in loaders:
            self.is_key, self.missing = part.is_key, part.missing
            yield load

    def loaders(self) -> Iterator[Loader]:
        first, begin_s = self._from
        for number in range(first, len(self._paths)):
            path = self._paths[number]
            part = self._opened(path)
            part.scale = self.scale
            step_s = 1 / (part.kept_fps or part.fps or 1)
            if number:
                data = {"part": number, "clock_s": begin_s}
                self.notices.append(Notice("file", f"Going on with {path.name}", data=data))
            zero_s = None
            played_s = 0.0
            try:
                for load in self._passed_on(part, part.loaders()):
                    if part.time_s is None:
                        played_s += part.missing * step_s
                    else:
                        zero_s = part.time_s if zero_s is None else zero_s
                        played_s = part.time_s - zero_s
                    self.time_s = begin_s + played_s if self.fps else None
                    played_s += step_s
                    yield load
            except CutShortError:
                if number == len(self._paths) - 1:
                    raise
                text = f"{path} is cut short or damaged after {played_s:.1f} s"
                self.notices.append(Notice("cut", text, "Copy the file again."))
                played_s = max(played_s, self._stated_s[number] or 0)
            begin_s += played_s + self._pauses_s[number]
