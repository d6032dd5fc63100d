"""Finds the rows in which a thermal camera sends its counters and temperatures, above or below the picture."""

import numpy as np

from stream.messages import Array

MOST_ROWS = 4  # A Boson has 2, a Lepton up to 4, and an A655sc 3.
USUAL_ROWS = 12  # beyond those, which show how much one row of this picture differs from the next
UNLIKE = 20.0  # times that, for a row that is no picture
FRAMES = 3  # that must all show it


def telemetry_rows(frames: list[Array]) -> tuple[int, int]:
    """How many there are at the top, and at the bottom."""
    if len(frames[0]) < 2 * (MOST_ROWS + USUAL_ROWS):
        return 0, 0
    picked = frames[:: max(len(frames) // FRAMES, 1)]
    return min(_leading_rows(frame) for frame in picked), min(_leading_rows(frame[::-1]) for frame in picked)


def _leading_rows(frame: Array) -> int:
    """Medians along the rows leave out animals, and the few words of telemetry that happen to be like the picture."""
    rows = frame[: MOST_ROWS + USUAL_ROWS].astype(np.int32)
    steps = np.median(np.abs(np.diff(rows, axis=0)), axis=1)
    unlike = np.flatnonzero(steps[:MOST_ROWS] > UNLIKE * max(np.quantile(steps[MOST_ROWS:], 0.75), 1))
    return int(unlike[-1]) + 1 if len(unlike) else 0
