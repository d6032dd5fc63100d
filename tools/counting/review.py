"""`wingstream review`: what its page may ask of a recording, and tell of it."""

import contextlib
import getpass
import shlex
import signal
import sys
import threading
from multiprocessing import get_context
from multiprocessing.pool import AsyncResult
from typing import Any

import numpy as np

from nodes.shared.run.description import Run
from stream.errors import InputError
from stream.messages import Array
from stream.recording.reader import Recording
from tools.counting import doubts
from tools.counting.serve import serve
from tools.shared.growing import Growing
from tools.shared.shapes import counting_shapes
from tools.survey.audit import MIN_WINDOWS, Audit
from tools.survey.clips import clip, pictures
from tools.survey.clock import Terms
from tools.survey.corrections import Entry
from tools.survey.counted import ADDED, Counted, totals_of
from tools.survey.survey import Answer, Survey

TIMELINE_BINS = 300
LISTED = 100  # crossings at a time
CLIP_FRAMES = 120  # at most; a longer time is shown with frames left out
AROUND_S = 0.6  # before and after a crossing
LEAD_S = 0.3  # before and after a window, so that the eye has found the animals by its start
SHORT_NIGHT_FRAMES = 20_000  # In a longer night, the doubts that need every track come while the person works.


class Session:
    def __init__(self, recording: Recording, who: str | None) -> None:
        if isinstance(recording, Growing):
            raise InputError(f"{recording.folder} is still being recorded; review it when the run has ended")
        self._recording = recording
        self._run = Run.of(recording.run)
        self._survey = Survey(recording, Terms())
        self._review = self._survey.review
        self._counts = {name: answer.counted for name, answer in self._survey.answers.items()}
        if not self._counts:
            raise InputError(f"{recording.folder} holds no count; make one with 'wingstream count', or 'replay --line'")
        self._who = who or next((entry.who for entry in reversed(self._review.entries)), None) or _account()
        self._shapes = counting_shapes(recording)
        self._doubts = {name: doubts.from_crossings(counted) for name, counted in self._counts.items()}
        self._lock = threading.Lock()
        self.done = threading.Event()
        self._pool = None
        self._sorting: dict[str, AsyncResult[Array]] = {}
        for name, counted in self._counts.items():
            if len(counted.frames) <= SHORT_NIGHT_FRAMES:
                self._doubts[name] += doubts.from_tracks(recording.folder, counted)
            else:  # In a thread, it would hold up every clip.
                self._pool = self._pool or get_context("spawn").Pool(1, signal.signal, (signal.SIGINT, signal.SIG_IGN))
                self._sorting[name] = self._pool.apply_async(doubts.from_tracks, (recording.folder, counted))

    def close(self) -> None:
        if self._pool:
            self._pool.terminate()

    def _flags(self, line: str) -> Array:
        with self._lock:
            if line in self._sorting and self._sorting[line].ready():
                self._doubts[line] += self._sorting.pop(line).get()
        return self._doubts[line]

    def _camera(self, counted: Counted) -> str:
        return counted.camera or self._run.names[0]

    def night(self, asked: dict[str, Any]) -> dict[str, Any]:
        counted = self._counts[asked.get("line") or next(iter(self._counts))]
        height, width = self._run.shapes[self._camera(counted)]
        edges = np.linspace(counted.frames.start, counted.frames.stop, min(TIMELINE_BINS, len(counted.frames)) + 1)
        frames, directions = counted.crossings["frame"], counted.crossings["direction"]
        return {
            "title": self._survey.clock.site.name or self._recording.folder.resolve().name,
            "who": self._who,
            "lines": list(self._counts),
            "line": counted.name,
            "shapes": [shape for shape in self._shapes if shape["name"] == counted.name],
            "size": [width, height],
            "fps": counted.fps,
            "frames": [counted.frames.start, counted.frames.stop],
            "ends": [self._survey.clock.text(own / counted.fps) for own in (counted.frames.start, counted.frames.stop)],
            "timeline": [np.histogram(frames[directions == way], edges)[0].tolist() for way in (1, -1)],
            "unobserved": (1 - np.diff(counted.observed_before(edges)) / np.diff(edges)).round(2).tolist(),
            "figures": self._figures(counted),
        }

    def _figures(self, counted: Counted) -> dict[str, Any]:
        answer = Answer.of(counted, self._review)
        return {
            "measured": totals_of(counted.crossings),
            "corrected": totals_of(answer.corrected),
            "checked": answer.checked,
            "crossings": len(counted.crossings),
            "windows": len(answer.windows),
            "least_windows": MIN_WINDOWS,
            "estimate": answer.estimate and answer.estimate._asdict(),
        }

    def crossings(self, asked: dict[str, Any]) -> dict[str, Any]:
        """Those from a frame on; or, without one, the most doubtful that have no verdict."""
        counted = self._counts[asked["line"]]
        verdicts, flags = self._review.verdicts(counted.name), self._flags(counted.name)
        rows, found = counted.crossings, []
        if (frame := asked.get("frame")) is None:
            order = np.argsort(-flags, kind="stable")[: LISTED + len(verdicts)]
            found = [(*rows[n].tolist(), flags[n]) for n in order if rows[n].tolist()[:2] not in verdicts][:LISTED]
        else:
            first = int(rows["frame"].searchsorted(int(frame)))
            found = [(*rows[n].tolist(), flags[n]) for n in range(first, min(first + LISTED, len(rows)))]
            added = [
                (*key, own.direction, 0) for key, own in verdicts.items() if own.action == "add" and key[0] >= frame
            ]
            found = sorted(found + added)[:LISTED]
        listed = [
            {"frame": frame, "track": track, "direction": direction, "reasons": doubts.reasons_in(int(own))}
            | {"time": self._survey.clock.text(frame / counted.fps)}
            | {"verdict": verdicts[frame, track].action if (frame, track) in verdicts else ""}
            for frame, track, direction, own in found
        ]
        return {"crossings": listed, "is_sorting": counted.name in self._sorting}

    def clip(self, asked: dict[str, Any]) -> dict[str, Any]:
        counted = self._counts[asked["line"]]
        frame, around = int(asked["frame"]), round(AROUND_S * counted.fps)
        return self._clip(counted, frame - around, frame + around + 1, with_tracks=True)

    def _clip(self, counted: Counted, first: int, stop: int, with_tracks: bool) -> dict[str, Any]:
        first, stop = max(first, counted.frames.start), min(stop, counted.frames.stop)
        frames = range(first, stop, max(-(-(stop - first) // CLIP_FRAMES), 1))
        found = clip(self._recording, self._camera(counted), frames, with_tracks)
        for own in found["frames"]:
            own["time"] = self._survey.clock.text(own["frame"] / counted.fps)
        return found

    def judge(self, asked: dict[str, Any]) -> dict[str, Any]:
        counted = self._counts[asked["line"]]
        with self._lock:
            entry = Entry(
                who=_name(asked),
                line=counted.name,
                **{key: asked[key] for key in ("action", "frame", "track", "direction") if key in asked},
            )
            said = [own for own in self._review.entries if own.line == counted.name]
            is_measured = (
                (counted.crossings["frame"] == entry.frame) & (counted.crossings["track"] == entry.track)
            ).any()
            is_added = any(own.action == "add" and (own.frame, own.track) == (entry.frame, entry.track) for own in said)
            if entry.action == "add" and entry.direction and entry.frame in counted.frames:
                entry.track = entry.track if is_added else ADDED - sum(own.action == "add" for own in said)
            elif not (is_measured and entry.action not in ("add", "window")) and not (
                is_added and entry.action == "clear"
            ):
                raise InputError("There is no such crossing.")
            self._review.add(entry)
        return {"track": entry.track, "figures": self._figures(counted)}

    def _next_window(self, counted: Counted) -> Any:
        done = self._review.windows(counted.name)
        return Audit(counted, done).next_window(done, f"{self._run.started_utc} {counted.name}")

    def window(self, asked: dict[str, Any]) -> dict[str, Any]:
        counted = self._counts[asked["line"]]
        if not counted.camera:
            raise InputError("A plane is not seen in a picture, so its windows cannot be counted. Use a line.")
        if not (window := self._next_window(counted)):
            return {"window": None}
        lead = round(LEAD_S * counted.fps)
        found = self._clip(counted, window.frame - lead, window.frame + window.frames + lead, with_tracks=False)
        if not found["source"]:
            raise InputError(
                "The recording holds no pictures, and its footage is not at hand, so there is nothing to count."
            )
        return found | {"window": [window.frame, window.frame + window.frames]}

    def count_window(self, asked: dict[str, Any]) -> dict[str, Any]:
        counted = self._counts[asked["line"]]
        with self._lock:
            window = self._next_window(counted)
            if not window or window.frame != asked["frame"]:
                raise InputError("That window has been counted already.")
            source = pictures(
                self._recording, self._camera(counted), range(window.frame, window.frame + window.frames)
            ).source
            counts = {"out": asked["out"], "back": asked["back"], "seen_in": source}
            self._review.add(Entry(who=_name(asked), line=counted.name, action="window", **window._asdict(), **counts))
        return {"figures": self._figures(counted)}

    def finish(self, asked: dict[str, Any]) -> dict[str, Any]:
        self.done.set()
        return {}


def _name(asked: dict[str, Any]) -> str:
    if not (who := str(asked.get("who", "")).strip()):
        raise InputError("Give your name first; it is kept with each correction.")
    return who


def _account() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return ""


def review(recording: Recording, who: str | None, address: str | None) -> None:
    session = Session(recording, who)
    names = ("night", "crossings", "clip", "judge", "window", "count_window", "finish")
    with contextlib.closing(session):
        serve("review.html", {name: getattr(session, name) for name in names}, session.done, address, "Review")
    folder = shlex.quote(str(recording.folder))
    print(
        f"Next: wingstream report {folder} --to {shlex.quote(str(recording.folder / 'report.html'))}", file=sys.stderr
    )
