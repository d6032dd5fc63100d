"""Tells from the 3D tracks whether the calibration still holds.

A camera's bodies are explained if they belong to 3D tracks. The share that is explained is judged once a period.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import LAG
from stream.messages import Array, Event, ViewSet

PERIOD_S = 2.0  # between verdicts
SAMPLES = 32  # frames looked at in each period
MIN_BODIES = 60  # in the busiest camera's samples, for a verdict; any other camera is judged on half as many
EXPLAINED = 0.5  # A camera with more than this share has shown that its calibration held.
UNEXPLAINED = 0.2  # A crowd reaches this share by chance.
DISAGREEING = 0.5  # of the gate: noise beyond this is a fault
REMEDY = (
    "Check the cameras' order, --pixels and --lens, and that their footage starts together. If a tripod has moved, "
    "calibrate again, and replay with the new calibration."
)


class Health:
    def __init__(self, run: Run) -> None:
        self._names = run.names
        self._gate_px = run.settings.track.gate_px
        self._sample_every = max(round(PERIOD_S * run.fps / SAMPLES), 1)  # frames
        self._bodies = np.zeros(len(run.names))  # sampled in this period, by camera
        self._explained = np.zeros(len(run.names))
        self._best_share = np.zeros(len(run.names))  # in any period so far
        self._due_s = PERIOD_S
        self._reported_cause = ""
        self._recent: deque[ViewSet] = deque(maxlen=LAG + 1)

    def add(self, views: ViewSet, owners: Array) -> None:
        """Only bodies that have lasted count: a speck, or an insect that flits past, gets no 3D track on any rig."""
        self._recent.append(views)
        if views.frame % self._sample_every:
            return
        oldest = self._recent[0]
        for camera in range(len(self._names)):
            rows = slice(views.start[camera], views.start[camera + 1])
            tracks = views.track[rows]
            earlier_tracks = oldest.track[oldest.start[camera] : oldest.start[camera + 1]]
            lasting = (tracks >= 0) & (tracks[:, None] == earlier_tracks).any(axis=1)
            self._bodies[camera] += lasting.sum()
            self._explained[camera] += (lasting & (owners[rows] >= 0)).sum()

    def start_again(self) -> None:
        """After a correction."""
        self._bodies[:] = 0
        self._explained[:] = 0

    def verdict(self, noise_px: float) -> Iterator[Event]:
        if self._recent[-1].time_s >= self._due_s:
            yield from self._judge(noise_px, MIN_BODIES)

    def last_verdict(self, noise_px: float) -> Iterator[Event]:
        """A clip that was too short or too empty for any verdict is judged on half as many bodies."""
        if self._due_s == PERIOD_S:
            yield from self._judge(noise_px, MIN_BODIES / 2)

    def _judge(self, noise_px: float, min_bodies: float) -> Iterator[Event]:
        if self._bodies.max() < min_bodies:
            return
        newest = self._recent[-1]
        shares = np.where(self._bodies >= min_bodies / 2, self._explained / np.maximum(self._bodies, 1), np.nan)
        cause = self._cause(shares, noise_px)
        self._best_share = np.fmax(self._best_share, shares)
        self._due_s = newest.time_s + PERIOD_S
        self._bodies[:] = 0
        self._explained[:] = 0
        if cause != self._reported_cause:
            self._reported_cause = cause
            yield Event(
                frame=newest.frame,
                time_s=newest.time_s,
                kind="calibration",
                text=f"The calibration seems not to hold: {cause}" if cause else "The calibration holds again",
                fault=bool(cause),
                remedy=REMEDY if cause else "",
                data={"noise_px": noise_px},
            )

    def _cause(self, shares: Array, noise_px: float) -> str:
        """Why the calibration seems not to hold, or nothing. A share is NaN for a camera that saw too little."""
        several_see_animals = np.isfinite(shares).sum() > 1
        never_agreed = several_see_animals and np.fmax(self._best_share, shares).max() < UNEXPLAINED
        once_held = self._best_share > EXPLAINED
        failing = np.array(self._names)[(shares < UNEXPLAINED) & (once_held | never_agreed)]
        if len(failing):
            verb = "sees" if len(failing) == 1 else "see"
            return f"what {', '.join(failing)} {verb} mostly fits no 3D track"
        if noise_px > DISAGREEING * self._gate_px:
            return "the views disagree by a good part of the gate"
        return ""
