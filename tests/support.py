"""Running the product as a user does, and waiting on what it does."""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import genicam
import psutil
import pytest

from nodes.segment.node import Segment
from nodes.shared.body.species import load_species
from nodes.track2d.node import Track2D
from nodes.wingbeat.node import Wingbeat2D
from stream import Context, Frame, Tracks2D
from stream.recording.reader import Recording
from stream.topics import TOPIC_OF
from stream.transport.control import request
from tools.recordings.export.tables import export_tables

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("WINGSTREAM_TEST_DATA", ROOT.parent / "shared" / "data"))
COMMAND = str(Path(sys.executable).parent / "wingstream")
PRODUCER = str(Path(genicam.__file__).parent / "viky.cti")
PATIENCE_S = 300  # The first test to need a kernel compiles it.
TABLES = ("tracks2d.csv", "tracks3d.csv", "crossings.csv")


def data(name):
    if not (DATA / name).exists():
        pytest.skip(f"other people's data, which is not in the repository; set WINGSTREAM_TEST_DATA to have {name}")
    return DATA / name


def wingstream(*arguments, status=0, **options):
    done = subprocess.run(
        [COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE_S, **options
    )
    assert done.returncode == status, done.stderr
    return done


def quickly(*arguments, **options):
    """A run or a replay in one process, which starts in a third of the time and must give the same tables."""
    return wingstream(*arguments, "--set", "processes={all: ['*']}", **options)


def refusal(*arguments):
    """The one line with which bad input is refused."""
    stderr = wingstream(*arguments, status=2).stderr
    assert "Traceback" not in stderr
    (line,) = [line for line in stderr.splitlines() if line.startswith("wingstream: ")]
    return line


def exported(recording):
    tables = recording.with_name(recording.name + "-tables")
    export_tables(Recording(recording, warn=False), tables)
    return tables


def table_bytes(tables):
    return {name: (tables / name).read_bytes() for name in TABLES}


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def summary(tables):
    return json.loads((tables / "summary.json").read_text())


def staged(frames, fps, species, levels=None, **settings):
    """One camera's tracks, from its stages called in this process."""
    (height, width), rig = frames[0].shape, {"cameras": [{"name": "cam", "simulated": True}], **settings}
    cameras, model = (
        [{"name": "cam", "height": height, "width": width, "levels": levels}],
        load_species(species).model_dump(),
    )
    run = {"rig": rig, "species": model, "fps": fps, "cameras": cameras, "calibration": []}
    messages = [Frame(frame=n, time_s=n / fps, camera="cam", host_ns=0, pixels=p) for n, p in enumerate(frames)]
    for stage in (kind(Context(camera="cam", run=run)) for kind in (Segment, Track2D, Wingbeat2D)):
        taken = [message for message in messages if TOPIC_OF[type(message)].name in stage.inputs]
        messages = [*(out for message in taken for out in stage.process(message)), *(stage.finish() or ())]
    return [message for message in messages if isinstance(message, Tracks2D)]


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Running:
    """A run in the background, in a process group of its own."""

    def __init__(self, log, *arguments, prefix=(), wait=True, **options):
        self.log = log
        with log.open("w") as file:
            command = [*prefix, COMMAND, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=file, stderr=file, start_new_session=True, **options)
        self.address = wait and self.printed("Control and subscribers: ")

    def printed(self, prefix):
        def line():
            ended, text = self.process.poll() is not None, self.log.read_text()
            assert prefix in text or not ended, text
            return text.partition(prefix)[2].partition("\n")[0]

        return wait_for(line)

    def status(self):
        assert self.process.poll() is None, self.log.read_text()
        return request(self.address, "status")

    def reach(self, frame):
        return wait_for(lambda: (status := self.status())["frame"] >= frame and status)

    def advance(self, frames):
        return self.reach(self.status()["frame"] + frames)

    def pids(self):
        return {name: process["pid"] for name, process in self.status()["processes"].items()}

    def signal(self, number):
        os.killpg(self.process.pid, number)

    def signal_process(self, name, number):
        os.kill(self.pids()[name], number)

    def wait(self, status=0):
        assert self.process.wait(PATIENCE_S) == status, self.log.read_text()
        return self.log.read_text()
