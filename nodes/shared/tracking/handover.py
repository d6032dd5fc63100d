"""What trackers read from detections, and put in their messages."""

import numpy as np

from nodes.shared.tracking.rows import CORE, PARTS, WINGTIPS
from stream.messages import FOR_EVER, Array, Detections, Timeout

ROWS = ("track", "slot", "xy", "area", "clarity", "flap", "outline")  # the fields that every view has for each body


def count_strong(found: Detections) -> int:
    """The bodies that could start a track."""
    return len(found.xy) if found.strength is None else int(np.count_nonzero(found.strength >= 1))


def parts_of(found: Detections) -> Array:
    parts = unknown_parts(len(found.xy))
    if found.core is not None:
        parts[:, CORE:WINGTIPS] = found.core
    if (wingtips := getattr(found, "wingtips", None)) is not None:
        parts[:, WINGTIPS:] = wingtips.reshape(-1, PARTS - WINGTIPS)
    return parts


def unknown_parts(*rows: int) -> Array:
    return np.full((*rows, PARTS), np.nan, np.float32)


def end_of_stream(camera: str, last_frame: int, fps: float) -> Timeout:
    """Lets the other cameras go on. It is the tracker's to say, as a source's last frames may never reach it."""
    return Timeout(camera=camera, frame=last_frame + 1, time_s=(last_frame + 1) / fps, last_frame=FOR_EVER)
