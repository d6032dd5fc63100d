"""What people have said of a count. It is a file beside the recording, to which lines are only ever added."""

import os
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from stream.errors import InputError, warn
from stream.messages import Array
from tools.survey.counted import ADDED, CROSSING, Counted

REVIEW_FILE = "review.jsonl"
REVIEW_FORMAT = 1
Key = tuple[int, int]  # of a crossing: its frame and its track


class Entry(BaseModel):
    """A verdict on one crossing, or a window's blind count. A later one on the same subject takes its place."""

    format: int = REVIEW_FORMAT
    who: str = Field(min_length=1, max_length=200)
    when: str = Field(default_factory=lambda: datetime.now().astimezone().isoformat(timespec="seconds"))
    line: str
    action: Literal["accept", "reject", "reverse", "add", "clear", "window"]
    frame: int = Field(ge=0, le=1 << 50)
    track: int = Field(default=ADDED, ge=-(1 << 50), le=1 << 50)  # Added crossings are numbered down from -1.
    direction: Literal[-1, 0, 1] = 0  # of one that is added
    # Of a window:
    frames: int = Field(default=0, ge=0)
    chance: float = Field(default=1.0, gt=0, le=1)  # with which it was drawn from those that were left
    out: int = Field(default=0, ge=0, le=1_000_000)
    back: int = Field(default=0, ge=0, le=1_000_000)
    seen_in: Literal["", "footage", "patches"] = ""


class Review:
    def __init__(self, folder: Path) -> None:
        self.path = folder / REVIEW_FILE
        self.entries: list[Entry] = []
        self.problems: list[str] = []
        try:
            lines = self.path.read_bytes().decode("utf-8-sig", "replace").split("\n") if self.path.exists() else []
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}; check who may read it") from None
        for number, text in enumerate(lines, 1):
            if text.strip():
                self._read(number, text)

    def _read(self, number: int, text: str) -> None:
        try:
            entry = Entry.model_validate_json(text)
        except ValidationError:
            self.problems.append(f"{REVIEW_FILE}, line {number}: is cut short or damaged, and is left out")
            warn(f"{self.path.parent}/{self.problems[-1]}")
            return
        if entry.format > REVIEW_FORMAT:
            raise InputError(f"{self.path}: format {entry.format} is newer than this release reads; upgrade Wingstream")
        self.entries.append(entry)

    def add(self, entry: Entry) -> None:
        """It is on the disk when this returns."""
        try:
            with self.path.open("a+b") as file:
                is_torn = file.seek(0, 2) > 0 and file.seek(-1, 2) >= 0 and file.read(1) != b"\n"
                file.write(b"\n" * is_torn + entry.model_dump_json().encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written ({error.strerror}), so that was not saved") from None
        self.entries.append(entry)

    def verdicts(self, line: str) -> dict[Key, Entry]:
        latest = {(own.frame, own.track): own for own in self.entries if own.line == line and own.action != "window"}
        return {key: own for key, own in latest.items() if own.action != "clear"}

    def windows(self, line: str) -> list[Entry]:
        """In the order in which they were drawn."""
        return list({own.frame: own for own in self.entries if own.line == line and own.action == "window"}.values())

    def corrected(self, counted: Counted) -> Array:
        """The crossings as they stand after the verdicts, in order of time."""
        crossings = counted.crossings.copy()
        frames, tracks = counted.crossings["frame"].copy(), counted.crossings["track"]
        added = []
        for (frame, track), verdict in self.verdicts(counted.name).items():
            rows = slice(frames.searchsorted(frame), frames.searchsorted(frame, "right"))
            factor = {"reject": 0, "reverse": -1}.get(verdict.action, 1)
            crossings["direction"][rows][tracks[rows] == track] *= factor
            if verdict.action == "add":
                added.append((frame, track, verdict.direction))
        crossings = np.concatenate([crossings[crossings["direction"] != 0], np.array(added, CROSSING)])
        return crossings[np.argsort(crossings["frame"], kind="stable")]
