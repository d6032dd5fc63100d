"""Training without labels: on the simulator, and on a recording."""

import hashlib
import re
from pathlib import Path

import numpy as np
import pytest

from nodes.landmarks.model import model_folder
from nodes.landmarks.spotter import Spotter
from nodes.shared.onnx import open_session
from tests.support import quickly, refusal, wingstream


def test_the_first_bat_network_is_as_released_because_recordings_hold_its_checksum():
    files = sorted(model_folder("tadarida").iterdir())
    assert hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest().startswith("7d9b6965ca11414a")


def test_a_restored_network_answers_as_its_file_does():
    import torch

    from tools.train.network import restore

    file, crops = model_folder("freetail") / "network.onnx", torch.randn(4, 1, 32, 32)
    stored = open_session(file).run(None, {"crops": crops.numpy()})[0]
    assert restore(file, 32).train()(crops).detach().numpy() == pytest.approx(stored, abs=0.01)


@pytest.mark.slow
def test_the_simulator_alone_makes_a_network_for_patches():
    wingstream("train", "--simulated", "tadarida", "--steps", 20, "--to", "raw")
    assert Spotter(Path("raw")).description == Spotter(model_folder("freetail")).description


def test_adapting_brings_the_bat_network_nearer_to_a_recordings_poses(full):
    said = wingstream("train", full[0], "--steps", 60, "--to", "own").stdout
    before, after = map(float, re.findall(r"([\d.]+) px", said))
    assert after < 0.8 * before
    marked = Spotter(Path("own")).mark([np.eye(32, dtype=np.uint8)], [(0, 0, 32)])
    assert np.isfinite(marked).all()


def test_a_recording_that_cannot_teach_is_refused_with_the_reason(scene, full):
    quickly("replay", full[0], "--set", "record.level=results", "--until", 0.1, "--out", "bare")
    quickly("replay", full[0], "--set", "record.level=patches", "--until", 0.1, "--out", "short")
    quickly("run", scene / "cam1.tif", "--fps", 131.5, "--record", "patches", "--out", "single")
    for recording, remedy in ("bare", "--record patches"), ("short", "needs 500"), ("single", "two or more"):
        assert remedy in refusal("train", recording, "--to", "own")
    labelled = Path(__file__).parent.parent / "golden/1/models/cnn"
    assert "labelled frames" in refusal("train", full[0], "--from", labelled, "--to", "own")
    assert not Path("own").exists()
