"""Two tripods and nothing else: a rig and its clocks from the animals, and what becomes of them during a night."""

import itertools
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import yaml
from scipy.spatial.transform import Rotation

import stream
from nodes.shared.geometry.calibration import read_calibration
from nodes.shared.geometry.camera import looking_at
from nodes.shared.geometry.formats import own_text
from nodes.shared.geometry.points import triangulated
from stream.config.rig import CalibrationSpec
from tests.support import data, exported, quickly, refusal, summary, table_bytes, wait_for, wingstream
from tools.bench.accuracy import score

TARGET = np.array([0, 11.3, 5.0])
PLACES = [(-1.65, 0, 1.2), (1.63, 0.3, 1.4), (0.2, -1.0, 2.9)]
AIMS = [(0.2, 0, 0), (0, 0, 0.3), (-0.3, 0, 0)]
CAMERAS = [looking_at(np.array(place), TARGET + aim, 775, 640, 512) for place, aim in zip(PLACES, AIMS, strict=True)]
BASELINE = "--baseline", np.linalg.norm(np.subtract(*PLACES[:2]))
LENS = "--focal", 775, "--size", "640x512"


def cameras_in(folder):
    return read_calibration(CalibrationSpec(file=str(Path(folder) / "calibration.yaml")))


def to_truth(found):
    """The rigid motion from the found rig's world to the true one, and the median miss that it leaves, in mm."""
    xyz = TARGET + np.random.default_rng(0).uniform(-1, 1, (500, 3)) * (3.5, 2, 1.5)
    seen = triangulated(found, np.stack([camera.project(xyz) for camera in CAMERAS[: len(found)]], axis=1))[0]
    turn = Rotation.align_vectors(xyz - xyz.mean(axis=0), seen - seen.mean(axis=0))[0]

    def moved(points):
        return turn.apply(points - seen.mean(axis=0)) + xyz.mean(axis=0)

    return moved, 1000 * np.median(np.linalg.norm(moved(seen) - xyz, axis=1))


def write_tracks(clocks, seconds=20, spread=0.35, bend=3.0, each_s=12, seeds=(0, 0, 0)):
    """`clocks` has each camera's stated frame rate, start and rate. Animals fly on arcs, as `seeds` draws them."""
    tables = []
    for index, (fps, start_s, rate) in enumerate(clocks):
        random = np.random.default_rng(seeds[index])
        count = round(each_s * (seconds + 200))
        middle_s, heading = random.uniform(-100, seconds + 100, count), random.normal(0.2, spread, count)
        through = TARGET + random.normal(size=(count, 3)) * (0, 1.0, 1.0)
        direction = np.column_stack([np.cos(heading), np.sin(heading), random.normal(0, spread / 3, count)])
        velocity, turning = direction * random.normal(8, 3 * spread, (count, 1)), random.normal(0, bend, (count, 3))
        frames = np.arange(round((seconds - min(start_s, 0)) * fps))
        frame, animal = np.nonzero(np.abs(start_s + rate * frames[:, None] / fps - middle_s) < 0.8)
        since_s = (start_s + rate * frame / fps - middle_s[animal])[:, None]
        xy = CAMERAS[index].project(through[animal] + since_s * (velocity[animal] + since_s * turning[animal] / 2))
        xy += np.random.default_rng(index).normal(0, 0.2, xy.shape)
        rows = {"frame": frame, "time_s": frame / fps, "camera": f"cam{index + 1}", "track": animal * (index + 2)}
        table = pd.DataFrame(rows | {"x": xy[:, 0], "y": xy[:, 1]})
        tables.append(table.query("0 < x < 639 and 0 < y < 511"))
    pd.concat(tables).to_csv("tracks2d.csv", index=False)


