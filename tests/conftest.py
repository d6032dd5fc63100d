import contextlib
import fcntl
import itertools
import os
import shutil
import signal

import pytest
import yaml
from hypothesis import settings

from tests.support import Running, exported, wingstream

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_runs_only(tmp_path_factory):
    """Tests must neither find nor disturb a user's run or cameras."""
    os.environ["XDG_RUNTIME_DIR"] = str(tmp_path_factory.mktemp("runtime"))
    os.environ.pop("GENICAM_GENTL64_PATH", None)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives a folder that the first of the parallel workers to ask for it has filled."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder(name, fill):
        with (base / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (base / name).exists():
                fill(base / name)
        return base / name

    return folder


@pytest.fixture(scope="session")
def scene(made_once):
    options = "--in-view", 10, "--seed", 5, "--seconds", 1.5, "--set", "scene.width=512", "--set", "scene.height=288"
    return made_once("scene", lambda folder: wingstream("simulate", "--out", folder, *options))


@pytest.fixture(scope="session")
def full(scene, made_once):
    """The scene's recording with every frame, and its tables."""

    def record(folder):
        wingstream("run", scene / "rig.yaml", "--record", "full", "--out", folder, "--meta", "site=Frio Cave")
        exported(folder)

    recording = made_once("full", record)
    return recording, recording.with_name("full-tables")


@pytest.fixture
def rig(scene, tmp_path):
    """Writes the scene's rig file with some sections changed."""

    def write(**sections):
        content = yaml.safe_load((scene / "rig.yaml").read_text())
        for camera in content["cameras"]:
            camera["file"] = str(scene / camera["file"])
        content["calibration"]["file"] = str(scene / "dltCoefs.csv")
        (tmp_path / "rig.yaml").write_text(yaml.safe_dump(content | sections))
        return tmp_path / "rig.yaml"

    return write


@pytest.fixture
def start(tmp_path):
    started, numbers = [], itertools.count()

    def begin(*arguments, **options):
        started.append(Running(tmp_path / f"run{next(numbers)}.log", *arguments, **options))
        return started[-1]

    yield begin
    for running in started:
        with contextlib.suppress(ProcessLookupError):
            running.signal(signal.SIGKILL)
        running.process.wait()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium")  # Without one, Playwright starts its own, which `make test` installs.
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
