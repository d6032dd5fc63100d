"""Scores exported tables against a simulated scene's truth: MOTA, IDF1, and errors over matched rows.

Some rows of the truth are not required, such as an animal that the picture's edge cuts. A track may report such an
animal or not, and neither counts for or against it.
"""

import csv
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from stream.messages import Array

FIRST_FRAME = 30  # Earlier frames are not scored, as the background is still being learnt.
GATE_PX = 10.0  # A track that is further than this from an animal does not match it,
GATE_M = 0.15  # and the same in 3D.
WINGBEAT_DUE_FRAMES = 40  # A wingbeat takes about three beats to measure, so it is due this long after an animal comes.

# Costs of pairing an animal with a track, in gates. A pair within the gate costs 0 to 1 for its distance.
CONTINUATION_BONUS = 2  # More than any such distance, so that a track keeps its animal when another comes closer.
BEYOND_GATE_COST = 1e9
NO_TRACK = -1

Table = dict[str, Array]  # columns by name


def read_table(path: Path) -> Table:
    """The scored rows of a CSV file. An empty cell is NaN."""
    with path.open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    cells = np.array(rows, str).reshape(len(rows), len(names))
    table = {}
    for name, column in zip(names, cells.T, strict=True):
        if name == "camera":
            table[name] = column
        else:
            table[name] = np.where(column == "", "nan", column).astype(float)
    return _rows(table, table["frame"] >= FIRST_FRAME)


def _rows(table: Table, chosen: Array) -> Table:
    return {name: column[chosen] for name, column in table.items()}


def _vectors(table: Table, axes: str, prefix: str = "") -> Array:
    return np.column_stack([table[prefix + axis] for axis in axes])


def _known_mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    if not len(known):
        return float("nan")
    return float(known.mean())


@dataclass
class Identities:
    """What has been seen of animals and tracks within one numbering of tracks: one camera's, or that of 3D."""

    last_track: dict[float, float] = field(default_factory=dict)  # by animal
    frames_together: Counter[tuple[float, float]] = field(default_factory=Counter)  # by (animal, track)

    def identified_rows(self) -> int:
        """IDF1's true positives: the most rows that can be right if each animal has one track for its whole life."""
        if not self.frames_together:
            return 0
        animals, tracks = zip(*self.frames_together, strict=True)
        _, animal_index = np.unique(animals, return_inverse=True)
        _, track_index = np.unique(tracks, return_inverse=True)
        frames = np.zeros((animal_index.max() + 1, track_index.max() + 1), int)
        frames[animal_index, track_index] = list(self.frames_together.values())
        return int(frames[linear_sum_assignment(frames, maximize=True)].sum())

    def assign(self, animals: Array, tracks: Array, distance_gates: Array) -> list[tuple[int, int]]:
        """One frame's best pairs within the gate, as indices into `animals` and `tracks`.

        It makes as many pairs as it can, and among those ways prefers to continue earlier pairs. motmetrics continues
        earlier pairs first, in the order of their rows, so the two can differ where animals compete for a track.
        """
        last_tracks = np.array([self.last_track.get(animal, NO_TRACK) for animal in animals])
        cost = distance_gates.copy()
        cost[last_tracks[:, None] == tracks] -= CONTINUATION_BONUS
        within_gate = distance_gates <= 1
        cost[~within_gate] = BEYOND_GATE_COST
        return [pair for pair in zip(*linear_sum_assignment(cost), strict=True) if within_gate[pair]]


class Matching:
    """Pairs the rows of the truth with the rows that were found, frame by frame, as CLEAR MOT does."""

    def __init__(self, truth: Table, required: Array, found: Table, axes: str, gate: float) -> None:
        self.truth = truth
        self.required = required
        self.found = found
        self._true_at = _vectors(truth, axes)
        self._found_at = _vectors(found, axes)
        self._gate = gate
        self.due = 0  # required rows of the truth
        self._reported = 0  # found rows, but for those that match an animal that is not required
        self._switches = 0  # times that an animal changed its track
        self._identified = 0  # rows whose track is the animal's own
        self._pairs: list[tuple[int, int]] = []  # (row of the truth, found row)

    def add(self, truth_rows: Array, found_rows: Array) -> None:
        """Matches rows that share one numbering of tracks."""
        identities = Identities()
        truth_frames = self.truth["frame"][truth_rows]
        found_frames = self.found["frame"][found_rows]
        for frame in np.union1d(truth_frames, found_frames):
            self._add_frame(truth_rows[truth_frames == frame], found_rows[found_frames == frame], identities)
        self._identified += identities.identified_rows()

    def _add_frame(self, truth_rows: Array, found_rows: Array, identities: Identities) -> None:
        animals = self.truth["animal"][truth_rows]
        tracks = self.found["track"][found_rows]
        required = self.required[truth_rows]
        offsets = self._true_at[truth_rows, None] - self._found_at[found_rows]
        distance_gates = np.linalg.norm(offsets, axis=2) / self._gate

        counted = np.ones(len(tracks), bool)
        for animal_index, track_index in identities.assign(animals, tracks, distance_gates):
            if not required[animal_index]:
                counted[track_index] = False
                continue
            animal = animals[animal_index]
            track = tracks[track_index]
            if identities.last_track.get(animal, track) != track:
                self._switches += 1
            identities.last_track[animal] = track
            self._pairs.append((truth_rows[animal_index], found_rows[track_index]))

        together = (distance_gates <= 1) & required[:, None] & counted
        for animal_index, track_index in np.argwhere(together):
            identities.frames_together[animals[animal_index], tracks[track_index]] += 1
        self.due += required.sum()
        self._reported += counted.sum()

    def figures(self) -> dict[str, float]:
        misses = self.due - len(self._pairs)
        false_positives = self._reported - len(self._pairs)
        return {
            "mota": 1 - (misses + false_positives + self._switches) / self.due,
            "idf1": 2 * self._identified / (self.due + self._reported),
        }

    def paired_rows(self) -> tuple[Array, Array]:
        """The rows of the truth that were matched, and the found row of each."""
        pairs = np.array(self._pairs, int).reshape(-1, 2)
        return pairs[:, 0], pairs[:, 1]


