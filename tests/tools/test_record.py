"""Recording and replay, through real runs."""

import os
import random
import resource
import shutil
import signal
import time

import numpy as np
import pytest
import tifffile

import stream
from tests.support import ROOT, data, exported, quickly, refusal, rows, summary, table_bytes, wait_for, wingstream
from tools.recordings.report.page import Page
from tools.shared.growing import Growing

GOLDEN = ROOT / "tests" / "golden"
STALLING_DISK = """
import os, threading
import stream

class Stall(stream.Node):
    inputs = ["frames"]

    def process(self, frame):
        if frame.frame >= 150:
            os.fsync = lambda descriptor: threading.Event().wait()
"""


def replayed(recording, out, *arguments):
    quickly("replay", recording, "--out", out, *arguments)
    return exported(out)


def events(recording, kind):
    return [event for event in stream.open_recording(recording).messages("events") if event.kind == kind]


def test_full_returns_every_pixel_and_replays_to_the_same_tables_without_being_touched(scene, full, tmp_path):
    before = {path: path.stat().st_mtime_ns for path in full[0].rglob("*")}
    for camera in ("cam1", "cam2", "cam3"):
        frames = [frame.pixels for frame in stream.open_recording(full[0]).frames(camera)]
        np.testing.assert_array_equal(frames, tifffile.imread(scene / f"{camera}.tif"))
    assert table_bytes(replayed(full[0], tmp_path / "again")) == table_bytes(full[1])
    assert "never changes" in refusal("replay", full[0], "--out", full[0] / "inside")
    assert {path: path.stat().st_mtime_ns for path in full[0].rglob("*")} == before


def test_a_replay_keeps_the_faults_that_it_inherits_and_counts_frames_whose_stamps_were_cut_off(scene, tmp_path):
    frames = tifffile.imread(scene / "cam1.tif")[:80]
    frames[40:45] = frames[39]
    tifffile.imwrite("cam.tif", frames, imagej=True, truncate=True)
    os.truncate("cam.tif", os.path.getsize("cam.tif") - 999)
    quickly("run", "cam.tif", "--fps", 131.5, "--record", "patches", "--out", "out")
    os.truncate("out/results-cam/000000.mcap", 0)
    again = summary(replayed(tmp_path / "out", tmp_path / "again"))
    assert (again["cameras"]["cam"]["last_frame"], again["cameras"]["cam"]["skipped"]) == (78, 5)
    assert {event["kind"] for event in again["events"]} >= {"cut", "frozen", "damaged"}
    assert "counts may be too low" in "".join(Page(stream.open_recording("again")).parts())


def test_a_replay_seeks_and_takes_other_settings(full, tmp_path):
    tables = replayed(
        full[0],
        tmp_path / "part",
        "--from",
        0.5,
        "--until",
        1.0,
        "--speed",
        2,
        "--set",
        "segment.seed_sigma=9",
        "--set",
        "pose.enabled=false",
    )
    found = rows(tables / "tracks3d.csv")
    assert (found[0]["frame"], found[-1]["frame"]) == ("66", "131")
    assert {row["qw"] for row in found} == {""}
    assert summary(tables)["settings"]["segment"]["seed_sigma"] == 9
    assert "holds no frame" in refusal("replay", full[0], "--from", 99)


@pytest.mark.parametrize("level", ["patches", "full"])
def test_real_bats_replay_to_the_same_tables(tmp_path, level):
    quickly("run", data("bats-thermal") / "frames", "--fps", 131.5, "--record", level, "--out", "out")
    assert table_bytes(replayed(tmp_path / "out", tmp_path / "again")) == table_bytes(exported(tmp_path / "out"))


def test_a_setting_that_the_level_cannot_honour_is_refused_with_the_reason():
    assert "segmentation needs full frames" in refusal("replay", GOLDEN / "1/patches", "--set", "segment.seed_sigma=5")
    assert "tracking needs patches" in refusal("replay", GOLDEN / "1/results", "--set", "track.coast_s=1")
    assert "fixed when the frames were taken" in refusal("replay", GOLDEN / "1/full", "--set", "fps=5")


