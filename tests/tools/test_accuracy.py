"""Floors on what the whole product measures, with default settings."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import stream
from nodes.acquire.footage import open_footage
from nodes.shared.run.description import Run
from tests.support import data, exported, quickly, staged, summary, wingstream
from tools.bench.accuracy import score

# The scenes are seeded, so each limit sits just beyond the measured figure: a floor about 0.01 below it, and a
# ceiling about a tenth above it.
SCORES = "2d_idf1", "3d_mota", "3d_idf1", "3d_wingbeat_coverage", "3d_pose_coverage"
FLOORS = {
    "sparse": (0.98, 0.973, 0.98, 0.99, 0.975),
    "column": (0.978, 0.98, 0.983, 0.98, 0.982),
    "chaotic": (0.988, 0.971, 0.98, 0.98, 0.987),
    "circling": (0.987, 0.989, 0.989, 0.91, 0.99),
    "offset": (0.985, 0.98, 0.985, 0.99, 0.982),
    "emergence-synthetic": (0.987, 0.985, 0.987, 0.99, 0.99),
}
ERRORS = "3d_position_median_mm", "3d_wingbeat_mae_hz", "3d_orientation_mean_deg", "3d_wingtip_mean_mm"
CEILINGS = {
    "sparse": (2.9, 0.057, 2.9, 11.2),
    "column": (3.2, 0.04, 3.1, 11.4),
    "chaotic": (2.5, 0.041, 4.6, 14.5),  # Many fly towards the cameras or away, where pictures show the yaw poorly.
    "circling": (3.4, 0.117, 4.9, 12.8),
    "offset": (2.75, 0.026, 3.5, 16.3),
    "emergence-synthetic": (4.3, 0.075, 2.9, 10.9),
}
# Recall and precision, about 0.02 below the measured figures.
BIRD_FLOORS = {
    "IR_BIRD_001": (0.98, 0.92),
    "IR_BIRD_007": (0.97, 0.98),
    "IR_BIRD_027": (0.98, 0.86),
    "IR_BIRD_030": (0.98, 0.96),
    "IR_BIRD_044": (0.98, 0.93),
}
# Model-labelled: a bird that flies on, faint, after its labels end. From this frame, and between these corners.
UNLABELLED_BIRDS = {"IR_BIRD_001": (252, (130, 74), (170, 90))}


def tables_of(tmp_path, *arguments):
    quickly("run", *arguments, "--out", tmp_path / "out")
    return exported(tmp_path / "out")


def assert_accurate(scene_name, truth, tables):
    figures = score(truth, tables)
    for name, floor in zip(SCORES, FLOORS[scene_name], strict=True):
        assert figures[name] >= floor, (name, figures)
    for name, ceiling in zip(ERRORS, CEILINGS[scene_name], strict=True):
        assert figures[name] <= ceiling, (name, figures)
    assert 0.8 <= figures["3d_within_position_error_m"] <= 0.98, figures
    rows = pd.read_csv(tables / "tracks3d.csv")
    assert not rows.duplicated(["frame", "track"]).any()
    assert (rows.published_frame - rows.frame).median() <= 6
    assert (rows.published_frame - rows.frame).between(0, 32).all()


def test_a_simulated_column(scene, full):
    assert_accurate("sparse", scene, full[1])


@pytest.mark.parametrize(("kind", "in_view"), [("column", 50), ("chaotic", 15), ("circling", 15)])
def test_a_seeded_crowd_is_tracked_posed_and_counted(tmp_path, kind, in_view):
    """Half the field rig's width with half its animals is as dense a crowd."""
    size = "--set", "scene.width=512", "--set", "scene.height=400"
    wingstream(
        "simulate", "--out", "scene", "--scene", kind, "--in-view", in_view, "--seed", 7, "--seconds", 1.6, *size
    )
    tables = tables_of(tmp_path, "scene/rig.yaml", "--line", "cam2:256,0,256,399")
    assert_accurate(kind, tmp_path / "scene", tables)
    x = pd.read_csv("scene/truth2d.csv").query("camera == 'cam2' and frame >= 30").groupby("animal").x
    crossed = (x.last() > 256).sum() - (x.first() > 256).sum()
    crossings = pd.read_csv(tables / "crossings.csv").query("frame > 31")  # A count comes 4 px, or a frame, late.
    assert crossings.direction.sum() == pytest.approx(crossed, rel=0.02, abs=1)


