"""The segmentation of one camera's frames."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from nodes.segment import animals, background
from nodes.segment.blobs import label_runs, measure
from nodes.segment.bodies import FULL_CONTRAST, find_bodies
from nodes.segment.drift import measure_drift, probe_places
from nodes.segment.filters import FINE, WHITE_NOISE, learn_filter_noise
from nodes.segment.judge import judge
from nodes.segment.patches import Patches, cut_patches
from nodes.segment.runs import RUN, TOO_MANY, find_runs, smooth_difference
from nodes.segment.shake import MAX_SHIFT_PX, Steadier, find_shift
from nodes.segment.state import STATE, WHITE, Model, Picture, empty_model
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import Record, kernel
from nodes.shared.run.settings import SegmentSettings
from nodes.shared.tracking.rows import DIRECTIONS, MAX_ANIMALS
from stream.messages import Array

ROW_UPDATES_HZ = 6.0  # how often each row of the model learns
MAX_ROW_STRIDE = 32
MAX_RUNS_SHARE = 1 / 16  # of the pixels; with more runs than this, the frame is all foreground
MAX_FOREGROUND = 0.4  # and with this share of its pixels in them
RETRY_FACTOR = 3.0  # on the noise, for a second look at such a frame
DIP_SIGMAS = 3.0  # by which the dip between two bodies must exceed what noise could make
RESCALE_SIGMAS = 0.5  # A change of gain that moves pixels by less is left to the slow learning.
NOISE_RISE = 4.0  # times faster than the usual noise falls. A codec holds it down until the next key frame.
RINGING_COUNTS, BEYOND_WHITE_SHARE = 5, 0.01  # With this share of its pixels so far above white, video clips higher.
LIVELY_SHARE = 0.6  # of the pixels that change from frame to frame, with a noise of about a count
CHANGED = 1.5  # times the usual noise
WEAK_ALARMS = 200  # times the false-alarm rate, for blobs that may only continue a track
EIGHT_BIT_COUNT = 16
STEADYING_PASSES = 2  # over the first frames; each median of steadier frames is a sharper reference for the next
INNER = (slice(MAX_SHIFT_PX, -MAX_SHIFT_PX),) * 2  # the part of a picture that every steadied frame shows
POLARITY = {"either": 0, "bright": 1, "dark": -1}
FIELDS = ("xy", "area", "peak", "strength", "blob", "flap", "core", "outline", "boxes", "pixels", "contrast")


@kernel
def _segment(pixels: Array, previous: Array, states: Array, places: Array, runs: Array, *arrays: Array) -> Any:
    """The arrays of FIELDS. It is one call, as each return to the interpreter finds its caches emptied by the frame."""
    state = states[0]
    model = Model(*arrays)
    picture = _level(pixels, previous, model, state, places)
    count = _find_foreground(picture, model, state, runs)
    if count == TOO_MANY:  # Automatic gain may bend the tones, in a way that no offset and gain follow.
        picture = Picture(pixels, previous, picture.offset, RETRY_FACTOR * picture.sigma)
        count = _find_foreground(picture, model, state, runs)
    state.swamped = count == TOO_MANY
    runs = runs[: max(count, 0)]

    blobs = label_runs(runs)
    measure(picture, model, runs, blobs)
    judge(picture, model, state, runs, blobs)
    gathered = animals.gather(blobs, runs, state)
    owners = gathered[: animals.keep_strongest(blobs, gathered, MAX_ANIMALS)]
    state.left_out = len(gathered) - len(owners)
    patches = cut_patches(picture, model, runs, blobs, owners)

    if not state.swamped:
        animals.learn_appearance(blobs, owners, state, picture.sigma)
        learn_filter_noise(picture, model, state, places)
        background.learn_rows(picture, model, state, animals.moving_runs(runs, blobs, owners, model, state))
        state.frames += 1
    return (*_describe(picture, patches, blobs, owners, state.count), patches.boxes, patches.pixels, patches.contrast)


@kernel
def _level(pixels: Array, previous: Array, model: Model, state: Record, places: Array) -> Picture:
    """Follows the whole picture's offset, gain and noise.

    An offset is free in the test of the pixels. A change of gain has to enter the model, and so has an offset where
    the picture clips, as what has clipped does not follow it.
    """
    drift = measure_drift(pixels, model.mean, places, state)
    usual = background.usual_sigma(state)
    state.offset = int(np.rint(drift.offset))
    if drift.gain_effect > RESCALE_SIGMAS * usual or (state.white < WHITE and abs(drift.offset) > usual):
        background.rescale(model, state, drift.offset, drift.gain, drift.pivot)
        state.offset = 0
    rate = (NOISE_RISE if drift.noise > CHANGED * usual else 1.0) / state.memory_frames
    state.noise += min(rate, 1.0) * (min(drift.noise, NOISE_RISE * usual) - state.noise)
    return Picture(pixels, previous, state.offset, max(usual, drift.noise))


@kernel
def _find_foreground(picture: Picture, model: Model, state: Record, runs: Array) -> int:
    """Fills `runs`, and returns their number, or TOO_MANY."""
    tested = picture.pixels
    if state.smoothing:
        tested = smooth_difference(picture, model.level, 1 / state.filter_noise[FINE])
    count = find_runs(tested, model, picture.offset, max(int(state.grow_sigma * picture.sigma), 1), runs)
    area = 0
    for run in runs[: max(count, 0)]:
        area += run.end - run.start
    return count if area <= MAX_FOREGROUND * tested.size else TOO_MANY


@kernel
def _describe(picture: Picture, patches: Patches, blobs: Array, owners: Array, one_count: int) -> Any:
    dips = np.empty(len(owners), np.float32)
    for patch, index in enumerate(owners):
        dips[patch] = DIP_SIGMAS * picture.sigma * FULL_CONTRAST / blobs[index].peak
    bodies = find_bodies(patches.boxes, patches.contrast, dips, picture.pixels.shape, MAX_ANIMALS)
    count = len(bodies)
    xy = np.empty((count, 2))
    area = np.empty(count, np.float32)
    peak = np.empty(count, np.float32)
    strength = np.empty(count, np.float32)
    blob = np.empty(count, np.int64)
    flap = np.empty((count, 2), np.float32)
    core = np.empty((count, 3), np.float32)
    outline = np.empty((count, DIRECTIONS), np.float32)
    for row, body in enumerate(bodies):
        owner = blobs[owners[body.blob]]
        area[row] = body.area
        peak[row] = owner.sign * body.peak * owner.peak / one_count
        strength[row] = owner.strength
        blob[row] = body.blob
        put(xy[row], body.xy)
        put(flap[row], body.flap)
        put(core[row], body.core)
        put(outline[row], body.outline)
    return xy, area, peak, strength, blob, flap, core, outline


@kernel
def _refresh(states: Array, *arrays: Array) -> None:
    background.rescale(Model(*arrays), states[0], 0.0, 0.0, 0.0)


@kernel
def _noise_of(pixels: Array, mean: Array, places: Array, states: Array) -> float:
    return measure_drift(pixels, mean, places, states[0]).noise


class Segmenter:
    def __init__(
        self, shape: tuple[int, int], fps: float, settings: SegmentSettings, levels: tuple[int, int] | None = None
    ) -> None:
        """`levels` are black and white, in video that does not use all of its 8 bits."""
        self.model = empty_model(*shape)
        self._levels = levels or (0, 255)
        self._fps = fps
        self._states = np.zeros(1, STATE)
        self.state = self._states[0]
        self.state["count"] = 1
        self.state["filter_noise"] = WHITE_NOISE
        self._runs = np.empty(int(self.model.mean.size * MAX_RUNS_SHARE) + 64, RUN)
        self._places = probe_places(self.model.mean.size)
        self.configure(settings)

    def configure(self, settings: SegmentSettings, ignored: Sequence[tuple[float, ...]] = ()) -> None:
        """Takes effect on the next frame, in the whole picture."""
        self._settings = settings
        self.model.ignored[:] = False
        for box in ignored:
            (left, top), (right, bottom) = np.sort(np.rint(box).reshape(2, 2), axis=0).clip(-1, 1 << 20).astype(int)
            self.model.ignored[max(top, 0) : bottom + 1, max(left, 0) : right + 1] = True
        state = self.state
        state["automatic"] = settings.threshold == "automatic"
        state["seed_sigma"] = settings.seed_sigma / settings.sensitivity
        state["grow_sigma"] = min(settings.grow_sigma, state["seed_sigma"])
        state["start_z"] = self._deviations_for(settings.false_alarms) / settings.sensitivity
        state["keep_z"] = self._deviations_for(WEAK_ALARMS * settings.false_alarms) / settings.sensitivity
        state["noise_floor"] = self._noise_floor()
        state["min_area_px"] = settings.min_area_px
        state["polarity"] = POLARITY[settings.polarity]
        state["memory_frames"] = max(settings.memory_s * self._fps, 1)
        state["row_stride"] = np.clip(self._fps / ROW_UPDATES_HZ, 1, MAX_ROW_STRIDE)
        _refresh(self._states, *self.model)

    def learn(self, frames: list[Array]) -> None:
        """Starts the model from frames that may be full of animals."""
        state = self.state
        state["count"] = EIGHT_BIT_COUNT if frames[0].itemsize == 1 else 1
        white = np.iinfo(frames[0].dtype).max
        if frames[0].itemsize == 1 and np.mean(frames[0] > self._levels[1] + RINGING_COUNTS) < BEYOND_WHITE_SHARE:
            white = self._levels[1]
        state["white"] = white * state["count"]
        state["noise_floor"] = self._noise_floor()
        state["frames"] = state["offset"] = 0
        self.model.moving_until[:] = 0
        picks = np.unique(np.linspace(0, len(frames) - 1, background.SAMPLES).round().astype(int))
        samples = [self._counts(frames[pick]) for pick in picks]
        self._learn_from(samples)
        shaken_variance = self.model.variance.copy()
        for _ in range(STEADYING_PASSES):
            steady = [self._steadier.steady(sample, 0, look=True) for sample in samples]
            if all(after is before for after, before in zip(steady, samples, strict=True)):
                break
            self._learn_from(steady)
            self._doubt_border(shaken_variance)
        self._previous = samples[0]
        probes = np.array([frame.ravel()[self._places] for frame in frames])
        self.is_lively = len(frames) > 1 and np.median((probes[1:] != probes[:-1]).mean(axis=1)) > LIVELY_SHARE

    def segment(self, frame: Array) -> dict[str, Any] | None:
        """The fields of a `Detections` message; None if the frame is all foreground."""
        pixels = self._steadier.steady(self._counts(frame), self.state["offset"])
        arrays = _segment(pixels, self._previous, self._states, self._places, self._runs, *self.model)
        self._previous = pixels
        if self.state["swamped"]:
            return None
        fields: dict[str, Any] = dict(zip(FIELDS, arrays, strict=True))
        if frame.itemsize == 1:
            fields["pixels"] = _eight_bits(fields["pixels"])
        fields["noise"] = self.noise
        fields["shift_px"] = list(self._steadier.shift)
        return fields

    @property
    def noise(self) -> float:
        """In the camera's counts."""
        return float(self.state["noise"] / self.state["count"])

    def is_frozen(self, frame: Array, before: Array) -> bool:
        """A sensor's noise never repeats itself. A codec holds it still, and then a still scene may."""
        middle = len(frame) // 2
        same_row = frame[middle].tobytes() == before[middle].tobytes()
        return same_row and self.is_lively and np.array_equal(frame, before)

    def has_changed(self, frame: Array) -> bool:
        """Whether the picture differs from the model by more than an offset and a gain, as after a shutter."""
        return _noise_of(self._counts(frame), self.model.mean, self._places, self._states) > CHANGED * self._sigma

    def background(self, dtype: np.dtype[Any]) -> Array:
        levels = np.clip(self.model.level.astype(np.int32) + int(self.state["offset"]), 0, WHITE)
        return _eight_bits(levels) if dtype.itemsize == 1 else levels.astype(dtype)

    def _noise_floor(self) -> float:
        """The setting is in steps of the range from black to white."""
        black, white = self._levels
        return float(self._settings.noise_floor * self.state["count"] * (white - black) / 255)

    def _learn_from(self, samples: list[Array]) -> None:
        model = self.model
        background.learn_first(np.array(samples), model.mean, model.variance)
        self.state["noise"] = np.median([_noise_of(own, model.mean, self._places, self._states) for own in samples])
        np.clip(model.variance, self._sigma**2, (background.MAX_FIRST_SPREAD * self._sigma) ** 2, out=model.variance)
        _refresh(self._states, *model)
        self._steadier = Steadier(model, self._sigma, self.state["memory_frames"])

    def _doubt_border(self, shaken_variance: Array) -> None:
        """Not every steadied frame reaches the border, so the background there stays blurred by the shake."""
        border = np.pad(np.zeros_like(self.model.ignored)[INNER], MAX_SHIFT_PX, constant_values=True)
        self.model.variance[border] = shaken_variance[border]
        _refresh(self._states, *self.model)

    def _counts(self, frame: Array) -> Array:
        """The one kind of picture for which the kernels are compiled."""
        if frame.itemsize == 1:
            return np.multiply(frame, EIGHT_BIT_COUNT, dtype=np.uint16, order="C")
        is_plain = frame.dtype == np.uint16 and frame.flags.carray
        return frame if is_plain else np.array(frame, np.uint16, order="C")

    def _deviations_for(self, false_alarms: float) -> float:
        """That Gaussian noise exceeds, up or down, in so many of a frame's pixels."""
        return -NormalDist().inv_cdf(min(false_alarms / self.model.mean.size, 0.01) / 2)

    @property
    def _sigma(self) -> float:
        return float(max(self.state["noise_floor"], self.state["noise"]))


def _eight_bits(levels: Array) -> Array:
    return np.minimum((levels + EIGHT_BIT_COUNT // 2) // EIGHT_BIT_COUNT, 255).astype(np.uint8)


def compile_kernels() -> None:
    """Or loads them, so that no frame waits for that."""
    blank = np.zeros((32, 32), np.uint16)
    trial = Segmenter(blank.shape, 1.0, SegmentSettings())
    trial.learn([blank])
    trial.segment(blank)
    find_shift(blank, trial.model.mean, trial.model.variance, np.full((1, 2), 16), 0.0)
