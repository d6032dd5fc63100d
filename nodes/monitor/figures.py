"""The figures of a run so far, kept at little cost whether or not anybody is watching."""

from collections import deque
from typing import Any

import numpy as np

from nodes.shared.poses import DETAILS, detail, known_wind
from nodes.shared.run.description import Run
from nodes.shared.totals import Totals
from nodes.shared.warnings import Warnings, is_warning
from stream.messages import Change, Crossings, Event, Message, Poses, Status, Tracks2D

HISTOGRAM_BINS = 36
RATE_SAMPLES = 8  # statuses over which frame rates are taken
SHOWN_EVENTS = 30
MIN_FRAMES_A_BEAT = 2  # A faster wingbeat is not measured, so the histogram ends there.
IN_VIEW_STALE_S = 2  # An older number in view is not shown.
PASSING_FAULT_S = 15.0  # how long a fault that has no end of its own stays on the banner
PASSING = (
    "dropped",
    "late",
    "swamped",
    "overflow",
    "crowded",
    "unrecorded",
    "unmarked",
    "unfollowed",
    "frozen",
    "shifted",
    "gap",
    "slept",
    "stepped",
)


class Figures:
    def __init__(self, run: Run) -> None:
        self._run = run
        self.totals = Totals(run.fps)
        self._settings = {
            "segment.seed_sigma": run.settings.segment.seed_sigma,
            "segment.sensitivity": run.settings.segment.sensitivity,
            "segment.threshold": run.settings.segment.threshold,
            "segment.ignore": [region.model_dump() for region in run.settings.segment.ignore],
            "count.lines": [line.model_dump() for line in run.settings.count.lines],
        }
        self._statuses: deque[dict[str, Any]] = deque(maxlen=RATE_SAMPLES)
        self._events: deque[dict[str, Any]] = deque(maxlen=SHOWN_EVENTS)
        self._faults: dict[tuple[str, str], Event] = {}
        self._warnings = Warnings()  # They stay, as the count that they doubt does.
        self._beating: dict[int, float] = {}  # the wingbeat of each animal in view
        self._edges = np.linspace(
            run.species.wingbeat_hz.low,
            min(run.species.wingbeat_hz.high, run.fps / MIN_FRAMES_A_BEAT),
            HISTOGRAM_BINS + 1,
        )
        self._histogram = np.zeros(HISTOGRAM_BINS, int)
        self._in_view: tuple[int, float] | None = None  # and when
        self._poses: Poses | None = None  # the latest

    @property
    def status(self) -> dict[str, Any]:
        return self._statuses[-1] if self._statuses else {}

    def add(self, message: Message) -> None:
        if isinstance(message, Status):
            self._statuses.append(message.data)
        elif isinstance(message, Crossings):
            self.totals.add(message)
        elif isinstance(message, Change):
            self._settings[message.key] = message.value
            if message.key == "segment.seed_sigma":
                self._settings["segment.threshold"] = "fixed"
        elif isinstance(message, Event):
            self._events.append({key: getattr(message, key) for key in ("time_s", "kind", "text", "fault")})
            subject = message.data.get("process", message.kind), message.camera
            self._faults.pop(subject, None)  # The next word on a subject replaces the last.
            if message.kind == "gap":
                self._faults.pop(("disconnected", message.camera), None)
            self._warnings.add(message)
            if message.fault and not is_warning(message):
                self._faults[subject] = message
        elif isinstance(message, Poses | Tracks2D):
            self._add_animals(message)

    def _add_animals(self, rows: Poses | Tracks2D) -> None:
        """Each animal enters the histogram once, as it leaves."""
        if isinstance(rows, Poses):
            self._poses = rows
        if isinstance(rows, Poses) and rows.cameras < 2:
            self._in_view = None
        else:
            self._in_view = len(rows.track), rows.time_s
        before = self._beating
        self._beating = {}
        for track, hz in zip(rows.track.tolist(), rows.wingbeat_hz.tolist(), strict=True):
            self._beating[track] = before.get(track, hz) if np.isnan(hz) else hz
        if left := [hz for track, hz in before.items() if track not in self._beating]:
            self._histogram += self._bins(left)

    def _bins(self, values: list[float]) -> Any:
        known = [hz for hz in values if not np.isnan(hz)]
        return np.histogram(known, self._edges)[0] if known else 0

    def snapshot(self) -> dict[str, Any]:
        status = self.status
        nodes = self.status.get("nodes", {})
        now_s = status.get("frame", 0) / self._run.fps
        lasting = [f for f in self._faults.values() if f.kind not in PASSING or now_s - f.time_s < PASSING_FAULT_S]
        return {
            "state": status.get("state", "starting"),
            "time_s": now_s,
            "shed": status.get("shed", []),
            "in_view": self._count_in_view(now_s),
            **self._measured(now_s),
            "counts": self._counts(now_s),
            "wingbeat": {
                "edges": self._edges.tolist(),
                "counts": (self._histogram + self._bins([*self._beating.values()])).tolist(),
            },
            "cameras": [self._camera(name) for name in self._run.names],
            "latency_ms": nodes.get("publish", {}).get("latency_ms", {}),
            "disk": nodes.get("record", {}),
            "faults": [{"text": fault.text, "remedy": fault.remedy} for fault in lasting],
            "calibrating": nodes.get("calibrate", {}).get("progress"),
            "warnings": self._warnings.listed(),
            "events": list(self._events),
            "settings": self._settings,
        }

    def _count_in_view(self, now_s: float) -> int | None:
        if self._in_view is None:
            return None
        count, time_s = self._in_view
        return count if now_s - time_s < IN_VIEW_STALE_S else None

    def _measured(self, now_s: float) -> dict[str, Any]:
        """How many of the animals in view have wings, a body only and a position only; and the wind."""
        if self._poses is None or self._count_in_view(now_s) is None:
            return {"measured": None, "wind": None}
        wind = known_wind(self._poses)
        return {
            "measured": np.bincount(detail(self._poses), minlength=len(DETAILS)).tolist(),
            "wind": wind and {"m_s": wind[0].tolist(), "error_m_s": wind[1].tolist()},
        }

    def _counts(self, now_s: float) -> list[dict[str, Any]]:
        """Those that still count come first, as the page shows the first."""
        lines: Any = self._settings["count.lines"]
        count = self._run.settings.count
        going = {line["name"] for line in lines} | set(count.names[len(count.lines) :])
        counts = [
            {"name": name, "removed": name not in going, **line.totals(), **line.curve(now_s)}
            for name, line in self.totals.items()
        ]
        return sorted(counts, key=lambda count: count["removed"])

    def _camera(self, name: str) -> dict[str, Any]:
        nodes = self.status.get("nodes", {})
        first = self._statuses[0] if self._statuses else {}
        source, before = (status.get("nodes", {}).get(f"acquire:{name}", {}) for status in (self.status, first))
        fps = None
        if before:
            span_s = source.get("at_s", 0) - before.get("at_s", 0)
            fps = (source["frames"] - before["frames"]) / span_s if span_s > 0 else 0.0
        return {
            "fps": fps,
            "dropped": source.get("dropped"),
            "level": nodes.get(f"record:{name}", {}).get("level", "results"),
            "skew_ms": nodes.get("synchronize", {}).get("skew_ms", {}).get(name),
        }
