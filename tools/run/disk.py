"""What a recording is expected to take, said before the run."""

from pathlib import Path
from typing import Any

import psutil

from nodes.record.results import free_bytes
from stream.errors import InputError
from tools.shared.wording import duration

ASSUMED_IN_VIEW = 100
# Bytes a frame, measured on the simulated field rig.
BYTES_PER_2D_ROW, BYTES_PER_3D_ROW, BYTES_PER_PATCH, BYTES_PER_CAMERA = 45, 230, 570, 550
COMPRESSION = 2.5  # of full frames


def _frame_bytes(run: dict[str, Any]) -> int:
    return sum(camera["width"] * camera["height"] * camera["bits"] // 8 for camera in run["cameras"])


def expected_rate(run: dict[str, Any]) -> float:
    """Bytes a second."""
    level, cameras = run["rig"]["record"]["level"], len(run["cameras"])
    per_animal = cameras * (BYTES_PER_2D_ROW + BYTES_PER_PATCH * (level != "results"))
    per_animal += BYTES_PER_3D_ROW * (len(run["calibration"]) > 1)
    per_frame = ASSUMED_IN_VIEW * per_animal + BYTES_PER_CAMERA * cameras
    return run["fps"] * (per_frame + _frame_bytes(run) / COMPRESSION * (level == "full"))


def forecast(run: dict[str, Any], out: Path) -> str:
    record, rate = run["rig"]["record"], expected_rate(run)
    held_bytes = record["pre_trigger_s"] * run["fps"] * _frame_bytes(run)
    if held_bytes > 0.8 * psutil.virtual_memory().available:
        raise InputError(
            f"record.pre_trigger_s needs {held_bytes / 1e9:.1f} GB of memory, more than is free; shorten it"
        )
    free = free_bytes(next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists()))
    return (
        f"{record['level']}, about {rate / 1e6:.1f} MB/s with {ASSUMED_IN_VIEW} animals in view; "
        f"the free {free / 1e9:.1f} GB last about {duration(free / rate)}"
    )
