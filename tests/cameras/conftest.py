"""These tests have a network of their own, which reaches nothing else."""

import ctypes
import subprocess
from pathlib import Path

import pytest

CLONE_NEWNET = 0x40000000


@pytest.fixture(scope="session", autouse=True)
def own_network():
    """Moves this process, and so all that it starts, into a new network namespace."""
    assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0, "run these with 'make test-cameras', as root"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    def build(source, name, *flags):
        path = tmp_path_factory.mktemp("built") / name
        subprocess.run(["gcc", "-O1", "-o", path, Path(__file__).with_name(source), *flags], check=True)
        return path

    return build


@pytest.fixture
def spawn():
    started = []

    def begin(*command, **options):
        started.append(subprocess.Popen(list(map(str, command)), **options))
        return started[-1]

    yield begin
    for process in started:
        process.kill()
        process.wait()
