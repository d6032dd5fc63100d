"""The runtime, through real processes and sockets."""

import itertools
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import yaml
import zmq

import stream
from stream.graph import NodeSpec
from stream.runtime.child import Child
from stream.runtime.loading import make_node
from stream.runtime.protocol import WorkerSpec
from stream.runtime.router import Router
from tests.support import PRODUCER, exported, is_alive, refusal, summary, table_bytes, wait_for, wingstream

USERS_NODES = """
import time
import stream

class Highest(stream.Node):
    inputs, outputs = ["poses"], ["custom"]

    def process(self, poses):
        time.sleep(self.context.settings.get("pause_s", 0))
        yield stream.Custom(frame=poses.frame, time_s=poses.time_s, name="top", data={"z": poses.xyz[:, 2]})

class Breaks(stream.Node):
    inputs = ["tracks2d"]

    def process(self, tracks):
        if tracks.frame >= 40:
            raise ValueError("the lamp is out")

class Hangs(stream.Node):
    inputs = ["tracks2d"]

    def process(self, tracks):
        while True:
            pass
"""
SUBSCRIBER = """
import stream
for poses in stream.subscribe("poses"):
    print(poses.frame, len(poses.track), (poses.quaternion == poses.quaternion).sum() // 4, flush=True)
"""


@pytest.fixture(autouse=True)
def users_nodes(tmp_path):
    (tmp_path / "mine.py").write_text(USERS_NODES)


def test_files_lose_nothing_to_a_slow_node_and_give_the_same_tables_however_nodes_are_placed(rig, full, tmp_path):
    nodes = [{"name": "highest", "path": "mine.Highest", "settings": {"pause_s": 0.01}}]
    processes = {"far": ["track2d:cam2", "wingbeat2d:cam2", "count:cam2"], "tracking": ["wingbeat3d"]}
    wingstream("run", rig(nodes=nodes, processes=processes), "--out", "out")
    assert table_bytes(exported(tmp_path / "out")) == table_bytes(full[1])
    recording = stream.open_recording("out")
    for custom, poses in zip(recording.messages("custom"), recording.messages("poses"), strict=True):
        np.testing.assert_array_equal(custom.data["z"], poses.xyz[:, 2])
    assert [custom.frame for custom in recording.messages("custom")] == list(range(197))


def test_a_failed_node_ends_a_run_from_files_with_its_cause(rig, start):
    running = start("run", rig(nodes=[{"name": "lamp", "path": "mine.Breaks"}]), "--loop", 10_000, "--out", "out")
    pids = wait_for(running.pids).values()
    assert "node 'lamp' failed: ValueError: the lamp is out" in running.wait(status=1).splitlines()[-1]
    assert not any(map(is_alive, pids))
    assert any("the lamp is out" in event.text for event in stream.open_recording("out").messages("events"))


class Forgets(stream.Node):
    inputs = "poses"


def test_the_usual_slips_in_a_node_or_a_topic_are_named(monkeypatch):
    monkeypatch.setattr(stream, "Forgets", Forgets, raising=False)
    with pytest.raises(stream.InputError, match="add a comma"):
        make_node(NodeSpec("mine", "stream.Forgets", "mine"), stream.Context(), None)
    with pytest.raises(TypeError, match="yield it instead"):
        Router([node := stream.Node(stream.Context())], [], False, print).call(
            node, lambda: stream.Event(kind="", text="")
        )
    with pytest.raises(stream.InputError, match="did you mean 'poses'"):
        next(stream.subscribe("tracks3d"))


def test_no_process_outlives_a_killed_supervisor_and_the_recording_is_whole(rig, start):
    running = start(
        "run",
        rig(nodes=[{"name": "stuck", "path": "mine.Hangs"}]),
        "--realtime",
        "--loop",
        10_000,
        "--record",
        "patches",
        "--out",
        "out",
    )
    running.reach(100)
    pids = running.pids().values()
    running.process.kill()
    wait_for(lambda: not any(map(is_alive, pids)))
    recording = stream.open_recording("out")
    assert not recording.cut
    assert len(list(recording.messages("detections", camera="cam1"))) > 50


