"""The segmentation of one camera's frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nodes.segment import background, blobs
from nodes.segment.bodies import find_bodies
from nodes.segment.patches import cut_patches
from nodes.shared.numerics.algebra import put
from nodes.shared.numerics.kernel import kernel
from nodes.shared.run.settings import SegmentSettings
from nodes.shared.tracking.rows import DIRECTIONS, MAX_ANIMALS
from stream.messages import Array

ROW_UPDATES_HZ = 6.0  # how often each row of the model learns
MAX_RUNS_SHARE = 1 / 16  # of the pixels; with more runs than this, the frame is all foreground
MAX_FOREGROUND = 0.4
DIP_SIGMAS = 3.0  # by which the dip between two bodies must exceed what noise could make
LIVELY_NOISE = 1.0  # counts
CHANGED = 1.5  # times the usual noise
POLARITY = {"either": 0, "bright": 1, "dark": -1}
STATE = np.dtype(
    [
        ("seed", "f8"),
        ("grow", "f8"),
        ("noise_floor", "f8"),
        ("min_area", "i8"),
        ("polarity", "i8"),
        ("memory_frames", "f8"),
        ("stride", "i8"),
        ("frames", "i8"),
        ("noise", "f8"),
        ("offset", "i8"),  # of the whole picture from the model, in counts
        ("left_out", "i8"),  # blobs of the last frame beyond the limit; -1 if it was all foreground
    ]
)
FIELDS = ("xy", "area", "peak", "blob", "flap", "outline", "boxes", "pixels", "contrast")


@kernel
def _segment(pixels: Array, previous: Array, states: Array, places: Array, runs: Array, *arrays: Array) -> Any:
    """One call a frame, as each return to the interpreter finds its caches emptied by the picture."""
    state, model = states[0], background.Model(*arrays)
    floor = max(state.noise_floor, state.noise)
    shift, gain, pivot, noise, gain_counts = background.probe(pixels, model, places)
    if gain_counts > 0.5 * floor:  # An offset is free in the test; a change of gain has to enter the model.
        background.apply_gain(model, gain, pivot, floor, state.grow)
    offset = state.offset = int(np.rint(shift))
    count = background.find_runs(pixels, model, offset, max(int(state.grow * floor), 1), runs)
    found, following = blobs.label_runs(runs[: max(count, 0)], state.min_area)
    area = 0
    for blob in found:
        area += blob.area
    swamped = count < 0 or area > MAX_FOREGROUND * pixels.size
    runs, found = runs[: 0 if swamped else count], found[: 0 if swamped else len(found)]
    blobs.measure(pixels, previous, model, offset, runs, found)
    seed = state.seed / state.grow * max(1.0, noise / floor)  # A codec's key frame is noisier than the others.
    blobs.judge(pixels, model, offset, runs, following, found, seed, state.polarity)
    gathered = blobs.gather(found)
    owners = blobs.keep_heaviest(found, gathered, MAX_ANIMALS)
    state.left_out = -1 if swamped else len(gathered) - len(owners)
    boxes, values, contrast = cut_patches(pixels, model, offset, runs, found, owners)
    if not swamped:
        rate = min(
            max(state.stride / state.memory_frames, 1 / (state.frames // state.stride + background.SAMPLES)), 1.0
        )
        spared = blobs.moving_runs(runs, found, state.grow, model.stirred, state.frames, 2 * state.stride)
        background.learn_rows(
            pixels, model, offset, spared, state.frames % state.stride, state.stride, rate, floor, state.grow
        )
        state.frames, state.noise = state.frames + 1, state.noise + (noise - state.noise) / state.memory_frames
    return (*_describe(boxes, contrast, found, owners, floor, pixels.shape), boxes, values, contrast)


@kernel
def _describe(boxes: Array, contrast: Array, found: Array, owners: Array, noise: float, shape: tuple[int, int]) -> Any:
    dips = np.empty(len(owners), np.float32)
    for k, i in enumerate(owners):
        dips[k] = DIP_SIGMAS * noise * 255 / found[i].peak
    bodies = find_bodies(boxes, contrast, dips, shape, MAX_ANIMALS)
    n = len(bodies)
    xy, area, peak, blob = np.empty((n, 2)), np.empty(n, np.float32), np.empty(n, np.float32), np.empty(n, np.int64)
    flap, outline = np.empty((n, 2), np.float32), np.empty((n, DIRECTIONS), np.float32)
    for j, body in enumerate(bodies):
        owner = found[owners[body.blob]]
        area[j], peak[j], blob[j] = body.area, body.peak * owner.peak * owner.sign, body.blob
        xy[j, 0], xy[j, 1], flap[j, 0], flap[j, 1] = body.xy[0], body.xy[1], body.flap[0], body.flap[1]
        put(outline[j], body.outline)
    return xy, area, peak, blob, flap, outline


def as_counts(pixels: Array) -> Array:
    """The one kind of picture for which the kernels are compiled."""
    plain = pixels.dtype == np.uint16 and pixels.flags.carray
    return pixels if plain else np.array(pixels, np.uint16, order="C")


class Segmenter:
    def __init__(self, shape: tuple[int, int], fps: float, settings: SegmentSettings) -> None:
        self.model, self._fps = background.empty_model(*shape), fps
        self._states = np.zeros(1, STATE)
        self.state = self._states[0]
        self._runs = np.empty(int(shape[0] * shape[1] * MAX_RUNS_SHARE) + 64, background.RUN)
        places, beside = background.PROBES
        first = np.sort(np.random.default_rng(0).integers(shape[0] * shape[1], size=places))
        self._places = (first[:, None] + np.arange(beside)).ravel() % (shape[0] * shape[1])
        self.configure(settings)

    def configure(self, settings: SegmentSettings, ignored: Sequence[tuple[float, ...]] = ()) -> None:
        """Takes effect on the next frame, in the whole picture."""
        state, self.model.ignored[:] = self.state, False
        for box in ignored:
            (left, top), (right, bottom) = np.sort(np.rint(box).reshape(2, 2), axis=0).clip(-1, 1 << 20).astype(int)
            self.model.ignored[max(top, 0) : bottom + 1, max(left, 0) : right + 1] = True
        state["seed"], state["grow"] = settings.seed_sigma, min(settings.grow_sigma, settings.seed_sigma)
        state["noise_floor"], state["min_area"] = settings.noise_floor, settings.min_area_px
        state["polarity"], state["memory_frames"] = POLARITY[settings.polarity], max(settings.memory_s * self._fps, 1)
        state["stride"] = np.clip(self._fps / ROW_UPDATES_HZ, 1, 32)
        background.apply_gain(self.model, 0.0, 0.0, self._floor, state["grow"])

    def learn(self, frames: list[Array]) -> None:
        """Starts the model from frames that may be full of animals."""
        picks = np.unique(np.linspace(0, len(frames) - 1, background.SAMPLES).round().astype(int))
        samples = np.array([frames[i] for i in picks], np.uint16)
        background.learn_first(samples, self.model)
        self.state["noise"] = np.median([background.probe(sample, self.model, self._places)[3] for sample in samples])
        widest = (background.MAX_FIRST_SPREAD * self._floor) ** 2
        np.clip(self.model.variance, self._floor**2, widest, out=self.model.variance)
        self._previous, self.state["frames"], self.model.stirred[:] = as_counts(frames[0]), 0, 0
        background.apply_gain(self.model, 0.0, 0.0, self._floor, self.state["grow"])

    def segment(self, frame: Array) -> dict[str, Any] | None:
        """The arrays of a `Detections` message; None if the frame is all foreground."""
        pixels = as_counts(frame)
        arrays = _segment(pixels, self._previous, self._states, self._places, self._runs, *self.model)
        self._previous, fields = pixels, dict(zip(FIELDS, arrays, strict=True))
        if pixels is not frame:
            fields["pixels"] = fields["pixels"].astype(frame.dtype)
        return None if self.state["left_out"] < 0 else fields

    def is_frozen(self, frame: Array, before: Array) -> bool:
        """A sensor's noise never repeats itself. Without noise, as in much compressed video, a still scene may."""
        middle = len(frame) // 2
        noisy = self.state["noise"] > LIVELY_NOISE
        return noisy and frame[middle].tobytes() == before[middle].tobytes() and np.array_equal(frame, before)

    def has_changed(self, frame: Array) -> bool:
        """Whether the picture differs from the model by more than an offset and a gain, as after a shutter."""
        return background.probe(as_counts(frame), self.model, self._places)[3] > CHANGED * self._floor

    def background(self, dtype: np.dtype[Any]) -> Array:
        levels = self.model.level.astype(np.int32) + int(self.state["offset"])
        return np.clip(levels, 0, np.iinfo(dtype).max).astype(dtype)

    @property
    def _floor(self) -> float:
        return float(max(self.state["noise_floor"], self.state["noise"]))
