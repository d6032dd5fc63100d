"""What the same frames cost with the plainest tools, on one core."""

import itertools
import sys
import time
from pathlib import Path

import cv2
import numpy as np

from nodes.acquire.footage import open_footage
from stream.messages import Array

FRAMES = 60  # over which each cost is averaged
cpu_s = time.perf_counter if sys.platform == "win32" else time.thread_time  # There, CPU time ticks every 15.6 ms.


def eight_bits(frames: list[Array]) -> list[Array]:
    """MOG2 takes only 8 bits; the conversion is not charged to it."""
    low, high = np.percentile(frames[0][::8, ::8], (0.1, 99.9))
    return [cv2.convertScaleAbs(frame, alpha=255 / (high - low), beta=-255 * low / (high - low)) for frame in frames]


def frame_costs_ms(stack: Path) -> dict[str, float]:
    cv2.setNumThreads(1)
    frames = [load() for load in itertools.islice(open_footage(stack).loaders(), FRAMES)]
    target = np.zeros_like(frames[0])
    small = eight_bits(frames)
    began = cpu_s()
    for frame in frames:
        np.copyto(target, frame)
    copy_s = cpu_s() - began
    subtractor = cv2.createBackgroundSubtractorMOG2(detectShadows=False)
    subtractor.apply(small[0])
    began = cpu_s()
    for frame in small:
        cv2.connectedComponentsWithStats(subtractor.apply(frame))
    return {"copy": 1000 * copy_s / len(frames), "mog2_components": 1000 * (cpu_s() - began) / len(frames)}
