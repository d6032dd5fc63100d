"""Each field condition does to the picture what its setting says, and the truth stays on the animal."""

import csv

import av
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nodes.acquire.footage import open_footage
from nodes.shared.body.model import articulate, cycle_table
from nodes.shared.body.species import load_species
from nodes.shared.geometry.dlt import write_coefficients
from nodes.shared.run.settings import Line, SceneSettings
from nodes.shared.simulate.raster import SKY
from nodes.shared.simulate.render import Renderer
from nodes.shared.simulate.scene import Scene, place_cameras
from nodes.shared.simulate.sensor import NOISE, tail
from nodes.shared.simulate.stroke import COLUMNS, read_stroke
from nodes.shared.simulate.truth import landmark_names, posed, truth_rows
from nodes.shared.simulate.wings import bend
from stream.errors import InputError
from tests.support import refusal, wingstream
from tools.bench.counts import true_net_count
from tools.digitized.points import point_lines
from tools.digitized.strokes import mean_stroke
from tools.rig.simulate import PRESETS, simulate, simulated_rig
from tools.run.request import Request, resolve_settings

BAT = load_species("tadarida")
SMALL = ["scene.width=160", "scene.height=128"]
TIMES_S = np.arange(60) / 30


def scene_of(**changes):
    settings = SceneSettings(**{"width": 384, "height": 256, "in_view": 4, "seed": 3} | changes)
    return Scene(settings, BAT, place_cameras(1, settings, BAT))


def footage(**changes):
    renderer = Renderer(scene_of(**changes), 0)
    return np.array([renderer.film(frame, time_s) for frame, time_s in enumerate(TIMES_S)], float)


def lone_animals(margin_px=25, **changes):
    """What each adds to the picture, in a square around its true place; and that place in the square."""
    scene = scene_of(**changes)
    for frame, added in enumerate(footage(**changes) - footage(**changes | {"in_view": 0})):
        places = np.array([row[3:5] for row in truth_rows(scene, ["cam"], frame, TIMES_S[frame])[0]])
        for place in places:
            left, top = place.astype(int) - margin_px
            alone = (abs(places - place).max(axis=1) < 2 * margin_px).sum() == 1
            if alone and 0 <= left < 384 - 2 * margin_px and 0 <= top < 220 - 2 * margin_px:
                yield added[top : top + 2 * margin_px, left : left + 2 * margin_px], place - (left, top)


def centroid(patch):
    return (np.indices(patch.shape)[::-1] * patch).sum(axis=(1, 2)) / patch.sum()


@pytest.mark.parametrize("changes", [{}, {"shake_px": 6}, {"tail_ms": 20}])
def test_the_truth_is_on_the_animal(changes):
    errors = [
        centroid(patch) - place for patch, place in lone_animals(span_px=10, wall_warmth=0, wall_texture=0, **changes)
    ]
    assert len(errors) > 30
    assert np.median(np.abs(errors), axis=0).max() < 0.6


def test_a_tail_spreads_an_animal_and_keeps_its_heat():
    sharp, smeared = (np.array([patch for patch, _ in lone_animals(span_px=20, tail_ms=ms)]) for ms in (0, 10))
    assert smeared.sum() == pytest.approx(sharp.sum(), rel=0.05)
    assert smeared.max(axis=(1, 2)).mean() < 0.75 * sharp.max(axis=(1, 2)).mean()


def test_a_tail_has_its_time_constant():
    offsets_s, weights = tail(0.01, 10)
    assert weights @ offsets_s == pytest.approx(0, abs=1e-12)
    assert weights[offsets_s > 0].sum() == pytest.approx(1 - 1 / np.e, abs=0.05)
    assert np.sqrt(weights @ offsets_s**2) == pytest.approx(0.01, rel=0.12)


def test_a_faint_body_has_the_contrast_asked_for():
    bodies = [patch.max() / NOISE for patch, _ in lone_animals(contrast_sigma=9)]
    assert min(bodies) > 4 and 7 < np.median(bodies) < 10


def test_a_wall_lies_between_the_wings_and_the_body():
    wall = (footage(in_view=0, wall_warmth=0.55, wall_texture=0.03)[0, :220] - SKY) / (312 * NOISE)
    assert (wall.mean(), wall.std()) == pytest.approx((0.55, 0.03), abs=0.01)
    patches = [patch for patch, _ in lone_animals(wall_warmth=0.55, wall_texture=0.03)]
    assert np.median([patch.max() for patch in patches]) > 100 > -50 > np.median([patch.min() for patch in patches])


