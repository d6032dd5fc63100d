import json
import shutil
import signal
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.landmarks.lift import lift
from nodes.landmarks.model import mirror_order
from nodes.landmarks.network import peaks
from nodes.landmarks.spotter import Spotter
from nodes.shared.body.species import load_species
from nodes.shared.geometry.camera import camera_table
from nodes.shared.onnx import open_session
from nodes.shared.simulate.scene import lab_cameras
from stream import InputError, open_recording
from tests.support import exported, quickly, refusal, summary, table_bytes, wingstream
from tools.bench.accuracy import score
from tools.recordings.export.wide import export_dltdv
from tools.train.labels import read_labels

QUATERNION = ["qw", "qx", "qy", "qz"]
NAMES = ["head", "abdomen_tip", "left_wingtip", "right_wingtip"]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A hovering moth, and a model that has had a little training on its simulated labels."""
    folder = tmp_path_factory.mktemp("lab")
    wingstream("simulate", "--out", folder, "--scene", "hovering", "--seconds", 0.4, "--labels", 40)
    wingstream("train", folder / "labels.csv", "--to", folder / "moth", "--steps", 200)
    return folder


def test_a_trained_model_follows_a_hovering_moth_in_3d_and_replays_from_patches(lab, tmp_path):
    wingstream(
        "run",
        lab / "rig.yaml",
        "--landmarks",
        lab / "moth",
        "--record",
        "patches",
        "--out",
        "out",
        "--set",
        "fit.enabled=true",
    )
    tables = exported(tmp_path / "out")
    found, truth = pd.read_csv(tables / "tracks3d.csv"), pd.read_csv(lab / "truth3d.csv")
    assert found.frame.tolist() == truth.frame.tolist()
    for name in NAMES:
        axes = [f"{name}_{axis}" for axis in "xyz"]
        assert np.nanmedian(np.linalg.norm(found[axes] - truth[axes], axis=1)) < 0.004
        assert (found[f"{name}_views"] == 2).mean() > 0.9
    assert found.wingbeat_hz.median() == pytest.approx(truth.wingbeat_hz[0], abs=0.3)
    fits, tip = pd.read_csv(tables / "fits.csv"), [f"left_wingtip_{axis}" for axis in "xyz"]
    assert np.median(np.linalg.norm(fits[tip] - truth[tip], axis=1)) < 0.004
    assert np.median(np.abs((fits[QUATERNION] * truth[QUATERNION]).sum(axis=1))) > np.cos(np.radians(15) / 2)
    quickly("replay", "out", "--out", "again")
    assert table_bytes(again := exported(tmp_path / "again")) == table_bytes(tables)
    assert (again / "fits.csv").read_bytes() == (tables / "fits.csv").read_bytes()
    wingstream("export", "out", "--to", "film", "--format", "gltf")
    assert b"track1 left_trailing" in Path("film/poses.glb").read_bytes()


def test_a_model_of_another_animal_than_the_default_says_so_and_has_only_its_own_points(lab, tmp_path):
    shutil.copytree(lab / "moth", "moth")
    files = lab / "cam1.tif", lab / "cam2.tif", "--calibration", lab / "dltCoefs.csv", "--pixels", "opencv"
    run = "run", *files, "--fps", 400, "--landmarks", "moth"
    assert "--species" in refusal(*run, "--set", "fit.enabled=true")
    assert "add --species" in quickly(*run, "--record", "patches", "--out", "out").stderr
    list(export_dltdv(open_recording("out"), tmp_path))
    for table in ("xyzpts", "cam1_xypts"):
        assert pd.read_csv(f"{table}.points.csv").landmark.tolist() == [
            "centre",
            *read_labels(lab / "labels.csv").names,
        ]
    Path("moth").rename("moved")
    assert "say where it is with --landmarks" in refusal("replay", "out")


def test_a_model_that_is_too_slow_for_one_animal_thins_its_frames_out_and_counts_them(lab, tmp_path):
    fast = "--fps", 3000, "--realtime", "--loop", 40, "--set", "monitor.enabled=false"
    done = wingstream("run", lab / "rig.yaml", "--landmarks", lab / "moth", *fast, "--out", "out")
    assert "cannot keep up with cam1" in done.stderr
    camera = summary(exported(tmp_path / "out"))["cameras"]["cam1"]
    marked = len(list(open_recording("out").messages("landmarks2d", camera="cam1")))
    assert camera["frames"] == marked + camera["skipped"] > marked > 0


def test_predictions_are_a_deeplabcut_table_and_follow_a_shifted_picture(lab):
    Path("stills").mkdir()
    picture = cv2.imread(str(lab / "labeled-data/img0000.png"), cv2.IMREAD_UNCHANGED)
    cv2.imwrite("stills/a.png", picture)
    cv2.imwrite("stills/b.png", np.roll(picture, (70, -130), (0, 1)).astype(np.uint16) * 200)
    wingstream("predict", lab / "moth", "stills", "--to", "found.csv")
    table = pd.read_csv("found.csv", header=[0, 1, 2], index_col=0)
    first, second = table.loc[["a.png", "b.png"]].to_numpy().reshape(2, 4, 3)
    assert second[:, :2] - first[:, :2] == pytest.approx(np.tile([-130, 70], (4, 1)), abs=3)
    assert Spotter(lab / "moth").predict(np.full_like(picture, 220))[:, 2].mean() < first[:, 2].mean()


def test_bad_labels_and_wrong_models_are_refused_before_any_work(lab, scene):
    assert "other landmarks" in refusal("run", scene / "rig.yaml", "--landmarks", lab / "moth")
    assert "not a landmark model" in refusal("run", scene / "rig.yaml", "--landmarks", lab)
    assert "never overwritten" in refusal("train", lab / "labels.csv", "--to", lab / "moth")
    assert "is a stack" in refusal("predict", lab / "moth", lab, "--to", "found.csv")
    lines = (lab / "labels.csv").read_text().splitlines(keepends=True)
    (lab / "one.csv").write_text("".join(",".join(line.split(",")[:3]) + "\n" for line in lines))
    assert "needs two" in refusal("train", lab / "one.csv", "--method", "parts", "--to", "one")
    for kept, expected in ((lines[:3], "holds no labels"), (lines, "cannot find 40 images"), (lines[3:], "bodyparts")):
        Path("labels.csv").write_text("".join(kept))
        with pytest.raises(InputError, match=expected):
            read_labels(Path("labels.csv"))
    shutil.copytree(lab / "moth", "newer")
    Path("newer/model.json").write_text(json.dumps({"format": 2}))
    assert "format 2 is newer" in refusal("predict", "newer", ".", "--to", "found.csv")


def test_labels_are_read_beside_their_images_with_gaps_and_either_slash():
    (folder := Path("labeled-data/clip")).mkdir(parents=True)
    (folder / "é.png").touch()
    header = "scorer;;;m;m;m;m\nbodyparts;;;nose;nose;ear;ear\ncoords;;;x;y;x;y\n"
    rows = "labeled-data;clip;é.png;1,5;2;;\nlabeled-data\\clip\\é.png;;;NaN;NaN;3;4\n"
    (folder / "CollectedData.csv").write_text(header + rows, encoding="cp1252")
    labels = read_labels(folder / "CollectedData.csv")
    assert (labels.names, [image.name for image in labels.images]) == (["nose", "ear"], ["é.png"] * 2)
    np.testing.assert_array_equal(labels.points, [[[1.5, 2], [np.nan] * 2], [[np.nan] * 2, [3, 4]]])


def test_each_individual_is_a_sample_and_what_belongs_to_none_is_left_out_aloud(capsys):
    Path("a.png").touch()
    header = "individuals,single,single,a,a,b,b\nbodyparts,corner,corner" + ",nose" * 4 + "\ncoords" + ",x,y" * 3
    Path("labels.csv").write_text(header + "\na.png,9,9,1,2,3,4\n")
    labels = read_labels(Path("labels.csv"))
    assert (labels.names, labels.points.tolist()) == (["nose"], [[[1, 2]], [[3, 4]]])
    assert "leaves out corner" in capsys.readouterr().err


def test_onnx_and_torch_agree(tmp_path):
    import torch

    from tools.train import network

    torch.manual_seed(0)
    model, crops = network.Heatmaps(3, 80, 8).eval(), torch.randn(4, 1, 80, 80)
    model.head[-1].weight.data *= 300
    network.export(model, 80, tmp_path / "net.onnx")
    theirs = open_session(tmp_path / "net.onnx").run(None, {"crops": crops.numpy()})[0]
    assert peaks(theirs, 4.0, 1) == pytest.approx(peaks(model(crops).detach().numpy(), 4.0, 1), abs=0.01)


@given(st.floats(3, 16), st.floats(3, 12))
def test_a_peak_is_found_between_cells(x, y):
    rows, columns = np.mgrid[:16, :20]
    logits = np.float32(12 - ((columns - x) ** 2 + (rows - y) ** 2))[None, None]
    assert peaks(logits, 4.0, 1)[0, 0, 0] == pytest.approx([4 * x + 1.5, 4 * y + 1.5, 1], abs=0.05)


def test_twins_are_told_by_name():
    names = ["Ear_R", "Ear_L", "left_wing", "right_wing", "tail", "tair", "wristL", "wristR", "paw1LH"]
    assert mirror_order(names) == [1, 0, 3, 2, 4, 5, 7, 6, 8]


@given(st.integers(0, 999))
def test_a_swapped_view_is_set_right_and_a_wild_one_is_rejected(seed):
    random, cameras = np.random.default_rng(seed), lab_cameras(4, 800, 600, load_species("hawkmoth"))
    points = random.normal([[0.02, 0, 0.01], [-0.02, 0, -0.01], [0, 0.05, 0.02], [0, -0.05, 0]], 0.003)
    seen = np.array([np.column_stack([camera.project(points), np.full(4, 0.9)]) for camera in cameras])
    seen[seed % 4] = seen[seed % 4, [0, 1, 3, 2]]
    seen[(seed + 1) % 4, 0, 1] += 60
    seen[:3, 1, 2] = 0.05
    xyz, views, _ = lift(camera_table(cameras), seen[None], np.array([0, 1, 3, 2]), 4.0, 0.2)
    assert views[0].tolist() == [3, 0, 4, 4]
    assert xyz[0, [0, 2, 3]] == pytest.approx(points[[0, 2, 3]], abs=1e-6)
    assert np.isnan(xyz[0, 1]).all()


@pytest.mark.parametrize(("model", "use"), [("tadarida", "alone"), ("freetail", "evidence")])
def test_a_shipped_network_marks_every_track_and_leaves_the_tracks_as_they_were(scene, full, tmp_path, model, use):
    quickly("replay", full[0], "--landmarks", model, "--set", f"landmarks.use={use}", "--out", "out")
    tables = exported(tmp_path / "out")
    found, plain = pd.read_csv(tables / "tracks3d.csv"), pd.read_csv(full[1] / "tracks3d.csv")
    assert found[["frame", "track", "x"]].equals(plain[["frame", "track", "x"]])
    assert not found.left_wingtip_x.equals(plain.left_wingtip_x)
    assert found.left_wingtip_x.notna().mean() > 0.8
    assert score(scene, tables)["3d_wingtip_mean_mm"] < {"alone": 80, "evidence": 28}[use]


def test_a_model_that_cannot_keep_up_sheds_and_says_so_while_tracking_goes_on(scene, start, tmp_path):
    source = scene / "cam1.tif", "--fps", 60, "--realtime", "--loop", 999, "--set", "watchdog_s=600"
    running = start("run", *source, "--landmarks", "tadarida", "--out", "out")
    running.reach(40)
    for number in (signal.SIGSTOP, signal.SIGCONT):
        running.signal_process("landmarks", number)
        running.advance(60)
    running.signal(signal.SIGINT)
    assert "crops were left out" in running.wait()
    tables = exported(tmp_path / "out")
    found = pd.read_csv(tables / "tracks2d.csv")
    assert found.frame.nunique() >= summary(tables)["frames"] - 1
    assert 0.2 < found.head_x.notna().mean() < 0.9
