"""Calibration files, triangulation, and calibration from a wand."""

import dataclasses
import itertools
import re
from pathlib import Path

import cv2
import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile

from nodes.shared.body.species import load_species
from nodes.shared.geometry.calibration import read_cameras
from nodes.shared.geometry.camera import Camera, looking_at
from nodes.shared.geometry.dlt import read_profiles, write_coefficients
from nodes.shared.geometry.formats import own_text
from nodes.shared.geometry.points import triangulated, undistorted
from nodes.shared.simulate.scene import field_cameras
from stream import InputError
from stream.config.rig import CalibrationSpec
from tests.support import data, refusal, wingstream
from tools.digitized.points import point_lines, points_and_cameras, read_points
from tools.digitized.triangulate import triangulate
from tools.rig.calibrate.session import Options, calibrate

POINTS = np.random.default_rng(0).normal([0, 0, 2], 0.3, (20, 3))
MATRIX, TERMS = np.array([[900.0, 0, 330], [0, 910, 250], [0, 0, 1]]), np.array([-0.2, 0.05, 0.001, -0.002, 0.01])
TURN, SHIFT_MM = np.array([0.02, -0.3, 0.05]), np.array([600.0, 10, 90])


def cameras_in(path, **options):
    return read_cameras(CalibrationSpec(file=str(path), **options))


def anipose():
    table = 'name = "{}"\nsize = [640, 480]\nmatrix = {}\ndistortions = {}\nrotation = {}\ntranslation = {}\n'
    poses = ("a", [0, 0, 0], [0, 0, 0]), ("b", TURN.tolist(), SHIFT_MM.tolist())
    return "".join(
        f"[cam_{n}]\n" + table.format(p[0], MATRIX.tolist(), TERMS.tolist(), *p[1:]) for n, p in enumerate(poses)
    )