def test_shaking_moves_the_wall_as_the_truth_says_and_leaves_the_sensor():
    shaken = {"in_view": 0, "shake_px": 1.5}
    scene = scene_of(**shaken)
    shifts = np.array([scene.shift_px(0, time_s) for time_s in np.arange(600) / 30])
    assert np.sqrt((shifts**2).sum(axis=1).mean()) == pytest.approx(1.5, rel=0.1)
    still = footage(in_view=0, wall_warmth=0.5)[0]
    inner = np.s_[10:200, 10:-10]
    slopes = np.column_stack([slope[inner].ravel() for slope in np.gradient(still)[::-1]])
    for picture, shift in zip(footage(wall_warmth=0.5, **shaken)[:5], shifts, strict=False):
        left_over = ndimage.shift(picture, -shift[::-1]) - still
        assert np.abs(np.linalg.lstsq(slopes, left_over[inner].ravel())[0]).max() < 0.1  # pixels
    columns = [np.diff(np.median(footage(in_view=0, shake_px=px)[:, :200], axis=(0, 1))) for px in (0, 5)]
    assert np.corrcoef(columns)[0, 1] > 0.8


@pytest.mark.parametrize("clutter", [{"foliage": 4}, {"insects": 3}, {"rotor_rpm": 20}, {"people": 2}])
def test_clutter_moves_and_is_not_in_the_truth(clutter):
    added = footage(in_view=0, **clutter) - footage(in_view=0)
    assert (np.ptp(added, axis=0) > 100).sum() > 1000
    assert truth_rows(scene_of(in_view=0, **clutter), ["cam"], 0, 1.0) == ([], [])


def test_leaves_hide_animals():
    open_air, woods = (sum(patch.sum() for patch, _ in lone_animals(foliage=n, foliage_warmth=0)) for n in (0, 40))
    assert 0 < woods < 0.8 * open_air


def test_the_gain_follows_what_is_in_view():
    def sky_greys(**changes):
        return np.ptp(footage(in_view=0, auto_gain=True, ground_sigma=50, **changes)[:, 60:80].mean(axis=(1, 2)))

    assert sky_greys(breathing=0) < 1
    assert sky_greys(breathing=0.05) > 5
    plain, visited = (footage(in_view=0, auto_gain=True, ground_sigma=50, people=n)[:, -1] for n in (0, 5))
    assert np.median(visited) < np.median(plain) / 2


def crossings(**changes):
    """For each animal, the ways in which it crosses the middle."""
    scene, sides = scene_of(in_view=20, **changes), {}
    for frame in range(300):
        for _, _, animal, x, *_ in truth_rows(scene, ["cam"], frame, frame / 30)[0]:
            sides.setdefault(animal, []).append(int(x > 192))
    return [[step for step in np.diff(own) if step] for own in sides.values()]


def test_returns_fly_the_other_way_and_swirlers_leave_in_the_end():
    assert np.mean([own == [-1] for own in crossings(returns=0.3) if own]) == pytest.approx(0.3, abs=0.06)
    swirled = crossings(swirling=1)
    assert sum(len(own) >= 3 for own in swirled) > 10
    assert np.mean([sum(own) == 1 for own in swirled if own]) > 0.85


@pytest.mark.parametrize("span_px", [2, 150])
def test_the_step_follows_from_the_span_and_speed(span_px):
    scene = scene_of(span_px=span_px, speed=2, in_view=30, width=1024, height=1024)
    before, after = ({row[2]: row[3] for row in truth_rows(scene, ["cam"], 0, time_s)[0]} for time_s in (0, 1 / 28))
    assert np.median([after[n] - before[n] for n in before.keys() & after]) == pytest.approx(2 * span_px, rel=0.15)


def flown(seconds=0.3, steps=120, **changes):
    """Of the same animals, as (steps, animals, ...): places, body axes, and landmarks in spans, in the body's frame."""
    scene = scene_of(in_view=20, **changes)
    animals = scene.animals(0)
    states = [scene.states(0, [time_s]) for time_s in np.linspace(0, seconds, steps)]
    quaternions, points = map(np.array, zip(*(posed(scene, state) for state in states), strict=True))
    xyz = np.array([state.xyz for state in states])
    axes = Rotation.from_quat(quaternions.reshape(-1, 4), scalar_first=True).as_matrix().reshape(steps, -1, 3, 3)
    on_body = (points - xyz[:, :, None]) @ axes / (BAT.span_m * animals["scale"][:, None, None])
    return xyz, axes, dict(zip(landmark_names(BAT), np.moveaxis(on_body, 2, 0), strict=False))


