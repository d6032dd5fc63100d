"""Counts crossings of one boundary, given each track's signed distance from it.

A crossing counts once the animal is `hysteresis` beyond the boundary, so one that hovers on it counts nothing.
A track that ends nearer than that is settled by the side on which it ended. Whatever the path, and however it
is broken into tracks, the net count is then the net change of side.
"""

import numpy as np

from nodes.shared.numerics.kernel import kernel
from stream.messages import Array

WALKER = np.dtype(
    [
        ("track", "i8"),
        ("frame", "i8"),
        ("side", "i8"),
        ("distance", "f8"),
        ("along", "f8"),
        ("through", "i8"),  # whether it last changed sides between the line's ends
    ]
)
FORGET_FRAMES = 32  # after which a track that has had no row is taken to have ended


@kernel
def advance(
    walkers: Array, frame: int, tracks: Array, distance: Array, along: Array, hysteresis: float
) -> tuple[Array, Array]:
    """Merges a frame's rows into `walkers`; both are in the order of their tracks.

    `along` runs from 0 to 1 between a line's ends. Returns the new walkers, and (n, 2): track and direction.
    """
    merged, crossed = np.empty(len(walkers) + len(tracks), WALKER), np.empty((len(walkers), 2), np.int64)
    old = new = count = crossings = 0
    while old < len(walkers) or new < len(tracks):
        walker = merged[count]
        if old == len(walkers) or (new < len(tracks) and tracks[new] < walkers[old].track):
            walker.track, walker.side, walker.through = tracks[new], 1 if distance[new] > 0 else -1, 0
            walker.distance, walker.along = distance[new], along[new]
        else:
            merged[count], old = walkers[old], old + 1
        if new < len(tracks) and tracks[new] == walker.track:
            if (distance[new] > 0) != (walker.distance > 0):
                share = walker.distance / (walker.distance - distance[new])
                walker.through = 0 <= walker.along + share * (along[new] - walker.along) <= 1
            walker.frame, walker.distance, walker.along, new = frame, distance[new], along[new], new + 1
        ended, side = frame - walker.frame > FORGET_FRAMES, 1 if walker.distance > 0 else -1
        if side != walker.side and (ended or abs(walker.distance) >= hysteresis):
            walker.side = side
            if walker.through:
                crossed[crossings, 0], crossed[crossings, 1], crossings = walker.track, side, crossings + 1
        count += not ended
    return merged[:count], crossed[:crossings]


class Tally:
    def __init__(self, hysteresis: float) -> None:
        self._hysteresis, self._walkers = hysteresis, np.zeros(0, WALKER)

    def step(self, frame: int, tracks: Array, distance: Array, along: Array) -> Array:
        self._walkers, crossed = advance(self._walkers, frame, tracks, distance, along, self._hysteresis)
        return crossed

    def close(self) -> Array:
        return self.step(1 << 62, np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
