"""Which files are consecutive parts of one camera's footage, by their makers' naming and their times."""

import itertools
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path

from nodes.acquire.footage.base import Footage
from stream.config.text import natural_key
from stream.errors import InputError

CLOCK_STEP_S = 2.5  # A file's time is kept to a second, or to two on a card. A shorter pause is none.
MOST_PAUSE_S = 900.0  # Files further apart are not joined unasked.
GOPRO = re.compile(r"(?:GOPR|G[HXLP](?P<chapter>\d\d))(?P<video>\d{4})", re.IGNORECASE)
# Camcorders, DJI, Canon, Nikon, Sony, Panasonic, trail cameras, and recorders that split a file
COUNTED = re.compile(
    r"(|DJI_|MVI_|MOV_?|DSC[_FN]?|C|MAH|M2U|P|IMG_|IMAG|PICT|VID_?|FILE|.*(?:part|seg|segment|chunk)[ _-]?)\d+",
    re.IGNORECASE,
)
NAMED_TIME = re.compile(r"(?<!\d)(20\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_T ]?(\d\d)[-_.:h]?(\d\d)[-_.:m]?(\d\d)(?!\d)")
CAMERA_NUMBER = re.compile(r"(cam(era)?|ch(annel)?|view|ir|thermal)[\W_]?\d+", re.IGNORECASE)


def time_in_name(path: Path) -> datetime | None:
    """As in 2026-06-12_20-30-00 or VID_20260612_203000. It is by the camera's clock, and has no zone."""
    try:
        return datetime(*map(int, found.groups())) if (found := NAMED_TIME.search(path.stem)) else None  # type: ignore[arg-type]
    except ValueError:
        return None


def in_order(paths: list[Path]) -> list[Path]:
    """GoPro puts the chapter before the video's number."""

    def key(path: Path) -> object:
        found = GOPRO.fullmatch(path.stem)
        return natural_key(path.with_stem(f"G{found['video']}-{found['chapter'] or 0}") if found else path)

    return sorted(paths, key=key)  # type: ignore[arg-type]


def _chapters_apart(first: Path, second: Path) -> int | None:
    """None unless both are chapters of one GoPro video."""
    a, b = GOPRO.fullmatch(first.stem), GOPRO.fullmatch(second.stem)
    return int(b["chapter"] or 0) - int(a["chapter"] or 0) if a and b and a["video"] == b["video"] else None


def _pause_s(first: Footage, second: Footage, by_copy_time: bool = False) -> float | None:
    """None if the files' times are unknown, or overlap. Some makers stamp a file's end, and not its start."""
    if first.duration_s is None or second.duration_s is None:
        return None
    if _chapters_apart(first.path, second.path) == 1:  # All chapters may carry the time of the first.
        return 0.0
    apart = []
    for a, b in ((time_in_name(first.path), time_in_name(second.path)), (first.started, second.started)):
        if a and b and bool(a.tzinfo) == bool(b.tzinfo):
            apart = [(b - a) / timedelta(seconds=1) - length_s for length_s in (first.duration_s, second.duration_s)]
            break
    if not apart and by_copy_time:  # A file was last written when it ended, unless copying has changed that.
        pause_s = second.path.stat().st_mtime - first.path.stat().st_mtime - second.duration_s
        apart = [pause_s] if abs(pause_s) < CLOCK_STEP_S else []
    doubt_s = min(CLOCK_STEP_S, first.duration_s / 2, second.duration_s / 2)  # Short clips of two cameras overlap less.
    if any(-doubt_s < pause_s < CLOCK_STEP_S for pause_s in apart):
        return 0.0
    return next((pause_s for pause_s in apart if pause_s > 0), None)


def pauses_s(parts: list[Footage]) -> list[float]:
    """After each file. Empty if no two files have times that fit."""
    pauses = [_pause_s(a, b, by_copy_time=True) for a, b in itertools.pairwise(parts)]
    for (a, b), pause in zip(itertools.pairwise(parts), pauses, strict=True):
        if pause is None and (_chapters_apart(a.path, b.path) or 0) > 1:
            raise InputError(f"a chapter is missing between {a.path} and {b.path}; add it, or run them apart")
    return [pause or 0.0 for pause in pauses] + [0.0] if any(pause is not None for pause in pauses) else []


def are_named_in_turn(first: Path, second: Path) -> bool:
    """Whether the names differ only in a time, or in a counter that goes up by one, and name no other camera."""
    if first.absolute().parent != second.absolute().parent or first.suffix.lower() != second.suffix.lower():
        return False
    if GOPRO.fullmatch(first.stem) and _chapters_apart(first, second):
        return True
    if [m[0] for m in CAMERA_NUMBER.finditer(first.stem)] != [m[0] for m in CAMERA_NUMBER.finditer(second.stem)]:
        return False
    a, b = (re.split(r"(\d+)", NAMED_TIME.sub("", path.stem)) for path in (first, second))
    if a[::2] != b[::2]:
        return False
    steps = [int(y) - int(x) for x, y in zip(a[1::2], b[1::2], strict=True) if x != y]
    return steps == [1] or (not steps and time_in_name(first) != time_in_name(second))


def look_consecutive(paths: list[Path]) -> bool:
    """By their names alone, which is reason to ask but not to join."""
    pairs = list(itertools.pairwise(in_order(paths)))
    return bool(pairs) and all(are_named_in_turn(a, b) and COUNTED.fullmatch(a.stem) for a, b in pairs)


def group(paths: list[Path], opened: Callable[[Path], Footage]) -> list[list[Path]]:
    """Each list is one camera's unbroken footage. They come in the order in which their first files were given."""
    groups: list[list[Path]] = []
    for path in in_order(paths):
        before = next((own for own in groups if _follows(own[-1], path, opened)), None)
        if before:
            before.append(path)
        else:
            groups.append([path])
    return sorted(groups, key=lambda own: paths.index(own[0]))


def _follows(first: Path, second: Path, opened: Callable[[Path], Footage]) -> bool:
    if not are_named_in_turn(first, second) or not (first.is_file() and second.is_file()):
        return False
    try:
        a, b = opened(first), opened(second)
        pause_s = _pause_s(a, b, by_copy_time=bool(COUNTED.fullmatch(first.stem)))
        return pause_s is not None and pause_s < MOST_PAUSE_S and a.first().shape == b.first().shape
    except InputError:
        return False  # It is named when its turn comes.