def test_a_live_run_takes_notes_and_full_frames_on_demand(rig, start, tmp_path):
    running = start(
        "run",
        rig(),
        "--realtime",
        "--loop",
        10_000,
        "--record",
        "patches",
        "--out",
        "out",
        "--meta",
        "observer=É. B.",
        "--set",
        "record.pre_trigger_s=0.5",
    )
    running.reach(150)
    assert "track3d" in wingstream("status").stdout
    wingstream("note", "an owl <b>came</b>")
    asked_at = running.status()["frame"]
    wingstream("record", "start")
    wait_for(lambda: running.status()["nodes"]["record:cam1"]["level"] == "full")
    wingstream("record", "stop", "--to", running.address)
    running.advance(150)
    running.signal(signal.SIGTERM)
    running.wait()
    recording, (began, ended) = (
        stream.open_recording("out"),
        [e for e in events("out", "recording") if e.camera == "cam1"],
    )
    stamped = [stamp.frame for stamp in recording.messages("stamps", camera="cam1")]
    assert [frame.frame for frame in recording.frames("cam1")] == [n for n in stamped if began.frame <= n < ended.frame]
    assert asked_at - 66 <= began.frame <= next(recording.messages("captures")).frame - 60
    assert [found.frame for found in recording.messages("detections", camera="cam1")] == stamped
    assert all(
        text in wingstream("info", "out").stdout for text in ("an owl <b>came</b>", "observer: É. B.", "full from")
    )
    assert "such as --from" in refusal("replay", "out", "--set", "segment.seed_sigma=5")


def test_the_number_in_view_triggers_full_frames_with_what_came_before(tmp_path):
    frames = np.full((300, 64, 128), 100, np.uint8)
    for n in range(150, 180):
        frames[n, 10:15, 3 * n - 440 : 3 * n - 435] = frames[n, 40:45, 3 * n - 440 : 3 * n - 435] = 200
    tifffile.imwrite("cave.tif", frames)
    settings = ["trigger_in_view=2", "pre_trigger_s=0.4", "post_trigger_s=0.3"]
    quickly("run", "cave.tif", "--fps", 100, "--out", "out", *(f"--set=record.{setting}" for setting in settings))
    kept = [frame.frame for frame in stream.open_recording("out").frames("cave")]
    assert kept == list(range(110, kept[-1] + 1))
    assert 209 <= kept[-1] < 240


def test_drops_and_time_outs_are_recorded_and_replay_as_they_happened(rig, start, tmp_path):
    running = start("run", rig(watchdog_s=600), "--realtime", "--loop", 10_000, "--record", "patches", "--out", "out")
    running.reach(100)
    wingstream("note", "-5 degrees")
    frozen = running.pids()["camera:cam2"]
    os.kill(frozen, signal.SIGSTOP)
    running.advance(200)
    os.kill(frozen, signal.SIGCONT)
    running.advance(200)
    (told,) = wingstream("export", "out", "--to", "so-far").stderr.splitlines()
    assert "still being recorded" in told
    running.signal(signal.SIGINT)
    running.wait()
    live, first, second = exported(tmp_path / "out"), *(replayed("out", tmp_path / name) for name in "ab")
    assert table_bytes(first) == table_bytes(second)
    assert events("a", "note") == events("out", "note") != []
    assert [event.data for event in events("a", "start")] == [event.data for event in events("out", "start")]
    camera = summary(live)["cameras"]["cam2"]
    assert camera["dropped"] > 50
    assert camera["late"] > 0
    assert camera["frames"] + camera["dropped"] == camera["last_frame"] + 1
    assert summary(first)["cameras"] == summary(live)["cameras"]
    unshed = [
        [(row["frame"], row["track"], row["x"]) for row in rows(tables / "tracks3d.csv")] for tables in (live, first)
    ]
    assert unshed[0] == unshed[1]
    patient = replayed("out", tmp_path / "patient", "--with-late")
    views = [sum(poses.cameras for poses in stream.open_recording(name).messages("poses")) for name in ("a", "patient")]
    assert (summary(patient)["cameras"]["cam2"]["late"], views[1] > views[0]) == (0, True)
    assert f"<td>{camera['late']:,}</td></tr>" in "".join(Page(stream.open_recording("out")).parts())