def test_the_scorer_notices_swapped_and_missing_tracks(scene, full, tmp_path):
    for name in ("tracks2d.csv", "tracks3d.csv"):
        rows = pd.read_csv(full[1] / name)
        rows.assign(track=rows.track + 1000 * (rows.frame // 20))[rows.frame % 5 > 0].to_csv(
            tmp_path / name, index=False
        )
    figures = score(scene, tmp_path)
    assert figures["2d_idf1"] < 0.5
    assert 0.7 < figures["3d_mota"] < 0.8


def test_a_bat_that_is_not_ours(tmp_path):
    scene = data("emergence-synthetic")
    calibration = "--calibration", scene / "dltCoefs.csv", "--pixels", "opencv"
    tables = tables_of(tmp_path, *sorted(scene.glob("cam?.tif")), "--fps", 131.5, *calibration)
    assert_accurate("emergence-synthetic", scene, tables)


@pytest.mark.parametrize("threshold", ["fixed", "automatic"])
def test_real_thermal_bats(tmp_path, threshold):
    """The reference lacks the faint bats, which the automatic threshold finds; those must at least fly."""
    footage = data("bats-thermal") / "frames", "--fps", 131.5, "--set", f"segment.threshold={threshold}"
    found = pd.read_csv(tables_of(tmp_path, *footage) / "tracks2d.csv")
    reference = pd.read_csv(data("bats-thermal") / "centroids.csv").query("frame >= 30")
    scored = found.query("frame >= 30")
    apart = [
        cdist(r[["x", "y"]], scored[scored.frame == frame][["x", "y"]]).min(axis=1)
        for frame, r in reference.groupby("frame")
    ]
    assert (np.concatenate(apart) <= 15).mean() >= 0.96
    assert len(scored) <= (1.7 if threshold == "fixed" else 1.85) * len(reference)
    ends = found.groupby("track")[["x", "y"]]
    flown_px = np.linalg.norm(ends.transform("max") - ends.transform("min"), axis=1)
    assert (flown_px > 20).mean() >= 0.97
    wingbeats = found.groupby("track").wingbeat_hz.median().dropna()
    assert len(wingbeats) >= 30
    assert wingbeats.between(8.5, 12.5).mean() >= 0.8


def test_real_bats_keep_their_wingbeat_at_a_quarter_of_the_frame_rate():
    """A thinned track is held against the full-rate track that it lies on most often. All four offsets count."""

    def rows_of(found, first, step):
        parts = [np.c_[np.full(len(r.xy), first + step * r.frame), r.track, r.xy, r.wingbeat_hz] for r in found]
        return pd.DataFrame(np.concatenate(parts), columns=["frame", "track", "x", "y", "hz"])

    frames = [load() for load in open_footage(data("bats-thermal") / "frames").loaders()]
    full = rows_of(staged(frames, 131.5, "tadarida"), 0, 1)
    errors_hz, measured = [], []
    for first in range(4):
        thinned = rows_of(staged(frames[first::4], 131.5 / 4, "tadarida"), first, 4)
        pairs = thinned.merge(full, on="frame", suffixes=("", "_full"))
        pairs = pairs[np.hypot(pairs.x - pairs.x_full, pairs.y - pairs.y_full) < 5]
        partners = pairs.groupby("track").track_full.agg(lambda tracks: tracks.mode()[0])
        tracks = thinned.groupby("track").hz
        errors_hz += list((tracks.median() - partners.map(full.groupby("track").hz.median())).abs().dropna())
        measured += list(tracks.count()[tracks.size() >= 15] > 0)
    assert np.mean(np.array(errors_hz) <= 0.5) >= 0.8
    assert np.mean(measured) >= 0.5


def test_two_uncooled_cameras_give_the_wingbeat_at_30_frames_a_second(tmp_path):
    """A fifth of these bats beat above 12 Hz, and so have an alias within the species' range."""
    scene = data("field-synthetic") / "wind"
    calibration = "--calibration", scene / "dltCoefs.csv", "--pixels", "opencv"
    tables = tables_of(tmp_path, *sorted(scene.glob("cam?.mp4")), *calibration)
    figures = score(scene, tables)
    for space in ("2d", "3d"):
        assert figures[f"{space}_wingbeat_mae_hz"] <= 0.09
        rows = pd.read_csv(tables / f"tracks{space}.csv")
        age = rows.groupby(["track", "camera"] if space == "2d" else "track").cumcount()
        assert rows.wingbeat_hz[age >= 15].notna().mean() >= 0.95


def test_real_bats_in_3d_at_a_rate_at_which_each_likely_wingbeat_has_an_alias(tmp_path):
    """At 25 frames a second, anything from 7 to 18 Hz could as well be 25 Hz less itself."""
    cave = data("cave-3cam")
    calibration = "--calibration", cave / "dltCoefs.csv", "--pixels", "dltdv7", "--lens", cave / "profile.txt"
    tables = tables_of(tmp_path, *sorted(cave.glob("K?.mp4")), *calibration)
    rows, seen = pd.read_csv(tables / "tracks3d.csv"), pd.read_csv(cave / "detections.csv")
    steps = rows.groupby("track")[["x", "y", "z"]].diff().dropna()
    assert len(steps) > 75
    assert pd.Series(25 * np.linalg.norm(steps, axis=1)).between(1, 10).mean() >= 0.8
    assert rows.wingbeat_hz.count() == pd.read_csv(tables / "tracks2d.csv").wingbeat_hz.count() == 0
    run = Run.of(stream.open_recording(tmp_path / "out").run)
    for name, camera in zip(run.names, run.calibration, strict=True):
        marks = seen[seen.camera_id == name]
        errors = [
            cdist([pixel], marks[marks.frame_number == frame + 1][["col_index", "row_index"]]).min(initial=np.inf)
            for frame, pixel in zip(rows.frame, camera.project(rows[["x", "y", "z"]].to_numpy()), strict=True)
            if 0 < pixel[0] < camera.width and 0 < pixel[1] < camera.height
        ]
        assert np.median(errors) == pytest.approx(0, abs=2)


@pytest.mark.parametrize("clip", BIRD_FLOORS)
def test_real_birds_among_trees_and_clouds(clip):
    folder = data("birds-thermal")
    labelled = pd.read_csv(folder / f"{clip}_boxes.csv")  # Its frames and pixels count from 1.
    hits = 0
    rows = 0
    footage = open_footage(folder / f"{clip}.mp4")
    for found in staged([load() for load in footage.loaders()], 30.0, "bird", footage.levels):
        if found.frame < 30:
            continue
        boxes = labelled[labelled.frame == found.frame + 1].iloc[:, -4:].to_numpy()
        low = boxes[:, None, :2] - 3
        high = boxes[:, None, :2] + boxes[:, None, 2:] + 1
        inside = ((low <= found.xy) & (found.xy <= high)).all(axis=2)
        hits += inside[linear_sum_assignment(inside, maximize=True)].sum()
        since, corner, far_corner = UNLABELLED_BIRDS.get(clip, (np.inf, 0, 0))
        unlabelled = (found.frame >= since) & ((corner <= found.xy) & (found.xy <= far_corner)).all(axis=1)
        rows += (inside.any(axis=0) | ~unlabelled).sum()
    recall_floor, precision_floor = BIRD_FLOORS[clip]
    assert hits / (labelled.frame > 30).sum() >= recall_floor
    assert hits / rows >= precision_floor


def test_a_hovering_hummingbird_is_one_track_at_its_true_beat():
    clip = data("hummingbird") / "Colibri_pause.mov"
    found = staged([load() for load in open_footage(clip).loaders()], 140.0, "bird")
    # Insects cross the clip too, and the feeder glints, so only what is large is the bird.
    largest = [(rows.track[n], rows.wingbeat_hz[n]) for rows in found for n in np.flatnonzero(rows.area > 500)]
    assert len({track for track, _ in largest}) == 1
    assert len(largest) > 0.9 * len(found)
    assert 140 / np.nanmedian([hz for _, hz in largest]) == pytest.approx(14, abs=1)


def test_cameras_up_to_half_a_frame_apart_are_triangulated_at_one_instant(tmp_path):
    size = "--set", "scene.width=512", "--set", "scene.height=288", "--seconds", 1.2, "--in-view", 12
    offsets = "--set", "cameras.1.offset_frames=0.5", "--set", "cameras.2.offset_frames=3.25"
    wingstream("simulate", "--out", "scene", *size, *offsets)
    assert_accurate("offset", tmp_path / "scene", tables_of(tmp_path, "scene/rig.yaml"))


def test_a_camera_that_freezes_and_comes_back_brighter_costs_only_its_frozen_frames(scene, rig, tmp_path):
    frames = tifffile.imread(scene / "cam2.tif")
    frames[100:130], frames[130:] = frames[99], frames[130:] + 140
    tifffile.imwrite("frozen.tif", frames)
    tables = tables_of(tmp_path, rig(), "--set", f"cameras.1.file={tmp_path / 'frozen.tif'}")
    figures = score(scene, tables)
    assert min(figures["3d_mota"], figures["3d_idf1"]) >= 0.972
    assert figures["2d_mota"] >= 0.92
    assert summary(tables)["cameras"]["cam2"]["skipped"] == 30


def test_a_bumped_tripod_is_named_while_the_others_track_on(scene, rig, tmp_path):
    frames = tifffile.imread(scene / "cam3.tif")
    tifffile.imwrite("bumped.tif", np.concatenate([frames[:70], np.roll(frames[70:], 14, axis=1)]))
    tables = tables_of(tmp_path, rig(), "--set", f"cameras.2.file={tmp_path / 'bumped.tif'}", "--fps", 35)
    warnings = [event for event in summary(tables)["events"] if event["kind"] == "calibrated"]
    assert (warnings[0]["camera"], warnings[0]["fault"]) == ("cam3", True)
    assert warnings[0]["frame"] > 70
    assert len(pd.read_csv(tables / "tracks3d.csv").query("frame > 150")) > 200


@pytest.mark.parametrize("order", ["213", "123"])
def test_cameras_in_the_wrong_order_or_convention_are_told_of_even_in_a_short_clip(scene, tmp_path, order):
    calibration = "--calibration", scene / "dltCoefs.csv", "--pixels", "dltdv7" if order == "123" else "opencv"
    tables = tables_of(tmp_path, *(scene / f"cam{n}.tif" for n in order), "--fps", 131.5, *calibration)
    (warning,) = [event for event in summary(tables)["events"] if event["fault"]]
    assert "order, --pixels" in warning["remedy"]


def test_animals_that_only_flit_past_say_nothing_against_the_calibration(tmp_path):
    size = "--set", "scene.width=96", "--set", "scene.height=64", "--set", "fps=20"
    wingstream("simulate", "--out", "scene", *size, "--seconds", 20, "--in-view", 1)
    assert pd.read_csv("scene/truth3d.csv").groupby("animal").size().max() < 6
    faults = {event["kind"] for event in summary(tables_of(tmp_path, "scene/rig.yaml"))["events"] if event["fault"]}
    assert faults == {"empty"}  # They are too brief to track, which is said.
