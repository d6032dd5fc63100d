"""Tells a frozen picture from a still scene in compressed video, where neither has any noise that changes."""

from collections import deque

from nodes.shared.pictures import MOVING_COUNTS
from stream.messages import Array

STILL_SHARE = 0.2  # of the motion before it, that a codec may add to a frozen picture
BODY_SHARE = 0.5  # of that motion, that a body must stand out by to be what moved
LONGEST_S = 3.0  # A shutter is done sooner, so a picture that stands for longer is a still scene.


class Freeze:
    """Animals in full flight do not all stop within one frame."""

    def __init__(self) -> None:
        self._motions = deque([0.0, 0.0], maxlen=2)  # the greatest change in each of the last unfrozen frames
        self._moved_s = 0.0

    def holds(self, frame: Array, before: Array, time_s: float, contrast: float) -> bool:
        """`contrast` is that of the clearest body before. What is much fainter than the motion is a codec's smear."""
        if contrast < MOVING_COUNTS or contrast < BODY_SHARE * min(self._motions):
            self._motions.append(0.0)
            return False
        import cv2  # A camera of raw counts need not load it.

        change, motion = cv2.norm(frame, before, cv2.NORM_INF), min(self._motions)
        if motion >= MOVING_COUNTS and change < STILL_SHARE * motion and time_s - self._moved_s < LONGEST_S:
            return True
        self._motions.append(change)
        self._moved_s = time_s
        return False