def test_damage_in_a_recording_that_is_still_growing_is_named(full, tmp_path):
    shutil.copytree(full[0], "out", ignore=shutil.ignore_patterns("frames-*", "patches-*"))
    segment = tmp_path / "out/results/000000.mcap"
    unfinished = bytearray(segment.read_bytes().partition(b"wingstream.last")[0])
    for flipped in (0, 0xFF):
        unfinished[1000] ^= flipped
        segment.write_bytes(unfinished)
        list((recording := Growing(tmp_path / "out", warn=False)).messages("poses"))
        assert ["damaged from byte" in problem for problem in recording.problems] == [True] * bool(flipped)


def test_a_power_cut_costs_at_most_two_seconds_and_needs_no_repair(rig, start, tmp_path):
    running = start(
        "run", rig(), "--realtime", "--loop", 10_000, "--record", "full", "--out", "out", "--set", "record.segment_s=1"
    )
    running.reach(300)
    time.sleep(random.Random(7).random())
    killed_at = running.status()["frame"]
    running.signal(signal.SIGKILL)
    running.wait(status=-signal.SIGKILL)
    assert "was cut" in wingstream("export", "out", "--to", "tables").stderr
    assert "CUT" in wingstream("info", "out").stdout
    assert "was cut" in wingstream("replay", "out", "--out", "again").stderr
    for tables in (tmp_path / "tables", exported(tmp_path / "again")):
        assert int(rows(tables / "tracks3d.csv")[-1]["frame"]) > killed_at - 2 * 131.5


def test_a_full_disk_steps_the_level_down_while_tracking_goes_on(rig, full, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, 2_500_000))

    done = quickly("run", rig(), "--record", "full", "--loop", 3, "--out", "out", preexec_fn=limit)
    assert "stopped recording full frames, as file too large; now recording patches" in done.stderr
    assert [e.data["level"] for e in events("out", "recording") if e.camera == "cam1"] == ["patches", "results"]
    found = rows(exported(tmp_path / "out") / "tracks3d.csv")
    assert found[:1000] == rows(full[1] / "tracks3d.csv")[:1000]
    assert found[-1]["frame"] == "590"
    with pytest.warns(RuntimeWarning):
        assert len(list(stream.open_recording("out").frames("cam1"))) > 3


def test_results_that_cannot_be_saved_are_counted_and_fail_the_run(rig):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    done = wingstream("run", rig(), "--out", "out", "--loop", 2, preexec_fn=limit, status=1)
    assert "394 frames, 0 dropped" in done.stderr
    assert "messages could not be saved" in done.stderr
    assert "was cut" in wingstream("export", "out", "--to", "tables").stderr


def test_a_disk_that_is_nearly_full_is_left_its_reserve(scene):
    wingstream(
        "run", scene / "cam1.tif", "--fps", 131.5, "--record", "full", "--set", "record.reserve_mb=1e12", "--out", "out"
    )
    assert [event.data["level"] for event in events("out", "recording")] == ["patches", "results"]
    assert len(list(stream.open_recording("out").messages("tracks2d"))) == 197


def test_a_stalled_writer_leaves_tracking_running_and_the_recording_readable(rig, start, tmp_path):
    (tmp_path / "disk.py").write_text(STALLING_DISK)
    path = rig(nodes=[{"name": "stall", "path": "disk.Stall", "camera": "cam1"}], processes={"camera:cam1": ["stall"]})
    running = start("run", path, "--realtime", "--loop", 10_000, "--record", "full", "--out", "out")
    running.printed("cam1: stopped recording full frames, as the disk is too slow")
    last = running.advance(100)["frame"]
    running.signal(signal.SIGINT)
    running.wait()
    assert summary(exported(tmp_path / "out"))["cameras"]["cam1"]["last_frame"] >= last
    with pytest.warns(RuntimeWarning):
        assert len(list(stream.open_recording("out").frames("cam1"))) >= 50