def test_three_cameras_at_three_rates_that_start_a_minute_apart():
    clocks = [(29.97, 0, 1), (25, -61.317, 1), (60, 2.504, 1.001)]
    write_tracks(clocks, each_s=6)
    said = wingstream("calibrate", "tracks2d.csv", "--animals", *LENS, *BASELINE, "--tilt", 18.4, "--to", "rig").stdout
    offsets = pd.read_csv("rig/offsets.csv")
    assert list(offsets) == ["camera", "start_s", "rate"]
    assert offsets.start_s.tolist() == pytest.approx([start_s for _, start_s, _ in clocks], abs=0.002)
    assert offsets.rate.tolist() == pytest.approx([1, 1, 1.001], abs=1e-4)
    found = cameras_in("rig")
    assert to_truth(found)[1] < 15
    assert found[2].centre[2] - found[0].centre[2] == pytest.approx(PLACES[2][2] - PLACES[0][2], abs=0.03)
    assert "focal length 775 px as given" in said
    assert {"dltCoefs.csv", "profile.txt", "calibration.png", "calibration.txt"} < {
        p.name for p in Path("rig").iterdir()
    }


@pytest.mark.slow
def test_a_focal_length_that_is_a_few_percent_off_is_refined():
    write_tracks([(30, 0, 1), (30, 1.21, 1), (30, 0.5, 1)], each_s=6)
    wingstream("calibrate", "tracks2d.csv", "--animals", "--focal", 806, *LENS[2:], *BASELINE, "--to", "rig")
    assert cameras_in("rig")[0].lens[0] == pytest.approx(775, rel=0.01)


@pytest.mark.parametrize(
    ("scene", "remedy"),
    [
        ({"spread": 0, "bend": 0}, "a delay cannot be told from a turn"),
        ({"seeds": (0, 1)}, "no animals in common"),
        ({"each_s": 0.4}, "dozens"),
    ],
)
def test_what_cannot_give_a_rig_is_refused_with_the_remedy(scene, remedy):
    write_tracks([(30, 0, 1), (30, 1.21, 1)], **scene)
    assert remedy in refusal("calibrate", "tracks2d.csv", "--animals", *LENS, *BASELINE, "--to", "rig")
    assert not Path("rig").exists()


def film(folder, seed, seconds, late_frames, *options):
    Path("true.yaml").write_text(own_text(dict(zip(("cam1", "cam2"), CAMERAS, strict=False))))
    scene = "--seconds", seconds, "--in-view", 12, "--set", "scene.spread=0.35", "--calibration", "true.yaml"
    late = "--set", f"cameras.1.offset_frames={late_frames}"
    wingstream("simulate", "--preset", "uncooled", "--out", folder, "--seed", seed, *scene, *late, *options)


def judge_films(tmp_path, films, late_s):
    began_s = time.monotonic()
    wingstream("calibrate", *films, "--animals", *LENS[:2], *BASELINE, "--to", "rig")
    took_s = time.monotonic() - began_s
    off_frames = 30 * (pd.read_csv("rig/offsets.csv").start_s[1] - late_s)
    moved, miss_mm = to_truth(cameras_in("rig"))
    quickly("run", *films, "--calibration", "rig/calibration.yaml", "--line", "cam2:320,0,320,511", "--out", "out")
    tables = exported(tmp_path / "out")
    rows = pd.read_csv(tables / "tracks3d.csv")
    rows[list("xyz")] = moved(rows[list("xyz")].to_numpy())
    truth = pd.read_csv("scene/truth3d.csv").query(f"views == 2 and frame > {30 * late_s}")
    pairs = truth.reset_index().merge(rows.assign(frame=(30 * rows.time_s).round(2)), on="frame", suffixes=("", "_"))
    is_near = np.linalg.norm(pairs[list("xyz")].to_numpy() - pairs[["x_", "y_", "z_"]], axis=1) < 0.15
    covered = pairs["index"][is_near].nunique() / len(truth)
    print(f"\ntripods: start off by {off_frames:.3f} frames, {miss_mm:.1f} mm, {covered:.2f} covered, {took_s:.0f} s")
    assert abs(off_frames) < 0.1
    assert miss_mm < 25
    assert covered > 0.7
    assert not any(event["kind"] == "calibrated" for event in summary(tables)["events"])
    return tables


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "late_s"), [(301, 0.31), (302, 1.77), (303, 4.12), (304, 7.55), (305, 9.98)])
def test_unseen_films(tmp_path, seed, late_s):
    film("scene", seed, 30, 30 * late_s)
    judge_films(tmp_path, ("scene/cam1.mp4", "scene/cam2.mp4"), late_s)


