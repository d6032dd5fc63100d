"""What a release stored still opens, and gives what it gave then."""

import csv
import json
import shutil
import signal
import socket
import zipfile
from pathlib import Path

import av
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import yaml

import stream
from tests.promises import golden
from tests.promises.compare import differences, table_differences
from tests.promises.golden import EXPECTED, FORMATS, GOLDEN, MODELS, RECORDINGS
from tests.promises.internals import invoke
from tests.promises.observed import write_rig
from tests.support import quickly, rows, wingstream

MADE_IN = "/tmp/golden"  # the folder that the golden recordings name as that of their rig
DLC_TITLE_ROWS = 4
NOW = Path("now")


@pytest.fixture(scope="module", params=sorted(path.stem for path in EXPECTED.glob("*.zip")))
def then(request, tmp_path_factory):
    """What a release made of the golden files."""
    folder = tmp_path_factory.mktemp("expected")
    with zipfile.ZipFile(EXPECTED / f"{request.param}.zip") as archive:
        archive.extractall(folder)
    return folder


def columns(path):
    if path.suffix == ".parquet":
        table = pyarrow.parquet.read_table(path)
        return {name: [str(table[name].type), *table[name].to_pylist()] for name in table.column_names}
    with path.open(newline="", encoding="utf-8") as file:
        lines = list(csv.reader(file))
    depth = DLC_TITLE_ROWS if lines[0][0] == "scorer" else 1
    return {" ".join(cells[:depth]): list(cells[depth:]) for cells in zip(*lines, strict=True)}


def file_differences(then, now):
    if then.suffix == ".json":
        return differences(json.loads(then.read_text()), json.loads(now.read_text()))
    if then.suffix == ".glb":
        return differences(then.read_bytes(), now.read_bytes())
    return table_differences(columns(then), columns(now))


def assert_same_files(then, now):
    paths = sorted(then.iterdir())
    assert paths
    found = [f"{path.name}: {text}" for path in paths for text in file_differences(path, now / path.name)]
    assert not found, "\n".join(found[:20])


def assert_near(then, now, tolerance, **layout):
    expected, found = pd.read_csv(then, **layout), pd.read_csv(now, **layout)
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_reads_exactly_as_it_did(then, name):
    golden.read(name, NOW)
    assert_same_files(then / name / "read", NOW)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_exports_exactly_as_it_did(then, name, kind):
    golden.export(name, kind, NOW)
    assert_same_files(then / name / kind, NOW)


def test_a_recording_still_gives_its_films_and_its_report():
    golden.export("full", "mp4", NOW)
    for camera in ("cam1", "cam2"):
        with av.open(NOW / f"{camera}_tracks.mp4") as film:
            assert sum(1 for _ in film.decode(video=0)) == 26
    invoke("report", GOLDEN / "full", "--to", "report.html")
    assert "A simulated cave" in Path("report.html").read_text()


@pytest.mark.parametrize("level", ["results", "patches", "full"])
def test_recordings_of_format_1_open_whole_and_replay(level):
    """A replay tracks anew, with the methods of the day, so it is only held to about as many rows."""
    golden.export(level, "csv", NOW)
    kept = rows(GOLDEN / "tracks3d.csv")
    assert [{name: row[name] for name in kept[0]} for row in rows(NOW / "tracks3d.csv")] == kept
    facts = json.loads(invoke("info", GOLDEN / level, "--json"))
    assert (facts["cut"], facts["problems"], facts["frames"], facts["levels"][0]["level"]) == (False, [], 26, level)
    frames = list(stream.open_recording(GOLDEN / level).frames("cam1"))
    assert [frame.pixels.shape for frame in frames] == [(48, 96)] * 26 * (level == "full")
    quickly("replay", GOLDEN / level, "--out", "again")
    invoke("export", "again", "--to", "tables")
    assert len(rows(Path("tables/tracks3d.csv"))) == pytest.approx(len(kept), rel=0.2)


