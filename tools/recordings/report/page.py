"""One night's report: the answer, the picture, the curve, and what limits them."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from nodes.shared.warnings import is_warning, warnings_in
from stream.errors import counted
from stream.recording.reader import Recording
from tools.recordings.calibrations import Calibrations
from tools.recordings.report import figures, sentences
from tools.recordings.report.gather import MAP_TRACKS, Findings, gather
from tools.recordings.report.markup import CLOSING, figure, opening, table, tag
from tools.recordings.report.sentences import cautions
from tools.recordings.summary import frame_counts
from tools.run.commands import CHANGEABLE, amount
from tools.shared.shapes import counting_shapes
from tools.shared.wording import duration
from tools.survey.clips import still
from tools.survey.clock import Terms
from tools.survey.counted import totals_of
from tools.survey.survey import Survey

MAX_ROWS = 60  # of faults or gaps
TABULATED = (
    "dropped",
    "late",
    "frozen",
    "swamped",
)  # kinds of fault that the table of cameras counts, so that they are not listed
DETAIL_TITLES = ("Wings and body", "Body only", "Position only")
BARS = {  # each error bar's title and unit, and how many of that unit make one of the table's
    "position_error_m": ("Position", "mm", 1000),
    "orientation_error_deg": ("Orientation", "degrees", 1),
    "wingtip_error_m": ("Wing tips, about the body", "mm", 1000),
}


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
    return f"{CHANGEABLE[key]}: {amount(key, value)}"


class Page:
    def __init__(self, recording: Recording, terms: Terms | None = None) -> None:
        self._recording = recording
        self._found: Findings = gather(recording)
        self._run = self._found.run
        self.survey = Survey(recording, terms or Terms())
        self._clock = self.survey.clock
        self._from_s = self._found.frames.start / self._run.fps
        self._until_s = self._found.frames.stop / self._run.fps

    def parts(self) -> Iterator[str]:
        site = self._clock.site.name
        yield opening(f"Emergence report: {site}" if site else "Emergence report")
        yield from (tag("p", answer, "answer") for answer in self.answers())
        yield from (tag("p", warning, "warning") for warning in cautions(self._recording, self._found.events))
        results = self._doubts, self._pictures, self._counts, self._limits, self._facts, self._flight, self._measured
        for section in (*results, self._wind, self._gaps, self._log, self._settings):
            yield from section()
        yield CLOSING

    def answers(self) -> list[str]:
        if not self.survey.answers:
            unset = "Nothing was counted, as no line was set. To count, use 'wingstream count', or replay with --line."
            return [unset if self._found.frames else "No frame was observed."]
        is_one = len(self.survey.answers) == 1
        return [
            sentences.answer(answer, self._clock, "" if is_one else name)
            for name, answer in self.survey.answers.items()
        ]

    def _when(self, time_s: float) -> str:
        return self._clock.text(time_s)

    def _facts(self) -> Iterator[str]:
        run, clock = self._run, self._clock
        rows = [(key.capitalize(), value) for key, value in run.settings.meta.items() if value]
        if (north := clock.site.latitude) is not None and (east := clock.site.longitude) is not None:
            rows.append(("Place", f"{abs(north):g}° {'NS'[north < 0]}, {abs(east):g}° {'EW'[east < 0]}"))
        if clock.zero:
            rows.append(("Start", f"{clock.text(self._from_s, '%Y-%m-%d %H:%M:%S %Z')}, from {clock.source}"))
        rows.append(("Length", duration(self._until_s - self._from_s)))
        if clock.sunset_s is not None:
            rows.append(("Sunset", clock.text(clock.sunset_s, "%Y-%m-%d %H:%M %Z")))
        if files := [Path(file).name for spec in run.settings.cameras for file in spec.files]:
            rows += [
                ("Footage", ", ".join(files)),
                ("Processed", f"{datetime.fromisoformat(run.started_local):%Y-%m-%d %H:%M}"),
            ]
        rows.append(("Species", run.species.name))
        cameras = ", ".join(f"{camera.name} ({camera.width} x {camera.height})" for camera in run.cameras)
        rows.append(("Cameras", f"{cameras}, at {run.fps:g} frames a second"))
        yield tag("h2", "The survey") + table(rows, kind="facts")

    def _pictures(self) -> Iterator[str]:
        """Each camera that counted, or else the first."""
        run, shapes = self._run, counting_shapes(self._recording)
        for camera in dict.fromkeys(shape["camera"] for shape in shapes) or ([] if run.is_3d else run.names[:1]):
            own = [shape for shape in shapes if shape["camera"] == camera]
            counted = [answer.counted for answer in self.survey.answers.values() if answer.counted.camera == camera]
            frames = next(
                (line.crossings["frame"] for line in counted if len(line.crossings)), self._found.frames or [0]
            )
            picture = still(self._recording, camera, int(frames[len(frames) // 2]))
            paths = self._found.pictured[camera].paths
            if not (own or paths):
                continue
            which = "A sample of the" if len(paths) == MAP_TRACKS else "The"
            caption = f"{which} tracks in {camera}; a dot is a track's end."
            caption += " The arrow shows which way is out." if own else ""
            caption += " There is no picture: none was recorded, and no footage is at hand." if picture is None else ""
            regions = [region.box for region in run.settings.segment.ignore if region.camera == camera]
            caption += " Red regions were ignored." if regions else ""
            yield figure(figures.scene(run.shapes[camera], picture, paths, own, regions), caption)

    def _doubts(self) -> Iterator[str]:
        if warnings := warnings_in(self._found.events):
            yield "<section class=warning>" + tag("h2", "The results may be wrong")
            for warning in warnings:
                yield tag("p", f"{warning['text']} (first said at {self._when(warning['time_s'])}).")
                yield tag("p", warning["remedy"], "note")
            yield "</section>"

    def _counts(self) -> Iterator[str]:
        if not (answers := self.survey.answers):
            return
        yield tag("h2", "Counts")
        rows = []
        for name, answer in answers.items():
            observed = f"{1 - answer.counted.unobserved_s * self._run.fps / max(len(answer.counted.frames), 1):.1%}"
            versions = {name: answer.counted.crossings} | (
                {f"{name}, corrected": answer.corrected} if answer.verdicts else {}
            )
            rows += [
                (title, *(f"{count:,}" for count in totals_of(own).values()), observed)
                for title, own in versions.items()
            ]
        yield table(rows, ("Line", "Out", "In", "Net", "Observed"), "counts")
        for name, answer in answers.items():
            if len(answer.corrected):
                edges_s = self.survey.bin_edges_s(answer.counted)
                curve = figures.emergence_curve(edges_s, list(self.survey.bins(answer)), self._clock)
                yield figure(
                    curve, f"Crossings of {name}, in bins of {sentences.length(np.diff(edges_s).max())}.", "chart"
                )
            if times_s := answer.emergence_s:
                has_sunset = self._clock.sunset_s is not None
                times = [
                    (key.capitalize(), self._when(own), self._clock.after_sunset_min(own))[: 2 + has_sunset]
                    for key, own in times_s.items()
                ]
                yield table(times, ("Emergence", "Time", "Minutes after sunset")[: 2 + has_sunset])

    def _limits(self) -> Iterator[str]:
        if self.survey.answers:
            yield tag("h2", "What limits the count") + "<ul>"
            yield from (tag("li", limit) for limit in sentences.limits(self.survey, self._run))
            yield "</ul>"

    def _flight(self) -> Iterator[str]:
        found = self._found
        panels = list(figures.distributions(found))
        if not (panels or (self._run.is_3d and found.animals.paths)):
            return
        where = "in 3D" if self._run.is_3d else f"in the picture of {self._run.names[0]}"
        yield tag("h2", "Flight") + "<div class=panels>"
        yield from (figure(address, caption) for address, caption in panels)
        if self._run.is_3d:
            cameras = list(Calibrations(self._recording).at().values())
            for up, view in ((1, "above"), (2, "the side")):
                yield figure(
                    figures.track_map(found.animals.paths, cameras, up), f"Tracks from {view}; a square is a camera."
                )
        yield "</div>" + tag("p", f"Each track {where} counts once, with its median.", "note")
        if found.beat:
            caption = (
                f"Track {found.animals.example.track} through about one wingbeat, from ahead. Its left wing is blue."
            )
            yield figure(figures.pose_sample(found), caption, "chart")

    def _measured(self) -> Iterator[str]:
        animals = self._found.animals
        rows = animals.rows_by_detail
        if not rows.any() or self._run.landmark_mode == "one":  # There the wings are the model's, and not a pose.
            return
        yield tag("h2", "What was measured")
        yield table([("Share of 3D rows", *(f"{count / rows.sum():.0%}" for count in rows))], ("", *DETAIL_TITLES))
        yield tag("p", "Where the pictures did not show the wings or the body, the tables leave them empty.", "note")
        bars = []
        for name, (title, unit, scale) in BARS.items():
            known = [scale * value for value in animals.error_bars[name] if not np.isnan(value)]
            cells = [f"{value:.1f} {unit}" for value in np.percentile(known, (50, 90))] if known else ["Not known"] * 2
            bars.append((title, *cells))
        yield table(bars, ("Error bar", "The median track", "The worst tenth exceed"))
        yield tag("p", "The true error should be smaller than its bar in nine rows of ten.", "note")

    def _wind(self) -> Iterator[str]:
        if not self._found.animals.rows_by_detail.any():
            return
        wind = self._found.wind.figures()
        if wind is None:
            yield tag("p", "The animals did not show the wind, so there are no airspeeds.", "note")
            return
        yield tag("h2", "Wind")
        parts = zip("xy", wind["wind_m_s"], wind["wind_error_m_s"], strict=True)
        along_x, along_y = (f"{speed:.1f} ± {error:.1f} m/s along {axis}" for axis, speed, error in parts)
        yield tag("p", f"On average the air moved at {along_x}, and {along_y} (± one standard deviation).")
        note = (
            "The wind is read from how the animals head into it. That shows the wind across their line of flight. "
            "A head wind or a tail wind is poorly known, unless they fly in several directions."
        )
        yield tag("p", note, "note")

    def _gaps(self) -> Iterator[str]:
        yield tag("h2", "Gaps and drops")
        yield self._camera_table()
        faults = [
            (self._when(event.time_s), event.text)
            for event in self._found.events
            if event.fault and event.kind not in TABULATED and not is_warning(event)
        ]
        problems = [("Recording", problem) for problem in self._recording.problems]
        yield table(_limited(self._gap_rows()) + _limited(faults) + _limited(problems), kind="log")

    def _camera_table(self) -> str:
        found = self._found
        titles = ["Camera", "Frames", "Dropped", "Skipped"]
        if self._run.is_3d:
            titles.append("Too late for 3D")
        rows = []
        for camera in self._run.names:
            counts = frame_counts(self._recording, camera, found.events)
            rows.append(
                [camera, *(f"{counts[key]:,}" for key in ("frames", "dropped", "skipped", "late")[: len(titles) - 1])]
            )
        return table(rows, titles)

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
            if rows:
                yield tag("h2", title) + table(rows, kind="log")

    def _settings(self) -> Iterator[str]:
        """As they were stored, with no defaults for settings that the recording's release lacked."""
        content = {**self._recording.run["rig"], "versions": self._run.versions}
        text = yaml.safe_dump(content, default_flow_style=None, sort_keys=False, allow_unicode=True, width=110)
        yield "<details>" + tag("summary", "Settings") + tag("pre", text) + "</details>"
