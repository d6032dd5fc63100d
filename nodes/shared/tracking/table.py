"""What both trackers do with their table of tracks. A slot is free while its serial is 0."""

import numpy as np

from nodes.shared.numerics.kernel import kernel
from stream.messages import Array


@kernel
def live_slots(tracks: Array, used: int) -> Array:
    """Of the tracks that are still followed, among the first `used` slots."""
    slots = np.empty(used, np.int64)
    count = 0
    for slot in range(used):
        if tracks[slot].serial and not tracks[slot].ended:
            slots[count] = slot
            count += 1
    return slots[:count]


def by_track(rows: Array) -> Array:
    return rows.take(rows["track"].argsort())
