"""The body's centre and the wings' offset from it, for an animal that has only its landmarks."""

import numpy as np

from stream.messages import Array


class BodyAndWings:
    """Which of a model's landmarks are on the wings, by their names. If all are, they stand for the body too."""

    def __init__(self, names: list[str]) -> None:
        on_wing = np.array(["wing" in name.lower() or "wrist" in name.lower() for name in names])
        self._wings = np.flatnonzero(on_wing)
        self._body = self._wings if on_wing.all() else np.flatnonzero(~on_wing)

    def measure(self, points: Array) -> tuple[Array, Array]:
        """The body's centre, and the wings' offset from it, which is NaN if one is missing."""
        body = points[self._body]
        body = body[~np.isnan(body[:, 0])]
        centre = body.sum(axis=0, dtype=float) / (len(body) or np.nan)
        wings = points[self._wings].sum(axis=0) / (len(self._wings) or np.nan)
        return centre, wings - centre
