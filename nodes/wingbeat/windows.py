"""Each track's recent wing signal, and its latest wingbeat."""

import numpy as np

from nodes.shared.body.species import Species
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.run.settings import WingbeatSettings
from nodes.shared.tracking.rows import MAX_ANIMALS
from nodes.wingbeat import aliases, gliding, spectrum
from nodes.wingbeat.harmonics import TRENDS, Window, make_window
from stream.messages import Array

WINDOW_FRAMES = (40, 256)  # least and most
SHORT_BEATS = 3.5  # a window that follows a changing beat closely,
SHORT_FRAMES = 20  # its least length,
SHORT_CONFIDENCE = 0.98  # and the confidence from which the whole window is not tried
ESTIMATES_A_WINDOW = 10  # of a beat that is being followed
SEARCHES_A_WINDOW = 6  # while there is none
AGREE_BEATS = 0.2  # a window: where the two agree so well, their mean trades noise against lag
CLEAR_CONFIDENCE = 0.8  # With less, a turn or a neighbour may have spoilt the older half, so the newer is tried alone.
PATIENT_FROM = 0.75  # of a full window: a longer track without a beat is searched less and less often
SEARCH_GROWTH = 1.6  # of the window, after which a beat that is being followed is checked by a search
SAME_BEAT = 0.25  # of its frequency: a search that ends this near confirms it
LATE_EVIDENCE = 3.5  # more, for a first beat after a whole window without one: noise has had many tries by then
SLOTS = 2 * MAX_ANIMALS
RULES = np.dtype([(name, "f8") for name in ("fps", "low_hz", "typical_hz", "high_hz", "min_confidence")])
STATE = np.dtype(
    [
        ("serial", "i8"),  # of the track that holds this slot
        ("first", "i8"),  # frame of this bout of flapping
        ("last", "i8"),
        ("due", "i8"),  # the frame of the next estimate
        ("searched", "i8"),  # the frame of the last search
        ("counted", "i8"),  # whether the colony has counted it
        ("seeming_hz", "f8"),  # the beat that is being followed, which may be an alias; or NaN
        ("wingbeat_hz", "f8"),  # the latest estimate, or NaN
        ("confidence", "f8"),
        ("period", "f8"),  # frames, of the last beat that it had; 0 before the first
        ("swing", "f8", 3),  # the amplitude of that beat in each channel
        ("still", "i8"),  # rows for which the wings have been still
    ]
)
# `rings` is (slots, length, channels + 1): a frame's wing signal and then its weight, in the row frame % length.


@leaf
def _push(states: Array, rings: Array, seen: Array) -> None:
    """Adds each row's signal to its track's ring."""
    length = rings.shape[1]
    channels = rings.shape[2] - 1
    for row in seen:
        state = states[row.slot]
        ring = rings[row.slot]
        if state.serial != row.serial:
            state.serial = row.serial
            state.first = state.due = state.searched = row.frame
            state.last = row.frame - length  # so that the whole ring is cleared, as a gap
            state.seeming_hz = state.wingbeat_hz = state.confidence = np.nan
            state.period = state.still = state.counted = 0
        for skipped in range(max(state.last + 1, row.frame - length), row.frame):
            ring[skipped % length, channels] = 0
        place = row.frame % length
        for channel in range(channels):
            ring[place, channel] = row.signal[channel]
        ring[place, channels] = np.sqrt(row.weight)  # A neighbour's touch spoils the signal less than the centre.
        state.last = max(state.last, row.frame)


@leaf
def _gather(state: Record, ring: Array, frames: int, fps: float, window: Window) -> int:
    """Copies the samples of the last `frames` frames to the window, and returns how many there are."""
    channels = ring.shape[1] - 1
    place = (state.last - frames) % len(ring)
    size = 0
    for frame in range(frames):
        place = place + 1 if place + 1 < len(ring) else 0
        if ring[place, channels] > 0:
            window.times_s[size] = frame / fps
            window.weights[size] = ring[place, channels]
            for channel in range(channels):
                window.rows[TRENDS + channel, size] = ring[place, channel]
            size += 1
    return size


@leaf
def _measure(state: Record, ring: Array, frames: int, near_hz: float, rules: Record, window: Window) -> spectrum.Beat:
    """The beat in the last `frames` frames. It is searched for if `near_hz` is NaN."""
    size = _gather(state, ring, frames, rules.fps, window)
    if size < spectrum.MIN_SAMPLES:
        return spectrum.Beat(np.nan, np.nan, 0.0)
    samples = spectrum.prepared(window, size)
    if np.isnan(near_hz):
        beat = spectrum.search(samples, spectrum.Band(rules.low_hz, rules.typical_hz, rules.high_hz, rules.fps / 2))
    else:
        beat = spectrum.refine(samples, near_hz)
    is_sure = beat.confidence >= rules.min_confidence and beat.evidence >= spectrum.MIN_EVIDENCE
    if is_sure and max(rules.low_hz, spectrum.MIN_BEATS / samples.span_s) <= beat.hz <= rules.high_hz:
        return beat
    return spectrum.Beat(np.nan, beat.confidence, beat.evidence)


