"""Scores exported tables against a simulated scene's truth: CLEAR MOT, IDF1, and errors over matched rows."""

import csv
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from stream.messages import Array

FIRST_FRAME = 30
GATES = {"xy": 10.0, "xyz": 0.15}  # pixels, metres
WINGBEAT_DUE_FRAMES = 40  # into an animal's visit
Table = dict[str, Array]


def read_table(path: Path) -> Table:
    with path.open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    cells = np.array(rows, str).reshape(len(rows), len(names))
    table = {
        n: c if n == "camera" else np.where(c == "", "nan", c).astype(float)
        for n, c in zip(names, cells.T, strict=True)
    }
    return _rows(table, table["frame"] >= FIRST_FRAME)


def _rows(table: Table, chosen: Array) -> Table:
    return {name: column[chosen] for name, column in table.items()}


def _vectors(table: Table, names: str, prefix: str = "") -> Array:
    return np.column_stack([table[prefix + name] for name in names])


class Matching:
    """Pairs rows frame by frame. A track keeps its animal while it stays within the gate."""

    def __init__(self, axes: str) -> None:
        self._axes, self._gate = axes, GATES[axes]
        self.due = self.reported = self.switches = self.identified = 0
        self.pairs: list[tuple[int, int]] = []

    def add(self, truth: Table, required: Array, found: Table, truth_rows: Array, found_rows: Array) -> None:
        """An animal that is not `required`, such as one cut by the picture's edge, may be reported or not."""
        true_at, found_at = _vectors(truth, self._axes), _vectors(found, self._axes)
        last_track: dict[float, float] = {}
        together: Counter[tuple[float, float]] = Counter()
        for frame in np.union1d(truth["frame"][truth_rows], found["frame"][found_rows]):
            t, f = truth_rows[truth["frame"][truth_rows] == frame], found_rows[found["frame"][found_rows] == frame]
            animals, tracks = truth["animal"][t], found["track"][f]
            apart = np.linalg.norm(true_at[t, None] - found_at[f], axis=2) / self._gate
            continued = np.array([last_track.get(animal, -1) for animal in animals])[:, None] == tracks
            pairs = zip(*linear_sum_assignment(np.where(apart <= 1, apart - 2 * continued, 1e9)), strict=True)
            near, counted = (apart <= 1) & required[t, None], np.ones(len(f), bool)
            for i, j in (pair for pair in pairs if apart[pair] <= 1):
                counted[j] = required[t[i]]
                if counted[j]:
                    self.switches += last_track.get(animals[i], tracks[j]) != tracks[j]
                    last_track[animals[i]] = tracks[j]
                    self.pairs.append((t[i], f[j]))
            together.update((animals[i], tracks[j]) for i, j in np.argwhere(near & counted))
            self.due, self.reported = self.due + required[t].sum(), self.reported + counted.sum()
        if together:
            rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in zip(*together, strict=True))
            frames = np.zeros((rows.max() + 1, columns.max() + 1))
            frames[rows, columns] = list(together.values())
            self.identified += frames[linear_sum_assignment(-frames)].sum()

    def figures(self) -> dict[str, float]:
        wrong = self.due + self.reported - 2 * len(self.pairs) + self.switches
        return {"mota": 1 - wrong / self.due, "idf1": 2 * self.identified / (self.due + self.reported)}

    def matched(self, truth: Table, found: Table) -> tuple[Table, Table]:
        truth_rows, found_rows = np.array(self.pairs, int).reshape(-1, 2).T
        return _rows(truth, truth_rows), _rows(found, found_rows)


def _mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else float("nan")


def _wingbeat(matching: Matching, truth: Table, found: Table, required: Array, visit: Array) -> dict[str, float]:
    starts = np.full(visit.max() + 1, np.inf)
    np.minimum.at(starts, visit[required], truth["frame"][required])
    due = required & (truth["frame"] >= starts[visit] + WINGBEAT_DUE_FRAMES)
    t, f = matching.matched({**truth, "due": due}, found)
    error = np.abs(t["wingbeat_hz"] - f["wingbeat_hz"])
    return {
        "wingbeat_mae_hz": _mean(error),
        "wingbeat_coverage": np.isfinite(error[t["due"]]).sum() / max(due.sum(), 1),
    }


def score_2d(truth: Table, found: Table) -> dict[str, float]:
    matching, required = Matching("xy"), truth["whole"] == 1
    cameras, camera_index = np.unique(truth["camera"], return_inverse=True)
    for camera in cameras:
        matching.add(truth, required, found, *(np.flatnonzero(table["camera"] == camera) for table in (truth, found)))
    visit = truth["animal"].astype(int) * len(cameras) + camera_index
    return {**matching.figures(), **_wingbeat(matching, truth, found, required, visit)}


def score_3d(truth: Table, found: Table) -> dict[str, float]:
    matching, required = Matching("xyz"), truth["views"] >= 2
    matching.add(truth, required, found, np.arange(len(required)), np.arange(len(found["frame"])))
    t, f = matching.matched(truth, found)
    shift = _vectors(f, "xyz") - _vectors(t, "xyz")
    cosine = np.abs((_vectors(t, "wxyz", "q") * _vectors(f, "wxyz", "q")).sum(axis=1))
    tips = [_vectors(f, "xyz", tip) - _vectors(t, "xyz", tip) - shift for tip in ("left_wingtip_", "right_wingtip_")]
    return {
        **matching.figures(),
        **_wingbeat(matching, truth, found, required, truth["animal"].astype(int)),
        "position_median_mm": 1000 * np.median(np.linalg.norm(shift, axis=1)),
        "orientation_mean_deg": _mean(np.degrees(2 * np.arccos(np.minimum(cosine, 1)))),
        "wingtip_mean_mm": 1000 * _mean(np.linalg.norm(tips, axis=2).ravel()),
        "pose_coverage": np.isfinite(cosine).sum() / matching.due,
    }


def score(scene: Path, tables: Path) -> dict[str, float]:
    figures: dict[str, float] = {}
    for space, scorer in (("2d", score_2d), ("3d", score_3d)):
        truth, found = read_table(scene / f"truth{space}.csv"), read_table(tables / f"tracks{space}.csv")
        if len(truth["frame"]) and len(found["frame"]):
            figures |= {f"{space}_{name}": round(float(value), 4) for name, value in scorer(truth, found).items()}
    return figures