def yaw_and_pitch_deg(vectors):
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def test_in_wind_a_body_points_along_its_path_through_the_air():
    xyz, axes, _ = flown(wind_m_s=(-1, 3))
    assert np.array_equal(xyz, flown()[0])
    through_air = (xyz[-1] - xyz[0]) / 0.3 - (-1, 3, 0)
    assert np.abs(yaw_and_pitch_deg(axes[..., 0].mean(axis=0)) - yaw_and_pitch_deg(through_air)).max() < 0.5


def test_pitch_and_wander_turn_the_body_from_its_path():
    plain, pitched, wandering = (
        yaw_and_pitch_deg(flown(2.5, **changes)[1][..., 0]) for changes in ({}, {"pitch_deg": 10}, {"wander_deg": 8})
    )
    yaw, pitch = pitched - plain
    assert np.abs(yaw).max() < 1e-6 and pitch.mean() == pytest.approx(10, abs=1) and pitch[0].std() > 2
    assert np.abs(wandering - plain).max(axis=1) == pytest.approx(8, abs=0.1)
    assert np.abs(np.diff(wandering - plain, axis=1)).max() < 2


def test_wings_differ_by_up_to_the_asymmetry():
    def uneven(**changes):
        points = flown(**changes)[2]
        left, right = (np.ptp(points[f"{side}_wrist"][..., 2], axis=0) for side in ("left", "right"))
        return np.log(left / right), np.abs(points["left_wingtip"] - points["right_wingtip"])[..., 0].max()

    assert np.abs(np.hstack(uneven())).max() < 1e-9
    amplitude, fore_and_aft = uneven(asymmetry=0.2)
    assert -0.2 < amplitude.min() < -0.1 and 0.1 < amplitude.max() < 0.2 and fore_and_aft > 0.01


def test_gliders_hold_their_wings_spread_and_then_go_on():
    tips = flown(4, 800, gliding=0.5)[2]["left_wingtip"]
    scene = scene_of(in_view=20, gliding=0.5)
    gliding = scene.states(0, np.linspace(0, 4, 800)).gliding.reshape(800, -1)
    held = gliding[1:] & gliding[:-1]
    steps = np.linalg.norm(np.diff(tips, axis=0), axis=2)
    assert steps[held].max() < 1e-9 < steps[~gliding[1:] & ~gliding[:-1]].min() and steps.max() < 0.25
    assert tips[gliding][:, 1].min() > 0.42
    seconds = gliding.sum(axis=0)[gliding.any(axis=0) & ~gliding[0]] / 200
    assert len(seconds) > 5 and seconds.min() > 0.19 and seconds.max() < 0.51
    assert np.mean(scene.animals(0)["glide_s"] > 0) == pytest.approx(0.5, abs=0.15)


def test_the_truth_gives_a_glider_no_wingbeat(tmp_path):
    simulate(simulated_rig({"seconds": 0.1, "in_view": 20}, 1, [*SMALL, "scene.gliding=0.5"]), tmp_path)
    for name in ("truth2d.csv", "truth3d.csv"):
        rows = csv.DictReader((tmp_path / name).read_text().splitlines())
        assert {(row["gliding"], row["wingbeat_hz"] == "") for row in rows} == {("0", False), ("1", True)}


def test_without_flex_the_wings_are_the_body_models():
    flat, wing = np.array(list(BAT.landmark_points.values())), BAT.wing
    own, models = np.empty((2, len(flat), 3))
    for shape in cycle_table(BAT)[::20]:
        bend(flat, wing.root_m, wing.wrist_m, shape, np.zeros((2, 6)), own)
        articulate(flat, wing.root_m, wing.wrist_m, shape, models)
        assert own == pytest.approx(models)


STROKE = np.array(
    [
        [0.08, 0.14, 0.14, -0.05, 0.30, 0.36],
        [0.10, 0.22, 0.02, 0.02, 0.50, 0.05],
        [0.11, 0.17, -0.11, 0.15, 0.13, -0.33],  # The hand points inward.
        [0.08, 0.16, 0.03, -0.10, 0.26, -0.08],
    ]
)


def stroke_file(folder, rows=STROKE, columns=COLUMNS):
    np.savetxt(folder / "stroke.csv", rows, delimiter=",", header=",".join(columns), comments="")
    return str(folder / "stroke.csv")