def test_another_program_gets_live_poses_until_ctrl_c_while_a_stalled_one_does_no_harm(start, tmp_path):
    with subprocess.Popen([sys.executable, "-c", SUBSCRIBER], stdout=subprocess.PIPE, text=True) as subscriber:
        running = start("demo", "--seconds", 0, "--out", "out", "--set", "scene.in_view=5", "--set", "fps=60")
        with zmq.Context() as context, context.socket(zmq.SUB) as stalled:
            stalled.rcvhwm, stalled.linger = 1, 0
            stalled.subscribe(b"")
            stalled.connect(running.reach(1)["nodes"]["publish"]["address"])
            heard = (tuple(map(int, line.split())) for line in subscriber.stdout)
            posed = list(itertools.islice((message for message in heard if message[2] > 0), 100))
            pids = running.pids().values()
            running.signal(signal.SIGINT)
            rest = list(heard)
        running.wait()
    assert subscriber.returncode == 0
    assert len(posed) == 100
    assert not any(map(is_alive, pids))
    figures = summary(exported(tmp_path / "out"))
    assert (figures["cut"], figures["ended"], figures["messages_lost"]) == (False, "Stopped by the user", {})
    assert rest[-1][0] == max(camera["last_frame"] for camera in figures["cameras"].values())


def genicam_rig(tmp_path, serials="012", **features):
    features = {"PixelFormat": "Mono8", "Width": 320, "Height": 240, "AcquisitionFrameRate": 50, **features}
    cameras = [
        {"name": f"cam{n}", "genicam": {"serial": n, "producer": PRODUCER, "features": features}} for n in serials
    ]
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump({"cameras": cameras}, sort_keys=False))
    return tmp_path / "rig.yaml"


def test_three_genicam_cameras_give_another_process_the_balls_tracks(start, tmp_path):
    running = start("run", genicam_rig(tmp_path), "--out", "out")
    paths = {"cam0": [], "cam1": [], "cam2": []}
    for tracks in stream.subscribe("tracks2d", address=running.address):
        if tracks.frame > 60 and len(tracks.xy) == 1:
            paths[tracks.camera].append(tracks.xy[0])
        if min(map(len, paths.values())) >= 60:
            break
    running.signal(signal.SIGINT)
    running.wait()
    for path in paths.values():  # The producer moves its ball by a pixel a frame each way.
        assert np.median(np.abs(np.diff(path, axis=0)), axis=0) == pytest.approx([1, 1], abs=0.1)
    recording = stream.open_recording("out")
    camera = recording.run["cameras"][1]
    assert (recording.run["fps"], camera["identity"]["serial"], camera["features"]["Width"]) == (50, "1", 320)
    stamps = list(recording.messages("stamps", camera="cam1"))
    assert stamps[0].frame_id == 1
    assert np.diff([stamp.frame_id for stamp in stamps]).tolist() == [1 + stamp.dropped for stamp in stamps[1:]]


def test_cameras_are_listed_and_their_refusals_are_named(tmp_path):
    assert wingstream("cameras", "--producer", PRODUCER).stdout.count("Viky") == 3
    assert "GENICAM_GENTL64_PATH" in refusal("cameras")
    assert "those found are 0, 1, 2" in refusal("run", genicam_rig(tmp_path, "7"))
    assert "from 100 to 800" in refusal("run", genicam_rig(tmp_path, "0", Width=9000))
    assert "did you mean 'Height'" in refusal("run", genicam_rig(tmp_path, "0", Hieght=200))


def test_a_node_that_cannot_be_imported_is_refused_and_leaves_the_folder_free(rig, tmp_path):
    assert "cannot import mine.Absent" in refusal(
        "run", rig(nodes=[{"name": "a", "path": "mine.Absent"}]), "--out", "out"
    )
    assert not (tmp_path / "out").exists()


def test_a_worker_starts_without_running_python_in_a_fork_and_is_deaf_to_ctrl_c_from_the_first_moment():
    forks = []
    os.register_at_fork(before=lambda: forks.append(1))  # A fork's handlers wait on other threads' locks.
    child = Child(WorkerSpec(process="idle"))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        child.process.send_signal(number)
    child.process.stdin.close()
    assert (child.process.wait(), forks) == (0, [])
