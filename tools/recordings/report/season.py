"""A season's report: one page and one table of the nights in a folder, by site."""

import contextlib
import csv
import itertools
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

from nodes.shared.warnings import warnings_in
from stream.errors import InputError, counted
from stream.recording.reader import is_recording
from tools.recordings.report import figures
from tools.recordings.report.markup import CLOSING, figure, opening, table, tag
from tools.recordings.report.sentences import cautions
from tools.shared.growing import as_it_is
from tools.shared.sheets import csv_lines, write_whole
from tools.shared.sun import evening_of
from tools.shared.wording import duration, progress
from tools.survey.clock import Terms
from tools.survey.survey import Survey

BATCH_TABLE = "season.csv"
MOMENTS = ("first", "median", "last")
COLUMNS = (
    *("site", "night", "folder", "line", "count", "low", "high", "checked", "out", "in", "net", "corrected_net"),
    *("duration_s", "unobserved_s", "start", "sunset"),
    *(f"{moment}{unit}" for moment in MOMENTS for unit in ("", "_after_sunset_min")),
    "problem",
)
Row = dict[str, Any]


def nights_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.is_dir() and is_recording(path))


def write_season(folder: Path, page: Path, terms: Terms) -> tuple[Path, Path]:
    if terms.start:
        raise InputError("--start is the start of one night, but this is a folder of nights; leave it out")
    rows = [row for night in progress(nights_in(folder), "Nights") for row in _rows(night, terms)] + _failures(folder)
    rows.sort(key=lambda row: (row.get("site") or "", row.get("start") or "", row["folder"]))
    sheet = page.with_name(f"{page.stem}_nights.csv")
    write_whole(page, _parts(rows))
    write_whole(sheet, csv_lines(COLUMNS, rows))
    return page, sheet


def _failures(folder: Path) -> list[Row]:
    """Inputs of a batch that gave no recording."""
    with (
        contextlib.suppress(OSError, ValueError, KeyError, csv.Error),
        (folder / BATCH_TABLE).open(encoding="utf-8", newline="") as file,
    ):
        return [
            {"folder": row["folder"], "problem": row["problem"]}
            for row in csv.DictReader(file)
            if row["status"] == "failed"
        ]
    return []


def _rows(folder: Path, terms: Terms) -> list[Row]:
    try:
        recording = as_it_is(folder)
        survey = Survey(recording, terms)
    except InputError as error:
        return [{"folder": folder.name, "problem": str(error)}]
    events, found = list(recording.messages("events")), survey.figures()
    problems = [
        *cautions(recording, events),
        *(f"{warning['text']}." for warning in warnings_in(events)),
        *survey.review.problems,
    ]
    start = survey.clock.at(0)
    night = {"site": found["site"]["name"], "folder": folder.name, "start": found["start"], "sunset": found["sunset"]}
    night |= {"night": start and evening_of(start, start.tzinfo).isoformat(), "problem": " ".join(problems)}
    rows = []
    for name, line in found["lines"].items():
        audit, own = line["audit"] or {}, survey.answers[name]
        row = night | line["measured"] | {"line": name, "corrected_net": line["corrected"]["net"]}
        row |= {"count": audit.get("net", row["corrected_net"]), "low": audit.get("low"), "high": audit.get("high")}
        row["checked"] = (
            "audited" if audit else f"{own.checked} of {len(own.counted.crossings)}" if own.verdicts else "unchecked"
        )
        row |= {"duration_s": round(len(own.counted.frames) / own.counted.fps, 3), "unobserved_s": line["unobserved_s"]}
        for moment in filter(line.get, MOMENTS):
            row |= {moment: line[moment]["clock"], f"{moment}_after_sunset_min": line[moment]["after_sunset_min"]}
        rows.append(row)
    return rows or [night | {"problem": "Nothing was counted, as no line was set."}]


def _parts(rows: list[Row]) -> Iterator[str]:
    yield opening("Season report")
    counts = [row for row in rows if "count" in row]
    if counts:
        most = max(counts, key=lambda row: row["count"])
        unchecked = sum(row["checked"] == "unchecked" for row in counts)
        where = ", ".join(filter(None, (most["site"], most["night"] or most["folder"])))
        text = f"The highest of {counted(len(counts), 'count')} was a net {most['count']:,} ({where})."
        yield tag("p", text + (f" Unchecked: {unchecked} of them." if unchecked else ""), "answer")
    for site, own in itertools.groupby(counts, lambda row: row["site"]):
        yield tag("h2", site or "No site was given")
        yield from _site(list(own))
    if problems := list(dict.fromkeys((row["folder"], row["problem"]) for row in rows if row.get("problem"))):
        yield tag("h2", "Warnings") + table(problems, kind="log")
    yield CLOSING


def _site(rows: list[Row]) -> Iterator[str]:
    dated = [row for row in rows if row["night"] and row["line"] == rows[0]["line"]]
    if len({row["night"] for row in dated}) > 1:
        ends = ([row["count"] if row[end] is None else row[end] for row in dated] for end in ("low", "high"))
        chart = figures.season(
            [date.fromisoformat(row["night"]) for row in dated], [row["count"] for row in dated], *ends
        )
        yield figure(
            chart, f"The net count across {rows[0]['line']}, with its 95% interval where there is one.", "chart"
        )
    columns = {
        "Night": [row["night"] for row in rows],
        "Recording": [row["folder"] for row in rows],
        "Line": [row["line"] if len({own["line"] for own in rows}) > 1 else None for row in rows],
        "Net count": [f"{row['count']:,}" for row in rows],
        "95% interval": [None if row["low"] is None else f"{row['low']:,} to {row['high']:,}" for row in rows],
        "Measured": [None if row["checked"] == "unchecked" else f"{row['net']:,}" for row in rows],
        "Checked": [row["checked"] for row in rows],
        "First, minutes after sunset": [row.get("first_after_sunset_min") for row in rows],
        "Median": [row.get("median_after_sunset_min") for row in rows],
        "Last": [row.get("last_after_sunset_min") for row in rows],
        "Not observed": [duration(row["unobserved_s"]) if row["unobserved_s"] else None for row in rows],
    }
    filled = {
        title: ["" if cell is None else cell for cell in cells]
        for title, cells in columns.items()
        if set(cells) != {None}
    }
    yield table(zip(*filled.values(), strict=True), filled)
