"""Decides what a live run leaves out when it falls behind."""

import math

from stream.messages import Event

SHED_ORDER = ("previews", "pose", "wingbeat")  # Frames go last, when a camera's buffers overflow.
BEHIND_S = 0.2  # a third of the cameras' default buffer
CAUGHT_UP_S = 0.05
CATCHING_UP_SHARE = 0.9  # A backlog under this share of the one before is clearing by itself.
SETTLE_S = 0.5  # for a step to show its effect
MIN_CALM_S = 2.0  # before work is taken up again; it doubles each time that was too soon
MAX_CALM_S = 16.0
START_BACKLOG_S = 0.5  # The first frames wait while the background is learnt.
START_GRACE_S = 6.0  # over which that backlog is forgiven


def start_allowance_s(elapsed_s: float) -> float:
    """The backlog that is not held against a run that has just started."""
    return START_BACKLOG_S * max(1 - elapsed_s / START_GRACE_S, 0.0)


def shed_event(shed: list[str]) -> Event:
    if not shed:
        return Event(kind="shed", text="Caught up: all work is on", data={"work": shed})
    return Event(
        kind="shed",
        text=f"The computer cannot keep up: leaving out {', '.join(shed)}",
        fault=True,
        remedy="Close other programs, and plug the laptop in.",
        data={"work": shed},
    )


class Governor:
    def __init__(self) -> None:
        self.level = 0  # how many of SHED_ORDER are left out
        self._calm_needed_s = MIN_CALM_S
        self._calm_since_s = 0.0
        self._changed_s = 0.0
        self._restored_s = -math.inf
        self._behind_s = 0.0

    @property
    def shed(self) -> list[str]:
        return list(SHED_ORDER[: self.level])

    def update(self, now_s: float, behind_s: float) -> bool:
        """Takes the age of the oldest work in hand; true if `shed` has changed."""
        catching_up = behind_s < CATCHING_UP_SHARE * self._behind_s
        self._behind_s = behind_s
        if behind_s > CAUGHT_UP_S:
            self._calm_since_s = now_s
        if now_s - self._changed_s < SETTLE_S:
            return False
        if behind_s > BEHIND_S and not catching_up and self.level < len(SHED_ORDER):
            restored_too_soon = now_s - self._restored_s < MAX_CALM_S
            self._calm_needed_s = min(2 * self._calm_needed_s, MAX_CALM_S) if restored_too_soon else MIN_CALM_S
            self.level += 1
        elif self.level and now_s - self._calm_since_s > self._calm_needed_s:
            self.level -= 1
            self._restored_s = self._calm_since_s = now_s
        else:
            return False
        self._changed_s = now_s
        return True
