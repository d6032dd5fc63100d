import json
import signal
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile

import stream
from nodes.shared.run.settings import Settings
from nodes.shared.shipped import CONFIGS
from stream.config.rig import setting_names
from stream.recording.reader import Recording
from tests.support import ROOT, exported, refusal, rows, summary, wait_for, wingstream
from tools.recordings.report.page import Page
from tools.recordings.summary import summarize
from tools.run.request import Request, resolve_settings
from tools.shared.sheets import text_cell


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("run absent.mp4", "absent.mp4: No such file"),
        ("run {scene}/truth2d.csv --fps 9", "truth2d.csv: not footage"),
        ("run {scene}/cam1.tif", "does not state its frame rate; add --fps"),
        ("run {scene}/cam1.tif --fps 0", "fps: Input should be greater than 0"),
        ("run {scene}/cam1.tif {scene}/cam1.tif --fps 9", "two cameras are called 'cam1'"),
        ("run {scene}/rig.yaml --set segment.seed_sigam=3", "did you mean 'segment.seed_sigma'"),
        ("run {scene}/rig.yaml --set seed_sigma=3", "did you mean 'segment.seed_sigma'"),
        ("run {scene}/rig.yaml --set cameras.3.offset_frames=1", "has only 3, numbered from 0"),
        ("run {scene}/rig.yaml --set cameras.2.offset_frames=-200", "all of which offset_frames skips"),
        ("run {scene}/rig.yaml --line 9,0,9,99", "expected CAMERA:X1"),
        ("run {scene}/rig.yaml --species tadrida", "did you mean 'tadarida'"),
        ("run {scene}/rig.yaml --set format=2", "format 2 is newer"),
        ("run {scene}/rig.yaml --record everything", "'results', 'patches' or 'full'"),
        ("run {scene}/rig.yaml --meta site=Frio Cave", "Cave: no such file"),
        ("run {scene}/rig.yaml --loop many", "--loop"),
        ("run {scene}/cam1.tif --fps 9 --calibration {scene}/dltCoefs.csv", "calibrates 3 cameras, but the run has 1"),
        ("run {scene}/rig.yaml --set calibration.pixels=null", "add --pixels"),
        ("run {scene}/rig.yaml --line cam9:1,2,3,4", "'cam9', which is no camera"),
        ("run {scene}/rig.yaml --line cam1:1,2,3", "expected CAMERA:X1,Y1,X2,Y2"),
        ("run {scene}/rig.yaml --line cam1:900,0,900,99", "lies outside the picture"),
        ("export {scene} --to tables", "not a recording"),
        ("status", "no run was found"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing_behind(scene, tmp_path, arguments, expected):
    assert expected in refusal(*arguments.format(scene=scene).split())
    assert list(tmp_path.iterdir()) == []


def test_a_recording_is_never_overwritten(scene, full):
    before = {path: path.stat().st_mtime_ns for path in full[0].rglob("*")}
    assert "never overwritten" in refusal("run", scene / "rig.yaml", "--out", full[0])
    assert {path: path.stat().st_mtime_ns for path in full[0].rglob("*")} == before


def test_help_imports_nothing_heavy():
    program = "import sys, tools.cli; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "numba", "zmq", "cv2", "av", "pydantic"} & set(modules)
    assert "replay" in wingstream("--help").stdout


def test_one_uncalibrated_camera_gives_tracks_and_wingbeats_into_a_new_folder(scene, full, tmp_path):
    wingstream("run", scene / "cam2.tif", "--fps", 131.5)
    (recording,) = tmp_path.glob("wingstream-*")
    tables = exported(recording)
    assert rows(tables / "tracks2d.csv") == [row for row in rows(full[1] / "tracks2d.csv") if row["camera"] == "cam2"]
    assert sum(bool(row["wingbeat_hz"]) for row in rows(tables / "tracks2d.csv")) > 500
    assert rows(tables / "tracks3d.csv") == []


def test_a_short_file_and_one_that_ends_frozen_do_not_hold_up_the_others(scene, tmp_path):
    tifffile.imwrite("cam2.tif", tifffile.imread(scene / "cam2.tif")[[min(n, 40) for n in range(130)]])
    tifffile.imwrite("cam3.tif", tifffile.imread(scene / "cam3.tif", key=range(10)))
    files = "--set", "cameras.1.file=cam2.tif", "--set", "cameras.2.file=cam3.tif"
    assert "cam3 ended before the others" in wingstream("run", scene / "rig.yaml", *files, "--out", "out").stderr
    tables = exported(tmp_path / "out")
    assert [camera["frames"] for camera in summary(tables)["cameras"].values()] == [197, 130, 10]
    assert [poses.frame for poses in stream.open_recording("out").messages("poses")] == list(range(197))


def test_info_describes_footage(scene):
    facts, first = (
        json.loads(wingstream("info", scene / "cam1.tif", "--json").stdout),
        tifffile.imread(scene / "cam1.tif", key=0),
    )
    assert [facts[key] for key in ("frames", "width", "height", "fps", "max")] == [197, 512, 288, None, first.max()]


def test_text_stays_text_in_a_spreadsheet():
    assert [text_cell(text) for text in ("cam1", "=1+1", 'a,"b"')] == ["cam1", "'=1+1", '"a,""b"""']


def test_the_shipped_rigs_load_and_every_setting_is_documented():
    assert all(resolve_settings(Request([path])).cameras for path in (CONFIGS / "rigs").glob("*.yaml"))
    names, manual = setting_names(Settings), (ROOT / "docs/settings.md").read_text()
    leaves = [name for name in names if not any(other.startswith(name + ".") for other in names)]
    assert [name for name in leaves if f"`{name}`" not in manual] == []


def test_simulate_overwrites_no_calibration(tmp_path):
    (tmp_path / "dltCoefs.csv").write_text("mine")
    assert "already holds dltCoefs.csv" in refusal("simulate", "--out", ".")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_run_from_files_that_is_stopped_early_says_so_and_so_does_its_report(scene, start):
    running = start("run", scene / "cam1.tif", "--fps", 131.5, "--loop", 10_000, "--out", "nuit é")
    running.reach(30)
    running.signal(signal.SIGINT)
    assert "Stopped before the end" in (told := running.wait())
    assert "export 'nuit é' --to" in told
    assert "did not reach the end" in "".join(Page(stream.open_recording("nuit é")).parts())


def test_a_second_ctrl_c_does_not_wait_and_is_recorded_as_that(scene, start):
    running = start("run", scene / "cam1.tif", "--fps", 131.5, "--loop", 10_000, "--out", "out")
    running.reach(30)
    running.signal_process("camera:cam1", signal.SIGSTOP)
    running.process.send_signal(signal.SIGINT)
    wait_for(lambda: running.status()["state"] == "stopping")
    running.process.send_signal(signal.SIGINT)
    assert "Stopped by force" in running.wait(130)
    assert summarize(Recording(Path("out"), warn=False))["ended"] == "Stopped by force"


def test_a_film_has_a_frame_for_each_frame_with_colour_drawn_on_it(full, tmp_path):
    wingstream("export", full[0], "--to", "films", "--format", "mp4")
    with av.open(tmp_path / "films" / "cam2_tracks.mp4") as film:
        frames = [frame.to_ndarray(format="rgb24") for frame in film.decode(video=0)]
    assert (len(frames), frames[0].shape) == (197, (288, 512, 3))
    assert (np.ptp(frames[100], axis=2) > 60).sum() > 200
