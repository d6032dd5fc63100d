"""Why a crossing may be wrong, so that a person sees the doubtful ones first."""

from pathlib import Path

import numpy as np

from stream.messages import Array
from stream.recording.reader import Recording
from tools.survey.counted import Counted

REASONS = (  # the gravest first
    "its track is short",
    "its track crosses more than once",
    "it goes against the flow",
    "another animal is close by",
    "it was hidden",
    "it is much smaller or larger than most",
    "frames are missing nearby",
)
SHORT, AGAIN, AGAINST, CLOSE, HIDDEN, ODD_SIZE, GAP = (1 << (len(REASONS) - 1 - n) for n in range(len(REASONS)))
SHORT_SHARE = 0.4  # of the median length of the tracks that cross
SIZE_FACTOR = 4.0  # from the median area
CLOSE_SIZES = 1.5  # roots of its area
GAP_S = 0.5


def reasons_in(flags: int) -> list[str]:
    return [reason for n, reason in enumerate(REASONS) if flags >> (len(REASONS) - 1 - n) & 1]


def from_crossings(counted: Counted) -> Array:
    """For each crossing, the sum of its reasons' flags, which is greater for a graver doubt."""
    crossings = counted.crossings
    _, track, times = np.unique(crossings["track"], return_inverse=True, return_counts=True)
    flow = 1 if crossings["direction"].sum() >= 0 else -1
    before, after = (crossings["frame"] + way * round(GAP_S * counted.fps) for way in (-1, 1))
    span = np.minimum(after, counted.frames.stop) - np.maximum(before, counted.frames.start)
    has_gap = counted.observed_before(after) - counted.observed_before(before) < span - 0.5
    return AGAIN * (times[track] > 1) + AGAINST * (crossings["direction"] != flow) + GAP * has_gap


def from_tracks(folder: Path, counted: Counted) -> Array:
    """The other flags. This reads every row, which takes a while for a whole night."""
    crossings = counted.crossings
    flags, areas = np.zeros(len(crossings), int), np.full(len(crossings), np.nan)
    if not counted.camera or not len(crossings):
        return flags
    lengths = np.zeros(crossings["track"].max() + 2, int)
    frames, tracks, next_row = crossings["frame"].tolist(), crossings["track"].tolist(), 0
    for rows in Recording(folder, warn=False).messages("tracks2d", camera=counted.camera):
        lengths[np.minimum(rows.track, len(lengths) - 1)] += 1
        while next_row < len(frames) and frames[next_row] <= rows.frame:
            own = rows.track.searchsorted(tracks[next_row])
            if own < len(rows.track) and rows.track[own] == tracks[next_row]:
                areas[next_row] = area = rows.area[own]
                near = ((rows.xy - rows.xy[own]) ** 2).sum(axis=1) < CLOSE_SIZES**2 * area
                flags[next_row] = HIDDEN * np.isnan(area) + CLOSE * (near.sum() > 1)
            next_row += 1
    own_lengths = lengths[crossings["track"]]
    usual_area = np.nanmedian(areas) if np.isfinite(areas).any() else np.nan
    is_odd = (areas > SIZE_FACTOR * usual_area) | (SIZE_FACTOR * areas < usual_area)
    return flags + SHORT * (own_lengths < SHORT_SHARE * np.median(own_lengths)) + ODD_SIZE * is_odd
