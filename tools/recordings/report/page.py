"""The report's HTML. Every piece of text goes through `_tag`, which escapes it."""

import html
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any

import yaml

from stream.errors import counted
from stream.recording.reader import Recording
from tools.recordings.growing import Growing
from tools.recordings.report import figures
from tools.recordings.report.gather import Findings, gather
from tools.recordings.summary import frames_in
from tools.run.commands import CHANGEABLE
from tools.shared.wording import duration

MAX_ROWS = 60  # of faults or gaps
TABULATED = ("dropped", "late")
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
.warning { padding: .5rem .8rem; border: 1px solid #c4432b; border-radius: 6px; }
pre { font-size: .75rem; white-space: pre-wrap; overflow-wrap: anywhere; }
@media print { body { max-width: none; margin: 0; font-size: 11pt; } }
</style>"""


def _tag(name: str, text: object, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{html.escape(str(text))}</{name}>"


def _table(rows: Iterable[Iterable[object]], header: Iterable[str] = (), kind: str = "") -> str:
    lines = ["".join(_tag("th", cell) for cell in header), *("".join(_tag("td", cell) for cell in row) for row in rows)]
    return f"<table class='{kind}'>" + "".join(f"<tr>{line}</tr>" for line in lines if line) + "</table>"


def _figure(address: str, caption: str) -> str:
    return f'<figure><img src="{address}" alt="{html.escape(caption)}">{_tag("figcaption", caption)}</figure>'


def _limited(rows: list[Any]) -> list[Any]:
    return rows if len(rows) <= MAX_ROWS else [*rows[:MAX_ROWS], ("", "There are more; `wingstream info` lists them.")]


def _change(key: str, value: Any) -> str:
    def shape(own: dict[str, Any]) -> str:
        corners = "({:.0f}, {:.0f}) to ({:.0f}, {:.0f})".format(*own.get("box") or (*own["start"], *own["end"]))
        return f"{own.get('name', '')} in {own['camera']}, {corners}".lstrip()

    return f"{CHANGEABLE[key]}: " + (
        ("; ".join(map(shape, value)) or "none") if isinstance(value, list) else f"{value:g} sigma"
    )


class Page:
    def __init__(self, recording: Recording) -> None:
        self._recording, self._run = recording, recording.run
        self._found: Findings = gather(recording)
        self._span_s = self._found.frames.start / self._run["fps"], self._found.frames.stop / self._run["fps"]
        starts = [event.data["local"] for event in self._found.events if event.kind == "start"]
        self._zero = datetime.fromisoformat(starts[0]) if starts else None

    def parts(self) -> Iterator[str]:
        title = "Emergence report" + (f": {site}" if (site := self._run["rig"]["meta"].get("site")) else "")
        yield HEAD + _tag("title", title) + "</head><body>" + _tag("h1", title)
        for section in (self._facts, self._counts, self._flight, self._gaps, self._log, self._settings):
            yield from section()
        yield "</body></html>\n"

    def _when(self, time_s: float, form: str = "%H:%M:%S") -> str:
        """By the clock for cameras. Files do not say when they were taken."""
        return f"{self._zero + timedelta(seconds=time_s):{form}}" if self._zero else f"{time_s:.2f} s"

    def _facts(self) -> Iterator[str]:
        run, (from_s, until_s) = self._run, self._span_s
        cameras = ", ".join(f"{c['name']} ({c['width']} x {c['height']})" for c in run["cameras"])
        yield _table(
            [
                *((key.capitalize(), value) for key, value in run["rig"]["meta"].items()),
                ("From", self._when(from_s, "%Y-%m-%d %H:%M:%S (UTC%z)")),
                ("Until", f"{self._when(until_s, '%Y-%m-%d %H:%M:%S')}, {duration(until_s - from_s)} later"),
                *(
                    []
                    if self._zero
                    else [("Processed", f"{datetime.fromisoformat(run['started_local']):%Y-%m-%d %H:%M}")]
                ),
                ("Species", run["species"]["name"]),
                ("Cameras", f"{cameras}, at {run['fps']:g} frames a second"),
            ],
            kind="facts",
        )
        if any(camera["simulated"] for camera in run["rig"]["cameras"]):
            yield _tag("p", "These animals are simulated.", "warning")
        kinds, ends = {event.kind for event in self._found.events}, [e for e in self._found.events if e.kind == "end"]
        damaged = self._recording.problems or kinds & {"cut", "damaged"}
        if isinstance(self._recording, Growing) and not damaged:
            yield _tag("p", "The run was still going, so these are the counts so far.", "warning")
        elif self._recording.cut or damaged:
            text = (
                "The recording or its footage was cut or is damaged, so the counts may be too low. See the gaps below."
            )
            yield _tag("p", text, "warning")
        elif not ends or ends[0].fault or (ends[0].data.get("stopped") and not run["live"]):
            yield _tag("p", "The run did not reach the end of its input, so the counts may be too low.", "warning")

    def _counts(self) -> Iterator[str]:
        yield _tag("h2", "Counts")
        if not (lines := self._found.totals):
            unset = "No counting line was set. To count, replay the recording with --line CAMERA:X1,Y1,X2,Y2."
            yield _tag("p", unset if self._found.frames else "No frame was observed.")
            return
        frames = max(len(self._found.frames), *(line.observed_frames for line in lines.values()), 1)
        rows = [
            (name, *(f"{line.totals()[key]:,}" for key in ("out", "in", "net")), f"{line.observed_frames / frames:.1%}")
            for name, line in lines.items()
        ]
        yield _table(rows, ("Line", "Out", "In", "Net", "Time observed"), "counts")
        yield _tag("p", "Counts are of observed time only; nothing is added for gaps.", "note")
        for name, line in lines.items():
            yield _figure(figures.emergence_curve(line, *self._span_s), f"The emergence across {name}.")

    def _flight(self) -> Iterator[str]:
        found, where = self._found, "in 3D" if self._found.in_3d else f"in the picture of {self._found.run.names[0]}"
        yield _tag("h2", "Flight")
        if not (tracks := len(found.animals.speed)):
            yield _tag("p", f"No animal was tracked {where}.")
            return
        needs = "" if found.in_3d else " Speed and height need two or more calibrated cameras."
        yield _figure(figures.distributions(found), f"The median of each of {tracks:,} tracks {where}.{needs}")
        shown = "All" if len(found.animals.paths) == tracks else f"A random {len(found.animals.paths)} of the"
        yield _figure(
            figures.track_map(found),
            f"{shown} tracks {where}. A dot is a track's end" + "; a square is a camera" * found.in_3d + ".",
        )
        if found.beat:
            caption = (
                f"Track {found.animals.best_posed[1]} through about one wingbeat, from ahead. Its left wing is blue."
            )
            yield _figure(figures.pose_sample(found), caption)

    def _gaps(self) -> Iterator[str]:
        found, fps = self._found, self._run["fps"]
        yield _tag("h2", "Gaps and drops")
        late = {name: frames_in(found.events, name, "late") for name in found.coverage}
        rows = [(n, f"{c.frames:,}", f"{found.missing(n):,}", f"{late[n]:,}") for n, c in found.coverage.items()]
        titles = ("Camera", "Frames processed", "Frames dropped or missing", "Too late for 3D")[: 3 + found.in_3d]
        yield _table((row[: len(titles)] for row in rows), titles)
        spans = [
            (self._when(a / fps), f"{name}: {counted(lost, 'frame')} not observed, within {(b - a + 1) / fps:.2f} s")
            for a, b, lost, name in sorted((*gap, name) for name, c in found.coverage.items() for gap in c.gaps)
        ]
        faults = [
            (self._when(event.time_s), event.text)
            for event in found.events
            if event.fault and event.kind not in TABULATED
        ]
        problems = [("Recording", problem) for problem in self._recording.problems]
        yield _table([*_limited(spans), *_limited(faults), *_limited(problems)], kind="log")

    def _log(self) -> Iterator[str]:
        notes = [(event.time_s, event.text) for event in self._found.events if event.kind == "note"]
        changes = [
            (c.time_s, _change(c.key, c.value)) for c in self._found.changes if c.camera == self._found.run.names[0]
        ]
        for title, rows in (("Notes", notes), ("Changes during the run", changes)):
            yield _tag("h2", title)
            yield (
                _table([(self._when(time_s), text) for time_s, text in rows], kind="log")
                if rows
                else _tag("p", "None.")
            )

    def _settings(self) -> Iterator[str]:
        yield _tag("h2", "Settings")
        content = {**self._run["rig"], "versions": self._run["versions"]}
        yield _tag(
            "pre", yaml.safe_dump(content, default_flow_style=None, sort_keys=False, allow_unicode=True, width=110)
        )
