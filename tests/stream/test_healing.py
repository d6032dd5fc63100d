"""No single fault ends a live run, or passes in silence."""

import os
import signal
from dataclasses import replace

import pytest

import stream
from tests.support import exported, is_alive, rows, summary, wait_for, wingstream
from tools.recordings.summary import lost_before

SLOW = "--fps", 40, "--realtime", "--loop", 10_000
FAULTY = """
import stream

class Breaks(stream.Node):
    inputs = ["tracks2d"]

    def process(self, tracks):
        raise ValueError("the lamp is out")

class Garbles(stream.Node):
    inputs, outputs = ["poses"], ["positions"]

    def process(self, poses):
        if poses.frame == 30:
            message = stream.Positions(host_ns=0, track=0, xyz=0, velocity=0)
            del vars(message)["xyz"]
            yield message

class Reads(stream.Node):
    inputs = ["positions"]
"""


def test_each_process_is_restarted_after_a_kill_or_a_hang_and_no_id_is_used_twice(rig, start, tmp_path):
    running = start("run", rig(), *SLOW, "--out", "out", "--line", "cam1:256,0,256,287")
    blows = {"camera:cam2": signal.SIGKILL, "tracking": signal.SIGSTOP, "pose": signal.SIGKILL}
    blows |= {"output": signal.SIGSTOP, "monitor": signal.SIGKILL}
    before = running.reach(60)
    pids = set(running.pids().values())
    for name, blow in blows.items():
        os.kill(running.pids()[name], blow)
        wingstream("note", f"struck {name}")
        wait_for(
            lambda name=name: (own := running.status()["processes"][name])["restarts"] and own["state"] == "running"
        )
        pids |= set(running.pids().values())
    after = running.advance(60)
    running.signal(signal.SIGINT)
    log = running.wait()
    assert "'camera:cam2' was killed by SIGKILL" in log
    assert "'tracking' did not answer" in log
    assert not any(map(is_alive, pids))
    assert after["nodes"]["monitor"]["port"] == before["nodes"]["monitor"]["port"]
    assert after["nodes"]["publish"]["address"] == before["nodes"]["publish"]["address"]

    tables = exported(tmp_path / "out")
    events = summary(tables)["events"]
    for kind in ("failed", "restarted"):
        assert [event["data"]["process"] for event in events if event["kind"] == kind] == list(blows)
    assert [event["text"] for event in events if event["kind"] == "note"] == [f"struck {name}" for name in blows]
    camera = summary(tables)["cameras"]["cam2"]
    assert camera["frames"] + camera["dropped"] == camera["last_frame"] + 1 > camera["frames"]
    found = rows(tables / "tracks3d.csv")
    assert {"2", "3"} <= {row["views"] for row in found}
    assert min(int(row["track"]) for row in found if int(row["frame"]) > after["frame"] - 20) > 10**9


@pytest.mark.parametrize(
    ("serial", "frame", "dropped", "lost"),
    [
        (8, 14, 3, 3),
        (8, 12, 0, 0),  # A free-running camera has moved on to its next instant.
        (0, 50, 40, 39),  # The new process knew of frame 9, and not of frame 10.
        (9, 12, 0, 1),  # A stamp died with the recorder.
    ],
)
def test_losses_are_exact_across_the_death_of_a_process(serial, frame, dropped, lost):
    before = stream.Stamp(frame=10, frame_id=0, camera_ns=None, host_ns=0, dropped=0, serial=7)
    assert lost_before(replace(before, serial=serial, frame=frame, dropped=dropped), before) == lost


def test_a_node_that_keeps_failing_is_left_off_and_a_malformed_message_is_skipped(rig, start, tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    nodes = [{"name": name.lower(), "path": f"faulty.{name}"} for name in ("Breaks", "Garbles", "Reads")]
    running = start("run", rig(nodes=nodes, monitor={"enabled": False}), *SLOW, "--out", "out")
    wait_for(lambda: running.status()["processes"]["breaks"]["state"] == "gone")
    last = running.advance(20)["frame"]
    running.signal(signal.SIGINT)
    log = running.wait(status=1)
    assert "the lamp is out; it is left off" in log
    assert "'reads' skipped 1 malformed message" in log
    assert list(stream.open_recording("out").messages("poses"))[-1].frame >= last - 6
