"""The articulated fit: on bodies posed here, and on two flights of a real bat."""

import dataclasses
import re
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.fit.animal import Fitter
from nodes.fit.flight import fit_flight, poses_of
from nodes.fit.prior import Prior
from nodes.fit.solver import linearize, take_step
from nodes.shared.body.skeleton import ANGLES, Body
from nodes.shared.body.species import load_species
from nodes.shared.geometry.camera import rotation_matrix
from nodes.shared.geometry.dlt import write_coefficients
from nodes.shared.simulate.scene import lab_cameras
from tests.support import data, refusal, wingstream
from tools.digitized.fit import FitOptions, Flight, chosen_views, fit_table, read_outlines
from tools.digitized.points import Points, point_lines, points_and_cameras
from tools.train import regressor


def flight(name, frames=50, views=3, centre=None):
    """An animal whose bones are up to 15% off its species', with each joint swinging on its own."""
    body, random, times = Body(load_species(name)), np.random.default_rng(1), np.arange(frames)[:, None] / 5
    (low, high), cameras = body.tree.limits[ANGLES : body.tree.scale].T, lab_cameras(views, 400, 300, body.species)
    swing = (high - low) / 5 * np.sin(times + random.uniform(0, 2, len(low)))
    angles = (low + high) / 2 + swing if centre is None else np.clip(centre + swing / 4, low, high)
    shape = np.append(0.08, random.uniform(-0.15, 0.15, len(body.bone_names)))
    states = np.hstack([0.01 * body.species.span_m * times * [1, 1, 0, 0, 0, 0], angles, np.tile(shape, (frames, 1))])
    xyz = np.array(
        [
            body.points(s, rotation_matrix(np.array([0.2, -0.3, 0.4 + 0.05 * t])))
            for s, (t,) in zip(states, times, strict=True)
        ]
    )
    marks = xyz[:, [body.names.index(own) for own in body.table]]
    return (
        body,
        cameras,
        states,
        xyz,
        np.stack([c.project(marks) for c in cameras], axis=2) + random.normal(0, 0.7, (*marks.shape[:2], views, 2)),
    )


def masks_of(body, camera, xyz):
    masks = np.zeros((len(xyz), camera.height, camera.width), np.uint8)
    for mask, pixels, points in zip(masks, np.rint(16 * camera.project(xyz)).astype(np.int32), xyz, strict=True):
        for triangle in pixels[body.triangles]:
            cv2.fillConvexPoly(mask, triangle, 255, shift=4)
        radius = 16 * body.tree.radii[0] * camera.focal_px / np.linalg.norm(points[0] - camera.centre)
        cv2.circle(mask, pixels[0].tolist(), int(radius), 255, -1, shift=4)
    return masks


def fitted(body, cameras, xy, outlines=None, prior=None):
    run = Flight(body, prior or Prior.broad(body), cameras, body.table, xy)
    run.detect_mirror(False)
    fits = fit_flight(fitter := run.fitter(run.mirrored), run.evidence(fitter, outlines))
    return run, fitter, fits, run.points(fitter, fits)


