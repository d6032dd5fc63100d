"""The segmentation of one camera's frames."""

from typing import Any

import numpy as np

from nodes.rows import MAX_ANIMALS
from nodes.segment import background, blobs
from nodes.segment.bodies import find_bodies
from nodes.settings import SegmentSettings
from stream.messages import Array

ROW_UPDATES_HZ = 8.0  # how often each row of the model learns
MAX_RUNS_SHARE = 1 / 16  # of the pixels; with more runs than this, the frame is all foreground
MAX_FOREGROUND = 0.4
DIP_SIGMAS = 3.0  # by which the dip between two bodies must exceed what noise could make
POLARITY = {"either": 0, "bright": 1, "dark": -1}


def as_counts(pixels: Array) -> Array:
    """A read-only 16-bit view or copy, the one kind of picture for which the kernels are compiled."""
    counts = np.ascontiguousarray(pixels, np.uint16).view()
    counts.flags.writeable = False
    return counts


class Segmenter:
    def __init__(self, shape: tuple[int, int], fps: float, settings: SegmentSettings) -> None:
        self.settings, self._fps = settings, fps
        self.model = background.empty_model(*shape)
        self.offset = 0  # of the whole picture from the model, in counts
        self.noise = 0.0
        self.beyond_limit = 0  # blobs of the last frame that were left out
        self._stride = int(np.clip(fps / ROW_UPDATES_HZ, 1, 16))
        self._runs = np.empty(int(shape[0] * shape[1] * MAX_RUNS_SHARE) + 64, background.RUN)
        places, beside = background.PROBES
        first = np.sort(np.random.default_rng(0).integers(shape[0] * shape[1], size=places))
        self._places = (first[:, None] + np.arange(beside)).ravel() % (shape[0] * shape[1])
        self._count = 0

    def learn(self, frames: list[Array]) -> None:
        """Starts the model from frames that may be full of animals."""
        picks = np.unique(np.linspace(0, len(frames) - 1, background.SAMPLES).round().astype(int))
        samples = np.array([frames[i] for i in picks], np.uint16)
        background.learn_first(samples, self.model)
        self.noise = float(np.median([background.probe(as_counts(s), self.model, self._places)[3] for s in samples]))
        widest = (background.MAX_FIRST_SPREAD * self._floor) ** 2
        np.clip(self.model.variance, self._floor**2, widest, out=self.model.variance)
        self._previous, self._count = as_counts(frames[0]), 0
        self.refresh()

    def refresh(self) -> None:
        """Applies changed settings to the whole picture."""
        background.refresh(self.model, self._floor, self._grow)

    def segment(self, frame: Array) -> dict[str, Any] | None:
        """The arrays of a `Detections` message; None if the frame is all foreground."""
        pixels, model = as_counts(frame), self.model
        noise = self._follow_drift(pixels)
        count = background.find_runs(pixels, model, self.offset, max(int(self._grow * self._floor), 1), self._runs)
        runs = self._runs[: max(count, 0)]
        found, following = blobs.label_runs(runs, self.settings.min_area_px)
        if count < 0 or found["area"].sum() > MAX_FOREGROUND * pixels.size:
            return None
        blobs.measure(pixels, self._previous, model, self.offset, runs, found)
        seed = self.settings.seed_sigma / self._grow * max(1.0, noise / self._floor)  # A key frame is noisier.
        blobs.judge(pixels, model, self.offset, runs, following, found, seed, POLARITY[self.settings.polarity])
        owners = blobs.gather(found)
        self.beyond_limit = max(len(owners) - MAX_ANIMALS, 0)
        if self.beyond_limit:
            owners = blobs.keep_heaviest(found, owners, MAX_ANIMALS)
        boxes, values, contrast = blobs.cut_patches(pixels, model, self.offset, runs, found, owners)
        self._learn_rows(pixels, blobs.moving_runs(runs, found, self._grow))
        dip = DIP_SIGMAS * self._floor * 255 / found["peak"][owners]
        bodies = find_bodies(boxes, contrast, dip, pixels.shape, MAX_ANIMALS)
        fields = {name: bodies[name].copy() for name in ("xy", "area", "blob", "flap", "outline")}
        peak = bodies["peak"] * (found["peak"] * found["sign"].astype(np.float32))[owners[bodies["blob"]]]
        return {**fields, "peak": peak, "boxes": boxes, "pixels": values.astype(frame.dtype), "contrast": contrast}

    def background(self, dtype: np.dtype[Any]) -> Array:
        return np.clip(self.model.level.astype(np.int32) + self.offset, 0, np.iinfo(dtype).max).astype(dtype)

    @property
    def _floor(self) -> float:
        return max(self.settings.noise_floor, self.noise)

    @property
    def _grow(self) -> float:
        return min(self.settings.grow_sigma, self.settings.seed_sigma)

    def _follow_drift(self, pixels: Array) -> float:
        """An offset is free in the test; a change of gain that matters is worked into the model."""
        offset, gain, pivot, noise, gain_counts = background.probe(pixels, self.model, self._places)
        if gain_counts > 0.5 * self._floor:
            self.model.mean[:] += np.float32(gain) * (self.model.mean - np.float32(pivot))
            self.refresh()
        self.offset = round(offset)
        self.noise += (noise - self.noise) / max(self._fps * self.settings.memory_s, 1.0)
        return noise

    def _learn_rows(self, pixels: Array, spared: Array) -> None:
        updates = self._count // self._stride + background.SAMPLES
        rate = min(max(self._stride / (self._fps * self.settings.memory_s), 1 / updates), 1.0)
        first = self._count % self._stride
        background.learn_rows(
            pixels, self.model, self.offset, spared, first, self._stride, rate, self._floor, self._grow
        )
        self._previous, self._count = pixels, self._count + 1
