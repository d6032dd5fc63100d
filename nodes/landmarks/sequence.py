"""Chooses among each frame's candidate landmarks along a track, by dynamic programming, a few frames behind."""

import numpy as np

from nodes.shared.numerics.kernel import kernel
from nodes.shared.tracking.rows import LAG
from stream.messages import Array

CANDIDATES = 6
STEP = 0.07  # of the crop's side: how far a landmark moves about the body in a frame


@kernel
def best_path(candidates: Array, before: Array, step_px: float) -> tuple[int, Array]:
    """Viterbi on (frames, candidates, landmarks, 3), whose first frame has the costs `before` from the past.

    Returns the first frame's candidate on the cheapest path, and the costs with which the second frame starts.
    A jump costs as a Student's t does, so that a true one is not refused for ever.
    """
    frames, count, marks, _ = candidates.shape
    costs, origins, onward = before.copy(), np.arange(count), np.zeros(count)
    for t in range(frames):
        for j in range(count):
            for k in range(marks):
                costs[j] -= np.log(candidates[t, j, k, 2] + 1e-6) if candidates[t, j, k, 2] >= 0 else 0.0
        if t < frames - 1:
            later, sources = np.full(count, np.inf), np.zeros(count, np.int64)
            for j in range(count):
                for i in range(count):
                    cost = costs[i]
                    for k in range(marks):
                        dx, dy = (
                            candidates[t + 1, j, k, 0] - candidates[t, i, k, 0],
                            candidates[t + 1, j, k, 1] - candidates[t, i, k, 1],
                        )
                        cost += 2 * np.log1p((dx * dx + dy * dy) / (2 * step_px**2))
                    if cost < later[j]:
                        later[j], sources[j] = cost, origins[i]
            costs, origins = later, sources
            if t == 0:
                onward = later - later.min()
    return origins[costs.argmin()], onward


class Sequence:
    """One track's candidates that are not settled yet. Whole poses are chosen whole, and else each landmark."""

    def __init__(self, joint: bool, crop_px: float) -> None:
        self._joint, self._step_px = joint, STEP * crop_px
        self._frames: dict[int, tuple[Array, Array]] = {}  # the body's centre, and the candidates about it
        self._before: dict[int, Array] = {}
        self.newest = self._expected = -1

    def add(self, frame: int, centre: Array, candidates: Array) -> None:
        self._frames[frame], self.newest = (np.append(centre, 0), candidates - np.append(centre, 0)), frame

    def settle(self, frame: int) -> Array:
        """(landmarks, 3) at `frame`, with the confidence of its best candidate."""
        self._frames = {own: held for own, held in self._frames.items() if own >= frame}
        order = [own for own in self._frames if own <= frame + LAG]
        window = np.array([self._frames[own][1] for own in order])
        before, chosen = self._before if frame == self._expected else {}, np.empty(window.shape[2:])
        for n, group in enumerate([slice(None)] if self._joint else [slice(k, k + 1) for k in range(window.shape[2])]):
            start = before.get(n, np.zeros(window.shape[1]))
            best, self._before[n] = best_path(np.ascontiguousarray(window[:, :, group]), start, self._step_px)
            chosen[group] = window[0, best, group]
        chosen[:, 2], self._expected = window[0, 0, :, 2], order[1] if order[1:] else -1
        return chosen + self._frames[frame][0]