@settings(max_examples=20)
@given(st.sampled_from(["tadarida", "carollia", "hawkmoth", "bird"]), st.integers(0, 999))
def test_derivatives_match_finite_differences(name, seed):
    (body, cameras, states, _, xy), random = flight(name, 1), np.random.default_rng(seed)
    fitter, size = Fitter(body, Prior.broad(body), cameras, body.table), states.shape[1]
    evidence = fitter.evidence(
        np.dstack([xy[0].swapaxes(0, 1), random.random(xy.shape[2:0:-1])]), random.normal(0, 200, (3, 16))
    )
    state, rotation = (
        states[0] + random.normal(0, 0.3, size) * (np.arange(size) >= ANGLES),
        rotation_matrix(random.normal(0, 0.5, 3)),
    )

    def cost(step, vector):
        take_step(moved := state.copy(), turned := rotation.copy(), step)
        return linearize(body.tree, evidence, moved, turned, np.empty((size, size)), vector)

    cost(np.zeros(size), pull := np.empty(size))
    slopes = [(cost(step, np.empty(size)) - cost(-step, np.empty(size))) / 2e-7 for step in 1e-7 * np.eye(size)]
    assert -2 * pull == pytest.approx(slopes, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "folded"), [("carollia", False), ("tadarida", False), ("bird", False), ("bird", True)]
)
def test_bones_come_out_within_five_per_cent_and_silhouettes_raise_the_overlap(name, folded):
    body, cameras, states, xyz, xy = flight(name, centre=Body(load_species(name)).other_poses[0] if folded else None)
    body.table, xy = body.names[1:], np.stack([c.project(xyz[:, 1:]) for c in cameras], axis=2)
    xy += np.random.default_rng(2).normal(0, 1.0, xy.shape)
    assert body.lengths_m(fitted(body, cameras, xy)[2][0].state) == pytest.approx(body.lengths_m(states[0]), rel=0.05)
    # Folded tips lie side by side, so an outline cannot tell which is which.
    xy[:, [own in ("left_wingtip", "head" if folded else "right_wingtip") for own in body.table]] = np.nan
    truth = [masks_of(body, camera, xyz) for camera in cameras]
    for n, masks in enumerate(truth):
        tifffile.imwrite(f"{n}.tif", masks)
    overlaps = []
    for outlines in (None, read_outlines([Path(f"{n}.tif") for n in range(3)], cameras, len(xy), "opencv")):
        points = fitted(body, cameras, xy, outlines)[3]
        found = np.array([masks_of(body, camera, points) for camera in cameras])
        overlaps.append((found & truth).sum() / (found | truth).sum())
    assert overlaps[1] > max(overlaps[0] + 0.01, 0.8)


def test_the_command_fills_hidden_landmarks_in_a_mirrored_world_and_leaves_empty_rows_empty():
    body, cameras, _, xyz, xy = flight("carollia")
    xy[10:16, 0], xy[30] = np.nan, np.nan
    titles = [f"pt{p + 1}_cam{c + 1}_{axis}" for p in range(15) for c in range(3) for axis in "XY"]
    Path("xypts.csv").write_text("".join(point_lines(titles, xy)))
    write_coefficients(Path("dlt.csv"), [c.with_projection(c.projection * [1, -1, 1, 1]) for c in cameras])
    command = "fit", "xypts.csv", "--calibration", "dlt.csv", "--to", "xyzpts.csv", "--species"
    assert "15 points do not match the 4 landmarks of hawkmoth" in refusal(*command, "hawkmoth")
    assert "mirrored" in wingstream(*command, "carollia").stdout
    found, truth = (
        pd.read_csv("xyzpts.csv").to_numpy().reshape(-1, 15, 3),
        xyz[:, [body.names.index(n) for n in body.table]],
    )
    errors = np.linalg.norm(found - truth * [1, -1, 1], axis=2)
    assert np.argwhere(np.isnan(errors))[:, 0].tolist() == [30] * 15
    assert np.nanmedian(errors) < 0.002
    assert errors[10:16, 0].mean() < 0.02
    assert pd.read_csv("views.csv").pt1_views[9:11].tolist() == [3, 0]
    assert "depth is not measured" in wingstream(*command, "carollia", "--camera", 2, "--pixels", "opencv").stdout


@pytest.mark.parametrize(("units", "expected"), [(1, None), (1000, "is in mm"), (100, "is in cm"), (10, "times the")])
def test_a_calibrations_unit_is_told_by_the_animals_size(units, expected):
    body, cameras, _, xyz, xy = flight("carollia", 8)
    cameras = [camera.with_projection(camera.projection * [1, 1, 1, units]) for camera in cameras]
    told = "".join(fit_table(Path(), Points(body.table, xy), cameras, body, FitOptions(Path("xyzpts.csv"))))
    assert re.findall("is in .m|times the", told) == [expected] * bool(expected)
    if units != 10:
        found = pd.read_csv("xyzpts.csv").to_numpy().reshape(-1, 15, 3) / units
        assert np.median(np.linalg.norm(found - xyz[:, [body.names.index(n) for n in body.table]], axis=2)) < 0.002


def test_a_species_that_is_given_another_span_keeps_its_shape():
    usual = load_species("tadarida")
    Path("big.yaml").write_text(
        yaml.safe_dump(usual.model_dump(mode="json") | {"span_m": 3 * usual.span_m}, sort_keys=False)
    )
    big = load_species("big.yaml")
    assert Body(big).rest == pytest.approx(3 * Body(usual).rest)
    assert np.array([*big.wing.hand, big.landmarks["head"]]) == pytest.approx(
        3 * np.array([*usual.wing.hand, usual.landmarks["head"]])
    )
    assert (big.body.width_m, big.cycle) == (pytest.approx(3 * usual.body.width_m), usual.cycle)


