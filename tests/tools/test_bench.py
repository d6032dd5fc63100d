"""The benchmark runs, and its scorer agrees with motmetrics."""

import json
import shutil
import subprocess

import motmetrics
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

from stream.errors import InputError
from tools.bench import commits, report
from tools.bench.accuracy import GATE_M, GATE_PX, score_2d, score_3d
from tools.bench.against import compare
from tools.cli import app
from tools.rig.simulate import simulated_rig

POSE_COLUMNS = ["qw", "qx", "qy", "qz", *(f"{side}_wingtip_{axis}" for side in ("left", "right") for axis in "xyz")]


def columns(rows):
    """A table for the scorer. Columns that the rows lack say that one camera sees every animal whole."""
    defaults = {"camera": "cam", "whole": 1, "views": 2, "wingbeat_hz": 10.0} | dict.fromkeys(POSE_COLUMNS, 0.5)
    rows = rows.assign(**{name: value for name, value in defaults.items() if name not in rows})
    return {name: rows[name].to_numpy() for name in rows}


def badly_tracked_crowd(seed, gate, spacing_gates):
    """Eight wandering animals, and tracks that miss, invent, break and swap them."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, 5, (8, 3))
    places[:, 0] += spacing_gates * np.arange(8)
    tracks = np.arange(8)
    truth = []
    found = []
    for frame in range(80):
        places += random.normal(0, 0.15, places.shape)
        if frame % 13 == 12:
            pair = random.choice(8, 2, replace=False)
            tracks[pair] = tracks[pair[::-1]]
        if frame % 17 == 16:
            tracks[random.integers(8)] = 100 + frame
        for animal, place in enumerate(places):
            truth.append((frame, animal, *gate * place))
            if random.random() > 0.1:
                found.append((frame, tracks[animal], *gate * random.normal(place, 0.3)))
        if random.random() < 0.5:
            found.append((frame, 1000 + frame, *gate * random.normal(random.choice(places), 0.5)))
    return (
        pd.DataFrame(truth, columns=["frame", "animal", *"xyz"]),
        pd.DataFrame(found, columns=["frame", "track", *"xyz"]),
    )


def by_motmetrics(truth, found, axes, gate):
    accumulator = motmetrics.MOTAccumulator()
    for frame, animals in truth.groupby("frame"):
        tracks = found[found.frame == frame]
        distances = cdist(animals[list(axes)], tracks[list(axes)])
        distances[distances > gate] = np.nan
        accumulator.update(animals.animal.to_numpy(), tracks.track.to_numpy(), distances, frameid=frame)
    names = ["mota", "idf1", "num_switches", "num_misses", "num_false_positives"]
    return motmetrics.metrics.create().compute(accumulator, metrics=names).iloc[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("spacing_gates", "mota_tolerance"), [(20, 1e-9), (0, 0.02)])
@pytest.mark.parametrize(("scorer", "axes", "gate"), [(score_2d, "xy", GATE_PX), (score_3d, "xyz", GATE_M)])
def test_mota_and_idf1_are_those_of_motmetrics(scorer, axes, gate, spacing_gates, mota_tolerance, seed):
    """MOTA may differ only where animals compete for a track, as `Identities.assign` explains."""
    truth, found = badly_tracked_crowd(seed, gate, spacing_gates)
    expected = by_motmetrics(truth, found, axes, gate)
    assert min(expected.num_switches, expected.num_misses, expected.num_false_positives) > 5
    figures = scorer(columns(truth), columns(found))
    assert figures["mota"] == pytest.approx(expected.mota, abs=mota_tolerance)
    assert figures["idf1"] == pytest.approx(expected.idf1)


@pytest.mark.parametrize(("reported_x", "mota"), [([0], 1), ([0, 100], 1), ([0, 200], 0), ([100], 0)])
def test_an_animal_at_the_edge_may_be_reported_or_not(reported_x, mota):
    truth = pd.DataFrame({"frame": 0, "animal": [0, 1], "x": [0, 100], "y": 0, "whole": [1, 0]})
    found = pd.DataFrame({"frame": 0, "track": range(len(reported_x)), "x": reported_x, "y": 0})
    assert score_2d(columns(truth), columns(found))["mota"] == mota


def test_an_error_bar_is_scored_on_the_rows_that_have_a_value():
    truth = pd.DataFrame({"frame": range(4), "animal": 0, "x": 0.0, "y": 0.0, "z": 0.0})
    found = truth.rename(columns={"animal": "track"}).assign(x=0.01, position_error_m=[0.02, 0.02, 0.005, np.nan])
    found = found.assign(qw=[0.5, 0.5, -0.5, np.nan], orientation_error_deg=10, wingtip_error_m=[0.02, 0.005, 1, 1])
    found = found.assign(left_wingtip_x=[0.5, 0.5, np.nan, np.nan], right_wingtip_x=[0.5, 0.5, np.nan, np.nan])
    figures = score_3d(columns(truth), columns(found))
    bars = "position_error_m", "orientation_error_deg", "wingtip_error_m"
    assert [figures[f"within_{bar}"] for bar in bars] == pytest.approx([1 / 2, 2 / 3, 1 / 2])


@pytest.mark.slow
def test_a_tiny_benchmark_measures_everything_and_leaves_no_files(tmp_path):
    arguments = ["bench", "--cameras", "2", "--in-view", "4", "--seconds", "1", "--turns", "1", "--json"]
    for setting in (
        "scene.width=256",
        "scene.height=192",
        "scene.seconds=1",
        "processes={tracking: [pose, wingbeat3d]}",
    ):
        arguments += ["--set", setting]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    figures = json.loads(done.stdout)

    assert figures["once"]["accuracy"]["3d_idf1"] > 0.9
    for name in ("results", "patches", "full"):
        assert figures[name]["frames"] == figures["once"]["frames"]
        assert figures[name]["tracks"] == figures["once"]["tracks"]
    shrinkage = [figures[level]["smaller_than_raw"] for level in ("full", "patches", "results")]
    assert 1 < shrinkage[0] < shrinkage[1] < shrinkage[2]
    assert figures["live"]["latency_ms"]["positions"]
    assert figures["live"]["start_latency_ms"] == figures["live"]["latency_ms"]  # It lasts only that second.
    assert figures["live"]["steady_latency_ms"] == {"positions": {}, "poses": {}}
    assert "pose" not in figures["results"]["processes"]
    assert figures["live"]["previews"] == 0
    assert "2 cameras of 256x192" in report.as_text(figures)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A history of one commit: this source, but with another name for one node."""
    folder = tmp_path / "clone"
    for package in commits.PACKAGES:
        shutil.copytree(commits.OWN_SOURCE / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    stages = folder / "tools/run/assemble.py"
    stages.write_text(stages.read_text().replace('Stage("quality",', 'Stage("renamed",'))
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Rename a node"]):
        subprocess.run(["git", "-C", folder, *command], check=True, capture_output=True)
    monkeypatch.setattr(commits, "OWN_SOURCE", folder)
    monkeypatch.setattr(commits.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    return folder


def test_a_commit_is_unpacked_as_it_was_committed_and_only_from_a_clone(clone):
    (clone / "tools/__init__.py").write_text("edited since")
    assert "edited since" not in (commits.unpack_commit("HEAD") / "tools/__init__.py").read_text()
    with pytest.raises(InputError, match="no such commit"):
        commits.unpack_commit("--all")
    (clone / ".git").rename(clone / "history")
    with pytest.raises(InputError, match="run it from a git clone"):
        commits.unpack_commit("HEAD")


@pytest.mark.slow
def test_a_comparison_runs_the_other_commits_code_on_the_same_frames(clone, tmp_path):
    settings = simulated_rig({"in_view": 4, "width": 256, "height": 192, "seconds": 1}, 2, [])
    figures = compare("HEAD", settings, [], seconds=2, turns=1)
    assert figures["this"]["3d_idf1"] == figures["other"]["3d_idf1"] > 0.9
    assert "stage renamed" in figures["other"].keys() - figures["this"].keys()
    assert "frame to position, median" in report.comparison_as_text(figures)
    assert not list(tmp_path.glob("wingstream-bench-*"))
