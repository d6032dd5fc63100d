"""How a file's frames relate to the pictures that its camera took: some repeat the last, and some hold two fields.

A codec holds a still scene still, so only motion is evidence, or a sensor's noise where that is stored untouched.
"""

import contextlib
import itertools
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from nodes.acquire.footage.base import CutShortError, Footage
from nodes.shared.pictures import MOVING_COUNTS
from stream.errors import InputError
from stream.messages import Array

NEW_SHARE = 0.35  # of the greatest change nearby, from which a frame is a new picture
REPEAT_SHARE = 0.25  # of a new picture's change, that a codec may add to a repeat
RARE_REPEAT_SHARE = 0.1  # the same where repeats are few, as a wing at the turn of its stroke is slow too
RARE_BELOW = 1.5  # frames a picture
LIVELY_SHARE = 0.6  # of the pixels, which a sensor's noise changes
LEAST_FRAMES_A_PICTURE, MOST_FRAMES_A_PICTURE = 1.15, 8  # 25 in 30 is 1.2, and 9 in 60 is 6.7.
MIN_STEPS = 12  # from one new picture to the next, that settle the matter
REGULAR_SHARE = 0.9  # of those, that must be the mean step rounded up or down
LOOK_FRAMES, MOST_FRAMES = 32, 640  # that are read at a place between two looks at the evidence, and in all
CORE_RATES = (7.5, 25 / 3, 8.7, 9.0, 10.0, 12.5, 15.0, 24.0, 25.0, 30.0, 50.0, 60.0)  # that cameras commonly have
TELEVISION_RATE = 1000 / 1001
LONE_SHARE, COMB_SHARE = (
    0.18,
    0.25,
)  # of the motion: with less of the one, fields are alike; with more of the other, not
MIN_FIELD_FRAMES = 8
NOISE_TIMES = 10  # the mean change, which motion must exceed to tell of fields, as noise looks like a comb


class Cadence(NamedTuple):
    frames_a_picture: float = 1.0
    combed: bool | None = None  # whether the two fields show different moments; None if nothing moved to tell by


def change(before: Array, after: Array, is_exact: bool) -> float:
    """The most by which a pixel changed. Where noise is stored untouched, fresh noise is as good as motion."""
    import cv2

    difference = cv2.absdiff(before, after)
    if is_exact and cv2.countNonZero(difference) > LIVELY_SHARE * difference.size:
        return float(np.iinfo(after.dtype).max)
    return float(difference.max())


def find_cadence(footage: Footage) -> Cadence:
    """Looks at one place of the footage after another, until one shows enough motion."""
    steps: list[int] = []
    shares: list[float] = []
    unlike: list[tuple[float, float]] = []
    for spell in footage.spells():
        changes: list[float] = []
        keys: list[bool] = []
        own_steps: list[int] = []
        own_shares: list[float] = []
        with contextlib.suppress(CutShortError, InputError):  # A fault is named when the run comes to it.
            for before, after in itertools.islice(itertools.pairwise(load() for load in spell), MOST_FRAMES):
                if (before.shape, before.dtype) != (after.shape, after.dtype):
                    break
                changes.append(change(before, after, footage.is_exact))
                keys.append(footage.is_key)
                if not footage.is_exact and changes[-1] >= MOVING_COUNTS and len(unlike) < LOOK_FRAMES:
                    unlike += _unlikeness_of_fields(before, after)
                if len(changes) % LOOK_FRAMES == 0:
                    earlier = len(own_steps)
                    own_steps, own_shares = _steps(changes, keys)
                    if len(own_steps) == earlier or (
                        len(own_steps) >= MIN_STEPS and not _period(own_steps, own_shares)
                    ):
                        break
        own_steps, own_shares = _steps(changes, keys)
        steps += own_steps
        shares += own_shares
        if len(steps) >= MIN_STEPS:
            break
    combed = None
    if len(unlike) >= MIN_FIELD_FRAMES:
        lone, comb = np.median(unlike, axis=0)
        combed = True if comb > COMB_SHARE else False if lone < LONE_SHARE else None
    period = _period(steps, shares)
    return Cadence(_rounded(period, sum(steps), footage.kept_fps or footage.fps) if period else 1.0, combed)


