"""What a recording is expected to take, said before the run."""

from pathlib import Path
from typing import Any

import psutil

from nodes.record.results import free_bytes
from stream.errors import InputError
from tools.wording import duration

ASSUMED_IN_VIEW = 100
# Bytes a frame, measured on the simulated field rig.
BYTES_PER_2D_ROW, BYTES_PER_3D_ROW, BYTES_PER_PATCH, BYTES_PER_CAMERA = 40, 220, 900, 550
COMPRESSION = 2.0  # of full frames


def forecast(run: dict[str, Any], out: Path) -> str:
    record, cameras = run["rig"]["record"], run["cameras"]
    frame_bytes = sum(camera["width"] * camera["height"] * camera["bits"] // 8 for camera in cameras)
    held_bytes = record["pre_trigger_s"] * run["fps"] * frame_bytes
    if held_bytes > 0.8 * psutil.virtual_memory().available:
        raise InputError(
            f"record.pre_trigger_s needs {held_bytes / 1e9:.1f} GB of memory, more than is free; shorten it"
        )
    per_animal = len(cameras) * (BYTES_PER_2D_ROW + BYTES_PER_PATCH * (record["level"] != "results"))
    per_animal += BYTES_PER_3D_ROW * (len(run["calibration"]) > 1)
    per_frame = ASSUMED_IN_VIEW * per_animal + BYTES_PER_CAMERA * len(cameras)
    rate = run["fps"] * (per_frame + frame_bytes / COMPRESSION * (record["level"] == "full"))
    free = free_bytes(next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists()))
    return (
        f"{record['level']}, about {rate / 1e6:.1f} MB/s with {ASSUMED_IN_VIEW} animals in view; "
        f"the free {free / 1e9:.1f} GB last about {duration(free / rate)}"
    )