def test_animals_fly_a_measured_stroke_and_vary_about_it(tmp_path):
    points = flown(steps=300, stroke=stroke_file(tmp_path))[2]
    wings = np.concatenate([points["left_wrist"], points["left_wingtip"]], axis=2)
    nearest = np.linalg.norm(wings - STROKE[:, None, None], axis=3).argmin(axis=1)
    passed = wings[nearest, np.arange(wings.shape[1])]  # (rows, animals, 6)
    assert passed.mean(axis=1) == pytest.approx(STROKE, abs=0.015)
    assert 0.005 < passed.std(axis=1).mean() < 0.03
    level = np.abs(wings[:-1, :, 5]) < 0.1
    sinking = np.diff(wings[..., 5], axis=0) < 0
    assert wings[:-1][level & sinking, 4].mean() > wings[:-1][level & ~sinking, 4].mean() + 0.1


def test_the_picture_follows_the_truth_in_every_manner_of_flight(tmp_path):
    manner = {"wind_m_s": (0, 4), "wander_deg": 10, "pitch_deg": 15, "asymmetry": 0.8, "gliding": 0.5}
    scene = scene_of(span_px=100, width=640, height=480, in_view=2, stroke=stroke_file(tmp_path), **manner)
    renderer, warm = Renderer(scene, 0), []
    for time_s in TIMES_S:
        state = scene.state(time_s)
        drawn = ndimage.maximum_filter(renderer.animals_on_sky(state) != renderer.background, 5)
        pixels = np.rint(scene.cameras[0].project(posed(scene, state)[1][:, :2])).reshape(-1, 2)
        warm += [drawn[int(y), int(x)] for x, y in pixels if 5 < x < 635 and 5 < y < 400]
    assert len(warm) > 100 and np.mean(warm) > 0.95


@pytest.mark.parametrize(
    ("rows", "columns", "remedy"),
    [
        (STROKE * 284, COLUMNS, "divide every length"),
        (STROKE * [1, -1, 1, 1, -1, 1], COLUMNS, "y to the left"),
        (STROKE[:2], COLUMNS, "at least 4"),
        (STROKE * [1, np.nan, 1, 1, 1, 1], COLUMNS, "line 2"),
        (STROKE, "abcdef", "wrist_x"),
    ],
)
def test_a_table_that_is_no_stroke_is_refused(rows, columns, remedy, tmp_path):
    with pytest.raises(InputError, match=remedy):
        scene_of(stroke=stroke_file(tmp_path, rows, columns))


SIDED = [f"{side}_{part}" for side in ("left", "right") for part in ("shoulder", "ankle", "wrist", "wingtip")]


def left_wing(turns):
    """The wrist and the tip, in spans. They are furthest out on the way down."""
    cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    return np.column_stack([0.1 - 0.03 * cos, 0.17 + 0.05 * sin, 0.12 * cos, -0.1 * cos, 0.4 + 0.1 * sin, 0.3 * cos])


def digitized(rows=130):
    """(rows, SIDED, 3): a level flight along y, with the body 20 degrees nose-up and banked, at 40 rows a beat."""
    trunk = np.tile([0.1, 0.04, 0, -0.1, 0.03, 0], (rows, 1))
    left = np.hstack([trunk, left_wing(np.arange(rows) / 40 - 0.1)]).reshape(rows, 4, 3)
    turn = Rotation.from_euler("ZYX", [90, -20, 15], degrees=True).as_matrix()
    return 0.3 * np.hstack([left, left * [1, -1, 1]]) @ turn.T + np.arange(rows)[:, None, None] * [0, 0.005, 0]


@pytest.mark.parametrize("world", [(1, 1, 1), (1000, -1000, 1000)])
def test_a_digitized_flight_gives_its_stroke_through_gaps_and_stray_clicks(world):
    xyz = digitized()
    xyz[20:35, 0] = xyz[50:70, 3] = np.nan
    xyz[:3, 4] = np.nan
    xyz[[3, 90], 4] += 0.3
    stroke = mean_stroke(xyz * world, SIDED)
    assert stroke.table == pytest.approx(left_wing(np.arange(32) / 32), abs=0.01)
    assert stroke[1:] == pytest.approx((3, 0.3 * world[0], 20, 0), rel=0.02, abs=0.1)


