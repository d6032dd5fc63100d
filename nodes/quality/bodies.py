"""What became of the bodies in the frames that are looked at."""

from collections import deque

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
RESTLESS_SHARE = 0.25  # of the looks, with a stray in one cell. Animals are spread wider.
RESTLESS_LOOKS = 4  # at least


# What is counted in each cell. A stray is a body that could start a track, but is near none.
LAYERS = (
    "tracked",  # bodies that are a track's own,
    "faint",  # and of those the faint,
    "touching",  # and those that share a blob
    "hidden",  # tracks without a body
    "unsettled",  # looks in which the cell had a stray
    "stray",  # strays that are as clear as the animals,
    "faint_stray",  # and of those the faint,
    "large_stray",  # and the large among the others
)


class Bodies:
    def __init__(self, shape: tuple[int, int]) -> None:
        self.looks = 0.0
        self.shifts_px: deque[list[float]] = deque(maxlen=KEPT_SHIFTS)
        self._shape = (-(-shape[0] // CELL_PX), -(-shape[1] // CELL_PX))
        self._counts = np.zeros((len(LAYERS), self._shape[0] * self._shape[1]))
        self._layers = dict(zip(LAYERS, self._counts, strict=True))
        self._tracked = self._peaks = 0.0

    def look(self, found: Detections, rows: Tracks2D) -> None:
        if self._tracked > KEPT_BODIES or self.looks > KEPT_LOOKS:
            self._counts /= 2
            self.looks, self._tracked, self._peaks = self.looks / 2, self._tracked / 2, self._peaks / 2
        self.looks += 1
        if found.shift_px is not None:
            self.shifts_px.append(found.shift_px)
        np.add.at(self._layers["hidden"], self._cells(rows.xy[np.isnan(rows.area)]), 1.0)
        if len(found.xy):
            self._count(found, rows)

    def restless(self) -> Array:
        """For each cell, whether it keeps showing strays."""
        return self._layers["unsettled"].reshape(self._shape) >= max(RESTLESS_SHARE * self.looks, RESTLESS_LOOKS)

    def calm_counts(self) -> dict[str, float]:
        """Of each layer, outside the restless cells, where leaves would be counted with the animals."""
        return dict(zip(LAYERS, (self._counts @ ~self.restless().ravel()).tolist(), strict=True))

    def _count(self, found: Detections, rows: Tracks2D) -> None:
        stride = -(-len(found.xy) // MAX_BODIES)
        xy, blob, peak = found.xy[::stride], found.blob[::stride], abs(found.peak[::stride])
        strength = np.full(len(xy), np.inf) if found.strength is None else found.strength[::stride]
        is_near, is_own = _match(xy, found.area[::stride], rows)
        self._tracked += stride * int(np.count_nonzero(is_own))
        self._peaks += stride * float(peak[is_own].sum())
        is_faint = strength < FAINT_STRENGTH
        is_stray = ~is_near & (strength >= 1)
        is_clear = is_stray & (peak > CLEAR_SHARE * self._peaks / (self._tracked or 1))
        is_large = np.maximum(found.boxes[blob, 2], found.boxes[blob, 3]) > LARGE_PX
        cells = self._cells(xy)
        self._layers["unsettled"][cells[is_stray]] += 1
        for layer, chosen in {
            "tracked": is_own,
            "faint": is_own & is_faint,
            "touching": is_own & (np.bincount(blob, is_own)[blob] > 1),
            "stray": is_clear,
            "faint_stray": is_clear & is_faint,
            "large_stray": is_clear & ~is_faint & is_large,
        }.items():
            np.add.at(self._layers[layer], cells[chosen], float(stride))

    def _cells(self, xy: Array) -> Array:
        columns, rows = (xy / CELL_PX).astype(int).T
        return np.asarray(np.ravel_multi_index((rows, columns), self._shape, mode="clip"))


def _match(xy: Array, area: Array, rows: Tracks2D) -> tuple[Array, Array]:
    """Whether each body is near a track, and whether it is that track's nearest."""
    if not len(rows.xy):
        return np.zeros(len(xy), bool), np.zeros(len(xy), bool)
    squares = xy @ (-2 * rows.xy.T)
    squares += (xy**2).sum(axis=1)[:, None]
    squares += (rows.xy**2).sum(axis=1)
    bodies = np.arange(len(xy))
    track = squares.argmin(axis=1)
    reach_px = OWN_PX + OWN_SIZES * np.sqrt(np.fmax(area, rows.area[track]))
    is_near = squares[bodies, track] < reach_px**2
    return is_near, is_near & (squares.argmin(axis=0)[track] == bodies)