def test_a_recording_of_format_2_gives_the_pixels_that_it_was_made_from_and_replays():
    folder = GOLDEN.parent / "2" / "full"
    recording = stream.open_recording(folder)
    source = [frame.pixels for frame in stream.open_recording(GOLDEN / "full").frames("cam1")]
    np.testing.assert_array_equal([frame.pixels for frame in recording.frames("cam1")], source, strict=True)
    detections = [found for found in recording.messages("detections") if not any(found.shift_px)]  # as taken
    assert len(detections) > 20
    for found in detections:
        patches = [source[found.frame][y : y + height, x : x + width].ravel() for x, y, width, height in found.boxes]
        np.testing.assert_array_equal(found.pixels, np.concatenate(patches))
    assert np.median(np.abs(next(recording.messages("backgrounds")).pixels - np.median(source, axis=0))) < 2
    facts = json.loads(invoke("info", folder, "--json"))
    assert (facts["format"], facts["cut"], facts["problems"], facts["frames"]) == (2, False, [], 26)
    quickly("replay", folder, "--out", "again")
    assert any(len(tracks.track) for tracks in stream.open_recording("again").messages("tracks2d"))


def test_a_rig_with_its_species_calibration_model_prior_and_node_runs_with_the_values_that_it_had():
    wingstream("run", GOLDEN / "rig.yaml", "--out", "out")
    released, recording = stream.open_recording(GOLDEN / "moth").run, stream.open_recording("out")
    stored = {key: released[key] for key in ("rig", "species", "landmarks", "prior", "cameras", "fps")}
    assert not differences(json.loads(json.dumps(stored).replace(MADE_IN, str(GOLDEN))), recording.run)
    for before, camera in zip(released["calibration"], recording.run["calibration"], strict=True):
        assert camera["lens"] == before["lens"]
        assert camera["projection"] == [pytest.approx(row, rel=1e-12, abs=1e-12) for row in before["projection"]]
    assert {(message.name, message.data["floor"]) for message in recording.messages("custom")} == {("highest", -1)}
    assert any(len(fits.track) for fits in recording.messages("fits"))


@pytest.mark.parametrize("method", MODELS)
def test_a_model_finds_the_landmarks_that_it_found(then, method):
    """To a twentieth of a pixel, as processors round differently."""
    golden.predict(method, NOW)
    assert_near(then / "predict" / method / "predicted.csv", NOW / "predicted.csv", 0.05, header=[0, 1, 2], index_col=0)


def test_a_calibration_gives_the_points_that_it_gave(then):
    golden.triangulate(NOW)
    assert_near(then / "triangulate/xyzpts.csv", NOW / "xyzpts.csv", 1e-5)


def test_a_prior_and_its_regressor_fit_one_view_within_a_millimetre_of_what_they_did(then):
    golden.fit_one_view(NOW)
    assert_near(then / "fit/xyzpts.csv", NOW / "xyzpts.csv", 1e-3)
    damaged = shutil.copytree(GOLDEN / "prior", Path("damaged"))
    (damaged / "regressor.onnx").write_bytes(b"")
    with pytest.raises(stream.InputError, match=r"regressor\.onnx"):  # So the whole one was used.
        golden.fit_one_view(Path("other"), damaged)


def test_keys_still_open_their_hub_and_take_in_another(start):
    keys = shutil.copytree(GOLDEN / "keys", Path("keys"))
    for path in keys.iterdir():
        path.chmod(0o600)  # Git does not keep that.
    invoke("keys", keys, "guest")
    allowed = [yaml.safe_load((folder / "allowed.yaml").read_text()) for folder in (GOLDEN / "keys", keys)]
    assert not differences(*allowed)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts = {"hub": {"address": "127.0.0.1", "port": port}}
    rig = write_rig("rig.yaml", hosts=hosts, processes={"all": ["*"]}, monitor={"enabled": False}, watchdog_s=60)
    running = start("run", rig, "--host", "hub", "--realtime", "--out", "out")
    running.reach(1)
    for name in ("viewer", "guest"):
        status = invoke("status", "--json", "--to", f"127.0.0.1:{port}", "--key", keys / f"{name}.key")
        assert json.loads(status)["host"] == "hub"
    running.process.send_signal(signal.SIGINT)
    running.wait()
