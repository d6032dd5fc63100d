"""Final 3D rows and their error bars, from bodies whose pixels are worked out rather than found."""

import numpy as np
import pytest

from nodes.shared.body.species import load_species
from nodes.shared.geometry.camera import looking_at
from nodes.shared.numerics.algebra import solve
from nodes.shared.run.description import CameraDescription, Run
from nodes.shared.run.settings import Settings
from nodes.shared.tracking.rows import COSINES
from nodes.track3d.error_bar import position_covariance
from nodes.track3d.node import Track3D
from stream import Context
from stream.messages import Paths3D, ViewSet

FRAMES = 30
FPS = 30.0


def settled(velocity=(8, 0, 0), baseline_m=2, noise_px=0, tail_px=0, hidden=()):
    """Each row's error and error bar. The cameras stand side by side, so `noise_px`, along x, leaves no residual."""
    cameras = [looking_at(np.array([x, -20, 0]), np.array([x, 0, 0]), 800, 640, 512) for x in (0, baseline_m)]
    run = Run(
        settings=Settings(cameras=[{"name": name, "simulated": True} for name in "ab"]),
        species=load_species("tadarida"),
        fps=FPS,
        cameras=[CameraDescription(name=name, width=640, height=512) for name in "ab"],
        calibration=cameras,
    )
    path = np.outer(np.arange(FRAMES) - FRAMES / 2, velocity) / FPS
    random, node, made = np.random.default_rng(0), Track3D(Context(run=run.as_dict())), []
    for frame, xyz in enumerate(path):
        views = 1 if frame in hidden else 2
        xy = np.array([camera.project(xyz) + random.normal(0, (noise_px, 0)) for camera in cameras[:views]])
        made += node.process(
            ViewSet(
                frame=frame,
                time_s=frame / FPS,
                host_ns=0,
                published_frame=frame,
                present=np.array([True, views == 2]),
                start=np.array([0, 1, views]),
                track=np.ones(views, np.int64),
                slot=np.zeros(views, np.int64),
                xy=xy,
                area=np.full(views, 40, np.float32),
                clarity=np.ones(views, np.float32),
                flap=np.zeros((views, 2), np.float32),
                outline=np.tile(4 + tail_px * np.maximum(-COSINES, 0), (views, 1)),
            )
        )
    rows = np.concatenate([message.settled for message in (*made, *node.finish()) if isinstance(message, Paths3D)])
    return np.linalg.norm(rows["xyz"] - path, axis=1), rows["position_error_m"]


def test_an_animal_that_flies_away_from_close_cameras_is_not_drawn_to_where_it_will_be():
    errors_m, _ = settled(velocity=(3, 8, 0), baseline_m=0.5)
    assert errors_m.max() < 0.002


def test_the_bar_grows_with_what_makes_a_position_worse():
    _, plain_m = settled()
    assert np.median(settled(baseline_m=1)[1] / plain_m) > 1.5
    assert (settled(tail_px=6)[1] > 2 * plain_m).all()
    assert settled(hidden=(15, 16))[1][15] > 1.5 * plain_m[15]


def test_the_bar_sees_an_error_along_the_epipolar_line():
    errors_m, bars_m = settled(noise_px=0.5)
    assert (errors_m <= settled()[1]).mean() < 0.5
    assert (errors_m <= bars_m).mean() > 0.7


def test_the_bar_holds_with_cameras_a_fortieth_of_the_distance_apart():
    errors_m, bars_m = settled(baseline_m=0.5, noise_px=0.15)
    assert np.median(errors_m) > 0.05
    assert (errors_m <= bars_m).mean() >= 0.8


def test_the_covariance_is_that_of_numpy():
    root = np.random.default_rng(0).normal(size=(9, 12))
    matrix, covariance = root @ root.T, np.empty((3, 3))
    expected = np.linalg.inv(matrix)[:3, :3]
    solve(matrix, np.zeros(9))
    position_covariance(matrix, np.empty((3, 9)), covariance)
    assert covariance == pytest.approx(expected)
