"""Counts crossings of one boundary, given each track's signed distance from it.

A crossing counts once the animal is `hysteresis` beyond the boundary, so one that hovers on it counts nothing.
A track that ends nearer than that is settled by the side on which it ended. Whatever the path, and however it
is broken into tracks, the net count is then the net change of side.
"""

import numpy as np

from nodes.shared.numerics.kernel import Record, kernel, leaf
from stream.messages import Array

TRACK_SIDE = np.dtype(
    [
        ("track", "i8"),
        ("frame", "i8"),  # of its last row
        ("side", "i8"),  # 1 or -1: the side on which it was last counted
        ("distance", "f8"),  # signed, in its last row
        ("along", "f8"),  # from 0 to 1 between a line's ends
        ("through", "i8"),  # whether it last changed sides between the line's ends
    ]
)
FORGET_FRAMES = 32  # after which a track that has had no row is taken to have ended
AFTER_THE_END = 1 << 62  # a frame by which every track has ended


@kernel
def advance(
    known: Array, frame: int, tracks: Array, distance: Array, along: Array, hysteresis: float
) -> tuple[Array, Array]:
    """Merges a frame's rows into the `known` tracks; both are in the order of their ids.

    Returns the tracks that go on, and the crossings as (n, 2): track and direction.
    """
    merged = np.empty(len(known) + len(tracks), TRACK_SIDE)
    crossed = np.empty((len(known), 2), np.int64)
    next_known = next_row = 0
    kept = crossings = 0
    while next_known < len(known) or next_row < len(tracks):
        rows_remain = next_row < len(tracks)
        if next_known == len(known) or (rows_remain and tracks[next_row] < known[next_known].track):
            _begin(merged[kept], tracks[next_row], distance[next_row], along[next_row])
        else:
            merged[kept] = known[next_known]
            next_known += 1
        state = merged[kept]
        if rows_remain and tracks[next_row] == state.track:
            _move(state, frame, distance[next_row], along[next_row])
            next_row += 1
        ended = frame - state.frame > FORGET_FRAMES
        side = _side(state.distance)
        if side != state.side and (ended or abs(state.distance) >= hysteresis):
            state.side = side
            if state.through:
                crossed[crossings, 0] = state.track
                crossed[crossings, 1] = side
                crossings += 1
        if not ended:
            kept += 1
    return merged[:kept], crossed[:crossings]


@leaf
def _side(distance: float) -> int:
    return 1 if distance > 0 else -1


@leaf
def _begin(state: Record, track: int, distance: float, along: float) -> None:
    state.track = track
    state.side = _side(distance)
    state.distance = distance
    state.along = along
    state.through = False


@leaf
def _move(state: Record, frame: int, distance: float, along: float) -> None:
    """If the step changes sides, notes whether it met the line between its ends."""
    if _side(distance) != _side(state.distance):
        share_of_step = state.distance / (state.distance - distance)
        along_at_line = state.along + share_of_step * (along - state.along)
        state.through = 0 <= along_at_line <= 1
    state.frame = frame
    state.distance = distance
    state.along = along


class Tally:
    def __init__(self, hysteresis: float) -> None:
        self._hysteresis = hysteresis
        self._known = np.zeros(0, TRACK_SIDE)

    def step(self, frame: int, tracks: Array, distance: Array, along: Array) -> Array:
        """Returns the frame's crossings as (n, 2): track and direction."""
        self._known, crossed = advance(self._known, frame, tracks, distance, along, self._hysteresis)
        return crossed

    def close(self) -> Array:
        return self.step(AFTER_THE_END, np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
