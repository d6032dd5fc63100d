"""The wheel in a Windows Python, under wine. `tests/windows/setup` installs it."""

import contextlib
import json
import os
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest
import yaml

from tests.support import ROOT, exported, quickly, rows, summary, wait_for

pytestmark = pytest.mark.windows
HOME = ROOT / ".venv" / "windows"
WINGSTREAM = HOME / "python" / "Scripts" / "wingstream.exe"
PATIENCE_S = 900  # The first run compiles.


def environment():
    own = {"WINEPREFIX": str(HOME / "prefix"), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml="}
    return {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "XDG_RUNTIME_DIR")} | own


def begin(*arguments, program=WINGSTREAM, log="log.txt"):
    """Under wine, Python cannot start with a file for its output, so that goes through a pipe."""
    command = ["wine", str(program), *map(str, arguments)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    process = subprocess.Popen(command, env=environment(), **streams)
    with open(log, "w") as file:
        process.copier = subprocess.Popen(["cat"], stdin=process.stdout, stdout=file)
    return process


def windows(*arguments, **options):
    process = begin(*arguments, **options, log="done.txt")
    status = process.wait(PATIENCE_S)
    with contextlib.suppress(subprocess.TimeoutExpired):  # Wine's own services may hold the pipe open.
        process.copier.wait(1)
    said = Path("done.txt").read_text(errors="replace")
    assert status == 0, said
    return said


def printed(process, prefix):
    def line():
        ended, text = process.poll() is not None, Path("log.txt").read_text(errors="replace")
        assert prefix in text or not ended, text
        return text.partition(prefix)[2].partition("\n")[0].strip()

    return wait_for(line)


@pytest.fixture(autouse=True)
def nothing_left():
    yield
    subprocess.run(["wineserver", "--kill"], env=environment())


def test_files_give_linuxs_counts_and_export_and_report(scene, tmp_path):
    options = "--set", "cameras.1.name='north: 2?'", "--line", "north: 2?:256,0,256,287", "--record", "full"
    windows("run", scene / "rig.yaml", *options, "--out", "there")
    windows("export", "there", "--to", "tables")
    windows("export", "there", "--to", "tables", "--format", "dlc")
    windows("report", "there", "--to", "report.html")
    windows("replay", "there", "--out", "again")
    quickly("run", scene / "rig.yaml", *options, "--out", "here")
    here = exported(tmp_path / "here")
    for there in (tmp_path / "tables", exported(tmp_path / "again")):
        assert rows(there / "crossings.csv") == rows(here / "crossings.csv") != []
        assert all(summary(there)[name] == summary(here)[name] for name in ("counts", "tracks2d", "tracks3d"))
    assert "north: 2?" in Path("report.html").read_text(encoding="utf-8")


def test_the_demo_serves_its_monitor_and_recovers_from_a_kill(tmp_path):
    small = "--set", "scene.width=384", "--set", "scene.height=256", "--set", "scene.in_view=5", "--set", "fps=40"
    demo = begin("demo", "--seconds", 25, "--out", "out", *small)
    with urllib.request.urlopen(printed(demo, "Monitor: ")) as page:
        assert b"Wingstream" in page.read()
    printed(demo, "running at frame")
    pid = json.loads(windows("status", "--json"))["processes"]["tracking"]["pid"]
    windows("/f", "/pid", pid, program="taskkill")
    printed(demo, "'tracking' is back")
    assert demo.wait(PATIENCE_S) == 0, Path("log.txt").read_text()
    tables = exported(tmp_path / "out")
    (back,) = [event["frame"] for event in summary(tables)["events"] if event["kind"] == "restarted"]
    frames = [int(row["frame"]) for row in rows(tables / "tracks3d.csv")]
    assert min(frames) < back < max(frames) - 40


def test_a_genicam_camera_runs_until_its_time(tmp_path):
    producer = HOME / "python/Lib/site-packages/genicam/viky.cti"
    assert "serial 0" in windows("cameras", "--producer", producer)
    stop = time.strftime("%H:%M:%S", time.gmtime(time.time() + 35))
    camera = {"name": "ball", "genicam": {"serial": "0", "producer": str(producer)}}
    rig = {"fps": 30, "cameras": [camera], "site": {"time_zone": "UTC"}, "schedule": {"stop": stop}}
    Path("rig.yaml").write_text(yaml.safe_dump(rig))
    windows("run", "rig.yaml", "--out", "out")
    figures = summary(exported(tmp_path / "out"))
    assert (figures["ended"], figures["cut"]) == ("Stopped on schedule", False)
    assert figures["frames"] > 60
    assert figures["tracks2d"] >= 1
