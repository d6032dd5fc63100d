"""Where and when each track began and ended."""

import numpy as np

from stream.messages import Array, Tracks2D

PASSAGE = np.dtype(
    [
        ("track", "i8"),
        ("first", "i8"),  # frames
        ("last", "i8"),
        ("stride", "i8"),  # frames between those that were read, by which `first` and `last` may be off
        ("start", "f8", 2),  # px
        ("end", "f8", 2),
        ("size_px", "f8"),  # the root of its area
        ("was_there", "?"),  # when watching began, so its start says nothing
        ("is_there", "?"),  # in the latest frame, so its end says nothing
    ],
    align=True,
)
KEPT = 400  # of the tracks that have ended: enough to know a share to a few percent, and few enough to follow a change
BATCH_ROWS = 3000  # Of a batch with more, only every few frames are read,
MAX_STRIDE = 4  # but none is so far from the next that a track fits between them.
SETTLING_FRAMES = 8  # after watching begins, in which the animals that were already in view get their tracks
LEAST_SIZE_PX = 2.0  # also for an animal that was hidden


class Passages:
    """Takes frames in batches, as numpy's cost is in its calls."""

    def __init__(self) -> None:
        self.recent = np.zeros(0, PASSAGE)  # those that have ended, and then those that go on
        self._ended = self._going = self.recent
        self._frame = -2
        self._watched_from = 0

    def add(self, batch: list[Tracks2D]) -> None:
        """The frames of a batch follow each other without a gap."""
        if batch[0].frame > self._frame + SETTLING_FRAMES:
            self._ended = np.concatenate([self._ended, self._going])
            self._going = self._going[:0]
            self._watched_from = batch[0].frame
        self._frame = batch[-1].frame
        stride = min(len(batch) * len(batch[-1].track) // BATCH_ROWS + 1, MAX_STRIDE)
        seen = _passages_in(batch[(len(batch) - 1) % stride :: stride])
        seen["stride"] = stride
        seen["was_there"] = seen["first"] < self._watched_from + SETTLING_FRAMES
        seen["is_there"] = seen["last"] == self._frame
        _, before, again = np.intersect1d(self._going["track"], seen["track"], assume_unique=True, return_indices=True)
        for field in ("first", "start", "was_there"):
            seen[field][again] = self._going[field][before]
        seen["size_px"][again] = np.maximum(seen["size_px"][again], self._going["size_px"][before])
        gone = np.delete(self._going, before)
        gone["is_there"] = False
        self._ended = _joined(self._ended, gone, seen[~seen["is_there"]])[-KEPT:]
        self._going = seen[seen["is_there"]]
        self.recent = _joined(self._ended, self._going)


def _joined(*parts: Array) -> Array:
    """As bytes, which is many times faster than numpy's joining of records."""
    return np.frombuffer(bytearray().join(part.tobytes() for part in parts), PASSAGE)


def _passages_in(batch: list[Tracks2D]) -> Array:
    tracks = np.concatenate([rows.track for rows in batch])
    xy = np.concatenate([rows.xy for rows in batch])
    area = np.concatenate([rows.area for rows in batch])
    stops = np.cumsum([len(rows.track) for rows in batch])
    frames = np.array([rows.frame for rows in batch])
    if not len(tracks):
        return np.zeros(0, PASSAGE)
    order = np.argsort(tracks.astype(np.uint16), kind="stable")  # a radix sort; a batch has far fewer ids than this
    edges = np.concatenate([[0], np.flatnonzero(np.diff(tracks[order])) + 1, [len(tracks)]])
    first, middle, last = order[edges[:-1]], order[(edges[:-1] + edges[1:]) // 2], order[edges[1:] - 1]
    seen = np.zeros(len(first), PASSAGE)
    seen["track"] = tracks[first]
    seen["first"] = frames[stops.searchsorted(first, "right")]
    seen["last"] = frames[stops.searchsorted(last, "right")]
    seen["start"] = xy[first]
    seen["end"] = xy[last]
    seen["size_px"] = np.fmax(np.sqrt(area[middle]), LEAST_SIZE_PX)
    return seen


def steps_px(passages: Array) -> Array:
    """How far each moved in a frame, on a straight way."""
    way = passages["end"] - passages["start"]
    return np.hypot(way[:, 0], way[:, 1]) / np.maximum(passages["last"] - passages["first"], 1)