def opencv():
    storage = cv2.FileStorage(".yml", cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    pair = {
        "M1": MATRIX,
        "D1": TERMS[None],
        "M2": MATRIX,
        "D2": TERMS[None],
        "R": cv2.Rodrigues(TURN)[0],
        "T": SHIFT_MM[None],
    }
    for key, value in (pair | {"image_width": 640, "image_height": 480}).items():
        storage.write(key, value)
    return storage.releaseAndGetString()


@pytest.mark.parametrize("text", [anipose, opencv])
def test_other_tools_cameras_project_as_opencv_does_in_metres_and_with_z_up(text):
    Path("rig é.txt").write_text(text(), encoding="utf-16")
    expected = cv2.projectPoints(1000 * POINTS, TURN, SHIFT_MM, MATRIX, TERMS)[0][:, 0]
    assert list(cameras_in("rig é.txt").values())[1].project(POINTS) == pytest.approx(expected, abs=1e-6)
    turned = list(cameras_in("rig é.txt", up="-y").values())[1]
    assert turned.project(POINTS[:, [2, 0, 1]] * [1, -1, -1]) == pytest.approx(expected, abs=1e-6)


def stored(name, **fields):
    Path(name).parent.mkdir(exist_ok=True)
    storage = cv2.FileStorage(name, cv2.FILE_STORAGE_WRITE)
    for key, value in fields.items():
        storage.write(key, value)
    storage.release()


SIZE = {"image_width": 640, "image_height": 480}


@pytest.mark.parametrize("terms", ["dist", "dist_coeff", "distortion_coeffs"])
def test_an_opencv_files_lens_and_pose_are_found_under_their_usual_names_or_missed_aloud(terms):
    pose = {"rotation_matrix": cv2.Rodrigues(TURN)[0], "T": SHIFT_MM[None] / 1000}
    projection = MATRIX @ np.column_stack([pose["rotation_matrix"], pose["T"].T])
    fields = {"camera_matrix": MATRIX, terms: TERMS[None], "projection_matrix": projection, **pose, **SIZE}
    stored("c.yml", **fields)
    expected = cv2.projectPoints(1000 * POINTS, TURN, SHIFT_MM, MATRIX, TERMS)[0][:, 0]
    assert cameras_in("c.yml")["c"].project(POINTS) == pytest.approx(expected, abs=1e-6)
    for lacking in ({terms}, {"T"}, set(pose)):
        stored("c.yml", **{key: value for key, value in fields.items() if key not in lacking})
        with pytest.raises(InputError, match="lacks"):
            cameras_in("c.yml")


def test_opencvs_two_stereo_files_take_their_size_from_the_footage():
    stored("pair/intrinsics.yml", M1=MATRIX, D1=TERMS[None], M2=MATRIX, D2=TERMS[None])
    stored("pair/extrinsics.yml", R=cv2.Rodrigues(TURN)[0], T=SHIFT_MM[None])
    camera = read_cameras(CalibrationSpec(file="pair"), dict.fromkeys("ab", (480, 640)))["cam2"]
    expected = cv2.projectPoints(1000 * POINTS, TURN, SHIFT_MM, MATRIX, TERMS)[0][:, 0]
    assert (camera.width, camera.project(POINTS)) == (640, pytest.approx(expected, abs=1e-6))
    with pytest.raises(InputError, match="add image_width"):
        cameras_in("pair")


@pytest.mark.parametrize(
    ("model", "terms", "project"),
    [
        ("rational_polynomial", [0.5, 0.1, 0.001, -0.002, 0.01, 0.8, 0.2, 0.03], cv2.projectPoints),
    ],
)
def test_other_lens_models_are_matched_within_half_a_pixel_or_refused(model, terms, project):
    fields, points = {"distortion_model": model, "D": np.array([terms]), **SIZE}, POINTS * [0.8, 0.6, 1]
    stored("c.yml", camera_matrix=MATRIX, **fields)
    expected = project(points[:, None], np.zeros(3), np.zeros(3), MATRIX, np.array(terms))[0][:, 0]
    assert cameras_in("c.yml")["c"].project(points) == pytest.approx(expected, abs=0.5)
    stored("c.yml", camera_matrix=MATRIX / [[4, 1, 1], [1, 4, 1], [1, 1, 1]], **fields)
    with pytest.raises(InputError, match="too wide"):
        cameras_in("c.yml")


def test_a_fisheye_is_exact_out_to_its_corners_and_is_kept_in_our_own_format():
    terms, matrix = np.array([-0.03, 0.01, 0.002, -0.0005]), MATRIX / [[2.5, 1, 1], [1, 2.5, 1], [1, 1, 1]]
    stored("c.yml", camera_matrix=matrix, distortion_model="equidistant", D=terms[None], **SIZE)
    points = np.column_stack([np.random.default_rng(0).uniform(-2.5, 2.5, (200, 2)), np.ones(200)])
    expected = cv2.fisheye.projectPoints(points[:, None], np.zeros(3), np.zeros(3), matrix, terms)[0]
    Path("own.yaml").write_text(own_text(cameras_in("c.yml")))
    for path in ("c.yml", "own.yaml", Path(__file__).parents[1] / "golden/2/fisheye.yaml"):
        camera = cameras_in(str(path))["c"]
        assert camera.project(points) == pytest.approx(expected[:, 0], abs=1e-6)
        assert undistorted([camera], expected)[:, 0, :2] == pytest.approx((points @ matrix.T)[:, :2], abs=1e-3)


@pytest.mark.parametrize("name", ["pair.yml", "pair.xml"])
def test_a_stereo_pair_is_read_with_a_flat_translation_and_from_xml(name):
    lenses = {"M1": MATRIX, "D1": np.zeros((1, 5)), "M2": MATRIX, "D2": np.zeros((1, 5))}
    stored(name, **lenses, R=np.eye(3), T=np.array([-2.0, 0, 0]), **SIZE)
    assert cameras_in(name)["cam2"].centre == pytest.approx([2, 0, 0])


def test_a_flydra_calibration_in_millimetres_comes_out_in_metres():
    matrix = MATRIX @ np.column_stack([cv2.Rodrigues(TURN)[0], SHIFT_MM])
    fields = {"cam_id": "a", "resolution": "640 480", "scale_factor": 0.001}
    fields["calibration_matrix"] = "; ".join(" ".join(map(str, row)) for row in matrix)
    inner = "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())
    Path("c.xml").write_text(f"<rig><single_camera_calibration>{inner}</single_camera_calibration></rig>")
    assert np.linalg.norm(cameras_in("c.xml")["a"].centre) == pytest.approx(np.linalg.norm(SHIFT_MM) / 1000)


@pytest.mark.parametrize("row", ["526 320 256 1 0 -0.3 0 0 0 0", "1 526 320 256 1 -0.3 0.11 0 0 0"])
def test_a_lens_profile_in_another_layout_is_refused(row):
    Path("profile.txt").write_text(row)
    with pytest.raises(InputError, match="expected rows of camera, f"):
        read_profiles(Path("profile.txt"), 1)


def test_a_sparse_table_is_read_if_it_is_whole():
    Path("xypts.tsv").write_text("pt1_cam1_X\tpt1_cam1_Y\tpt1_cam2_X\tpt1_cam2_Y\n9\t4\t4\n1\t1\t10.5\n")
    with pytest.raises(InputError, match="sparse"):
        read_points(Path("xypts.tsv"))
    Path("xypts.tsv").write_text(Path("xypts.tsv").read_text() + "1\t2\t20\n8\t3\t7\n8\t4\t6\n")
    xy = read_points(Path("xypts.tsv")).xy
    assert (xy.shape, np.isfinite(xy).sum(), *xy[0, 0, 0], *xy[7, 0, 1]) == ((9, 1, 2, 2), 4, 10.5, 20, 7, 6)


@pytest.mark.parametrize("rule", ["", "-,-,-,-\n", "---,---,---,---\n"])
@pytest.mark.parametrize("error", ["#VALUE!", "#DIV/0!", '"#REF!"'])
def test_a_formula_error_is_a_gap_and_a_rule_is_no_frame(rule, error):
    header = "# by me\npt1_cam1_X,pt1_cam1_Y,pt1_cam2_X,pt1_cam2_Y\n"
    Path("xypts.csv").write_text(f"{header}{rule}1,2,3,4\n{error},2,5,4\n1,2,6,4\n")
    assert read_points(Path("xypts.csv")).xy[:, 0, 1, 0].tolist() == [3, 5, 6]


def test_cameras_are_matched_by_name_or_aloud_by_order_and_refused_for_another_size(capsys):
    Path("c.toml").write_text(anipose())
    spec = CalibrationSpec(file="c.toml")
    assert list(read_cameras(spec, {"night_b": (480, 640), "night_a": (480, 640)})) == ["b", "a"]
    assert list(read_cameras(spec, {"night-camB": (480, 640), "night-camA": (480, 640)})) == ["b", "a"]
    assert "in order" not in capsys.readouterr().err
    read_cameras(spec, {"two": (480, 640), "one": (480, 640)})
    assert "in order: two is 'a', one is 'b'" in capsys.readouterr().err
    with pytest.raises(InputError, match="'a' was calibrated at 640 x 480"):
        read_cameras(spec, {"one": (512, 640), "two": (480, 640)})


@pytest.mark.parametrize("name", ["braid.xml", "flydra.xml", "ros_camera.yaml"])
def test_real_calibrations_load_and_survive_the_projects_own_file(name):
    cameras = cameras_in(data("calibrations") / name)
    Path("own.yaml").write_text(own_text(cameras))
    for before, after in zip(cameras.values(), cameras_in("own.yaml").values(), strict=True):
        ahead = before.centre + before.gaze + 0.05 * (POINTS - POINTS.mean(axis=0))
        assert after.project(ahead) == pytest.approx(before.project(ahead), abs=1e-6)
        assert after.project(ahead).mean(axis=0) == pytest.approx(np.array([after.width, after.height]) / 2, abs=25)


def test_a_real_anipose_rig_triangulates_and_its_broken_twin_is_refused_by_name():
    folder = data("mouse-4cam")
    cameras = cameras_in(folder / "calibration.toml")
    xy = np.stack([h5py.File(next((folder / name).glob("*.h5")))["tracks"][0].T for name in cameras], axis=2)
    errors = 1000 * triangulated(list(cameras.values()), xy)[0] - h5py.File(folder / "points3d.h5")["tracks"][:, 0]
    assert np.nanmedian(np.linalg.norm(errors, axis=2)) <= 2.5
    with pytest.raises(InputError, match="'side' and 'top' stand in the same place"):
        cameras_in(next(folder.glob("calibration_HEAD*")))


def test_the_dlt_method_gives_dltdvs_own_answer():
    cave = data("cave-points")
    wingstream(
        "triangulate",
        cave / "xypts.csv",
        "--calibration",
        cave / "dltCoefs.csv",
        "--method",
        "dlt",
        "--to",
        "xyzpts.csv",
    )
    np.testing.assert_allclose(pd.read_csv("xyzpts.csv"), pd.read_csv(cave / "xyzpts.csv"), atol=5e-6, rtol=0)
    np.testing.assert_allclose(pd.read_csv("xyzres.csv"), pd.read_csv(cave / "xyzres.csv"), atol=1e-3)


def write_points(path, xy):
    titles = [f"pt{p + 1}_cam{c + 1}_{a}" for p in range(xy.shape[1]) for c in range(xy.shape[2]) for a in "XY"]
    Path(path).write_text("".join(point_lines(titles, xy)))


def test_a_wrong_click_is_outvoted_and_an_empty_frame_keeps_its_row():
    cameras, points = field_cameras(4, 1024, 1024, load_species("tadarida")), POINTS + np.array([0, 12, 3])
    xy = np.stack([camera.project(points) for camera in cameras], axis=1)[:, None]
    xy[3, 0, 1], xy[7], points[7] = xy[3, 0, 1] + 40, np.nan, np.nan
    xy[5, 0, 2] = np.nan
    write_points("xy.csv", xy)
    write_coefficients(Path("dlt.csv"), cameras)
    Path("xy.csv").write_text(Path("xy.csv").read_text().replace("NaN", "").replace(",", ";").replace(".", ","))
    wingstream("triangulate", "xy.csv", "--calibration", "dlt.csv", "--to", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv"), points, atol=1e-5)
    Path("xy.csv").write_text(Path("xy.csv").read_text().replace("pt1_cam2_Y", "pt1_cam2_X"))
    with pytest.raises(InputError, match="line 1: each point needs one X and one Y"):
        read_points(Path("xy.csv"))


def test_a_real_wand_gives_a_rig_that_measures_gravity():
    cave = data("cave-3cam")
    given = (
        cave / "wand.csv",
        "--length",
        0.66,
        "--lens",
        cave / "profile.txt",
        "--throw",
        cave / "throw.csv",
        "--fps",
        25,
    )
    assert "add --pixels" in refusal("calibrate", *given, "--to", "rig")
    told = wingstream("calibrate", *given, "--pixels", "dltdv7", "--to", "rig").stdout
    score, rows = re.search(r"score: (\S+).* on (\d+)", told).groups()
    assert (float(score) <= 1.0, int(rows) >= 80) == (True, True)
    assert not re.search("POOR|MIRRORED", told)
    assert max(map(float, re.findall(r"error (\S+) px", told))) < 1
    own = cameras_in("rig/calibration.yaml")
    spec = CalibrationSpec(file="rig/dltCoefs.csv", pixels="dltdv7", lens="rig/profile.txt")
    xy = read_points(cave / "throw.csv").in_opencv("dltdv7", [512] * 3).xy[:, 0]
    for cameras in (own, read_cameras(spec, dict.fromkeys(own, (512, 640)))):
        fall = 2 * np.polyfit(np.arange(len(xy)) / 25, triangulated(list(cameras.values()), xy)[0], 2)[0]
        assert fall == pytest.approx([0, 0, -9.81], abs=0.04 * 9.81)


def test_footage_of_a_warm_wand_gives_true_distances():
    random, (rows, columns), times = np.random.default_rng(1), np.mgrid[:240, :320], np.arange(260)[:, None] / 9
    places = [[-1.2, -3, 0.2], [0.1, -3.3, 0.9], [1.4, -2.8, 0]]
    pinholes = [looking_at(np.array(place), np.zeros(3), 350 + 15 * n, 320, 240) for n, place in enumerate(places)]
    cameras = [
        Camera(c.projection, 320, 240, (c.focal_px, c.focal_px, 159.5, 119.5, -0.15, 0, 0, 0, 0)) for c in pinholes
    ]
    middle, way = (
        [0.9, 0.8, 0.6] * np.sin(times * [0.7, 0.43, 1.13] + 1),
        np.sin(times * [1.31, 0.83, 1.07] + [0, 1, 2]),
    )
    ends = middle[:, None] + 0.25 * np.array([[1], [-1]]) * (way / np.linalg.norm(way, axis=1, keepdims=True))[:, None]
    for n, camera in enumerate(cameras):
        spots = (
            [np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 8) for x, y in pair] for pair in camera.project(ends)
        )
        tifffile.imwrite(
            f"cam{n}.tif", np.uint16([4000 + 900 * np.maximum(*s) + random.normal(0, 3, rows.shape) for s in spots])
        )
    wingstream("calibrate", "cam0.tif", "cam1.tif", "cam2.tif", "--length", 0.5, "--focal", 380, "--to", "rig")
    probes = np.array(list(itertools.product([-0.5, 0.5], repeat=3)))
    found = triangulated(
        list(cameras_in("rig/calibration.yaml").values()), np.stack([c.project(probes) for c in cameras], 1)
    )[0]
    for a, b in itertools.combinations(range(8), 2):
        assert np.linalg.norm(found[a] - found[b]) == pytest.approx(np.linalg.norm(probes[a] - probes[b]), rel=0.005)
    assert np.linalg.det(found[[4, 2, 1]] - found[0]) > 0


def waved(reach, turning):
    """What three cameras see of a wand of half a metre, and of a throw at 25 fps."""
    places, random = ([-1.2, -3, 0.2], [0.1, -3.3, 0.9], [1.4, -2.8, 0]), np.random.default_rng(0)
    cameras = [looking_at(np.array(place), np.zeros(3), 700, 640, 480) for place in places]
    way = [1, 0, 0] + random.normal(0, 1, (40, 3)) * turning
    half, times = 0.25 * way / np.linalg.norm(way, axis=1, keepdims=True), np.arange(-6, 7)[:, None, None] / 25
    ends = (random.uniform(-1, 1, (40, 3)) * reach)[:, None] + np.stack([half, -half], axis=1)
    for name, xyz in (("wand.csv", ends), ("throw.csv", times * [1, 0, 0] + times**2 * [0, 0, -9.81 / 2])):
        write_points(
            name, np.stack([c.project(xyz) for c in cameras], 2) + random.normal(0, 0.1, (*xyz.shape[:2], 3, 2))
        )
    return Options([Path("wand.csv")], 0.5, None, 700, "640x480", "opencv", [Path("throw.csv")], 25)


@pytest.mark.parametrize(
    ("free", "slip", "expected"),
    [
        ([1, 1, 1], {}, []),
        ([1, 0, 1], {}, ["one plane"]),
        ([1, 1, 1], {"length_m": 50}, ["check --length"]),
        ([1, 1, 1], {"pixels": "dltdv7"}, ["MIRRORED"]),
    ],
)
def test_a_rig_that_scores_well_and_is_wrong_is_pointed_out(free, slip, expected):
    told = "\n".join(calibrate(dataclasses.replace(waved(0.7 * np.array(free), free), **slip), Path("rig")))
    assert re.findall("one plane|check --length|MIRRORED|is a POOR", told) == expected


def test_a_wand_that_never_moved_is_refused():
    with pytest.raises(InputError, match="hardly moves"):
        list(calibrate(waved(0.002, 0.002), Path("rig")))


def test_triangulation_points_out_swapped_cameras_and_an_unused_lens_profile(capsys):
    cameras = field_cameras(3, 1024, 1024, load_species("tadarida"))
    write_points("xy.csv", np.stack([camera.project(POINTS + np.array([0, 12, 3])) for camera in cameras], 1)[:, None])
    for order in (cameras, [*cameras[1:], cameras[0]]):
        write_coefficients(Path("dlt.csv"), order)
        told = triangulate(*points_and_cameras(Path("xy.csv"), Path("dlt.csv"), None, None), True, Path("out.csv"))
        assert ("POOR" in "".join(told)) == (order is not cameras)
    Path("profile.txt").touch()
    cameras_in("dlt.csv")
    assert capsys.readouterr().err.count("add --lens profile.txt") == 1


def test_a_folder_is_not_taken_for_the_file_to_write():
    assert "is a folder" in refusal("triangulate", "xy.csv", "--calibration", "dlt.csv", "--to", "new/")


def test_numbered_points_are_in_the_order_of_their_numbers():
    Path("xypts.csv").write_text("pt10_cam1_X,pt10_cam1_Y,pt2_cam1_X,pt2_cam1_Y\n1,2,3,4\n")
    points = read_points(Path("xypts.csv"))
    assert (points.names, points.xy.ravel().tolist()) == (["pt2", "pt10"], [3, 4, 1, 2])


def test_a_file_in_the_way_is_kept_even_if_it_is_the_input(scene):
    text = ",".join(f"pt1_cam{c}_{axis}" for c in (1, 2, 3) for axis in "XY") + "\n" + ",".join(["99"] * 6)
    Path("mine.csv").write_text(text)
    done = wingstream("triangulate", "mine.csv", "--calibration", scene / "dltCoefs.csv", "--to", "mine.csv")
    assert "is kept as mine.old1.csv" in done.stderr
    assert Path("mine.old1.csv").read_text() == text
