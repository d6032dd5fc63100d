"""The true count across a line, from a simulated scene's truth2d.csv."""

import csv
from pathlib import Path

from nodes.shared.run.settings import Line

FIRST_FRAME = 29  # Until then the background is being learnt, and tracks confirmed.


def true_net_count(truth_2d: Path, line: Line, first_frame: int = FIRST_FRAME) -> int:
    """Animals out less animals in, by the sides on which each is first and last seen. The line is taken as endless."""
    (x1, y1), (x2, y2) = line.start, line.end
    first: dict[str, bool] = {}
    last: dict[str, bool] = {}
    with truth_2d.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            if row["camera"] == line.camera and int(row["frame"]) >= first_frame:
                is_out = (float(row["x"]) - x1) * (y2 - y1) > (float(row["y"]) - y1) * (x2 - x1)
                first.setdefault(row["animal"], is_out)
                last[row["animal"]] = is_out
    return sum(last.values()) - sum(first.values())