@pytest.mark.slow
def test_films_at_two_rates_give_3d_and_keep_their_own_times(tmp_path):
    film("scene", 1, 8, 0)
    film("slow", 1, 8, 25 * 0.71, "--fps", 25)
    tables = judge_films(tmp_path, ("scene/cam1.mp4", "slow/cam2.mp4"), 0.71)
    figures = summary(tables)
    assert (figures["cameras"]["cam2"]["frames"], figures["cameras"]["cam2"]["dropped"]) == (200, 0)
    assert figures["counts"]["line1"]["observed_s"] == pytest.approx(8, abs=0.05)
    own_frames = 25 * (pd.read_csv(tables / "tracks2d.csv").query("camera == 'cam2'").time_s - 0.71)
    assert np.abs(own_frames - own_frames.round()).max() < 0.1
    told = refusal("run", "slow/cam1.mp4", "scene/cam2.mp4", "--calibration", "rig/calibration.yaml")
    assert "its start times are those of other footage" in told


@pytest.mark.slow
def test_a_real_drone_in_four_consumer_cameras():
    lenses = "--lens", data("drone-4cam") / "profile.txt", "--pixels", "opencv"
    wingstream("calibrate", data("drone-4cam") / "tracks2d.csv", "--animals", *lenses, "--baseline", 50, "--to", "rig")
    assert pd.read_csv("rig/offsets.csv").start_s.tolist() == pytest.approx([0, -29.675, -60.362, 62.490], abs=0.1)


def test_real_bats_give_the_rig_that_a_wand_gave():
    cave = data("cave-points")
    tables = [pd.read_csv(cave / f"K{number}_tracks.csv").assign(camera=f"K{number}") for number in (1, 2, 3)]
    table = pd.concat(tables).rename(columns={"id": "track", "col": "x", "row": "y"})
    table.assign(time_s=table.frame / 25).to_csv("tracks2d.csv", index=False)
    shapes = dict.fromkeys(("K1", "K2", "K3"), (512, 640))
    wand = read_calibration(CalibrationSpec(file=str(cave / "dltCoefs.csv"), pixels="dltdv7"), shapes)
    baseline = "--baseline", np.linalg.norm(wand[0].centre - wand[1].centre)
    wingstream("calibrate", "tracks2d.csv", "--animals", "--focal", 526, "--size", "640x512", *baseline, "--to", "rig")

    def measures(cameras):
        pairs = list(itertools.combinations(cameras, 2))
        angles = [np.degrees(np.arccos(a.projection[2, :3] @ b.projection[2, :3])) for a, b in pairs]
        return angles, [np.linalg.norm(a.centre - b.centre) for a, b in pairs]

    (angles, distances), (wand_angles, wand_distances) = measures(cameras_in("rig")), measures(wand)
    assert angles == pytest.approx(wand_angles, abs=1.5)
    assert distances == pytest.approx(wand_distances, rel=0.01)


@pytest.fixture(scope="module")
def long_scene(made_once):
    options = "--in-view", 15, "--seed", 9, "--seconds", 4, "--set", "scene.width=640", "--set", "scene.height=512"
    return made_once("long", lambda folder: wingstream("simulate", "--out", folder, *options))


def run_with(long_scene, tmp_path, camera, change):
    """The tables of a run in which one camera's frames were changed, and their score over the last second."""
    rig = yaml.safe_load((long_scene / "rig.yaml").read_text())
    rig["calibration"]["file"] = str(long_scene / "dltCoefs.csv")
    for spec in rig["cameras"]:
        spec["file"] = str(long_scene / spec["file"]) if spec["name"] != camera else "changed.tif"
    Path("rig.yaml").write_text(yaml.safe_dump(rig))
    tifffile.imwrite("changed.tif", change(tifffile.imread(long_scene / f"{camera}.tif", key=slice(None))))
    quickly("run", "rig.yaml", "--out", "out", "--record", "patches")
    Path("changed.tif").unlink()
    tables = exported(tmp_path / "out")
    Path("last").mkdir()
    for folder, kind in ((long_scene, "truth"), (tables, "tracks")):
        for name in (f"{kind}2d.csv", f"{kind}3d.csv"):
            pd.read_csv(folder / name).query("400 <= frame < 520").to_csv(f"last/{name}", index=False)
    return tables, score(Path("last"), Path("last"))


