"""What both trackers do with their table of tracks. A slot is free while its serial is 0."""

import numpy as np

from nodes.shared.numerics.kernel import kernel
from stream.messages import Array


@kernel
def live_slots(tracks: Array, used: int) -> Array:
    slots, count = np.empty(used, np.int64), 0
    for slot in range(used):
        if tracks[slot].serial and not tracks[slot].ended:
            slots[count], count = slot, count + 1
    return slots[:count]


def by_track(rows: Array) -> Array:
    return rows.take(rows["track"].argsort())
