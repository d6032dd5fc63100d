"""Tells from the 3D tracks whether the calibration still holds."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import LAG
from stream.messages import Array, Event, ViewSet

SAMPLES, SPELL_S = 32, 2.0  # frames looked at in each spell of time
MIN_BODIES = 60  # in a camera's samples, for a verdict
EXPLAINED, UNEXPLAINED = 0.5, 0.2  # shares of a camera's bodies that belong to a 3D track
DISAGREEING = 0.5  # of the gate
REMEDY = (
    "Check the cameras' order, --pixels and --lens. If a tripod has moved, wave the wand again, and replay with the "
    "new calibration."
)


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

    def verdict(self, noise_px: float) -> Iterator[Event]:
        if self._recent[-1].time_s >= self._due_s:
            yield from self._judge(noise_px, MIN_BODIES)

    def last_verdict(self, noise_px: float) -> Iterator[Event]:
        """A clip that was too short or too empty for any is judged on less."""
        if self._due_s == SPELL_S:
            yield from self._judge(noise_px, MIN_BODIES / 2)

    def _judge(self, noise_px: float, least: float) -> Iterator[Event]:
        if self._bodies.max() < least:
            return
        now = self._recent[-1]
        shares = np.where(self._bodies >= least / 2, self._owned / np.maximum(self._bodies, 1), np.nan)
        # Several see animals, and have never agreed on more than a crowd does by chance.
        never = np.isfinite(shares).sum() > 1 and np.fmax(self._best, shares).max() < UNEXPLAINED
        off = (shares < UNEXPLAINED) & ((self._best > EXPLAINED) | never)
        self._best, self._due_s = np.fmax(self._best, shares), now.time_s + SPELL_S
        self._bodies[:] = self._owned[:] = 0
        cause = "the views disagree by a good part of the gate" if noise_px > DISAGREEING * self._gate_px else ""
        if off.any():
            cause = (
                f"what {', '.join(np.array(self._names)[off])} see{'s' * int(off.sum() == 1)} mostly fits no 3D track"
            )
        if cause != self._told:
            self._told = cause
            yield Event(
                frame=now.frame,
                time_s=now.time_s,
                kind="calibration",
                text=f"The calibration seems not to hold: {cause}" if cause else "The calibration holds again",
                fault=bool(cause),
                remedy=REMEDY * bool(cause),
                data={"noise_px": noise_px},
            )