def test_a_flight_that_shows_no_stroke_is_refused():
    tipless = digitized()
    tipless[np.arange(130) % 40 == 15, 3::4] = np.nan
    for xyz, names, remedy in [
        (digitized(35), SIDED, "whole beats"),
        (digitized(), ["nose", *SIDED[1:]], "left_shoulder"),
        (digitized()[..., [0, 2, 1]] @ Rotation.from_euler("x", -20, degrees=True).as_matrix(), SIDED, "z up"),
        (tipless, SIDED, "every beat"),
    ]:
        with pytest.raises(InputError, match=remedy):
            mean_stroke(xyz, names)


def test_triangulate_saves_a_stroke_that_the_simulator_reads(tmp_path):
    cameras = place_cameras(2, SceneSettings(), BAT)
    write_coefficients(tmp_path / "dlt.csv", cameras)
    xy = np.stack([camera.project(digitized() + np.array([0, 12, 5])) for camera in cameras], axis=2)
    for file, names in {"named.csv": SIDED, "numbered.csv": [f"pt{n + 1}" for n in range(8)]}.items():
        titles = [f"{name}_cam{camera}_{axis}" for name in names for camera in (1, 2) for axis in "XY"]
        (tmp_path / file).write_text("".join(point_lines(titles, xy)))
    flags = ["--calibration", tmp_path / "dlt.csv", "--to", tmp_path / "xyz.csv", "--save-stroke", tmp_path / "s.csv"]
    assert "--species" in refusal("triangulate", tmp_path / "numbered.csv", *flags)
    wingstream("triangulate", tmp_path / "named.csv", *flags)
    assert read_stroke(tmp_path / "s.csv").reshape(32, 6) == pytest.approx(left_wing(np.arange(32) / 32), abs=0.01)


@pytest.mark.parametrize("preset", sorted(path.stem for path in PRESETS.glob("*.yaml")))
def test_a_preset_writes_a_rig_with_a_line_through_the_middle(preset, tmp_path):
    settings = simulated_rig({"seconds": 0.1, "in_view": 2}, None, SMALL, preset)
    written = resolve_settings(Request([simulate(settings, tmp_path)]))
    assert written.scene == settings.scene
    assert [(line.start, line.end) for line in written.count.lines] == [((80, 0), (80, 128))]
    assert all((tmp_path / camera.file).exists() for camera in written.cameras)


def test_the_video_repeats_and_holds_the_pictures(tmp_path):
    settings = simulated_rig({"seconds": 2.5}, None, SMALL, "woods", fps=9)
    first, second = (simulate(settings, tmp_path / name).with_name("cam1.mp4") for name in "ab")
    assert first.read_bytes() == second.read_bytes()
    with av.open(first) as video:
        kinds = "".join(av.video.frame.PictureType(frame.pict_type).name for frame in video.decode(video=0))
    assert [index for index, kind in enumerate(kinds) if kind == "I"] == [0, 9, 18] and "B" in kinds
    drawn = Renderer(Scene(settings.scene, BAT, place_cameras(1, settings.scene, BAT)), 0).film(0, 0)
    assert np.abs(open_footage(first).first().astype(int) - drawn).mean() < 3


@pytest.mark.parametrize(
    ("preset", "change", "remedy"),
    [
        ("neer", "scene.seed=1", "near"),
        ("rock", "scene.crf=20", "auto_gain"),
        ("near", "scene.width=161", "even"),
        ("rock", "scene.kind=hovering", "leave it out"),
    ],
)
def test_what_cannot_be_filmed_is_refused(preset, change, remedy):
    with pytest.raises(InputError, match=remedy):
        simulated_rig({}, None, [change], preset)


def test_the_true_count_is_by_first_and_last_side(tmp_path):
    paths = {"out": [1, 9, 1, 9], "too": [1, 1, 1, 9], "also": [1, 1, 9, 9], "in": [9, 9, 1, 1], "back": [1, 9, 9, 1]}
    rows = [f"{29 + n},cam,{animal},{x},3" for animal, path in paths.items() for n, x in enumerate(path)]
    others = ["28,cam,early,1,3", "29,cam,early,9,3", "29,side,out,1,3", "40,side,out,1,3"]
    (tmp_path / "truth.csv").write_text("\n".join(["frame,camera,animal,x,y", *rows, *others]))
    assert true_net_count(tmp_path / "truth.csv", Line(name="a", camera="cam", start=(5, 0), end=(5, 9))) == 2
    assert true_net_count(tmp_path / "truth.csv", Line(name="a", camera="cam", start=(5, 9), end=(5, 0))) == -2
