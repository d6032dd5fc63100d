"""A camera's pictures, out of a recording."""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator

from nodes.shared.pictures import paint
from stream.messages import Array, Background, Detections, Frame
from stream.recording.reader import Recording

LOOK_BACK_S = (11.0, 300.0, math.inf)  # A background is recorded every ten seconds, except in a gap.


def background_before(recording: Recording, camera: str, time_s: float) -> Background | None:
    """It is dated `time_s`, as it still held then."""
    for back_s in LOOK_BACK_S if time_s > 0 else ():
        for found in deque(recording.messages("backgrounds", camera=camera, from_s=time_s - back_s, until_s=time_s), 1):
            return dataclasses.replace(found, frame=math.ceil(time_s * recording.run["fps"]), time_s=time_s)
    return None


def recorded_pictures(
    recording: Recording, camera: str, from_s: float = 0.0, until_s: float = math.inf
) -> Iterator[tuple[int, Array]]:
    """Full frames where there are some, and else patches on the last background."""
    background = background_before(recording, camera, from_s)
    last_full_frame = -1
    for message in recording.messages(
        "frames", "backgrounds", "detections", camera=camera, from_s=from_s, until_s=until_s
    ):
        if isinstance(message, Background):
            background = message
        elif isinstance(message, Frame):
            last_full_frame = message.frame
            yield message.frame, message.pixels
        elif isinstance(message, Detections) and message.frame > last_full_frame and background:
            yield message.frame, paint(background.pixels.copy(), message.boxes, message.pixels)
