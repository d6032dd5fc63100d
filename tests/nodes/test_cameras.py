"""Cameras' habits: through two real producers, a stand-in for harvesters, and seeded arrivals."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from genicam import genapi
from hypothesis import given
from hypothesis import strategies as st

import stream
from nodes.acquire import gentl
from nodes.acquire.features import Features
from nodes.acquire.packing import BITS, unpack
from nodes.acquire.rate import measure_rate
from nodes.acquire.timing import Arrival, Timeline
from nodes.segment.telemetry import telemetry_rows
from nodes.shared.shipped import CONFIGS
from stream.config.rig import Sync
from tests.support import PRODUCER, ROOT, data, exported, summary, wait_for, wingstream

FPS = 131.5
SECOND_PRODUCER = ROOT / ".venv" / "producer" / "genicam" / "TLSimu.cti"


def placed_frames(mode, seed, phase, rate, timestamps, agreed):
    """A camera that loses 5% of its frames, repeats some, wraps its ids and then resets both of its counters."""
    random, timeline, placed = np.random.default_rng(seed), Timeline(FPS, mode, agreed.setdefault), []
    drift, first, count = 1 + random.choice([-1e-4, 1e-4]), random.integers(40) * (seed % 3 > 0), 9000
    for n in range(first, count):
        taken_s, since = (n + phase) / (FPS * rate), n - 6000 if n >= 6000 else n + 65_000
        own_ns = round(1e9 * (taken_s if mode == "ptp" else since / (FPS * rate) * drift)) + 1 if timestamps else None
        stalled_s = max(0.3 - taken_s % 7, 0) if taken_s > 1 else 0  # The host is busy now and then.
        arrival = Arrival(
            since % 65535 + 1, own_ns, round(1e9 * (taken_s + stalled_s + random.exponential(4e-4))), not stalled_s
        )
        for _ in range(1 if n in (first, count - 1) else random.choice([0, 1, 2], p=[0.05, 0.94, 0.01])):
            placed += timeline.add((n, taken_s), arrival)
    placed += timeline.release()
    assert len(placed) + sum(frame.dropped for frame in placed) + timeline.lost == pytest.approx(
        count - first, abs=rate != 1 and mode != "hardware"
    )
    return placed


@pytest.mark.parametrize("timestamps", [True, False])
@pytest.mark.parametrize("seed", [0, 3, 6])
def test_triggered_cameras_never_mix_instants_and_account_for_every_frame(seed, timestamps):
    agreed = {}
    for camera in range(3):
        placed = placed_frames("hardware", seed + camera, 0.0, 1.0001, timestamps, agreed)
        assert {frame.frame - frame.pixels[0] for frame in placed} == {0}


@pytest.mark.parametrize(("mode", "timestamps"), [("free", True), ("free", False), ("ptp", True)])
def test_free_cameras_are_placed_by_time_to_a_tenth_of_a_frame(mode, timestamps):
    agreed = {}
    for seed, (phase, rate) in enumerate([(0.0, 1.0), (0.5, 1.0001), (0.25, 0.9999)]):
        placed = placed_frames(mode, seed, phase, rate, timestamps, agreed)
        frames, offsets, taken = np.array([(p.frame, p.offset_s * FPS, p.pixels[1] * FPS) for p in placed]).T
        assert np.abs(frames + offsets - taken).max() < 0.1
        assert np.abs(offsets).max() <= 0.65
        assert np.diff(frames).min() == 1


@given(st.sampled_from(sorted(BITS)), st.integers(1, 9), st.integers(1, 5), st.integers(0, 3), st.integers(0, 99))
def test_every_grey_format_unpacks_to_its_values(name, pairs, height, padding, seed):
    depth = int(name[4:6].rstrip("p"))
    pixels = np.random.default_rng(seed).integers(1 << depth, size=(height, 2 * pairs))
    if name.endswith("Packed"):
        low, high = pixels & (1 << depth - 8) - 1, pixels >> depth - 8
        rows = np.uint8(np.dstack([high[:, ::2], low[:, ::2] | low[:, 1::2] << 4, high[:, 1::2]]))
    else:
        bits = pixels[..., None] >> np.arange(BITS[name]) & 1
        rows = np.packbits(bits.reshape(height if padding else 1, -1), axis=1, bitorder="little")
    packed = np.pad(rows.reshape(len(rows), -1), ((0, 0), (0, padding))).ravel()
    np.testing.assert_array_equal(unpack(packed, name, 2 * pairs, height, padding), pixels)


def test_features_are_set_in_an_order_that_cameras_accept_and_are_read_back():
    order = []

    class Feature:
        min, max = 1.0, 50.0

        def __init__(self, name, value):
            vars(self).update(name=name, value=value)

        def __setattr__(self, key, value):
            order.append(self.name)
            vars(self)["value"] = min(value, 50.0) if self.name == "Gain" else value

    asked = {
        "TriggerMode": "On",
        "ExposureTime": 9,
        "OffsetX": 8,
        "ExposureAuto": "Off",
        "Width": 64,
        "PixelFormat": "Mono8",
    }
    nodes = SimpleNamespace(**{name: Feature(name, value) for name, value in (asked | {"Gain": 1.0}).items()})
    Features("cam", nodes).apply(asked, Sync(), None)
    assert order[2:] == ["PixelFormat", "Width", "OffsetX", "ExposureAuto", "ExposureTime", "TriggerMode"]
    with pytest.raises(stream.InputError, match=r"took Gain: 80 as 50.0; use a value from 1.0 to 50.0"):
        Features("cam", nodes).apply({"Gain": 80}, Sync(), None)


@pytest.mark.parametrize(
    ("rig", "cameras"),
    [("thermal", "*A35*"), ("field", "*SC6700*"), ("triggered", "*[sS]*-[aP]*"), ("free", "*B[FaL]*")],
)
def test_the_example_rigs_name_features_and_values_that_real_cameras_have(rig, cameras):
    files = list(data("camera-xml").glob(cameras))
    assert files
    for file in files:
        (nodes := genapi.NodeMap()).load_xml_from_file(str(file))
        for camera in yaml.safe_load((CONFIGS / "rigs" / f"{rig}.yaml").read_text())["cameras"]:
            for feature, value in camera["genicam"]["features"].items():
                node = getattr(nodes, feature)
                assert not isinstance(value, str) or value in [entry.symbolic for entry in node.entries]


def test_a_secondary_gets_the_first_trigger_and_rejoins_in_step_after_it_is_unplugged(start, tmp_path):
    cameras = [{"name": s, "genicam": {"serial": s, "producer": PRODUCER, "metadata_rows": 1}} for s in "ab"]
    rig = {"fps": 25, "cameras": cameras, "sync": {"mode": "hardware", "primary": "a"}, "record": {"level": "full"}}
    Path("rig.yaml").write_text(yaml.safe_dump(rig))
    running = start("run", "rig.yaml", "--out", "out", env=os.environ | {"PYTHONPATH": str(ROOT / "tests/standin")})
    running.reach(25)
    Path("unplugged-b").touch()
    wait_for(lambda: running.status()["processes"]["camera:b"]["restarts"] > 1)
    Path("unplugged-b").unlink()
    missed_until = running.status()["frame"]
    wait_for(lambda: running.status()["nodes"]["acquire:b"]["frame"] > missed_until + 20)
    running.signal(signal.SIGINT)
    assert "camera 'b' has sent no frame" in running.wait()
    recording = stream.Recording(tmp_path / "out", warn=False)
    assert recording.run["cameras"][0]["kelvin_per_count"] == 0.01
    for name in "ab":
        frames = list(recording.frames(name))
        assert (frames[0].frame, frames[0].pixels.shape) == (0, (32, 64))
        assert all((frame.pixels == frame.frame + 1).all() for frame in frames)
    for camera in summary(exported(tmp_path / "out"))["cameras"].values():
        assert camera["frames"] + camera["dropped"] == camera["last_frame"] + 1 > camera["frames"]


def test_the_second_producer_runs_on_software_triggers(start):
    assert SECOND_PRODUCER.exists(), "run the tests with 'make test', which fetches it"
    cameras = [{"name": n, "genicam": {"serial": f"SN_Interface{n}_0", "producer": str(SECOND_PRODUCER)}} for n in "AB"]
    Path("rig.yaml").write_text(yaml.safe_dump({"fps": 20, "cameras": cameras, "sync": {"mode": "software"}}))
    running = start("run", "rig.yaml", "--out", "out", "--record", "full")
    status = running.reach(45)
    running.signal(signal.SIGINT)
    running.wait()
    assert status["nodes"]["acquire:A"]["frames"] <= 20 * status["elapsed_s"] + 1  # Untriggered, it gives over 120.
    recording = stream.open_recording("out")
    for name in "AB":
        frames = list(recording.frames(name))
        assert len(frames) > 30
        assert all((np.diff(frame.pixels[0, :50]) == 1).all() for frame in frames)


def test_init_writes_a_rig_that_doctor_tries_and_finds_fault_with(tmp_path):
    wingstream("init", "--producer", PRODUCER)
    rig = yaml.safe_load(Path("rig.yaml").read_text())
    assert [camera["genicam"]["serial"] for camera in rig["cameras"]] == ["0", "1", "2"]
    rig["cameras"][0]["genicam"]["features"]["AcquisitionFrameRate"] = 10.0
    Path("rig.yaml").write_text(yaml.safe_dump(rig | {"fps": 20, "cameras": rig["cameras"][:2]}))
    findings = wingstream("doctor", "--seconds", 3, status=1).stdout
    assert "FAIL  cam1: " in findings
    assert all(subject in findings for subject in ("of 20 frames a second", "Skew", "Mbit/s", "CPU", "Disk"))
    assert list(tmp_path.iterdir()) == [tmp_path / "rig.yaml"]


@pytest.mark.parametrize("asked", [60, 15])
def test_a_wrong_rate_in_the_rig_neither_invents_nor_drops_frames(start, tmp_path, asked):
    """The stand-in cannot be given a rate, sends 25 frames a second, and breaks every 17th."""
    camera = {"name": "a", "genicam": {"serial": "a", "producer": PRODUCER, "metadata_rows": 1}}
    Path("rig.yaml").write_text(yaml.safe_dump({"fps": asked, "cameras": [camera], "record": {"level": "full"}}))
    running = start("run", "rig.yaml", "--out", "out", env=os.environ | {"PYTHONPATH": str(ROOT / "tests/standin")})
    running.reach(55)
    running.signal(signal.SIGINT)
    assert f"frames a second, not {asked}; its own rate is used" in running.wait()
    recording = stream.open_recording("out")
    assert recording.run["fps"] == pytest.approx(25.075, rel=1e-3)
    sent = [int(frame.pixels[0, 0]) for frame in recording.frames("a")]
    assert sent == [number for number in range(1, sent[-1] + 1) if number % 17]
    assert summary(exported(tmp_path / "out"))["cameras"]["a"]["dropped"] == sent[-1] // 17


@pytest.mark.parametrize("timestamps", [True, False])
@pytest.mark.parametrize("later_fps", [12, 20, 45])
def test_a_camera_that_changes_its_rate_loses_nothing_and_keeps_its_time(timestamps, later_fps):
    times_s = np.concatenate([np.arange(0, 5, 1 / 30), np.arange(5, 30, 1 / later_fps)])
    timeline, placed = Timeline(30, "free", {}.setdefault, paired=False), []
    for number, time_s in enumerate(times_s):
        placed += timeline.add(
            time_s, Arrival(number + 1, round(1e9 * time_s) if timestamps else None, round(1e9 * time_s))
        )
    assert [(frame.pixels, frame.dropped) for frame in placed] == [(time_s, 0) for time_s in times_s]
    assert timeline.rate.fps == pytest.approx(later_fps, rel=0.01)
    settled = [frame for frame in placed if timestamps or frame.pixels > 12]
    assert max(abs(frame.frame / 30 + frame.offset_s - frame.pixels) for frame in settled) < 0.005
    assert (
        sum(frame.instants for frame in placed) >= (0.99 if timestamps else 0.85) * 30 * 30
    )  # Arrivals take time to tell.


def test_timestamps_in_another_unit_are_not_believed():
    arrivals = [Arrival(number, 8 * 40_000_000 * number, 40_000_000 * number) for number in range(1, 40)]
    assert measure_rate(arrivals) == {"measured_fps": 25, "measured_error": 2e-4, "keeps_time": False}


def camera_with(**values):
    """A tuple stands for an enumeration, which is at its first choice, and None for a command."""
    ran, nodes = [], {}
    for name, value in ({"PixelFormat": "Mono16"} | values).items():
        if value is None:
            nodes[name] = SimpleNamespace(execute=lambda name=name: ran.append(name))
        elif isinstance(value, tuple):
            entries = [SimpleNamespace(symbolic=choice) for choice in value]
            nodes[name] = SimpleNamespace(value=value[0], symbolics=value, entries=entries)
        else:
            nodes[name] = SimpleNamespace(value=value)
    return Features("cam", SimpleNamespace(**nodes)), ran


@pytest.mark.parametrize(
    ("has", "asked", "fps"),
    [
        ({"AcquisitionFrameRateAbs": 10.0}, 40, 40),
        ({"PS0FrameRate": 10.0}, 131.5, 131.5),
        ({"SensorVideoStandard": ("PAL25Hz", "NTSC30HZ", "NTSC60HZ")}, 60, 59.94),
        ({"SensorVideoStandard": ("PAL25Hz", "NTSC30HZ")}, 60, 25),
        ({"SensorVideoStandard": ("NTSC60HZ",), "SensorFrameRate": "Slow"}, 60, None),
        ({"IRFrameRate": ("Rate50Hz", "Rate12_5Hz")}, 12.5, 12.5),
    ],
)
def test_the_rate_is_set_and_read_by_whichever_feature_a_camera_has(has, asked, fps):
    features, _ = camera_with(**has)
    features.apply({}, Sync(), asked)
    assert features.describe({})["fps"] == fps


def test_a_thermal_camera_is_stopped_set_up_and_corrected():
    modes = {"SyncMode": ("Disabled", "SelfSyncMaster", "SelfSyncSlave"), "AcquisitionMode": "SingleFrame"}
    features, ran = camera_with(AcquisitionStop=None, NUCAction=None, IRFormat="TemperatureLinear10mK", **modes)
    for sync, mode in (("cam", "SelfSyncMaster"), ("other", "SelfSyncSlave"), (None, "Disabled")):
        features.apply({"NUCAction": True}, Sync(mode="hardware", primary=sync) if sync else Sync(), None)
        assert (features.read("SyncMode"), features.read("AcquisitionMode")) == (mode, "Continuous")
    assert ran == ["AcquisitionStop", "NUCAction"] * 3
    assert features.describe({})["kelvin_per_count"] == 0.01
    features.apply({"PixelFormat": "Mono8"}, Sync(), None)
    assert features.describe({})["kelvin_per_count"] is None
    with pytest.raises(stream.InputError, match="write 'NUCAction: true'"):
        features.apply({"NUCAction": "now"}, Sync(), None)


def test_big_endian_pixels_are_turned_off_or_known():
    features, _ = camera_with(pgrPixelBigEndian=True)
    features.apply({}, Sync(), None)
    assert not features.is_big_endian()
    features.apply({"pgrPixelBigEndian": True}, Sync(), None)
    assert features.is_big_endian()


def test_a_producer_that_does_not_load_hides_no_camera(tmp_path):
    Path("a-broken.cti").write_bytes(b"not a library")
    folders = os.pathsep.join([str(tmp_path), str(Path(PRODUCER).parent)])
    listed = wingstream("cameras", env=os.environ | {"GENICAM_GENTL64_PATH": folders})
    assert "serial 2:" in listed.stdout
    assert "a-broken.cti" in listed.stderr


def test_the_usual_folders_are_searched_beside_those_that_are_named(tmp_path, monkeypatch):
    Path("usual.cti").touch()
    monkeypatch.setattr(gentl, "USUAL_FOLDERS", (str(tmp_path),))
    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(Path(PRODUCER).parent))
    assert {"viky.cti", "usual.cti"} <= {path.name for path in gentl.find_producers(None)}


@pytest.mark.parametrize(("top", "bottom"), [(0, 0), (1, 0), (0, 3), (2, 2)])
def test_rows_of_telemetry_are_found_and_a_horizon_is_not(top, bottom):
    random = np.random.default_rng(0)
    frames = random.normal(7000, 4, (6, 60, 80)) + 600 * (np.arange(60) > 50)[:, None]
    for rows in (frames[:, :top], frames[:, 60 - bottom :]):
        rows[:] = random.integers(1 << 16, size=rows.shape) * (np.arange(80) < 30)
    assert telemetry_rows(list(frames.astype(np.uint16))) == (top, bottom)
