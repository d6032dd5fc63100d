"""GigE Vision on the wire: Aravis's cameras, each in a namespace at the end of its own cable."""

import os
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import tifffile
import yaml

import stream
from nodes.acquire.features import Features
from stream.config.rig import Sync
from tests.support import exported, summary, wait_for, wingstream

pytestmark = pytest.mark.cameras
FPS, WIDTH, HEIGHT, FILM_FRAMES = 50, 320, 240, 256


@pytest.fixture(scope="module")
def programs(built):
    aravis = subprocess.check_output(["pkg-config", "--cflags", "--libs", "aravis-0.8"], text=True).split()
    return built("gige_camera.c", "camera", *aravis), built("producer.c", "aravis.cti", "-shared", "-fPIC", *aravis)


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    """A rendered scene, with a row of telemetry above each picture."""
    folder = tmp_path_factory.mktemp("films") / "scene"
    size = "--set", f"scene.width={WIDTH}", "--set", f"scene.height={HEIGHT}"
    wingstream(
        "simulate", "--out", folder, "--cameras", 2, "--in-view", 5, "--fps", FPS, "--seconds", FILM_FRAMES / FPS, *size
    )
    for name in ("cam1", "cam2"):
        frames = tifffile.imread(folder / f"{name}.tif", key=range(FILM_FRAMES))
        frames[:, 0] = 0
        frames.tofile(folder / f"{name}.raw")
    return folder