@leaf
def _follow(state: Record, ring: Array, frames: int, rules: Record, window: Window) -> spectrum.Beat:
    """The beat near the track's last: from a short window if that is clear, and else with the whole one."""
    short = min(max(int(SHORT_BEATS * state.period), SHORT_FRAMES), frames)
    recent = _measure(state, ring, short, state.seeming_hz, rules, window)
    if short == frames:
        return recent
    if np.isnan(recent.hz) and recent.confidence >= rules.min_confidence:  # It has moved out of reach.
        recent = _measure(state, ring, short, np.nan, rules, window)
    if recent.hz > 0 and recent.confidence >= SHORT_CONFIDENCE:
        return recent
    whole = _measure(state, ring, frames, state.seeming_hz, rules, window)
    if abs(whole.hz - recent.hz) < AGREE_BEATS * rules.fps / frames:
        return spectrum.Beat((whole.hz + recent.hz) / 2, whole.confidence, whole.evidence)
    return whole if np.isnan(recent.hz) or (whole.hz > 0 and whole.evidence > recent.evidence) else recent


@leaf
def _find_beat(state: Record, ring: Array, frames: int, rules: Record, window: Window) -> spectrum.Beat:
    """Follows the track's beat. The whole range is searched if that fails, and again as the window grows.

    A short window can mistake a harmonic for a slow beat, which a longer one puts right.
    """
    followed = spectrum.Beat(np.nan, np.nan, 0.0)
    if state.seeming_hz > 0:
        followed = _follow(state, ring, frames, rules, window)
    searched_frames = state.searched - state.first + 1
    has_grown = frames > searched_frames and frames >= min(SEARCH_GROWTH * searched_frames, len(ring))
    if followed.hz > 0 and not has_grown:
        return followed
    state.searched = state.last
    found = _measure(state, ring, frames, np.nan, rules, window)
    if frames // 2 >= SHORT_FRAMES and not (found.hz > 0 and found.confidence >= CLEAR_CONFIDENCE):
        newer = _measure(state, ring, frames // 2, np.nan, rules, window)
        if np.isnan(found.hz) or (newer.hz > 0 and newer.evidence > found.evidence):
            found = newer
    return followed if abs(found.hz - followed.hz) < SAME_BEAT * followed.hz else found


@leaf
def _estimate(state: Record, ring: Array, rules: Record, colony: Record, window: Window, sums: Array) -> None:
    frames = min(state.last - state.first + 1, len(ring))
    if frames < max(spectrum.MIN_SAMPLES, spectrum.MIN_BEATS * rules.fps / rules.high_hz):
        return
    beat = _find_beat(state, ring, frames, rules, window)
    wait_frames = frames // ESTIMATES_A_WINDOW
    if np.isnan(beat.hz):
        wait_frames = max(frames // SEARCHES_A_WINDOW, frames - int(PATIENT_FROM * len(ring)))
    state.due = state.last + max(wait_frames, 1)
    state.seeming_hz = state.wingbeat_hz = np.nan
    state.confidence = beat.confidence
    is_late = not state.period and frames == len(ring)
    if np.isnan(beat.hz) or (is_late and beat.evidence < spectrum.MIN_EVIDENCE + LATE_EVIDENCE):
        return
    state.seeming_hz = beat.hz
    state.period = rules.fps / beat.hz
    gliding.learn_swing(state, ring, frames, sums)
    if not state.counted:
        state.counted = 1
        aliases.count_animal(colony, beat.hz, rules.fps, rules.high_hz)
    if aliases.is_true_beat(colony, beat.hz, frames, rules.fps, rules.high_hz):
        state.wingbeat_hz = beat.hz


@kernel
def _step(
    states: Array, rings: Array, rules: Array, colony: Array, seen: Array, rows: Array, frame: int, measuring: bool
) -> None:
    _push(states, rings, seen)
    length = rings.shape[1]
    channels = rings.shape[2] - 1
    window = make_window(channels, length)
    sums = np.empty((2, channels), np.complex128)
    for row in rows:
        state = states[row.slot]
        ring = rings[row.slot]
        if not measuring:
            state.seeming_hz = state.wingbeat_hz = state.confidence = np.nan
        elif state.last >= state.due:
            _estimate(state, ring, rules[0], colony[0], window, sums)
        gliding.watch(state, ring, frame)
        row.wingbeat_hz = np.nan if state.still else state.wingbeat_hz
        row.wingbeat_confidence = np.nan if state.still else state.confidence
        known = frame <= state.last and ring[frame % length, channels] > 0
        for channel in range(len(row.wing_signal)):
            row.wing_signal[channel] = ring[frame % length, channel] if known else np.nan


class Windows:
    def __init__(self, channels: int, fps: float, species: Species, settings: WingbeatSettings) -> None:
        rates = species.wingbeat_hz
        high_hz = settings.max_hz or rates.high
        self._measurable = fps > rates.low + high_hz  # or every beat has an alias in the range
        self._rules = np.array([(fps, rates.low, rates.typical, high_hz, settings.min_confidence)], RULES)
        length = int(np.clip(settings.window_beats * fps / rates.typical, *WINDOW_FRAMES))
        self._rings = np.zeros((SLOTS, length, channels + 1), np.float32)
        self._states = np.zeros(SLOTS, STATE)
        self._colony = np.zeros(1, aliases.COLONY)

    def step(self, seen: Array, rows: Array, frame: int, estimate: bool = True) -> None:
        """Takes the newest signals, and gives the settled `rows` of `frame` their wingbeat and their own signal.

        Without `estimate`, no track has a wingbeat.
        """
        _step(self._states, self._rings, self._rules, self._colony, seen, rows, frame, estimate and self._measurable)

    def wingbeat_hz(self, rows: Array) -> Array:
        return self._states["wingbeat_hz"][rows["slot"]]
