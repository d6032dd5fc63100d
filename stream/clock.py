"""The clock by which a run tells the time."""

import sys
import time


def steady_ns() -> int:
    """Never steps, goes on while the computer sleeps, is the same in every process, and is finer than a frame.

    `time.monotonic_ns` stands still in a sleep on Linux and macOS, and ticks every 15.6 ms on Windows.
    """
    if sys.platform == "win32":
        return time.perf_counter_ns()
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME if sys.platform == "linux" else time.CLOCK_MONOTONIC)


def utc_offset_ns() -> int:
    """From the steady clock to UTC, as the computer's clock is set now."""
    return time.time_ns() - steady_ns()
