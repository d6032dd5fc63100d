"""A survey's tables: counts in bins, and what people have said of them."""

import json
from collections.abc import Iterator
from pathlib import Path

from tools.shared.sheets import csv_lines, write_whole
from tools.survey.survey import Survey

CORRECTION_COLUMNS = ("line", "action", "frame", "time_s", "track", "direction", "who", "when")
WINDOW_COLUMNS = ("line", "frame", "frames", "chance", "out", "in", "seen_in", "who", "when")


def write_survey(survey: Survey, folder: Path) -> Iterator[Path]:
    if not survey.answers:
        return
    bins = [row for answer in survey.answers.values() for row in survey.bins(answer)]
    tables = {"counts.csv": csv_lines(list(bins[0]), bins)}
    if survey.review.entries or (folder / "corrections.csv").exists():
        answers = survey.answers.values()
        verdicts = [
            own.model_dump()
            | {"time_s": round(own.frame / answer.counted.fps, 6), "direction": own.direction or None}
            | ({"track": None} if own.action == "add" else {})
            for answer in answers
            for own in sorted(answer.verdicts, key=lambda own: own.frame)
        ]
        windows = [own.model_dump() | {"in": own.back} for answer in answers for own in answer.windows]
        tables |= {
            "corrections.csv": csv_lines(CORRECTION_COLUMNS, verdicts),
            "windows.csv": csv_lines(WINDOW_COLUMNS, windows),
        }
    for name, lines in (tables | {"survey.json": [json.dumps(survey.figures(), indent=1) + "\n"]}).items():
        write_whole(folder / name, lines)
        yield folder / name