@pytest.mark.parametrize(
    ("camera", "right", "down"),
    [
        ("cam2", 0, 10),
        *(pytest.param(*own, marks=pytest.mark.slow) for own in (("cam1", 10, 0), ("cam3", -7, 7), ("cam1", 3, -4))),
    ],
)
def test_a_knocked_camera_is_named_and_corrected_and_that_replays(long_scene, tmp_path, camera, right, down):
    def knock(frames):
        padded = np.pad(frames[132:], ((0, 0), (10, 10), (10, 10)), mode="reflect")
        frames[132:] = padded[:, 10 - down : 522 - down, 10 - right : 650 - right]
        return frames

    tables, figures = run_with(long_scene, tmp_path, camera, knock)
    events = [event for event in summary(tables)["events"] if event["kind"] == "calibrated"]
    print("\nknock:", [event["text"] for event in events], figures["3d_mota"], figures["3d_position_median_mm"])
    assert {event["camera"] for event in events} == {camera}
    assert 1 < events[0]["time_s"] < 2
    assert events[0]["data"]["from_frame"] == pytest.approx(132, abs=33)
    assert figures["3d_mota"] >= 0.9
    assert figures["3d_position_median_mm"] < 30
    assert (tables / "calibration.yaml").exists()
    quickly("replay", "out", "--out", "again")
    assert table_bytes(exported(tmp_path / "again")) == table_bytes(tables)


@pytest.mark.slow
def test_a_clock_that_slips_is_corrected(long_scene, tmp_path):
    tables, figures = run_with(long_scene, tmp_path, "cam2", lambda frames: np.delete(frames, range(132, 135), axis=0))
    (event,) = [event for event in summary(tables)["events"] if event["kind"] == "calibrated"]
    assert "cam2's frames come 3.0 frames early" in event["text"]
    assert figures["3d_mota"] >= 0.9
    assert figures["3d_position_median_mm"] < 10


def test_an_untouched_rig_is_not_corrected(long_scene, tmp_path):
    tables, _ = run_with(long_scene, tmp_path, "cam1", lambda frames: frames)
    assert not [event for event in summary(tables)["events"] if event["kind"].startswith("calibra")]


@pytest.mark.slow
def test_a_live_run_counts_at_once_and_turns_to_3d(start, tmp_path):
    film("scene", 2, 12, 5.4)
    films = "scene/cam1.mp4", "scene/cam2.mp4", *LENS[:2], *BASELINE, "--line", "cam1:320,0,320,511"
    assert "calibrate --animals" in refusal("run", *films)
    running = start("run", *films, "--realtime", "--loop", 30, "--record", "patches", "--out", "out")
    early = running.reach(120)["nodes"]
    assert early["count:cam1"]["net"]["line1"] > 10
    assert "% of the animals" in early["calibrate"]["progress"]
    running.printed("3D has begun")
    wait_for(lambda: running.status()["nodes"]["track3d"]["tracks"] > 30)
    running.signal(signal.SIGINT)
    running.wait()
    tables = exported(tmp_path / "out")
    assert to_truth(cameras_in(tables))[1] < 50
    (found, *_) = [event for event in stream.open_recording("out").messages("events") if event.kind == "calibrated"]
    assert 30 * found.data["delays_s"][1] == pytest.approx(-5.4, abs=0.1)
    quickly("replay", "out", "--out", "again")
    assert table_bytes(exported(tmp_path / "again")) == table_bytes(tables)
    wingstream("report", "out", "--to", "report.html")


@pytest.mark.slow
def test_a_third_camera_that_is_a_frame_late_from_the_start_is_corrected(long_scene, tmp_path):
    tables, figures = run_with(long_scene, tmp_path, "cam3", lambda frames: frames[1:])
    (event,) = [event for event in summary(tables)["events"] if event["kind"] == "calibrated"]
    assert 131.5 * np.array(event["data"]["delays_s"]) == pytest.approx([0, 0, -1], abs=0.15)
    assert figures["3d_position_median_mm"] < 10