def _steps(changes: list[float], keys: list[bool]) -> tuple[list[int], list[float]]:
    """The frames from each new picture to the next, and how much those between changed, as a share of its change."""
    reach = MOST_FRAMES_A_PICTURE
    new = [
        at
        for at, own in enumerate(changes)
        if own >= max(MOVING_COUNTS, NEW_SHARE * max(changes[max(at - reach, 0) : at + reach + 1]))
    ]
    # A codec renews its noise at each key frame, however still the scene.
    pairs = [(a, b) for a, b in itertools.pairwise(new) if b - a <= reach and (b - a == 1 or not keys[a] & keys[b])]
    return [b - a for a, b in pairs], [max(changes[a + 1 : b]) / changes[a] for a, b in pairs if b - a > 1]


def _period(steps: list[int], shares: list[float]) -> float | None:
    if len(steps) < MIN_STEPS:
        return None
    lengths = np.array(steps)
    regular = max(((lengths == low) | (lengths == low + 1) for low in set(steps)), key=np.sum)
    period = float(lengths[regular].mean())
    if period < LEAST_FRAMES_A_PICTURE or regular.mean() < REGULAR_SHARE:
        return None
    return period if np.median(shares) < (RARE_REPEAT_SHARE if period < RARE_BELOW else REPEAT_SHARE) else None


def _rounded(period: float, frames: int, fps: float | None) -> float:
    """A whole number or a common rate, if the frames that were seen cannot tell the period from that."""
    likely = [float(round(period))]
    if fps:
        nominal = round(fps) if math.isclose(fps, round(fps) * TELEVISION_RATE, rel_tol=2e-4) else fps
        likely += [nominal / rate for rate in CORE_RATES]
    nearest = min(likely, key=lambda other: abs(other - period))
    return nearest if abs(nearest / period - 1) < 2 / frames else period


def _unlikeness_of_fields(before: Array, after: Array) -> list[tuple[float, float]]:
    """The share of the motion that the rows beside it lack, and the share that the next rows then have again.

    An animal that is one pixel high has the first too, but only a comb has the second.
    """
    import cv2

    moved = cv2.absdiff(after, before)
    strong = moved[2:-2] >= max(2 * MOVING_COUNTS, NOISE_TIMES * moved.mean(), moved.max() / 2)
    if not strong.any():
        return []
    far_up, up, own, down, far_down = (moved[n : len(moved) - 4 + n][strong].astype(float) for n in range(5))
    beside = np.maximum(up, down)
    lone, comb = own - beside, np.minimum(own, np.maximum(far_up, far_down)) - beside
    return [(lone.clip(0).sum() / own.sum(), comb.clip(0).sum() / own.sum())]


class Novelty:
    """Tells new pictures from repeats, frame by frame. In a still scene it takes one each period."""

    def __init__(self, period: float, is_exact: bool) -> None:
        self._period = period
        self._is_exact = is_exact
        self._changes = deque([0.0], maxlen=math.ceil(period) + 1)
        self._before: Array | None = None
        self._due = self._last = self._changed = -math.inf  # places

    def is_new(self, pixels: Array, place: float) -> bool:
        """`place` is in frames of the file."""
        before = self._before if self._before is not None and self._before.shape == pixels.shape else pixels
        self._changes.append(change(before, pixels, self._is_exact))
        self._before = pixels
        self._changed = place if self._changes[-1] else self._changed
        if (greatest := max(self._changes)) >= MOVING_COUNTS:
            is_new = self._changes[-1] >= NEW_SHARE * greatest or place - self._last > math.ceil(self._period) - 0.5
        else:
            may_be_repeat = self._changed <= self._last and place - self._changed < math.ceil(self._period)
            is_new = place >= self._due - 0.5 and not may_be_repeat
        if self._last == -math.inf:
            is_new, self._due, self._changed = True, place, place
        if is_new:
            self._due = min(max(self._due, place - 1.5), place + 0.5) + self._period
            self._last = place
        return is_new


def field_of(pixels: Array, first_row: int) -> Array:
    """Every other row, with those between filled in from them, so that places stay what they were."""
    import cv2

    padded = np.pad(pixels, ((1, 1), (0, 0)), mode="reflect")
    field = pixels.copy()
    field[1 - first_row :: 2] = cv2.addWeighted(padded[1 - first_row : -2 : 2], 0.5, padded[3 - first_row :: 2], 0.5, 0)
    return field
