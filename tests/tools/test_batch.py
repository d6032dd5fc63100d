"""A batch through a real Dask scheduler and workers, on loopback."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.support import COMMAND, is_alive, rows, wait_for, wingstream

DASK = str(Path(COMMAND).with_name("dask"))


@pytest.fixture
def cluster():
    quiet = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "dask.json",
    )
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [subprocess.Popen([DASK, *command, *quiet], stderr=subprocess.DEVNULL) for command in commands]
    yield (
        json.loads(wait_for(lambda: Path("dask.json").exists() and Path("dask.json").read_text()))["address"],
        processes[1:],
    )
    for process in processes:
        process.kill()
        process.wait()


def test_a_season_survives_a_broken_file_and_a_killed_worker_and_is_not_done_twice(cluster, scene, full, start):
    Path("night2").mkdir()
    Path("broken.mp4").write_bytes(b"not a film")
    shutil.copy(scene / "cam2.tif", "night2/cam1.tif")
    inputs = scene / "cam1.tif", "night2/cam1.tif", "broken.mp4", "--fps", 131.5, "--out", "season"
    batch = start("batch", *inputs, "--scheduler", cluster[0], wait=False)
    victim = wait_for(lambda: next((w for w in cluster[1] if len(psutil.Process(w.pid).children()) > 1), None))
    graph = [child.pid for child in psutil.Process(victim.pid).children()]
    os.kill(victim.pid, signal.SIGKILL)
    assert "1 of 3 inputs failed" in batch.wait(status=1)
    wait_for(lambda: not any(map(is_alive, graph)))
    season = rows(Path("season/season.csv"))
    assert [row["status"] for row in season] == ["done", "done", "failed"]
    assert {path.name for path in Path("season").iterdir()} == {"season.csv", "cam1", season[1]["folder"]}
    for row, camera in zip(season, ("cam1", "cam2"), strict=False):
        alone = [own | {"camera": "cam1"} for own in rows(full[1] / "tracks2d.csv") if own["camera"] == camera]
        assert rows(Path("season", row["folder"], "tracks2d.csv")) == alone
        assert 9 < float(row["median_wingbeat_hz"]) < 13
    wingstream("batch", *inputs, status=1)
    assert [row["status"] for row in rows(Path("season/season.csv"))] == ["kept", "kept", "failed"]
    wingstream("batch", *inputs[1:2], *inputs[3:], "--line", "256,0,256,287")
    assert [(row["status"], bool(row["line1_net"])) for row in rows(Path("season/season.csv"))] == [
        ("done", True),
        ("kept", False),
        ("failed", False),
    ]