def _wingbeat_figures(matching: Matching, visit: Array) -> dict[str, float]:
    """`visit` gives each row of the truth a number for its animal, which in 2D differs between the cameras."""
    frames = matching.truth["frame"]
    required = matching.required
    first_frames = np.full(visit.max() + 1, np.inf)
    np.minimum.at(first_frames, visit[required], frames[required])
    due = required & (frames >= first_frames[visit] + WINGBEAT_DUE_FRAMES)

    truth_rows, found_rows = matching.paired_rows()
    error_hz = np.abs(matching.truth["wingbeat_hz"][truth_rows] - matching.found["wingbeat_hz"][found_rows])
    delivered = np.isfinite(error_hz[due[truth_rows]])
    return {"wingbeat_mae_hz": _known_mean(error_hz), "wingbeat_coverage": delivered.sum() / max(due.sum(), 1)}


def _share_within(errors: Array, bars: Array | float) -> float:
    """Of the rows that have a value. One that has a value but no error bar counts as outside it."""
    return _known_mean(np.where(np.isnan(errors), np.nan, errors <= bars))


def _pose_figures(matching: Matching) -> dict[str, float]:
    truth_rows, found_rows = matching.paired_rows()
    truth = _rows(matching.truth, truth_rows)
    found = _rows(matching.found, found_rows)
    shift_m = _vectors(found, "xyz") - _vectors(truth, "xyz")

    # The dot product of two unit quaternions is, but for its sign, the cosine of half the turn between them.
    half_turn_cosine = np.abs((_vectors(truth, "wxyz", "q") * _vectors(found, "wxyz", "q")).sum(axis=1))
    turn_deg = np.degrees(2 * np.arccos(np.minimum(half_turn_cosine, 1)))

    # Wing tips are scored relative to the body, so that an error of position does not count twice.
    tip_errors_m = [
        _vectors(found, "xyz", tip) - _vectors(truth, "xyz", tip) - shift_m
        for tip in ("left_wingtip_", "right_wingtip_")
    ]
    errors = {
        "position_error_m": np.linalg.norm(shift_m, axis=1),
        "orientation_error_deg": turn_deg,
        "wingtip_error_m": np.array([_known_mean(tips) for tips in np.linalg.norm(tip_errors_m, axis=2).T]),
    }
    return {
        **{f"within_{bar}": _share_within(error, found.get(bar, np.nan)) for bar, error in errors.items()},
        "position_median_mm": 1000 * np.median(errors["position_error_m"]),
        "orientation_mean_deg": _known_mean(turn_deg),
        "wingtip_mean_mm": 1000 * _known_mean(np.linalg.norm(tip_errors_m, axis=2).ravel()),
        "pose_coverage": np.isfinite(half_turn_cosine).sum() / matching.due,
    }


def score_2d(truth: Table, found: Table) -> dict[str, float]:
    """An animal is required where the whole of it is in the picture."""
    matching = Matching(truth, truth["whole"] == 1, found, "xy", GATE_PX)
    cameras, camera_index = np.unique(truth["camera"], return_inverse=True)
    for camera in cameras:
        matching.add(np.flatnonzero(truth["camera"] == camera), np.flatnonzero(found["camera"] == camera))
    visit = truth["animal"].astype(int) * len(cameras) + camera_index
    return matching.figures() | _wingbeat_figures(matching, visit)


def score_3d(truth: Table, found: Table) -> dict[str, float]:
    """An animal is required while two cameras see it."""
    matching = Matching(truth, truth["views"] >= 2, found, "xyz", GATE_M)
    matching.add(np.arange(len(truth["frame"])), np.arange(len(found["frame"])))
    visit = truth["animal"].astype(int)
    return matching.figures() | _wingbeat_figures(matching, visit) | _pose_figures(matching)


def score(scene: Path, tables: Path) -> dict[str, float]:
    """Figures such as `2d_idf1` and `3d_mota`. A space without rows, in the truth or the tables, has none."""
    figures = {}
    for space, scorer in (("2d", score_2d), ("3d", score_3d)):
        if not (scene / f"truth{space}.csv").exists():
            continue
        truth = read_table(scene / f"truth{space}.csv")
        found = read_table(tables / f"tracks{space}.csv")
        if len(truth["frame"]) and len(found["frame"]):
            for name, value in scorer(truth, found).items():
                figures[f"{space}_{name}"] = round(float(value), 4)
    return figures