class Camera:
    def __init__(self, number, spawn, program, films, lost):
        self.name, self._cable = f"cam{number}", f"cable{number}"
        self._spawn = spawn
        holder = spawn("unshare", "--net", "sleep", "600")
        wait_for(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        inside = f"nsenter --net --target {holder.pid}"
        for command in (
            f"ip link add {self._cable} type veth peer name port netns {holder.pid}",
            f"ip addr add 192.0.2.{32 * number + 1}/27 broadcast + dev {self._cable}",
            f"{inside} ip addr add 192.0.2.{32 * number + 2}/27 broadcast + dev port",
            f"{inside} ip link set port up",
        ):
            subprocess.run(command.split(), check=True)
        self._command = *inside.split(), program, "port", self.name, films / f"{self.name}.raw", FPS, lost
        self.link("up")
        self.switch_on()

    def link(self, state):
        subprocess.run(["ip", "link", "set", self._cable, *state.split()], check=True)

    def switch_on(self):
        with open(f"{self.name}.sent", "a") as log:
            self.process = self._spawn(*self._command, stdout=log)

    def sent(self):
        return np.loadtxt(f"{self.name}.sent", np.int64)


@pytest.fixture
def plug_in(spawn, programs, films):
    def make(count, lost=0.0, **sections):
        cameras = [Camera(number + 1, spawn, programs[0], films, lost) for number in range(count)]
        asked = {"Width": WIDTH, "Height": HEIGHT, "PixelFormat": "Mono16"}
        specs = [
            {"name": own.name, "genicam": {"serial": own.name, "producer": str(programs[1]), "features": asked}}
            for own in cameras
        ]
        Path("rig.yaml").write_text(yaml.safe_dump({"fps": FPS, "cameras": specs, **sections}))
        return cameras

    yield make
    for number in (1, 2):
        subprocess.run(["ip", "link", "delete", f"cable{number}"], capture_output=True)


def instants(recording, camera):
    """By the run's frame, the camera's own number for it."""
    return {frame.frame: int(frame.pixels[0, :2].view(np.uint32)[0]) for frame in recording.frames(camera)}


def test_two_cameras_in_mono16_give_3d_poses_and_every_lost_frame_is_told(plug_in, films, start, tmp_path):
    calibration = {"file": str(films / "dltCoefs.csv"), "pixels": "opencv"}
    cameras = plug_in(2, calibration=calibration)
    running = start("run", "rig.yaml", "--out", "out", "--record", "full")
    running.reach(2 * FILM_FRAMES)
    running.signal(signal.SIGINT)
    assert "no animal is sought in the first 1 row" in running.wait()
    recording = stream.open_recording("out")
    assert all(camera["measured_fps"] == pytest.approx(FPS, rel=0.01) for camera in recording.run["cameras"])
    assert next(recording.messages("stamps")).camera_ns is not None
    rows = pd.read_csv(exported(tmp_path / "out") / "tracks3d.csv")
    rows["instant"] = rows.frame.map(instants(recording, cameras[0].name)) % FILM_FRAMES
    # Rows are of the rig's instants, and the truth is of the moments at which the frames were taken.
    offsets_s = pd.DataFrame(map(vars, recording.messages("stamps"))).groupby("frame").offset_s.mean()
    rows[list("xyz")] += rows[["vx", "vy", "vz"]].to_numpy() * rows.frame.map(offsets_s).to_numpy()[:, None]
    truth = pd.read_csv(films / "truth3d.csv").query("views == 2")
    pairs = rows.reset_index().merge(truth, left_on="instant", right_on="frame", suffixes=("", "_true"))
    pairs["off_m"] = np.linalg.norm(pairs[list("xyz")].to_numpy() - pairs[[f"{axis}_true" for axis in "xyz"]], axis=1)
    assert len(rows) > len(truth)
    assert pairs.groupby("index").off_m.min().median() < 0.03
    assert rows.left_wingtip_x.count() > 0.7 * len(rows)


def test_lost_packets_a_pulled_cable_a_restarted_camera_and_a_killed_process(plug_in, start, tmp_path):
    steady, struck = plug_in(2, lost=0.002)
    running = start("run", "rig.yaml", "--out", "out", "--record", "full")

    def frames():
        return running.status()["nodes"]["acquire:cam2"]["frames"]

    def fails_and_returns(fail, mend):
        running.advance(2 * FPS)
        fail()
        wait_for(lambda: running.status()["processes"]["camera:cam2"]["state"] != "running")
        running.advance(3 * FPS)
        before = frames()
        mend()
        mended_ns = time.time_ns()
        wait_for(lambda: frames() > before + 10)
        return mended_ns

    running.reach(1)
    returns_ns = [
        fails_and_returns(lambda: struck.link("down"), lambda: struck.link("up")),
        fails_and_returns(struck.process.kill, struck.switch_on),
    ]
    running.advance(2 * FPS)
    running.signal_process("camera:cam2", signal.SIGKILL)
    killed = running.advance(FPS)["nodes"]["acquire:cam2"]["frames"]
    wait_for(lambda: frames() > killed + FPS)
    running.signal(signal.SIGINT)
    running.wait()

    recording = stream.Recording(tmp_path / "out", warn=False)
    figures = summary(exported(tmp_path / "out"))
    received = instants(recording, "cam1")
    sent = steady.sent()
    sent = sent[(sent >= min(received.values())) & (sent <= max(received.values()))]
    first = next(recording.messages("stamps", camera="cam1"))
    assert figures["cameras"]["cam1"]["dropped"] > 0.1 * len(sent)
    assert len(received) + figures["cameras"]["cam1"]["dropped"] - first.dropped == len(sent)

    # A camera stops sending when nobody answers it. What it would have sent meanwhile is reported as lost too.
    received = instants(recording, "cam2")
    own = figures["cameras"]["cam2"]
    first = next(recording.messages("stamps", camera="cam2"))
    spanned = max(received.values()) - min(received.values()) + 1
    assert own["frames"] + own["dropped"] - first.dropped == pytest.approx(spanned, rel=0.02)
    assert np.ptp([instant - frame for frame, instant in received.items()]) <= 1
    gaps = [event for event in recording.messages("events", camera="cam2") if event.kind == "gap"]
    assert len(gaps) == 3
    for gap in gaps[:2]:
        true_s = (received[gap.data["until_frame"]] - received[gap.frame - 1] - 1) / FPS
        assert gap.data["seconds"] == pytest.approx(true_s, abs=0.05)
    stamps_ns = np.array([stamp.host_ns for stamp in recording.messages("stamps", camera="cam2")])
    print("\nseconds until frames flow:", [(stamps_ns[stamps_ns > ns][0] - ns) / 1e9 for ns in returns_ns])


@pytest.mark.parametrize("address", [None, 0xC0000222])
def test_packets_are_fitted_to_the_link_or_refused(plug_in, address):
    """Aravis's camera has no feature for their size, so only the adapter is real here."""
    (camera,) = plug_in(1)
    camera.link("mtu 4000")
    wait_for(lambda: psutil.net_if_stats()["cable1"].isup)
    values = {"PixelFormat": "Mono8", "GevSCPSPacketSize": 9000, "GevCurrentIPAddress": address}
    nodes = SimpleNamespace(**{name: SimpleNamespace(value=value, min=576, inc=12) for name, value in values.items()})
    Features("cam", nodes).apply({}, Sync(), None)
    assert nodes.GevSCPSPacketSize.value == 3996
    with pytest.raises(stream.InputError, match="8000 bytes do not fit the network adapter's MTU of 4000"):
        Features("cam", nodes).apply({"GevSCPSPacketSize": 8000}, Sync(), None)
