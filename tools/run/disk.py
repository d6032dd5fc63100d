"""What a recording is expected to take, said before the run, and how fast a disk is."""

import os
import time
from pathlib import Path

import numpy as np
import psutil

from nodes.record.results import free_bytes
from nodes.shared.run.description import Run
from stream.errors import InputError
from tools.shared.wording import duration

ASSUMED_IN_VIEW = 100  # animals
# Bytes a frame, measured on the simulated field rig.
BYTES_PER_2D_ROW = 45
BYTES_PER_3D_ROW = 230
BYTES_PER_PATCH = 600
BYTES_PER_CAMERA = 550
COMPRESSION = 3.0  # of full frames
PRE_TRIGGER_SHARE = 0.8  # of the free memory, that frames waiting for a trigger may take
WRITE_BYTES = 512 << 20  # written to time a disk
BLOCK_BYTES = 4 << 20


def expected_rate(run: Run) -> float:
    """Bytes a second."""
    level = run.settings.record.level
    per_view = BYTES_PER_2D_ROW
    if level != "results":
        per_view += BYTES_PER_PATCH
    per_animal = len(run.cameras) * per_view
    if run.is_3d:
        per_animal += BYTES_PER_3D_ROW
    per_frame: float = ASSUMED_IN_VIEW * per_animal + BYTES_PER_CAMERA * len(run.cameras)
    if level == "full":
        per_frame += run.frame_bytes / COMPRESSION
    return run.fps * per_frame


def forecast(run: Run, out: Path) -> str:
    record = run.settings.record
    held_bytes = record.pre_trigger_s * run.fps * run.frame_bytes
    if held_bytes > PRE_TRIGGER_SHARE * psutil.virtual_memory().available:
        raise InputError(
            f"record.pre_trigger_s needs {held_bytes / 1e9:.1f} GB of memory, more than is free; shorten it"
        )
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    free = free_bytes(nearest)
    rate = expected_rate(run)
    return (
        f"{record.level}, about {rate / 1e6:.1f} MB/s with {ASSUMED_IN_VIEW} animals in view; "
        f"the free {free / 1e9:.1f} GB last about {duration(free / rate)}"
    )


def plain_write_mb_s(folder: Path) -> float:
    """The bytes are random, so that a file system cannot compress them."""
    block = np.random.default_rng(0).bytes(BLOCK_BYTES)
    path = folder / "plain"
    began = time.perf_counter()
    with path.open("wb") as file:
        for _ in range(WRITE_BYTES // BLOCK_BYTES):
            file.write(block)
        file.flush()
        os.fsync(file.fileno())
    elapsed_s = time.perf_counter() - began
    path.unlink()
    return WRITE_BYTES / 1e6 / elapsed_s
