"""Tells from the 3D tracks whether the calibration still holds."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from nodes.rows import LAG
from nodes.run import Run
from stream.messages import Array, Event, ViewSet

SAMPLES, SPELL_S = 32, 2.0  # frames looked at in each spell of time
MIN_BODIES = 60  # in a camera's samples, for a verdict
EXPLAINED, UNEXPLAINED = 0.5, 0.2  # shares of a camera's bodies that belong to a 3D track
DISAGREEING = 0.5  # of the gate


class Health:
    def __init__(self, run: Run) -> None:
        self._names, self._gate_px = run.names, run.settings.track.gate_px
        self._every = max(round(SPELL_S * run.fps / SAMPLES), 1)
        self._bodies, self._owned, self._best = np.zeros((3, len(run.names)))
        self._due_s, self._told = SPELL_S, ""
        self._recent: deque[ViewSet] = deque(maxlen=LAG + 1)

    def add(self, views: ViewSet, owners: Array) -> None:
        """Only bodies that have lasted count: a speck, or an insect that flits past, gets no 3D track on any rig."""
        self._recent.append(views)
        if views.frame % self._every == 0:
            old = self._recent[0]
            for c in range(len(self._names)):
                own = slice(*views.start[c : c + 2])
                tracks, before = views.track[own], old.track[slice(*old.start[c : c + 2])]
                lasting = (tracks >= 0) & (tracks[:, None] == before).any(axis=1)
                self._bodies[c] += lasting.sum()
                self._owned[c] += (lasting & (owners[own] >= 0)).sum()

    def verdict(self, views: ViewSet, noise_px: float) -> Iterator[Event]:
        if views.time_s < self._due_s or self._bodies.max() < MIN_BODIES:
            return
        shares = np.where(self._bodies >= MIN_BODIES / 2, self._owned / np.maximum(self._bodies, 1), np.nan)
        never = np.nanmax(shares) == 0 and np.isfinite(shares).sum() > 1  # Several see animals, and none agree.
        off = (shares < UNEXPLAINED) & ((self._best > EXPLAINED) | never)
        self._best, self._due_s = np.fmax(self._best, shares), views.time_s + SPELL_S
        self._bodies[:] = self._owned[:] = 0
        cause = "the views disagree by a good part of the gate" if noise_px > DISAGREEING * self._gate_px else ""
        if off.any():
            cause = f"what {', '.join(np.array(self._names)[off])} see{'s' * int(off.sum() == 1)} fits no 3D track"
        if cause != self._told:
            self._told = cause
            yield Event(
                kind="calibration",
                text=f"The calibration does not hold: {cause}" if cause else "The calibration holds again",
                fault=bool(cause),
                remedy="If a tripod has moved, wave the wand again, and replay with the new calibration." * bool(cause),
                data={"noise_px": noise_px},
            )
