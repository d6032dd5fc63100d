"""Each track's recent wing signal, and its latest wingbeat."""

import numpy as np

from nodes.shared.body.species import Species
from nodes.shared.numerics.kernel import Record, kernel, leaf
from nodes.shared.run.settings import WingbeatSettings
from nodes.shared.tracking.rows import MAX_ANIMALS
from nodes.wingbeat import aliases, gliding, spectrum
from nodes.wingbeat.harmonics import TRENDS, Window, make_window
from nodes.wingbeat.rates import Rates
from stream.messages import Array

WINDOW_FRAMES = (40, 256)  # least and most
SHORT_BEATS = 3.5  # a window that follows a changing beat closely,
SHORT_FRAMES = 20  # its least length,
SHORT_CONFIDENCE = 0.98  # and the confidence from which the whole window is not tried
SAMPLES_A_BEAT = 3.0  # To follow a beat, frames are pooled down to so many, as a fit costs by the sample,
POOLED_SAMPLES = 18  # but to no fewer than these in a window.
# The share of its window for which a track rests between estimates. With few frames a beat, each one still adds much.
REST_A_FRAME = 0.04  # for each frame that a beat takes
MIN_REST = 0.1
MIN_SEARCH_REST = 0.16  # while there is no beat
UNSTEADY_REST = 0.25  # the most, for a beat that is new, changing or lost
MAX_REST = 0.5  # for one that is steady, or after a whole window without any
REST_3D = 0.5  # of the rest, for 3D tracks: they are fewer, and their clearer signal lets lag show
STEADY_BEATS = 0.1  # a window: the most by which a steady beat differs from its last estimate
ESTIMATES_A_SECOND = 4000  # at most, so that animals which come together do not hold up one frame,
MAX_TURN_FRAMES = 8  # unless a track would then wait longer than this for its turn
AGREE_BEATS = 0.2  # a window: where the two agree so well, their mean trades noise against lag
CLEAR_CONFIDENCE = 0.8  # With less, a turn or a neighbour may have spoilt the older half, so the newer is tried alone.
SEARCH_GROWTH = 1.6  # of the window, after which a beat that is being followed is checked by a search,
UNFOLDED_FRAMES = 4  # unless it is clear, and the fastest beat takes so many frames that no harmonic folds back
SAME_BEAT = 0.25  # of its frequency: a search that ends this near confirms it
LATE_EVIDENCE = 3.5  # more, for a first beat after a whole window without one: noise has had many tries by then
SLOTS = 2 * MAX_ANIMALS
RULES = np.dtype(
    [(name, "f8") for name in ("fps", "low_hz", "typical_hz", "usual_hz", "high_hz", "min_confidence", "rest")]
    + [("sample_fps", "f8")]  # below `fps` where footage has slowed down, and leaves out some of its instants
)
STATE = np.dtype(
    [
        ("serial", "i8"),  # of the track that holds this slot
        ("first", "i8"),  # frame of this bout of flapping
        ("last", "i8"),
        ("due", "i8"),  # the frame of the next estimate
        ("searched", "i8"),  # the frame of the last search
        ("counted", "i8"),  # whether the colony has counted it
        ("seeming_hz", "f8"),  # the beat that is being followed, which may be an alias; or NaN
        ("awaited_hz", "f8"),  # a beat of which the last estimate saw too few; or NaN
        ("wingbeat_hz", "f8"),  # the latest estimate, or NaN
        ("confidence", "f8"),
        ("period", "f8"),  # frames, of the last beat that it had; 0 before the first
        ("swing", "f8", 3),  # the amplitude of that beat in each channel
        ("still", "i8"),  # rows for which the wings have been still
    ]
)
# `rings` is (slots, length, channels + 2): in the row frame % length, a frame's wing signal, its weight, and by how
# many frames it was taken after its number.


@leaf
def _push(states: Array, rings: Array, seen: Array, late: float) -> None:
    """Adds each row's signal to its track's ring."""
    length = rings.shape[1]
    channels = rings.shape[2] - 2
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
        ring[place, channels + 1] = late
        state.last = max(state.last, row.frame)


@leaf
def _gather(state: Record, ring: Array, frames: int, pooled: int, fps: float, window: Window) -> int:
    """Fills the window from the last `frames` frames, a sample for each `pooled`. Returns how many samples it has."""
    channels = ring.shape[1] - 2
    place = (state.last - frames) % len(ring)
    size = 0
    for start in range(0, frames, pooled):
        weights = times = x = y = z = np.float32(0)
        for frame in range(start, min(start + pooled, frames)):
            place = place + 1 if place + 1 < len(ring) else 0
            sample = ring[np.uint64(place)]
            weight = sample[np.uint64(channels)]
            if weight > 0:
                weights += weight
                times += weight * (np.float32(frame) + sample[np.uint64(channels + 1)])
                x += weight * sample[0]
                y += weight * sample[1]
                z += weight * sample[2]
        if weights > 0:
            at = np.uint64(size)
            share = np.float32(1) / weights
            window.times_s[at] = times * share / np.float32(fps)
            window.weights[at] = weights
            window.rows[TRENDS, at] = x * share
            window.rows[TRENDS + 1, at] = y * share
            if channels > 2:
                window.rows[TRENDS + 2, at] = z * share
            size += 1
    return size


