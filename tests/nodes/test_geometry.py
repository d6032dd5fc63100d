import dataclasses

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nodes.shared.body.model import articulate, attitude, cycle_table, quaternion
from nodes.shared.body.species import load_species
from nodes.shared.geometry import kernels
from nodes.shared.geometry.calibration import read_calibration
from nodes.shared.geometry.camera import camera_table, looking_at
from nodes.shared.geometry.dlt import write_coefficients
from stream import InputError
from stream.config.rig import CalibrationSpec

LENS = (500.0, 500.0, 319.5, 255.5, -0.3, 0.11, 0.002, -0.003, 0.01)
POINTS = st.tuples(*[st.floats(-1.5, 1.5)] * 3).map(np.array)
SHAPES = dict.fromkeys("abc", (512, 640))
PLACES = [(-2.0, -6.0, 0.3), (0.5, -7.0, 1.0), (2.5, -5.0, -0.4)]
CAMERAS = [dataclasses.replace(looking_at(np.array(p), np.zeros(3), 500, 640, 512), lens=LENS) for p in PLACES]


@given(POINTS)
def test_projection_equals_opencvs_and_undistortion_inverts_it(xyz):
    camera, record = CAMERAS[0], camera_table(CAMERAS)[0]
    matrix = np.array([[500, 0, 319.5], [0, 500, 255.5], [0, 0, 1.0]])
    pose = np.linalg.solve(matrix, camera.projection)
    expected = cv2.projectPoints(xyz[None], cv2.Rodrigues(pose[:, :3])[0], pose[:, 3], matrix, np.array(LENS[4:]))[0][
        0, 0
    ]
    np.testing.assert_allclose([camera.project(xyz), kernels.project(record, *xyz)], [expected] * 2, atol=1e-6)
    np.testing.assert_allclose(kernels.undistort(record, *expected), kernels.pinhole(record, *xyz)[:2], atol=1e-4)


@given(POINTS, st.integers(0, 3))
def test_triangulation_finds_the_point_from_any_two_views(xyz, unseen):
    table, found = camera_table(CAMERAS), np.zeros(3)
    pixels = np.array([kernels.pinhole(camera, *xyz)[:2] for camera in table])
    pixels[unseen : unseen + 1] = np.nan
    assert kernels.triangulate(table, pixels, found) < 1e-6
    np.testing.assert_allclose(found, xyz, atol=1e-8)


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize(
    ("pixels", "x0", "y_sign", "y0"),
    [("opencv", 0, 1, 0), ("dltdv8", 1, 1, 1), ("dltdv7", 1, -1, 512), ("argus", 0, -1, 512)],
)
def test_each_pixel_convention_and_a_mirrored_world_give_the_same_picture(tmp_path, pixels, x0, y_sign, y0, mirror):
    change, world = np.array([[1, 0, x0], [0, y_sign, y0], [0, 0, 1]]), np.diag([1, mirror, 1, 1])
    write_coefficients(
        tmp_path / "d.csv", [dataclasses.replace(c, projection=change @ c.projection @ world) for c in CAMERAS]
    )
    k1, k2, p1, p2, k3 = LENS[4:]
    row = f"500 640 512 {319.5 + x0} {y0 + y_sign * 255.5} 1 {k1} {k2} {y_sign * p1} {p2} {k3}"
    (tmp_path / "lens.txt").write_text("".join(f"{n} {row}\n" for n in (1, 2, 3)))
    cameras, xyz = (
        read_calibration(CalibrationSpec(file="d.csv", pixels=pixels, lens="lens.txt"), SHAPES),
        [1.2, 0.7, -0.9],
    )
    for read, true in zip(cameras, CAMERAS, strict=True):
        np.testing.assert_allclose(
            read.project(np.multiply(xyz, [1, mirror, 1])), true.project(np.array(xyz)), atol=1e-5
        )


def test_two_cameras_in_one_place_are_refused_by_name(tmp_path):
    write_coefficients(tmp_path / "d.csv", [CAMERAS[0], CAMERAS[1], CAMERAS[0]])
    with pytest.raises(InputError, match="'a' and 'c' stand in the same place"):
        read_calibration(CalibrationSpec(file="d.csv", pixels="opencv"), SHAPES)


@given(POINTS.filter(lambda v: np.hypot(*v[:2]) > 0.1), st.floats(-1.5, 1.5))
def test_the_quaternion_turns_the_body_along_its_velocity(velocity, roll):
    axes, wxyz = np.empty((3, 3)), np.empty(4)
    attitude(velocity, roll, axes)
    quaternion(velocity, roll, wxyz)
    np.testing.assert_allclose(Rotation.from_quat(wxyz, scalar_first=True).as_matrix(), axes, atol=1e-9)
    np.testing.assert_allclose(axes[:, 0], velocity / np.linalg.norm(velocity), atol=1e-9)


def test_the_bat_has_its_span_and_aspect_ratio_and_its_cycle_passes_through_the_key_shapes():
    bat, tips = load_species("tadarida"), np.empty((2, 3))
    flat = np.array([bat.landmark_points["left_wingtip"], bat.landmark_points["right_wingtip"]])
    articulate(flat, bat.wing.root_m, bat.wing.wrist_m, np.zeros(4), tips)
    assert tips[0, 1] - tips[1, 1] == pytest.approx(0.284)
    area = 2 * sum(cv2.contourArea(np.float32(panel)) for panel in (bat.wing.arm, bat.wing.hand)) + 0.02 * 0.048
    assert 0.284**2 / area == pytest.approx(9, abs=0.7)
    np.testing.assert_allclose(np.degrees(cycle_table(bat)[::24, 0]), [key.elbow_deg for key in bat.cycle], atol=1e-9)
