"""What became of the bodies in the frames that are looked at."""

from collections import defaultdict, deque

import numpy as np

from stream.messages import Array, Detections, Tracks2D

MAX_BODIES = 256  # of a frame; of more, an even sample is taken
KEPT_BODIES = 4000  # With more than this, or more looks than KEPT_LOOKS, all that is known weighs half.
KEPT_LOOKS = 300  # a few minutes
KEPT_SHIFTS = 20
OWN_SIZES, OWN_PX = 1.5, 3.0  # A body this near to a track is that animal, or a part of it.
FAINT_STRENGTH = 1.5  # An animal with less drops under the threshold for a part of each wingbeat.
CLEAR_SHARE = 0.6  # of the animals' mean peak. Leaves, and the copies that a codec leaves behind, have less.
LARGE_PX = 24  # from which the tracker asks that a blob be as fast as a near animal
CELL_PX = 32


class Bodies:
    """A stray is a body that is strong enough to start a track, but is near none.

    `counts` holds the "looks"; the bodies that were "tracked", of those the "faint" and the "touching", and the sum
    of their "peaks"; and the tracks that were "hidden".
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.counts: defaultdict[str, float] = defaultdict(float)
        self.strays = np.zeros((-(-shape[0] // CELL_PX), -(-shape[1] // CELL_PX)))  # by cell, the looks that had any
        self.clear = np.zeros_like(self.strays)  # the strays that were as clear as an animal
        self.large = np.zeros_like(self.strays)  # and of those the large
        self.shifts_px: deque[list[float]] = deque(maxlen=KEPT_SHIFTS)

    def look(self, found: Detections, rows: Tracks2D) -> None:
        counts = self.counts
        if counts["tracked"] > KEPT_BODIES or counts["looks"] > KEPT_LOOKS:
            counts.update({name: count / 2 for name, count in counts.items()})
            for grid in (self.strays, self.clear, self.large):
                grid /= 2
        counts["looks"] += 1
        if found.shift_px is not None:
            self.shifts_px.append(found.shift_px)
        if not len(found.xy):
            return
        stride = -(-len(found.xy) // MAX_BODIES)
        xy, blob = found.xy[::stride], found.blob[::stride]
        strength = np.full(len(xy), np.inf) if found.strength is None else found.strength[::stride]
        is_near, own = _match(xy, found.area[::stride], rows)
        counts["tracked"] += stride * len(own)
        counts["faint"] += stride * np.count_nonzero(strength[own] < FAINT_STRENGTH)
        counts["touching"] += stride * np.count_nonzero(np.bincount(blob[own])[blob[own]] > 1)
        counts["hidden"] += np.count_nonzero(np.isnan(rows.area))
        peak = abs(found.peak[::stride])
        counts["peaks"] += stride * float(peak[own].sum())
        strays = np.flatnonzero(~is_near & (strength >= 1))
        if len(strays):
            is_clear = peak[strays] > CLEAR_SHARE * counts["peaks"] / max(counts["tracked"], 1)
            is_large = is_clear & (found.boxes[blob[strays], 2:].max(axis=1) > LARGE_PX)
            columns, lines = (xy[strays] // CELL_PX).astype(int).T
            cells: Array = np.asarray(np.ravel_multi_index((lines, columns), self.strays.shape, mode="clip"))
            self.strays.ravel()[cells] += 1
            np.add.at(self.clear.ravel(), cells[is_clear], stride)
            np.add.at(self.large.ravel(), cells[is_large], stride)


def _match(xy: Array, area: Array, rows: Tracks2D) -> tuple[Array, Array]:
    """Whether each body is near a track, and the bodies that are a track's nearest."""
    if not len(rows.xy):
        return np.zeros(len(xy), bool), np.zeros(0, int)
    squares = xy @ (-2 * rows.xy.T)
    squares += (xy**2).sum(axis=1)[:, None]
    squares += (rows.xy**2).sum(axis=1)
    bodies = np.arange(len(xy))
    track = squares.argmin(axis=1)
    reach_px = OWN_PX + OWN_SIZES * np.sqrt(np.fmax(area, rows.area[track]))
    is_near = squares[bodies, track] < reach_px**2
    return is_near, np.flatnonzero(is_near & (squares.argmin(axis=0)[track] == bodies))