@leaf
def _measure(state: Record, ring: Array, frames: int, near_hz: float, rules: Record, window: Window) -> spectrum.Beat:
    """The beat in the last `frames` frames. It is searched for if `near_hz` is NaN.

    A beat that the window holds too few of has no frequency, and is noted in `state.awaited_hz`.
    """
    pooled = 1
    if (state.last - state.first) * near_hz >= spectrum.ENOUGH_BEATS * rules.fps:  # A young beat needs every frame.
        pooled = max(min(int(rules.fps / (SAMPLES_A_BEAT * near_hz)), frames // POOLED_SAMPLES), 1)
    size = _gather(state, ring, frames, pooled, rules.fps, window)
    if size < spectrum.MIN_SAMPLES:
        return spectrum.Beat(np.nan, np.nan, 0.0)
    samples = spectrum.prepared(window, size)
    if np.isnan(near_hz):
        beat = spectrum.search(
            samples, spectrum.Band(rules.low_hz, rules.typical_hz, rules.high_hz, rules.sample_fps / 2)
        )
    else:
        beat = spectrum.refine(samples, near_hz)
    is_sure = beat.confidence >= rules.min_confidence and beat.evidence >= spectrum.MIN_EVIDENCE
    if is_sure and rules.low_hz <= beat.hz <= rules.high_hz:
        if beat.hz * samples.span_s >= spectrum.MIN_BEATS:
            return beat
        state.awaited_hz = beat.hz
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
def _may_be_half(hz: float, frames: int, rules: Record) -> bool:
    """Whether the true beat may be twice `hz`, and have passed for its harmonic in a window of few beats."""
    return 2 * hz <= rules.high_hz and frames * hz < spectrum.ENOUGH_BEATS * rules.fps


@leaf
def _find_beat(state: Record, ring: Array, frames: int, rules: Record, window: Window) -> spectrum.Beat:
    """Follows the track's beat. The range is searched if that fails, and again as the window grows.

    A short window can mistake a harmonic for a slow beat, which a longer one puts right.
    """
    followed = spectrum.Beat(np.nan, np.nan, 0.0)
    if state.seeming_hz > 0:
        followed = _follow(state, ring, frames, rules, window)
    searched_frames = state.searched - state.first + 1
    has_grown = frames > searched_frames and frames >= min(SEARCH_GROWTH * searched_frames, len(ring))
    is_plain = followed.confidence >= CLEAR_CONFIDENCE and rules.sample_fps >= UNFOLDED_FRAMES * rules.high_hz
    is_slow = 2 * followed.hz <= rules.high_hz
    is_doubted = (has_grown and (is_slow or not is_plain)) or _may_be_half(followed.hz, frames, rules)
    if followed.hz > 0 and not is_doubted:
        return followed
    state.searched = state.last
    found = _measure(state, ring, frames, np.nan, rules, window)
    if frames // 2 >= SHORT_FRAMES and not (found.hz > 0 and found.confidence >= CLEAR_CONFIDENCE):
        newer = _measure(state, ring, frames // 2, np.nan, rules, window)
        if np.isnan(found.hz) or (newer.hz > 0 and newer.evidence > found.evidence):
            found = newer
    return followed if abs(found.hz - followed.hz) < SAME_BEAT * followed.hz else found


@leaf
def _rest_frames(state: Record, beat: spectrum.Beat, frames: int, length: int, rules: Record) -> int:
    """Until the next estimate, after one that found `beat` in `frames` frames of a ring of `length`."""
    period = rules.fps / (beat.hz if beat.hz > 0 else rules.typical_hz)
    share = REST_A_FRAME * period
    if beat.hz > 0:
        has_moved = not abs(beat.hz - state.seeming_hz) < STEADY_BEATS * rules.fps / frames
        is_steady = not has_moved and frames >= spectrum.ENOUGH_BEATS * period
        most = rules.rest * (MAX_REST if is_steady else UNSTEADY_REST)
        return int(frames * max(min(share * rules.rest, most), MIN_REST))
    if state.awaited_hz > 0:
        missing = int(spectrum.MIN_BEATS * rules.fps / state.awaited_hz) + 2 - frames
        if missing > 0:
            return min(missing, int(UNSTEADY_REST * frames))
    if frames == length and not state.period:
        return int(frames * MAX_REST)
    return int(frames * max(min(share, rules.rest * UNSTEADY_REST), MIN_SEARCH_REST))


@leaf
def _estimate(state: Record, ring: Array, rules: Record, colony: Record, window: Window, sums: Array) -> None:
    frames = min(state.last - state.first + 1, len(ring))
    state.awaited_hz = np.nan
    beat = _find_beat(state, ring, frames, rules, window)
    state.due = state.last + max(_rest_frames(state, beat, frames, len(ring), rules), 1)
    is_new = np.isnan(state.seeming_hz)
    state.seeming_hz = state.wingbeat_hz = np.nan
    state.confidence = beat.confidence
    is_late = not state.period and frames == len(ring)
    if np.isnan(beat.hz) or (is_late and beat.evidence < spectrum.MIN_EVIDENCE + LATE_EVIDENCE):
        return
    state.seeming_hz = beat.hz
    state.period = rules.fps / beat.hz
    gliding.learn_swing(state, ring, frames, sums)
    ceiling_hz = rules.usual_hz if beat.hz <= rules.usual_hz else rules.high_hz
    if not state.counted:
        state.counted = 1
        aliases.count_animal(colony, beat.hz, rules.sample_fps, ceiling_hz)
    if is_new and _may_be_half(beat.hz, frames, rules):  # The next search must find it too.
        return
    if aliases.is_true_beat(
        colony, beat.hz, int(frames * rules.sample_fps / rules.fps + 0.5), rules.sample_fps, ceiling_hz
    ):
        state.wingbeat_hz = beat.hz


@kernel
def _estimate_due(states: Array, rings: Array, rules: Record, colony: Record, rows: Array, frame: int) -> None:
    """Measures the tracks that are due, as far as the frame's allowance goes. Each frame starts at another row."""
    channels = rings.shape[2] - 2
    window = make_window(channels, rings.shape[1])
    sums = np.empty((2, channels), np.complex128)
    least_frames = max(spectrum.MIN_SAMPLES, spectrum.MIN_BEATS * rules.fps / rules.high_hz)
    allowance = max(int(ESTIMATES_A_SECOND / rules.fps), len(rows) // MAX_TURN_FRAMES + 1)
    place = frame * allowance % max(len(rows), 1)
    for _ in range(len(rows)):
        slot = rows[place].slot
        place = place + 1 if place + 1 < len(rows) else 0
        state = states[slot]
        if state.last >= state.due and state.last - state.first + 1 >= least_frames:
            _estimate(state, rings[slot], rules, colony, window, sums)
            allowance -= 1
            if not allowance:
                return


@leaf
def _fill_rows(states: Array, rings: Array, rows: Array, frame: int, measuring: bool) -> None:
    channels = rings.shape[2] - 2
    place = frame % rings.shape[1]
    for row in rows:
        state = states[row.slot]
        ring = rings[row.slot]
        if not measuring:
            state.seeming_hz = state.wingbeat_hz = state.confidence = np.nan
        gliding.watch(state, ring, frame, place)
        row.wingbeat_hz = np.nan if state.still else state.wingbeat_hz
        row.wingbeat_confidence = np.nan if state.still else state.confidence
        known = frame <= state.last and ring[place, channels] > 0
        for channel in range(len(row.wing_signal)):
            row.wing_signal[channel] = ring[place, channel] if known else np.nan


@kernel
def _step(
    states: Array,
    rings: Array,
    rules: Array,
    colony: Array,
    seen: Array,
    late: float,
    rows: Array,
    frame: int,
    measuring: bool,
) -> None:
    _push(states, rings, seen, late)
    if measuring:
        _estimate_due(states, rings, rules[0], colony[0], rows, frame)
    _fill_rows(states, rings, rows, frame, measuring)


class Windows:
    def __init__(self, channels: int, fps: float, species: Species, settings: WingbeatSettings) -> None:
        rates = Rates.of(species, settings, fps)
        self._measurable = rates.are_measurable(fps)
        self._rules = np.array([(fps, *rates, settings.min_confidence, REST_3D if channels == 3 else 1, fps)], RULES)
        length = int(np.clip(settings.window_beats * fps / rates.typical_hz, *WINDOW_FRAMES))
        self._rings = np.zeros((SLOTS, length, channels + 2), np.float32)
        self._states = np.zeros(SLOTS, STATE)
        self._colony = np.zeros(1, aliases.COLONY)

    def sample_at(self, fps: float, rates: Rates) -> None:
        """Frames come at this rate from now on, though they keep their numbers."""
        self._rules["sample_fps"], self._rules["usual_hz"] = fps, rates.usual_hz
        self._measurable = rates.are_measurable(fps)

    def step(self, seen: Array, rows: Array, frame: int, estimate: bool = True, late: float = 0.0) -> None:
        """Takes the newest signals, and gives the settled `rows` of `frame` their wingbeat and their own signal.

        Without `estimate`, no track has a wingbeat.
        """
        _step(
            self._states, self._rings, self._rules, self._colony, seen, late, rows, frame, estimate and self._measurable
        )

    def wingbeat_hz(self, rows: Array) -> Array:
        return self._states["wingbeat_hz"][rows["slot"]]
