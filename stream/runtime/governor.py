"""Decides what a live run leaves out when it falls behind."""

SHED_ORDER = ("previews", "pose", "wingbeat")  # Frames go last, when a camera's buffers overflow.
BEHIND_S = 0.2  # a third of the cameras' default buffer
CAUGHT_UP_S = 0.05
SETTLE_S = 0.5  # for a step to show its effect
PATIENCE_S = (2.0, 16.0)  # calm needed before work is taken up again; it doubles each time that was too soon


class Governor:
    def __init__(self) -> None:
        self.level = 0
        self._patience_s = PATIENCE_S[0]
        self._changed_s = self._calm_since_s = 0.0
        self._restored_s = -1e9
        self._behind_s = 0.0

    @property
    def shed(self) -> list[str]:
        return list(SHED_ORDER[: self.level])

    def update(self, now_s: float, behind_s: float) -> bool:
        """Takes the age of the oldest work in hand; true if `shed` has changed."""
        catching_up, self._behind_s = behind_s < 0.9 * self._behind_s, behind_s
        if behind_s > CAUGHT_UP_S:
            self._calm_since_s = now_s
        if now_s - self._changed_s < SETTLE_S:
            return False
        if behind_s > BEHIND_S and not catching_up and self.level < len(SHED_ORDER):
            too_soon = now_s - self._restored_s < PATIENCE_S[1]
            self._patience_s = min(2 * self._patience_s, PATIENCE_S[1]) if too_soon else PATIENCE_S[0]
            self.level += 1
        elif self.level and now_s - self._calm_since_s > self._patience_s:
            self.level -= 1
            self._restored_s = self._calm_since_s = now_s
        else:
            return False
        self._changed_s = now_s
        return True
