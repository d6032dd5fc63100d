"""Each track's recent wing signal, and its latest wingbeat."""

import numpy as np
import scipy.fft

from nodes.shared.body.species import Species
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.run.settings import WingbeatSettings
from nodes.shared.tracking.rows import MAX_ANIMALS
from nodes.wingbeat import spectrum
from stream.messages import Array

WINDOW_FRAMES = (48, 256)  # least and most
GLIDING = 0.015  # body sizes: a wing signal that varies less is no beat
ESTIMATES_A_WINDOW = 24  # one in each third of a beat, for a window of eight beats
SLOTS = 2 * MAX_ANIMALS
STATE = np.dtype(
    [
        ("serial", "i8"),  # of the track that holds this slot
        ("first", "i8"),  # frame of that track
        ("last", "i8"),
        ("wingbeat_hz", "f8"),  # the latest estimate, or NaN
        ("confidence", "f8"),
    ]
)
# `rings` is (slots, channels + 1, length): a row for each channel of the wing signal, and last a row of weights.
# A frame lies in the column frame % length.


@leaf
def _push(states: Array, rings: Array, seen: Array) -> tuple[int, int]:
    """Adds each row's signal to its track's ring. Returns the highest slot and the newest frame."""
    channels = weights = rings.shape[1] - 1
    length = rings.shape[2]
    highest_slot = 0
    newest_frame = 0
    for row in seen:
        state = states[row.slot]
        ring = rings[row.slot]
        if state.serial != row.serial:
            state.serial = row.serial
            state.first = row.frame
            state.last = row.frame - length  # so that the whole ring is cleared, as a gap
            state.wingbeat_hz = np.nan
            state.confidence = np.nan
        for skipped in range(max(state.last + 1, row.frame - length), row.frame):
            ring[weights, skipped % length] = 0
        column = row.frame % length
        for channel in range(channels):
            ring[channel, column] = row.signal[channel]
        ring[weights, column] = row.weight
        state.last = max(state.last, row.frame)
        highest_slot = max(highest_slot, row.slot)
        newest_frame = max(newest_frame, row.frame)
    return highest_slot, newest_frame


@leaf
def _unroll(ring: Array, oldest: int, ordered: Array) -> None:
    """Copies a ring in the order of time, from the column `oldest`."""
    for row in range(len(ring)):
        older = ring[row, oldest:]
        newer = ring[row, :oldest]
        put(ordered[row, : len(older)], older)
        put(ordered[row, len(older) :], newer)


@kernel
def _gather(states: Array, rings: Array, slots: Array) -> tuple[Array, Array]:
    """The prepared windows of some tracks, and their spans in frames. The span of one that glides is 0."""
    channels = weights = rings.shape[1] - 1
    length = rings.shape[2]
    windows = np.empty((len(slots), channels, length), np.float32)
    spans = np.empty(len(slots), np.int64)
    ordered = np.empty((channels + 1, length), np.float32)
    for index, slot in enumerate(slots):
        _unroll(rings[slot], (states[slot].last + 1) % length, ordered)
        span, amplitude = spectrum.prepare(ordered[:channels], ordered[weights], windows[index])
        spans[index] = span if amplitude > GLIDING else 0
    return windows, spans


@leaf
def _fill(states: Array, rings: Array, rows: Array, frame: int) -> None:
    channels = weights = rings.shape[1] - 1
    column = frame % rings.shape[2]
    for row in rows:
        state = states[row.slot]
        ring = rings[row.slot]
        row.wingbeat_hz = state.wingbeat_hz
        row.wingbeat_confidence = state.confidence
        known = frame <= state.last and ring[weights, column] > 0
        for channel in range(channels):
            row.wing_signal[channel] = ring[channel, column] if known else np.nan


class Windows:
    def __init__(self, channels: int, fps: float, species: Species, settings: WingbeatSettings) -> None:
        rates = species.wingbeat_hz
        self.measurable = fps >= spectrum.MIN_FRAMES_A_BEAT * rates.typical  # or the beat would alias
        self._fps = fps
        self._band = spectrum.Band(
            low=rates.low / fps,
            high=min(rates.high / fps, 1 / spectrum.MIN_FRAMES_A_BEAT),
            min_confidence=settings.min_confidence,
        )
        length = int(np.clip(settings.window_beats * fps / rates.typical, *WINDOW_FRAMES))
        self._rings = np.zeros((SLOTS, channels + 1, scipy.fft.next_fast_len(length, real=True)), np.float32)
        self._states = np.zeros(SLOTS, STATE)
        self._interval_frames = max(length // ESTIMATES_A_WINDOW, 1)
        self._estimated_frame = -self._interval_frames
        self._used_slots = 0

    def add(self, seen: Array, estimate: bool = True) -> None:
        """Takes a frame's signals. Without `estimate`, no track has a wingbeat."""
        highest_slot, newest_frame = _push(self._states, self._rings, seen)
        self._used_slots = max(self._used_slots, highest_slot + 1)
        if not estimate:
            self._states["wingbeat_hz"][: self._used_slots] = np.nan
            self._states["confidence"][: self._used_slots] = np.nan
        elif self.measurable and newest_frame >= self._estimated_frame + self._interval_frames:
            self._estimate()
            self._estimated_frame = newest_frame

    def _estimate(self) -> None:
        """Measures the tracks that were seen since the last estimate, and are long enough for the fastest beat."""
        states = self._states[: self._used_slots]
        seen_since = states["last"] > self._estimated_frame
        long_enough = states["last"] - states["first"] >= spectrum.MIN_BEATS / self._band.high
        slots = np.flatnonzero(seen_since & long_enough)
        windows, spans = _gather(self._states, self._rings, slots)
        rates, confidences = spectrum.measure(windows, spans, self._band)
        states["wingbeat_hz"][slots] = rates * self._fps
        states["confidence"][slots] = confidences

    def fill(self, rows: Array, frame: int) -> None:
        """Gives settled rows their track's wingbeat, and the signal of their own frame."""
        _fill(self._states, self._rings, rows, frame)

    def wingbeat_hz(self, rows: Array) -> Array:
        return self._states["wingbeat_hz"][rows["slot"]]
