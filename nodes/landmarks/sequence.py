"""Chooses among each frame's candidate landmarks along a track, by dynamic programming, a few frames behind."""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.tracking.rows import LAG
from stream.messages import Array

CANDIDATES = 6
STEP = 0.07  # of the crop's side: how far a landmark moves about the body in a frame


@leaf
def _add_jump(cost: float, earlier: Array, later: Array, step_px: float) -> float:
    """`cost`, and that of going from one pose (landmarks, 3) to another."""
    for landmark in range(len(earlier)):
        dx = later[landmark, 0] - earlier[landmark, 0]
        dy = later[landmark, 1] - earlier[landmark, 1]
        cost += 2 * np.log1p((dx * dx + dy * dy) / (2 * step_px**2))
    return cost


@kernel
def best_path(candidates: Array, before: Array, step_px: float) -> tuple[int, Array]:
    """Viterbi on (frames, candidates, landmarks, 3), whose first frame has the costs `before` from the past.

    Returns the first frame's candidate on the cheapest path, and the costs with which the second frame starts.
    A jump costs as a Student's t does, so that a true one is not refused for ever.
    """
    frames, count, landmarks, _ = candidates.shape
    costs = before.copy()  # of the cheapest path to each candidate of the frame at hand
    origins = np.arange(count)  # the first frame's candidate on that path
    onward = np.zeros(count)
    for frame in range(frames):
        for candidate in range(count):
            for landmark in range(landmarks):
                confidence = candidates[frame, candidate, landmark, 2]
                if confidence >= 0:  # It is NaN from a model that gives none.
                    costs[candidate] -= np.log(confidence + 1e-6)
        if frame == frames - 1:
            break
        next_costs = np.full(count, np.inf)
        next_origins = np.zeros(count, np.int64)
        for later in range(count):
            for earlier in range(count):
                cost = _add_jump(costs[earlier], candidates[frame, earlier], candidates[frame + 1, later], step_px)
                if cost < next_costs[later]:
                    next_costs[later] = cost
                    next_origins[later] = origins[earlier]
        costs = next_costs
        origins = next_origins
        if frame == 0:
            onward = costs - costs.min()
    return origins[costs.argmin()], onward


class _Unsettled(NamedTuple):
    centre: Array  # (3,) the body's pixel, and 0 in the place of the confidence
    candidates: Array  # (candidates, landmarks, 3) about that centre


class Sequence:
    """One track's candidates that are not settled yet. Whole poses are chosen whole, and else each landmark."""

    def __init__(self, joint: bool, crop_px: float) -> None:
        self.newest = -1
        self._joint = joint
        self._step_px = STEP * crop_px
        self._frames: dict[int, _Unsettled] = {}
        self._carried: dict[int, Array] = {}  # by group of landmarks: the costs that the past hands on
        self._carried_to = -1  # the frame that they are for

    def add(self, frame: int, centre: Array, candidates: Array) -> None:
        origin = np.append(centre, 0)
        self._frames[frame] = _Unsettled(origin, candidates - origin)
        self.newest = frame

    def settle(self, frame: int) -> Array:
        """(landmarks, 3) at `frame`, with the confidence of its best candidate."""
        self._frames = {number: held for number, held in self._frames.items() if number >= frame}
        numbers = [number for number in self._frames if number <= frame + LAG]
        window = np.array([self._frames[number].candidates for number in numbers])
        _, count, landmarks, _ = window.shape
        if frame != self._carried_to:
            self._carried = {}
        chosen = np.empty((landmarks, 3))
        for index, group in enumerate(self._groups(landmarks)):
            before = self._carried.get(index, np.zeros(count))
            best, self._carried[index] = best_path(np.ascontiguousarray(window[:, :, group]), before, self._step_px)
            chosen[group] = window[0, best, group]
        chosen[:, 2] = window[0, 0, :, 2]
        self._carried_to = numbers[1] if len(numbers) > 1 else -1
        return chosen + self._frames[frame].centre

    def _groups(self, landmarks: int) -> list[slice]:
        """The landmarks that are chosen together."""
        if self._joint:
            return [slice(None)]
        return [slice(landmark, landmark + 1) for landmark in range(landmarks)]
