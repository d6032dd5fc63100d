"""The golden files, and what the code on the path makes of them.

`python -m tests.promises.golden RELEASE` keeps that in tests/golden/1/expected/RELEASE.zip.
"""

import dataclasses
import hashlib
import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import stream
from stream.topics import TOPICS
from tests.promises.internals import invoke

GOLDEN = Path(__file__).parent.parent / "golden" / "1"
EXPECTED = GOLDEN / "expected"
RECORDINGS = ("results", "patches", "full", "moth", "shapes")
FORMATS = ("csv", "parquet", "dlc", "anipose", "dltdv", "gltf")  # A film's bytes depend on the version of its encoder.
MODELS = ("cnn", "cnn-locator", "linear", "parts")
XYPTS = GOLDEN / "digitized" / "xypts.csv"


def _plain(value):
    """An array as its type, shape and checksum; one of records field by field, so that fields may be added."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: _plain(value[name]) for name in value.dtype.names}
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()[:8]}"
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    if dataclasses.is_dataclass(value):
        return {"class": type(value).__name__} | _plain(vars(value))
    return value


def read(name, to):
    """Everything that a recording gives to a program and to `info`."""
    recording = stream.open_recording(GOLDEN / name)
    topics = [topic.name for topic in TOPICS.values() if topic.folder]
    content = {
        "messages": {topic: [_plain(message) for message in recording.messages(topic)] for topic in topics},
        "run": recording.run,
        "cameras": recording.cameras,
        "cut": recording.cut,
        "problems": recording.problems,
        "info": json.loads(invoke("info", GOLDEN / name, "--json")),
    }
    to.mkdir(parents=True, exist_ok=True)
    (to / "read.json").write_text(json.dumps(content))


def export(name, kind, to):
    invoke("export", GOLDEN / name, "--format", kind, "--to", to)


def predict(method, to):
    invoke("predict", GOLDEN / "models" / method, GOLDEN / "images", "--to", to / "predicted.csv")


def triangulate(to):
    cameras = "--calibration", GOLDEN / "calibration/calibration.yaml", "--pixels", "opencv"
    invoke("triangulate", XYPTS, *cameras, "--to", to / "xyzpts.csv")


def fit_one_view(to, prior=GOLDEN / "prior"):
    cameras = "--calibration", GOLDEN / "digitized/dltCoefs.csv", "--pixels", "opencv", "--camera", 1
    invoke("fit", XYPTS, *cameras, "--species", GOLDEN / "species.yaml", "--prior", prior, "--to", to / "xyzpts.csv")


def keep(release):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in RECORDINGS:
            read(name, folder / name / "read")
            for kind in FORMATS:
                export(name, kind, folder / name / kind)
        for method in MODELS:
            predict(method, folder / "predict" / method)
        triangulate(folder / "triangulate")
        fit_one_view(folder / "fit")
        with zipfile.ZipFile(EXPECTED / f"{release}.zip", "x", zipfile.ZIP_LZMA) as archive:
            for path in sorted(path for path in folder.rglob("*") if path.is_file()):
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    keep(sys.argv[1])
