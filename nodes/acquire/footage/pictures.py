"""Footage as the pictures that its camera took: a field is one, and a repeated frame is none."""

import math
from collections.abc import Iterator
from functools import partial

from nodes.acquire.footage.base import Footage, Loader, Timeline
from nodes.acquire.footage.cadence import Novelty
from stream.messages import Array

PHASE_GAIN = 0.15  # A picture first shows up to a frame late, so its time is only drawn towards that frame's.


class WithoutRepeats(Footage):
    is_uneven = True

    def __init__(self, frames: Footage, period: float, fps: float) -> None:
        """`period` is in frames a picture, and `fps` is the pictures' rate."""
        super().__init__(frames.path)
        self._frames = frames
        self._period = period
        self.fps = fps
        self.count = frames.count and math.ceil(frames.count / period)
        self.notices, self.scale = frames.notices, frames.scale

    def fingerprint(self) -> int:
        return self._frames.fingerprint()

    def loaders(self) -> Iterator[Loader]:
        assert self.fps
        timeline = Timeline(self._frames, self.fps * self._period, is_alone=True)
        novelty = Novelty(self._period, self._frames.is_exact)
        index = 0
        taken = -math.inf  # in frames of the file
        for load in self._frames.loaders():
            index, beyond, *_ = timeline.place(index)
            pixels = load()
            if novelty.is_new(pixels, place := index + beyond):
                late = place - (taken + self._period)
                taken = place - (1 - PHASE_GAIN) * late if abs(late) <= 1 else place
                self.time_s = taken / self._period / self.fps
                yield partial(_given, pixels)
            index += 1


def _given(pixels: Array) -> Array:
    return pixels
