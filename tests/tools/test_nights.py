"""Unattended nights: the schedule, the sun, sleep, and secrets."""

import configparser
import itertools
import os
import shlex
import shutil
import signal
import subprocess
import time
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pytest
import yaml

import stream
from nodes.shared.run.settings import Settings
from nodes.shared.shipped import CONFIGS
from stream.config.text import file_name
from stream.errors import RunError, plain
from stream.runtime.pauses import Pauses
from tests.support import COMMAND, exported, quickly, refusal, summary, wait_for
from tools.run.request import Request, resolve_settings
from tools.run.schedule import nights, run_nights

CAMERA = {
    "cameras": [{"name": "cam", "simulated": True}],
    "fps": 20,
    "scene": {"width": 96, "height": 64, "in_view": 1},
}
LONDON = {"latitude": 51.5, "longitude": -0.12}


def planned(now, count, **schedule):
    settings = Settings(**CAMERA, site=LONDON, schedule=schedule)
    found = itertools.islice(nights(settings, datetime.fromisoformat(now)), count)
    return [(str(night.evening), f"{night.start:%d %H:%M}", f"{night.stop:%d %H:%M}") for night in found]


def test_nights_follow_the_sites_clock_past_midnight_and_across_its_change():
    assert planned("2026-10-24T01:00Z", 3, start="22:00", stop="03:00") == [
        ("2026-10-23", "23 21:00", "24 02:00"),  # under way
        ("2026-10-24", "24 21:00", "25 03:00"),
        ("2026-10-25", "25 22:00", "26 03:00"),
    ]


def test_nights_follow_the_sun():
    assert planned("2026-06-21T12:00Z", 1, start="sunset-30", stop="sunrise + 10") == [
        ("2026-06-21", "21 19:51", "22 03:53")
    ]
    assert planned("2026-06-21T12:00Z", 9, stop="sunset") == [("2026-06-21", "21 12:00", "21 20:21")]


@pytest.mark.parametrize(
    ("setting", "remedy"),
    [
        ("schedule={start: sunset, stop: '23:00'}", "needs site.latitude"),
        ("schedule.start=19:30", "both a start and a stop"),
        ("schedule.stop=dusk", "such as 19:30"),
        ("site.time_zone=Europe/Lundon", "Europe/London"),
        ("schedule.stop=19:30", "add --realtime"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused(setting, remedy):
    Path("rig.yaml").write_text(yaml.safe_dump(CAMERA))
    assert remedy in refusal("run", "rig.yaml", "--set", setting)


def from_now(seconds):
    return f"{datetime.now(UTC) + timedelta(seconds=seconds):%H:%M:%S}"


def test_a_camera_that_is_off_all_night_is_tried_again_and_the_night_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr("tools.run.schedule.RETRY_S", 0.1)
    schedule = {"start": from_now(-5), "stop": from_now(3), "nights": 1}
    tries = []

    def record(folder, until):
        tries.append(folder)
        raise stream.InputError("no camera")

    with pytest.raises(RunError, match="missing or incomplete"):
        run_nights(Settings(**CAMERA, site={"time_zone": "UTC"}, schedule=schedule), tmp_path, record)
    assert len(tries) > 1
    assert date.fromisoformat(tries[0].name)


def test_the_service_records_its_night_stays_awake_tells_of_a_sleep_and_stops_whole(start, tmp_path):
    unit = configparser.ConfigParser()
    unit.read(CONFIGS / "wingstream.service")
    program, *arguments = shlex.split(unit["Service"]["ExecStart"])
    if shutil.which("systemd-analyze"):
        Path("trial.service").write_text((CONFIGS / "wingstream.service").read_text().replace(program, COMMAND))
        checked = subprocess.run(["systemd-analyze", "verify", "./trial.service"], capture_output=True, text=True)
        assert (checked.returncode, "trial.service" in checked.stderr) == (0, False), checked.stderr
    Path("systemd-inhibit").write_text('#!/bin/sh\necho "$@" > awake; cat; rm awake\n')
    Path("systemd-inhibit").chmod(0o755)
    schedule = {"start": from_now(3), "stop": from_now(3600)}
    Path("rig.yaml").write_text(yaml.safe_dump(CAMERA | {"site": {"time_zone": "UTC"}, "schedule": schedule}))
    running = start(*arguments, "--realtime", env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    running.reach(30)
    assert "--what=sleep" in Path("awake").read_text()
    running.signal(signal.SIGSTOP)
    time.sleep(3)
    running.signal(signal.SIGCONT)
    running.advance(80)
    running.process.send_signal(getattr(signal, unit["Service"]["KillSignal"]))
    running.wait()
    wait_for(lambda: not Path("awake").exists())
    (night,) = (tmp_path / "nights").iterdir()
    figures = summary(exported(night))
    assert not figures["cut"]
    assert f"{datetime.fromisoformat(figures['started_utc']):%H:%M:%S}" >= schedule["start"] or from_now(0) < "00:10"
    seconds = {event["kind"]: event["data"]["seconds"] for event in figures["events"] if "seconds" in event["data"]}
    assert seconds["slept"] >= 3
    assert seconds["gap"] >= 3 - 0.7  # A camera's buffers hold the last frames.


def test_a_run_stops_at_its_time(start, tmp_path):
    Path("rig.yaml").write_text(yaml.safe_dump(CAMERA | {"site": {"time_zone": "UTC"}}))
    start("run", "rig.yaml", "--realtime", "--set", f"schedule.stop={from_now(12)}", "--out", "out").wait()
    assert summary(exported(tmp_path / "out"))["ended"] == "Stopped on schedule"


def test_a_step_of_the_clock_is_told_once(monkeypatch):
    pauses, real = Pauses(), time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: real() - 3600 * 10**9)
    (event,) = [event for _ in range(2) for event in pauses.look() if event.kind == "stepped"]
    assert event.data["seconds"] == pytest.approx(-3600, abs=0.1)


@pytest.mark.parametrize(
    "address",
    [
        "rtsp://admin:hunter2@cam.invalid/live",
        "RTSPS://admin:a/hunter2@x #?@cam.invalid:322/live",
        "rtsp://cam.invalid/user=admin_password=hunter2_channel=1",
        "rtsp://cam.invalid/live?usr=admin&pwd=hunter2&stream=0",
    ],
)
def test_a_password_is_kept_for_the_camera_alone(address):
    settings = resolve_settings(Request([address]))
    assert (settings.cameras[0].name, settings.cameras[0].url) == ("cam.invalid", address)
    assert "hunter2" not in settings.model_dump_json() + repr(settings) + plain(f"{Path(address)}: no such file")
    with pytest.raises(stream.InputError, match="goes under 'url'") as refused:
        resolve_settings(Request(["clip.mp4"], assignments=[f"cameras.0.file={address!r}"]))
    assert "hunter2" not in str(refused.value)


def test_names_that_windows_refuses_make_no_file(scene, tmp_path):
    assert [file_name(name) for name in ("a:b*?", "nul", "cam.", "Höhle 1")] == [
        "a%3Ab%2A%3F",
        "%6Eul",
        "cam%2E",
        "Höhle 1",
    ]
    quickly("run", scene / "cam1.tif", "--fps", 131.5, "--set", "cameras.0.name='a:b?'", "--out", "out")
    assert not any(set(path.name) & set(":?") for path in (tmp_path / "out").rglob("*"))
    assert summary(exported(tmp_path / "out"))["cameras"]["a:b?"]["tracks"] > 0
