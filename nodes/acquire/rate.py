"""The real frame rate of a camera, from a short trial."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nodes.acquire.timing import Arrival, Rate, instants_between

TRIAL_S = 1.2  # from the first frame
TRIAL_FRAMES = 8  # at least, for a slow camera
PATIENCE_S = 3.0  # for each frame
WRONG_CLOCK = 0.25  # Timestamps that gain or lose this share against the host's clock are in some other unit.
CRYSTAL = 2e-4  # the share by which any two clocks may differ


def is_enough(arrivals: Sequence[Arrival]) -> bool:
    """Frames that lay in a queue say nothing of time."""
    prompt = [arrival.host_ns for arrival in arrivals if arrival.prompt]
    return len(prompt) >= TRIAL_FRAMES and prompt[-1] - prompt[0] >= 1e9 * TRIAL_S


def measure_rate(arrivals: Sequence[Arrival]) -> dict[str, Any]:
    """The fields of a camera's description that a trial gives."""
    if len(arrivals) < TRIAL_FRAMES:
        return {}
    rate = Rate(len(arrivals) / max(arrivals[-1].host_ns - arrivals[0].host_ns, 1) * 1e9)
    pairs = list(itertools.pairwise(arrivals))
    for before, after in pairs:
        rate.add(before, after)
    counts = np.cumsum([0, *(instants_between(*pair, rate.fps, triggered=False) or 1 for pair in pairs)])
    prompt = np.array([arrival.prompt for arrival in arrivals])
    prompt |= prompt.sum() < TRIAL_FRAMES
    by_host = _fit(counts[prompt], [arrival.host_ns for arrival, used in zip(arrivals, prompt, strict=True) if used])
    stamps = [arrival.camera_ns for arrival in arrivals if arrival.camera_ns is not None]
    if len(stamps) < len(arrivals) or min(np.diff(stamps)) < 0:  # A clock that wraps is still of use between wraps.
        return by_host
    by_camera = _fit(counts, stamps)
    if not by_camera or not by_host:
        return by_camera or by_host
    if abs(by_camera["measured_fps"] / by_host["measured_fps"] - 1) > WRONG_CLOCK + by_host["measured_error"]:
        return by_host | {"keeps_time": False}
    return by_camera


def _fit(counts: np.ndarray[Any, Any], times_ns: list[int]) -> dict[str, Any]:
    """The median period between frames that lie half the trial apart, which a few late ones do not tilt."""
    times_s = np.array([time_ns - times_ns[0] for time_ns in times_ns]) / 1e9
    half = len(counts) // 2
    periods_s = (times_s[half:] - times_s[:-half]) / (counts[half:] - counts[:-half])
    period_s = np.median(periods_s)
    if period_s <= 0:
        return {}
    error = CRYSTAL + np.median(np.abs(periods_s / period_s - 1))
    return {"measured_fps": float(f"{1 / period_s:.5g}"), "measured_error": round(float(error), 5)}
