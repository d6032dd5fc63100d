"""The report's HTML. Every piece of text goes through `_tag`, which escapes it."""

import html
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import yaml

from nodes.shared.warnings import is_warning, warnings_in
from stream.errors import counted
from stream.recording.reader import Recording
from tools.recordings.growing import Growing
from tools.recordings.report import figures
from tools.recordings.report.gather import Findings, gather
from tools.recordings.summary import frames_in
from tools.run.commands import CHANGEABLE
from tools.shared.wording import duration

MAX_ROWS = 60  # of faults or gaps
TABULATED = ("dropped", "late")  # kinds of fault that the table of cameras counts, so that they are not listed
DETAIL_TITLES = ("Wings and body", "Body only", "Position only")
BARS = {  # each error bar's title and unit, and how many of that unit make one of the table's
    "position_error_m": ("Position", "mm", 1000),
    "orientation_error_deg": ("Orientation", "degrees", 1),
    "wingtip_error_m": ("Wing tips, about the body", "mm", 1000),
}
HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { max-width: 50rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430; font: 15px/1.45 system-ui, sans-serif; }
h1 { margin: 0 0 .6rem; font-size: 1.7rem; overflow-wrap: anywhere; }
h2 { margin: 1.6rem 0 .5rem; border-bottom: 1px solid #ccd2db; font-size: 1.1rem; break-after: avoid; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .8rem .15rem 0; text-align: left; vertical-align: top; overflow-wrap: break-word; }
th { color: #566274; font-weight: 500; }
.facts td:first-child, .log td:first-child { width: 8rem; color: #566274; }
.counts td:not(:first-child) { font-size: 1.5rem; font-weight: 600; }
.counts td { vertical-align: baseline; }
figure { margin: .6rem 0; break-inside: avoid; }
img { width: 100%; }
figcaption, .note { color: #566274; font-size: .87rem; }
.warning { margin: 1rem 0; padding: .5rem .8rem; border: 1px solid #c4432b; border-radius: 6px; }
.warning h2 { margin: .2rem 0; border: 0; color: #c4432b; }
.warning p { margin: .5rem 0 0; overflow-wrap: anywhere; }
.warning .note { margin: 0; }
pre { font-size: .75rem; white-space: pre-wrap; overflow-wrap: anywhere; }
@media print { body { max-width: none; margin: 0; font-size: 11pt; } }
</style>"""


def _tag(name: str, text: object, kind: str = "") -> str:
    opening = f"{name} class={kind}" if kind else name
    return f"<{opening}>{html.escape(str(text))}</{name}>"


def _table(rows: Iterable[Iterable[object]], header: Iterable[str] = (), kind: str = "") -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return f"<table class='{kind}'>" + "".join(f"<tr>{line}</tr>" for line in lines if line) + "</table>"


def _figure(address: str, caption: str) -> str:
    return f'<figure><img src="{address}" alt="{html.escape(caption)}">{_tag("figcaption", caption)}</figure>'


def _limited(rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    if len(rows) <= MAX_ROWS:
        return rows
    return [*rows[:MAX_ROWS], ("", "There are more; `wingstream info` lists them.")]


def _line_or_region(shape: dict[str, Any]) -> str:
    x1, y1, x2, y2 = shape.get("box") or (*shape["start"], *shape["end"])
    return f"{shape.get('name', '')} in {shape['camera']}, ({x1:.0f}, {y1:.0f}) to ({x2:.0f}, {y2:.0f})".lstrip()


def _change(key: str, value: Any) -> str:
    if isinstance(value, list):
        shapes = "; ".join(map(_line_or_region, value))
        return f"{CHANGEABLE[key]}: {shapes or 'none'}"
    return f"{CHANGEABLE[key]}: {value:g} sigma"


class Page:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._found: Findings = gather(recording)
        self._run = self._found.run
        self._from_s = self._found.frames.start / self._run.fps
        self._until_s = self._found.frames.stop / self._run.fps
        starts = [event.data["local"] for event in self._found.events if event.kind == "start"]
        self._clock_at_zero = datetime.fromisoformat(starts[0]) if starts else None

    def parts(self) -> Iterator[str]:
        title = "Emergence report"
        if site := self._run.settings.meta.get("site"):
            title += f": {site}"
        yield HEAD + _tag("title", title) + "</head><body>" + _tag("h1", title)
        yield self._facts()
        for warning in self._warnings():
            yield _tag("p", warning, "warning")
        results = self._doubts, self._counts, self._flight, self._measured, self._wind
        for section in (*results, self._gaps, self._log, self._settings):
            yield from section()
        yield "</body></html>\n"

    def _when(self, time_s: float, form: str = "%H:%M:%S") -> str:
        """By the clock for cameras. Files do not say when they were taken."""
        if self._clock_at_zero is None:
            return f"{time_s:.2f} s"
        return f"{self._clock_at_zero + timedelta(seconds=time_s):{form}}"

    def _facts(self) -> str:
        run = self._run
        rows = [(key.capitalize(), value) for key, value in run.settings.meta.items()]
        rows.append(("From", self._when(self._from_s, "%Y-%m-%d %H:%M:%S (UTC%z)")))
        until = self._when(self._until_s, "%Y-%m-%d %H:%M:%S")
        rows.append(("Until", f"{until}, {duration(self._until_s - self._from_s)} later"))
        if self._clock_at_zero is None:
            rows.append(("Processed", f"{datetime.fromisoformat(run.started_local):%Y-%m-%d %H:%M}"))
        rows.append(("Species", run.species.name))
        cameras = ", ".join(f"{camera.name} ({camera.width} x {camera.height})" for camera in run.cameras)
        rows.append(("Cameras", f"{cameras}, at {run.fps:g} frames a second"))
        return _table(rows, kind="facts")

    def _warnings(self) -> Iterator[str]:
        if any(spec.simulated for spec in self._run.settings.cameras):
            yield "These animals are simulated."
        events = self._found.events
        end = next((event for event in events if event.kind == "end"), None)
        is_damaged = self._recording.problems or any(event.kind in ("cut", "damaged") for event in events)
        if isinstance(self._recording, Growing) and not is_damaged:
            yield "The run was still going, so these are the counts so far."
        elif self._recording.cut or is_damaged:
            yield (
                "The recording or its footage was cut or is damaged, so the counts may be too low. See the gaps below."
            )
        elif end is None or end.fault or (end.data.get("stopped") and not self._run.live):
            yield "The run did not reach the end of its input, so the counts may be too low."

    def _doubts(self) -> Iterator[str]:
        if warnings := warnings_in(self._found.events):
            yield "<section class=warning>" + _tag("h2", "The results may be wrong")
            for warning in warnings:
                yield _tag("p", f"{warning['text']} (first said at {self._when(warning['time_s'])}).")
                yield _tag("p", warning["remedy"], "note")
            yield "</section>"

    def _counts(self) -> Iterator[str]:
        yield _tag("h2", "Counts")
        lines = self._found.totals
        if not lines:
            unset = "No counting line was set. To count, replay the recording with --line CAMERA:X1,Y1,X2,Y2."
            yield _tag("p", unset if self._found.frames else "No frame was observed.")
            return
        frames = max(len(self._found.frames), *(line.observed_frames for line in lines.values()), 1)
        rows = []
        for name, line in lines.items():
            counts = [f"{line.totals()[key]:,}" for key in ("out", "in", "net")]
            rows.append((name, *counts, f"{line.observed_frames / frames:.1%}"))
        yield _table(rows, ("Line", "Out", "In", "Net", "Time observed"), "counts")
        yield _tag("p", "Counts are of observed time only; nothing is added for gaps.", "note")
        for name, line in lines.items():
            curve = figures.emergence_curve(line, self._from_s, self._until_s)
            yield _figure(curve, f"The emergence across {name}.")

    def _flight(self) -> Iterator[str]:
        found = self._found
        where = "in 3D" if self._run.is_3d else f"in the picture of {self._run.names[0]}"
        yield _tag("h2", "Flight")
        tracks = len(found.animals.speed)
        if not tracks:
            yield _tag("p", f"No animal was tracked {where}.")
            return

        caption = f"The median of each of {tracks:,} tracks {where}."
        if not self._run.is_3d:
            caption += " Speed and height need two or more calibrated cameras."
        yield _figure(figures.distributions(found), caption)

        drawn = len(found.animals.paths)
        which = "All" if drawn == tracks else f"A random {drawn} of the"
        legend = "A dot is a track's end"
        if self._run.is_3d:
            legend += "; a square is a camera"
        yield _figure(figures.track_map(found), f"{which} tracks {where}. {legend}.")

        if found.beat:
            track = found.animals.example.track
            caption = f"Track {track} through about one wingbeat, from ahead. Its left wing is blue."
            yield _figure(figures.pose_sample(found), caption)

    def _measured(self) -> Iterator[str]:
        animals = self._found.animals
        rows = animals.rows_by_detail
        if not rows.any() or self._run.landmark_mode == "one":  # There the wings are the model's, and not a pose.
            return
        yield _tag("h2", "What was measured")
        yield _table([("Share of 3D rows", *(f"{count / rows.sum():.0%}" for count in rows))], ("", *DETAIL_TITLES))
        yield _tag("p", "Where the pictures did not show the wings or the body, the tables leave them empty.", "note")
        bars = []
        for name, (title, unit, scale) in BARS.items():
            known = [scale * value for value in animals.error_bars[name] if not np.isnan(value)]
            cells = [f"{value:.1f} {unit}" for value in np.percentile(known, (50, 90))] if known else ["Not known"] * 2
            bars.append((title, *cells))
        yield _table(bars, ("Error bar", "The median track", "The worst tenth exceed"))
        yield _tag("p", "The true error should be smaller than its bar in nine rows of ten.", "note")

    def _wind(self) -> Iterator[str]:
        if not self._found.animals.rows_by_detail.any():
            return
        yield _tag("h2", "Wind")
        wind = self._found.wind.figures()
        if wind is None:
            yield _tag("p", "The animals did not show the wind, so there are no airspeeds.")
            return
        parts = zip("xy", wind["wind_m_s"], wind["wind_error_m_s"], strict=True)
        along_x, along_y = (f"{speed:.1f} ± {error:.1f} m/s along {axis}" for axis, speed, error in parts)
        yield _tag("p", f"On average the air moved at {along_x}, and {along_y} (± one standard deviation).")
        note = (
            "The wind is read from how the animals head into it. That shows the wind across their line of flight. "
            "A head wind or a tail wind is poorly known, unless they fly in several directions."
        )
        yield _tag("p", note, "note")

    def _gaps(self) -> Iterator[str]:
        yield _tag("h2", "Gaps and drops")
        yield self._camera_table()
        faults = [
            (self._when(event.time_s), event.text)
            for event in self._found.events
            if event.fault and event.kind not in TABULATED and not is_warning(event)
        ]
        problems = [("Recording", problem) for problem in self._recording.problems]
        yield _table(_limited(self._gap_rows()) + _limited(faults) + _limited(problems), kind="log")

    def _camera_table(self) -> str:
        found = self._found
        titles = ["Camera", "Frames processed", "Frames dropped or missing"]
        if self._run.is_3d:
            titles.append("Too late for 3D")
        rows = []
        for camera, coverage in found.coverage.items():
            row = [camera, f"{coverage.frames:,}", f"{found.missing(camera):,}"]
            if self._run.is_3d:
                row.append(f"{frames_in(found.events, camera, 'late'):,}")
            rows.append(row)
        return _table(rows, titles)

    def _gap_rows(self) -> list[tuple[str, str]]:
        fps = self._run.fps
        gaps = [(gap, camera) for camera, coverage in self._found.coverage.items() for gap in coverage.gaps]
        rows = []
        for gap, camera in sorted(gaps):
            length_s = (gap.last - gap.first + 1) / fps
            text = f"{camera}: {counted(gap.lost, 'frame')} not observed, within {length_s:.2f} s"
            rows.append((self._when(gap.first / fps), text))
        return rows

    def _log(self) -> Iterator[str]:
        notes = [(self._when(event.time_s), event.text) for event in self._found.events if event.kind == "note"]
        changes = [
            (self._when(change.time_s), _change(change.key, change.value))
            for change in self._found.changes
            if change.camera == self._run.names[0]  # Every camera records each change.
        ]
        for title, rows in (("Notes", notes), ("Changes during the run", changes)):
            yield _tag("h2", title)
            yield _table(rows, kind="log") if rows else _tag("p", "None.")

    def _settings(self) -> Iterator[str]:
        """As they were stored, with no defaults for settings that the recording's release lacked."""
        yield _tag("h2", "Settings")
        content = {**self._recording.run["rig"], "versions": self._run.versions}
        text = yaml.safe_dump(content, default_flow_style=None, sort_keys=False, allow_unicode=True, width=110)
        yield _tag("pre", text)