def real(name):
    folder = data("bat-wings")
    points, cameras = points_and_cameras(folder / f"{name}_xypts.csv", folder / f"{name}_dltCoefs.csv", "dltdv8", None)
    return points, cameras, pd.read_csv(folder / f"{name}_xyzpts.csv").to_numpy().reshape(-1, 15, 3)


def pck(xyz, camera, xy):
    size = np.nanmedian((np.fmax.reduce(xy, axis=1) - np.fmin.reduce(xy, axis=1)).max(axis=1))
    return (np.linalg.norm(camera.project(xyz) - xy, axis=2) < 0.1 * size).sum() / np.isfinite(xy[..., 0]).sum()


def aligned(xyz, truth):
    moved = np.full_like(truth, np.nan)
    for row, (own, target) in enumerate(zip(xyz, truth, strict=True)):
        if (known := np.isfinite(own + target)[:, 0]).sum() >= 3:
            a, b = own - own[known].mean(axis=0), target[known] - target[known].mean(axis=0)
            u, s, v = np.linalg.svd(a[known].T @ b)
            signs = [1, 1, np.linalg.det(u @ v)]
            moved[row] = a @ (u * signs @ v) * (s @ signs) / (a[known] ** 2).sum() + target[known].mean(axis=0)
    return moved


def left_out_scores(body):
    for points, cameras, _ in map(real, ("F7", "F8")):
        for out in range(4):
            kept, own = chosen_views(points, cameras, [c + 1 for c in range(4) if c != out])
            _, fitter, _, xyz = fitted(body, own, kept.xy)
            yield pck(xyz[:, fitter.marks], cameras[out], points.xy[:, :, out])


def one_view_scores(body, taught, tried, views, steps):
    """For each view: the rigid mean pose, the regressor alone, the search alone, and both."""
    _, fitter, fits, _ = fitted(body, real(taught)[1], real(taught)[0].xy)
    prior, (points, cameras, truth) = Prior.learn(body, *poses_of(fits)), real(tried)
    regressor.learn(Fitter(body, prior, fitter.cameras, body.table), Path("regressor.onnx"), steps)
    mean = body.points(np.concatenate([np.zeros(ANGLES), prior.mean]), np.eye(3))[fitter.marks]
    for c in views:
        one = body, cameras[c : c + 1], points.xy[:, :, c : c + 1]
        run, fitter, _, both = fitted(*one, prior=dataclasses.replace(prior, regressor=Path("regressor.onnx")))
        alone = np.full_like(both, np.nan)
        for row, evidence in run.evidence(fitter).items():
            alone[row] = body.points(*fitter.regress(evidence)) * [1, -1 if run.mirrored else 1, 1]
        seen = np.isfinite(both[:, 0, 0])
        ways = (
            np.tile(mean * [1, -1 if run.mirrored else 1, 1], (len(truth), 1, 1)),
            *(xyz[:, fitter.marks] for xyz in (alone, fitted(*one, prior=prior)[3], both)),
        )
        yield [
            np.mean([pck(aligned(xyz, truth)[seen], cameras[o], points.xy[seen, :, o]) for o in range(4) if o != c])
            for xyz in ways
        ]


def test_a_real_bat_is_predicted_in_a_view_that_was_left_out():
    assert np.mean(list(left_out_scores(Body(load_species("carollia"))))) >= 0.9


def test_one_view_of_a_real_bat_beats_a_rigid_pose_with_a_prior_from_another_flight():
    ((rigid, _, _, both),) = one_view_scores(Body(load_species("carollia")), "F7", "F8", [2], 1000)
    assert both >= rigid + 0.15


@pytest.mark.slow
def test_every_view_of_both_real_flights_beats_a_rigid_pose():
    body = Body(load_species("carollia"))
    scores = [own for pair in (("F7", "F8"), ("F8", "F7")) for own in one_view_scores(body, *pair, range(4), 3000)]
    rigid, regressed, searched, both = np.mean(scores, axis=0)
    print(f"PCK@10: rigid {rigid:.3f}, regressor {regressed:.3f}, search {searched:.3f}, both {both:.3f}")
    assert both >= rigid + 0.15
