"""The measurements of one benchmark, in order."""

import os
import platform
import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml

from nodes.shared.run.settings import Settings
from stream.errors import InputError
from tools.bench.baselines import frame_costs_ms
from tools.bench.measure import measure
from tools.rig.simulate import simulate
from tools.run.disk import plain_write_mb_s

MAX_RENDERED_S = 2.0  # of the scene, which is looped
VIEWING_S = 20.0  # of the run with five viewers
TURN_S = 6.0  # the length of each paced run from which an added cost is taken
FULL_S = 4.0  # of full frames: about 1.5 GB
HOW_TO_RUN = {"processes", "nodes", "watchdog_s", "meta"}  # settings that a simulated scene's rig file leaves out


def announce(step: str) -> None:
    print(f"bench: {step}", file=sys.stderr)


def benchmark(settings: Settings, seconds: float, turns: int) -> dict[str, Any]:
    """The scene is rendered to TIFF stacks in the current folder, so that the disk measured is the user's."""
    if (settings.scene.seconds or MAX_RENDERED_S + 1) > MAX_RENDERED_S:
        raise InputError(f"scene.seconds: bench renders at most {MAX_RENDERED_S:g} s and loops it; use --seconds")
    level = "patches" if settings.record.level == "results" else settings.record.level
    with tempfile.TemporaryDirectory(prefix="wingstream-bench-", dir=".") as scratch:
        announce("rendering")
        rig = prepare(settings, Path(scratch))
        figures: dict[str, Any] = {
            "machine": machine(),
            "scene": settings.scene.model_dump(),
            "fps": settings.fps,
            "cameras": len(settings.cameras),
        }
        for name, step, arguments in (
            ("once", "scoring one pass", (None, "results")),
            ("results", "as fast as it can", (seconds, "results")),
            ("patches", "the same, recording patches", (seconds, "patches")),
            ("live", f"paced like cameras, recording {level}", (seconds, level, True, 0)),
            ("five_viewers", "paced, with five viewers, one stalled", (min(seconds, VIEWING_S), "results", True, 5)),
            ("full", "recording full frames", (min(seconds, FULL_S), "full")),
        ):
            announce(step)
            figures[name] = measure(rig, *arguments)
        announce("with and without patches, in turns")
        turn_s = min(seconds, TURN_S)
        figures["patches_cost"] = _in_turns(rig, turns, (2 * turn_s, "results"), (2 * turn_s, "patches"))
        announce("paced, with and without a viewer, in turns")
        figures["viewer_cost"] = _in_turns(rig, turns, (turn_s, "results", True, 0), (turn_s, "results", True, 1))
        announce("baselines")
        figures["frame_ms"] = frame_costs_ms(rig.parent / f"{settings.cameras[0].name}.tif")
        figures["plain_write_mb_s"] = plain_write_mb_s(rig.parent)
    return figures


def _in_turns(rig: Path, turns: int, without: tuple[Any, ...], added: tuple[Any, ...]) -> dict[str, Any]:
    """The share of CPU that something adds. It is no more than a machine's drift, so pairs of runs alternate."""
    pairs = [(measure(rig, *without), measure(rig, *added)) for _ in range(turns)]
    shares = sorted(second["cpu_ms"] / first["cpu_ms"] - 1 for first, second in pairs)
    return {
        "median": shares[turns // 2],
        "range": [shares[0], shares[-1]],
        "previews": [sum(run["previews"] for run in runs) for runs in zip(*pairs, strict=True)],
    }


def prepare(settings: Settings, folder: Path) -> Path:
    rig = simulate(settings, folder)
    if running := settings.model_dump(mode="json", include=HOW_TO_RUN, exclude_defaults=True):
        with rig.open("a", encoding="utf-8") as file:
            yaml.safe_dump(running, file)
    for stack in folder.glob("*.tif"):  # Or the system would write them out in the middle of a measurement.
        with stack.open("rb+") as file:
            os.fsync(file.fileno())
    return rig


def machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} cores, {platform.machine()}, {platform.system()}, Python {platform.python_version()}"
