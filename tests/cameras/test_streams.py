"""Network cameras through a real RTSP server, and a USB camera through FFmpeg's real Video4Linux input."""

import base64
import hashlib
import itertools
import os
import shutil
import signal
import socket
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import yaml

import stream
from nodes.acquire.footage import open_footage
from nodes.acquire.streams import open_stream
from tests.support import ROOT, exported, quickly, refusal, summary, wait_for, wingstream
from tools.rig.footage_writers import B_FRAMES

pytestmark = pytest.mark.cameras
PASSWORD = "s3cr/t@bat#"
ADDRESS = f"rtsp://ranger:{PASSWORD}@127.0.0.1:8554/roost"
DIGEST = base64.b64encode(hashlib.sha256(PASSWORD.encode()).digest()).decode()
FPS, FILM_S = 30, 10
LINE = "--line", "160,0,160,255"
SERVER = {
    "logLevel": "error",
    "rtspAddress": "127.0.0.1:8554",
    "rtspTransports": ["tcp"],
    **dict.fromkeys(["rtmp", "hls", "webrtc", "srt"], False),
    "authInternalUsers": [
        {"user": "camera", "pass": "camera", "permissions": [{"action": "publish"}]},
        {"user": "ranger", "pass": f"sha256:{DIGEST}", "permissions": [{"action": "read"}]},
    ],
    "paths": {"roost": {}},
}


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    folder = tmp_path_factory.mktemp("film") / "scene"
    size = "--set", "scene.width=320", "--set", "scene.height=256"
    wingstream("simulate", "--preset", "far", "--out", folder, "--seconds", FILM_S, *size)
    return folder / "cam1.mp4"


@pytest.fixture
def server(spawn):
    Path("server.yml").write_text(yaml.safe_dump(SERVER))

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", 8554)) == 0

    def begin():
        process = spawn(shutil.which("mediamtx") or ROOT / ".venv/rtsp/bin/mediamtx", "server.yml")
        wait_for(is_listening)
        return process

    return begin


@pytest.fixture
def camera(spawn, film):
    def begin(*fault):
        spawn(
            sys.executable,
            Path(__file__).with_name("rtsp_camera.py"),
            film,
            "rtsp://camera:camera@127.0.0.1:8554/roost",
            *fault,
        )
        wait_for(is_published)

    def is_published():
        try:
            open_stream(ADDRESS, {}).close()
        except stream.InputError:
            return False
        return True

    return begin


def test_a_film_over_rtsp_gives_the_files_count_and_a_stopped_server_a_gap(server, camera, film, start, tmp_path):
    first = server()
    camera()
    running = start("run", ADDRESS, *LINE, "--out", "out", "--record", "patches")
    running.reach((FILM_S + 4) * FPS)
    first.kill()
    time.sleep(10)
    server()
    stopped_at = running.status()["frame"]
    status = running.reach(stopped_at + 12 * FPS)
    with urllib.request.urlopen(running.printed("Monitor: ")) as page:
        shown = page.read().decode() + str(status)
    running.signal(signal.SIGINT)
    log = running.wait()

    tables = exported(tmp_path / "out")
    quickly("run", film, *LINE, "--loop", 3, "--out", "file")
    counts = [
        pd.read_csv(folder / "crossings.csv").query(f"{3 * FPS} <= frame < {(FILM_S + 3) * FPS}").direction.sum()
        for folder in (tables, exported(tmp_path / "file"))
    ]
    assert counts[1] > 50
    assert counts[0] == pytest.approx(counts[1], rel=0.02)
    (gap,) = [event for event in summary(tables)["events"] if event["kind"] == "gap"]
    print(f"\nover RTSP and from the file: {counts}; a gap of {gap['data']['seconds']} s")
    assert 10 <= gap["data"]["seconds"] < 13  # It ends with the first key frame after the camera has found the server.
    own = summary(tables)["cameras"]["127.0.0.1"]
    assert 0 <= own["dropped"] - round(FPS * gap["data"]["seconds"]) <= 2 * B_FRAMES  # They wait for a later frame.
    assert summary(tables)["counts"]["line1"]["observed_s"] == pytest.approx(own["frames"] / FPS, abs=0.1)

    wingstream("report", "out", "--to", "report.html")
    wingstream("replay", "out", "--out", "again")
    shown += log + wingstream("info", "out").stdout
    stored = [path for name in ("out", "again", tables) for path in Path(name).rglob("*") if path.is_file()]
    everything = shown.encode() + b"".join(path.read_bytes() for path in [*stored, Path("report.html")])
    assert b"ranger:***@" in everything
    assert b"s3cr" not in everything


def test_a_wrong_password_is_named_and_not_shown(server, camera):
    server()
    camera()
    told = refusal("run", ADDRESS.replace("bat", "moth"))
    assert "check the user and the password" in told
    assert "s3cr" not in told


@pytest.mark.parametrize("fault", ["garble", "lose"])
def test_damaged_frames_are_lost_and_not_tracked(server, camera, film, start, tmp_path, fault):
    server()
    camera(f"70:{fault}")
    running = start("run", ADDRESS, "--out", "out", "--record", "full")
    running.reach(8 * FPS)
    running.signal(signal.SIGINT)
    running.wait()
    whole = {load().tobytes() for load in open_footage(film).loaders()}
    frames = list(stream.open_recording("out").frames("127.0.0.1"))
    assert [frame.frame for frame in frames if frame.pixels.tobytes() not in whole] == []
    own = summary(exported(tmp_path / "out"))["cameras"]["127.0.0.1"]
    assert own["frames"] > own["dropped"] > 2
    assert own["frames"] + own["dropped"] == own["last_frame"] + 1


def test_a_usb_camera_gives_16_bits_at_its_real_rate_and_is_found_again(built, start, tmp_path):
    size = "--set", "scene.width=320", "--set", "scene.height=256"
    wingstream("simulate", "--out", "scene", "--cameras", 1, "--fps", FPS, "--in-view", 3, "--seconds", 3, *size)
    pictures = np.pad(tifffile.imread("scene/cam1.tif", key=range(3 * FPS)), ((0, 0), (2, 0), (0, 0)))
    pictures.tofile("film.raw")
    Path("video0").touch()
    driver = built("usb_camera.c", "usb.so", "-shared", "-fPIC")
    environment = os.environ | {"LD_PRELOAD": str(driver), "USB_DEVICE": "video0", "USB_FILM": "film.raw"}
    running = start("run", "usb:video0", "--out", "out", "--record", "full", env=environment)
    running.reach(2 * FPS)
    Path("video0.unplugged").touch()
    time.sleep(2)
    Path("video0.unplugged").unlink()
    running.advance(4 * FPS)
    running.signal(signal.SIGINT)
    log = running.wait()
    assert "the first 2 rows" in log
    assert "has stopped sending" in log
    recording = stream.open_recording("out")
    assert recording.run["fps"] == FPS
    known = {picture.tobytes() for picture in pictures}
    assert all(frame.pixels.tobytes() in known for frame in itertools.islice(recording.frames("video0"), 200))
    figures = summary(exported(tmp_path / "out"))
    assert figures["tracks2d"] > 5
    assert [event["data"]["seconds"] >= 1.9 for event in figures["events"] if event["kind"] == "gap"] == [True]
