"""Notices wings that are held still, by comparing a few frames of a track's signal with its last beats.

`ring` and `state` are a track's, as `windows` keeps them.
"""

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf
from stream.messages import Array

STILL_SWING = 0.2  # of the beat's amplitude: wings that move less are held still
MIN_REACH_FRAMES = 2  # on each side of a row, over which that is judged; at least half a beat
MIN_SEEN = 0.7  # of the weight of those frames
GLIDE_BEATS = 1.0  # After stillness this long, the next beats need not keep step with the last.


@leaf
def learn_swing(state: Record, ring: Array, frames: int, scratch: Array) -> None:
    """Finds the beat's amplitude in each channel over the last `frames` frames, with signs that give its direction.

    `scratch` is (2, channels), and complex.
    """
    if state.still > GLIDE_BEATS * state.period:  # This beat was found in a new bout, which need not start again.
        state.still = 1
    channels = ring.shape[1] - 2
    sums, products = scratch[0], scratch[1]
    scratch[:] = 0
    turn = np.exp(2j * np.pi / state.period)
    wave = 1 + 0j
    waves = 0j
    weights = 0.0
    place = (state.last - frames) % len(ring)
    for _ in range(frames):
        place = place + 1 if place + 1 < len(ring) else 0
        sample = ring[place]
        wave *= turn
        weights += sample[channels]
        waves += sample[channels] * wave
        for channel in range(channels):
            weighted = sample[channels] * sample[channel]
            sums[channel] += weighted
            products[channel] += weighted * wave
    strongest = 0j
    for channel in range(channels):
        products[channel] = (products[channel] - sums[channel].real / weights * waves) * (2 / weights)
        if (products[channel] * np.conj(products[channel])).real > (strongest * np.conj(strongest)).real:
            strongest = products[channel]
    direction = np.conj(strongest) / abs(strongest)
    for channel in range(channels):
        state.swing[channel] = (products[channel] * direction).real


@leaf
def _plainly_moves(state: Record, ring: Array, place: int, reach: int) -> bool:
    """Whether the sample at `place` and the one `reach` before it alone vary too much for `_is_still`."""
    channels = ring.shape[1] - 2
    a, b = ring[place], ring[place - reach]
    step = usual = 0.0
    for channel in range(channels):
        step += (a[channel] - b[channel]) * state.swing[channel]
        usual += state.swing[channel] ** 2
    return min(a[channels], b[channels]) * step**2 > (2 * reach + 1) * (STILL_SWING * usual) ** 2


@leaf
def _is_still(state: Record, ring: Array, frame: int, place: int) -> bool:
    """Whether the signal about `frame` hardly varies in the beat's direction. If too little is seen, as before."""
    channels = ring.shape[1] - 2
    reach = min(max(int(state.period / 2), MIN_REACH_FRAMES), len(ring) // 4)
    if not state.still and frame <= state.last and _plainly_moves(state, ring, place, reach):
        return False
    end = min(frame + reach, state.last)
    weights = sums = squares = usual = 0.0
    place = (end + 1) % len(ring)
    for _ in range(2 * reach + 1):
        place = (place or len(ring)) - 1
        sample = ring[place]
        along = 0.0
        for channel in range(channels):
            along += sample[channel] * state.swing[channel]
        weights += sample[channels]
        sums += sample[channels] * along
        squares += sample[channels] * along**2
    if weights < MIN_SEEN * (2 * reach + 1):
        return state.still > 0
    for channel in range(channels):
        usual += state.swing[channel] ** 2
    return squares / weights - (sums / weights) ** 2 < (STILL_SWING * usual) ** 2 / 2


@leaf
def watch(state: Record, ring: Array, frame: int, place: int) -> None:
    """Counts the rows with still wings. A new bout starts after a glide, so that the glide does not dilute its beat.

    `place` is the row of `frame` in the ring.
    """
    if not state.period:
        return
    if _is_still(state, ring, frame, place):
        state.still += 1
        if state.still == int(GLIDE_BEATS * state.period) + 1:
            _start_bout(state, frame)  # in case the beat goes on, with a smaller swing
    elif state.still:
        if state.still > GLIDE_BEATS * state.period:
            _start_bout(state, frame)
        state.still = 0


@leaf
def _start_bout(state: Record, frame: int) -> None:
    state.first = state.due = state.searched = frame
    state.seeming_hz = state.wingbeat_hz = state.confidence = np.nan
