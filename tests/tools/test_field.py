"""Floors on footage as surveyors film it, with default settings: a small scene of each kind, and unseen seeds."""

import shutil

import pandas as pd
import pytest
import yaml
from scipy.spatial.distance import cdist

from nodes.shared.run.settings import Line
from tests.support import data, exported, quickly, summary, wingstream
from tools.bench.accuracy import score
from tools.bench.counts import FIRST_FRAME, true_net_count

SURVEY = "near", "far", "woods"  # one uncooled camera
RIG = "rock", "faint", "shake"  # the field rig
SMALL_RIG = "--seconds", 1.2, "--in-view", 12, "--set", "scene.width=512", "--set", "scene.height=320"
SMALL = {"near": ("--seconds", 5), "far": ("--seconds", 5), "woods": ("--seconds", 5), **dict.fromkeys(RIG, SMALL_RIG)}
UNSEEN_SEEDS = range(101, 106)  # Nothing is tuned on these.


def judged(kind, scene, line, *arguments):
    """Asserts the kind's floors, and returns the figures."""
    quickly("run", *arguments, "--out", scene.cwd() / "out")
    tables = exported(scene.cwd() / "out")
    figures = score(scene, tables)
    true = true_net_count(scene / "truth2d.csv", line)
    x = pd.read_csv(tables / "tracks2d.csv").query(f"camera == 'cam1' and frame <= {FIRST_FRAME}").groupby("track").x
    early = (x.last() > line.start[0]).sum() - (x.first() > line.start[0]).sum()  # The truth leaves these out.
    counted = pd.read_csv(tables / "crossings.csv").direction.sum() - early
    faults = [event["text"] for event in summary(tables)["events"] if event["fault"]]
    print(f"\n{kind}: {counted} of {true}, {figures}, {faults}")
    assert abs(counted - true) <= max(0.03 * abs(true), 1)
    assert not any(camera["skipped"] for camera in summary(tables)["cameras"].values())
    if kind == "far":
        assert figures["2d_idf1"] >= 0.97
    if kind in RIG:
        assert figures["3d_mota"] >= 0.93
        assert figures["3d_idf1"] >= 0.95
        assert figures["3d_wingbeat_mae_hz"] <= 0.15
        assert figures["3d_wingbeat_coverage"] >= 0.75
        if kind == "shake":  # All rows share the error of the cameras' aim, so a bar holds nearly all of them or few.
            assert figures["3d_position_median_mm"] <= 30
            assert figures["3d_within_position_error_m"] >= 0.8
        else:
            assert 0.8 <= figures["3d_within_position_error_m"] <= 0.98
    return faults


def judge_preset(tmp_path, kind, *options):
    wingstream("simulate", "--preset", kind, "--out", "scene", *options)
    (line,) = yaml.safe_load((tmp_path / "scene/rig.yaml").read_text())["count"]["lines"]
    try:
        return judged(kind, tmp_path / "scene", Line(**line), "scene/rig.yaml")
    finally:
        shutil.rmtree("scene")  # The field rig's frames take gigabytes.


@pytest.mark.parametrize("kind", SMALL)
def test_a_small_scene_is_counted_without_a_warning(tmp_path, kind):
    assert judge_preset(tmp_path, kind, "--seed", 3, *SMALL[kind]) == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", UNSEEN_SEEDS)
@pytest.mark.parametrize("kind", SMALL)
def test_unseen_seeds_are_counted(tmp_path, kind, seed):
    judge_preset(tmp_path, kind, "--seed", seed, *(("--seconds", 1.3) if kind in RIG else ()))


@pytest.mark.parametrize(
    ("seed", "seconds"), [(3, 6), *(pytest.param(seed, 30, marks=pytest.mark.slow) for seed in UNSEEN_SEEDS)]
)
def test_foliage_and_shake_alone_give_at_most_one_crossing(tmp_path, seed, seconds):
    empty = "--in-view", 0, "--set", "scene.shake_px=1.5", "--seed", seed, "--seconds", seconds
    wingstream("simulate", "--preset", "woods", "--out", "scene", *empty)
    quickly("run", "scene/rig.yaml", "--out", "out")
    crossings = len(pd.read_csv(exported(tmp_path / "out") / "crossings.csv"))
    print(f"\nempty: {crossings} crossings")
    assert crossings <= 1


@pytest.mark.parametrize("kind", [*SURVEY, "rock"])
def test_scenes_from_another_renderer(kind):
    scene = data("field-synthetic") / kind
    x, rig = 320, ()
    if kind == "rock":
        x, rig = 224, ("--calibration", scene / "dltCoefs.csv", "--pixels", "opencv", "--fps", 131.5)
    line = Line(name="middle", camera="cam1", start=(x, 0), end=(x, 511))
    assert judged(kind, scene, line, *sorted(scene.glob("*.mp4")), *rig, "--line", f"cam1:{x},0,{x},511") == []


def test_the_position_error_bar_allows_for_another_renderers_smear(tmp_path):
    scene = data("field-synthetic") / "wind"
    calibration = "--calibration", scene / "dltCoefs.csv", "--pixels", "opencv"
    quickly("run", *sorted(scene.glob("*.mp4")), *calibration, "--out", "out")
    assert 0.8 <= score(scene, exported(tmp_path / "out"))["3d_within_position_error_m"] <= 0.98


def test_a_real_bat_of_a_few_pixels_is_found_and_the_turbine_beside_it_is_not(tmp_path):
    quickly("run", data("turbine-bat") / "frames", "--fps", 15, "--out", "out")
    found = pd.read_csv(exported(tmp_path / "out") / "tracks2d.csv")
    theirs = pd.read_csv(data("turbine-bat") / "detections.csv")
    hits = cdist(theirs[["x", "y"]], found[["x", "y"]]) <= 5
    hits &= theirs.frame.to_numpy()[:, None] == found.frame.to_numpy()
    assert hits.any(axis=1).mean() >= 0.88
    assert hits.any(axis=0).mean() >= 0.85


@pytest.mark.parametrize("thing", ["rotor_rpm=15", "people=1"])
def test_a_blade_or_a_person_is_no_animal(tmp_path, thing):
    empty = "--in-view", 0, "--set", f"scene.{thing}", "--set", "scene.foliage=0", "--seconds", 6
    wingstream("simulate", "--preset", "woods", "--out", "scene", *empty)
    quickly("run", "scene/rig.yaml", "--out", "out")
    assert len(pd.read_csv(exported(tmp_path / "out") / "tracks2d.csv")) <= 20
