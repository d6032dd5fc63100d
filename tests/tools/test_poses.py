"""Floors on the poses and their error bars, with default settings: a small scene of each kind, and unseen seeds."""

import shutil

import numpy as np
import pandas as pd
import pytest

from tests.support import data, exported, quickly, summary, wingstream
from tools.bench.accuracy import score

SMALL_RIG = "--seconds", 1.3, "--in-view", 20, "--set", "scene.width=512", "--set", "scene.height=320"
BARS = "position_error_m", "orientation_error_deg", "wingtip_error_m"
# Orientation in degrees, wing tips in mm, and the share of rows that have both
LIMITS = {"still": (5, 12, 0.9), "wind": (9, 22, 0.9), "stroke": (6, 20, 0.9), "uncooled": (20, 50, 0.6)}
LIMITS |= {"circling": LIMITS["wind"], "wall": LIMITS["wind"]}


def judged(kind, truth, *arguments):
    quickly("run", *arguments, "--out", "out")
    tables = exported(truth.cwd() / "out")
    figures = score(truth, tables)
    print(f"\n{kind}: { {name: value for name, value in figures.items() if name.startswith('3d')} }")
    orientation_deg, tips_mm, coverage = LIMITS[kind]
    assert figures["3d_orientation_mean_deg"] <= orientation_deg
    assert figures["3d_wingtip_mean_mm"] <= tips_mm
    assert figures["3d_pose_coverage"] >= coverage
    for bar in BARS:
        assert 0.8 <= figures[f"3d_within_{bar}"] <= 0.98, bar
    return tables


def judge_simulated(tmp_path, kind, *options):
    wingstream("simulate", "--out", "scene", *options)
    try:
        return judged(kind, tmp_path / "scene", "scene/rig.yaml")
    finally:
        for path in (tmp_path / "scene").glob("*.tif"):
            path.unlink()  # The field rig's frames take gigabytes.


def real_stroke(flight):
    points = data("bat-wings")
    rig = "--calibration", points / f"{flight}_dltCoefs.csv", "--pixels", "dltdv8", "--species", "carollia"
    wingstream("triangulate", points / f"{flight}_xypts.csv", *rig, "--to", "xyz.csv", "--save-stroke", "stroke.csv")
    return "--set", "scene.stroke=stroke.csv"


def test_in_a_crosswind_the_body_points_into_it_and_the_wind_is_told(tmp_path):
    tables = judge_simulated(tmp_path, "wind", "--preset", "wind", "--set", "scene.wind_m_s=[0, 3]", *SMALL_RIG)
    wind = summary(tables)["wind"]
    assert (np.abs(np.subtract(wind["wind_m_s"], (0, 3))) <= wind["wind_error_m_s"]).all()
    assert wind["wind_error_m_s"][1] < 0.6 < wind["wind_error_m_s"][0]  # They fly along x, which shows little of it.


def test_gliding_is_told_and_beats_are_measured_around_it(tmp_path):
    unusual = "--set", "scene.gliding=0.6", "--set", "scene.asymmetry=0.15", "--set", "scene.pitch_deg=6"
    tables = judge_simulated(tmp_path, "stroke", "--seed", 2, *unusual, *SMALL_RIG)
    truth = pd.read_csv("scene/truth3d.csv").query("frame >= 30 and views >= 2")
    pairs = truth.merge(pd.read_csv(tables / "tracks3d.csv"), on="frame", suffixes=("", "_found"))
    apart = np.linalg.norm(pairs[["x", "y", "z"]].to_numpy() - pairs[["x_found", "y_found", "z_found"]], axis=1)
    pairs = pairs[apart < 0.05]
    assert pairs[pairs.gliding == 1].gliding_found.mean() >= 0.75
    assert pairs[pairs.gliding == 0].gliding_found.mean() <= 0.02
    assert pairs[pairs.gliding_found == 1].phase.count() == 0
    beats = pd.read_csv(tables / "wingbeats.csv")
    flapping = pairs[pairs.gliding == 0].groupby("track").wingbeat_hz.median()
    assert len(beats) > 100
    assert (beats.wingbeat_hz - beats.track.map(flapping)).abs().median() < 0.15
    assert ((beats.airspeed_m_s - beats.speed_m_s).abs() < beats.airspeed_error_m_s).mean() > 0.8  # The air is still.


def test_two_uncooled_cameras(tmp_path):
    judge_simulated(tmp_path, "uncooled", "--preset", "uncooled", "--seed", 4, "--seconds", 5)


def test_a_real_stroke_that_the_model_was_not_made_from(tmp_path):
    judge_simulated(tmp_path, "stroke", *real_stroke("F8"), *SMALL_RIG)


def test_wind_from_another_renderer():
    scene = data("field-synthetic") / "wind"
    judged(
        "uncooled", scene, *sorted(scene.glob("*.mp4")), "--calibration", scene / "dltCoefs.csv", "--pixels", "opencv"
    )


def test_wings_that_the_picture_does_not_show_stay_empty(tmp_path):
    wingstream("simulate", "--out", "scene", "--preset", "uncooled", "--seconds", 3, "--set", "scene.tail_ms=40")
    quickly("run", "scene/rig.yaml", "--out", "out")
    rows = pd.read_csv(exported(tmp_path / "out") / "tracks3d.csv")
    assert len(rows) > 200
    assert rows.left_wingtip_x.count() < 0.15 * len(rows)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [201, 202, 203])
@pytest.mark.parametrize("kind", LIMITS)
def test_unseen_seeds(tmp_path, kind, seed):
    side = np.radians(120 * seed)
    options = {
        "still": lambda: ("--in-view", 100),
        "wind": lambda: ("--preset", "wind", "--set", f"scene.wind_m_s=[{3 * np.sin(side)}, {3 * np.cos(side)}]"),
        "stroke": lambda: real_stroke("F8"),
        "uncooled": lambda: ("--preset", "uncooled"),
        "circling": lambda: ("--scene", "circling"),
        "wall": lambda: ("--preset", "rock"),
    }[kind]()
    judge_simulated(tmp_path, kind, "--seed", seed, *options, *(() if kind == "uncooled" else ("--seconds", 1.5)))
    shutil.rmtree("out")
