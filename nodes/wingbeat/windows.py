"""Each track's recent wing signal, and its latest wingbeat."""

import numpy as np
import scipy.fft

from nodes.shared.body.species import Species
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.run.settings import WingbeatSettings
from nodes.shared.tracking.rows import MAX_ANIMALS
from nodes.wingbeat import spectrum
from stream.messages import Array

WINDOW_FRAMES = (48, 256)  # least and most
GLIDING = 0.015  # body sizes: a wing signal that varies less is no beat
STATE = np.dtype([("serial", "i8"), ("first", "i8"), ("last", "i8"), ("wingbeat_hz", "f8"), ("confidence", "f8")])


@leaf
def _push(states: Array, rings: Array, seen: Array) -> tuple[int, int]:
    """`rings` is (slots, channels + 1, frames), with the weights last. Returns the highest slot and frame."""
    channels, length, slot, frame = rings.shape[1] - 1, rings.shape[2], 0, 0
    for row in seen:
        state = states[row.slot]
        if state.serial != row.serial:
            state.serial, state.first, state.last = row.serial, row.frame, row.frame - length
            state.wingbeat_hz = state.confidence = np.nan
        for skipped in range(max(state.last + 1, row.frame - length), row.frame):
            rings[row.slot, channels, skipped % length] = 0
        for channel in range(channels):
            rings[row.slot, channel, row.frame % length] = row.signal[channel]
        rings[row.slot, channels, row.frame % length] = row.weight
        state.last, slot, frame = max(state.last, row.frame), max(slot, row.slot), max(frame, row.frame)
    return slot, frame


@kernel
def _gather(states: Array, rings: Array, slots: Array) -> tuple[Array, Array]:
    """The prepared windows of some tracks, and their spans."""
    channels, length = rings.shape[1] - 1, rings.shape[2]
    windows, spans = np.empty((len(slots), channels, length), np.float32), np.empty(len(slots), np.int64)
    ordered = np.empty((channels + 1, length), np.float32)
    for n, slot in enumerate(slots):
        split = (states[slot].last + 1) % length
        for channel in range(channels + 1):
            older, newer, target = rings[slot, channel, split:], rings[slot, channel, :split], ordered[channel]
            for i in range(len(older)):
                target[i] = older[i]
            for i in range(len(newer)):
                target[np.uint64(len(older) + i)] = newer[i]
        span, amplitude = spectrum.prepare(ordered[:channels], ordered[channels], windows[n])
        spans[n] = span if amplitude > GLIDING else 0
    return windows, spans


@leaf
def _fill(states: Array, rings: Array, rows: Array, frame: int) -> None:
    channels, k = rings.shape[1] - 1, frame % rings.shape[2]
    for row in rows:
        state = states[row.slot]
        row.wingbeat_hz, row.wingbeat_confidence = state.wingbeat_hz, state.confidence
        for channel in range(channels):
            known = frame <= state.last and rings[row.slot, channels, k] > 0
            row.wing_signal[channel] = rings[row.slot, channel, k] if known else np.nan


class Windows:
    def __init__(self, channels: int, fps: float, species: Species, settings: WingbeatSettings) -> None:
        rates = species.wingbeat_hz
        self.measurable = fps >= spectrum.MIN_FRAMES_A_BEAT * rates.typical  # or the beat would alias
        self._fps = fps
        self._band = spectrum.Band(
            rates.low / fps, min(rates.high / fps, 1 / spectrum.MIN_FRAMES_A_BEAT), settings.min_confidence
        )
        length = int(np.clip(settings.window_beats * fps / rates.typical, *WINDOW_FRAMES))
        self._rings = np.zeros((2 * MAX_ANIMALS, channels + 1, scipy.fft.next_fast_len(length, True)), np.float32)
        self._states = np.zeros(2 * MAX_ANIMALS, STATE)
        self._every = max(length // 24, 1)  # frames between estimates: a third of a beat
        self._estimated = -self._every
        self._used = 0

    def add(self, seen: Array, estimate: bool = True) -> None:
        slot, newest = _push(self._states, self._rings, seen)
        self._used = max(self._used, slot + 1)
        if self.measurable and estimate and newest >= self._estimated + self._every:
            first, last = self._states["first"][: self._used], self._states["last"][: self._used]
            slots = np.flatnonzero((last > self._estimated) & (last - first >= spectrum.MIN_BEATS / self._band.high))
            windows, spans = _gather(self._states, self._rings, slots)
            results = spectrum.measure(windows, spans, self._band)
            self._states["wingbeat_hz"][slots] = results[:, 0] * self._fps
            self._states["confidence"][slots] = results[:, 1]
            self._estimated = newest
        elif not estimate:
            self._states["wingbeat_hz"][: self._used] = self._states["confidence"][: self._used] = np.nan

    def fill(self, rows: Array, frame: int) -> None:
        """Gives settled rows their track's wingbeat, and the signal of their own frame."""
        _fill(self._states, self._rings, rows, frame)

    def wingbeat_hz(self, rows: Array) -> Array:
        return self._states["wingbeat_hz"][rows["slot"]]
