"""The table of wingbeats, the wind, and rows without wings, from poses whose stroke is known."""

import itertools
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pygltflib
import pytest
from scipy.spatial.transform import Rotation

from nodes.shared.body.species import load_species
from stream import Poses, open_recording
from stream.recording.writer import StreamWriter
from stream.topics import TOPICS
from stream.transport.codec import encode
from tests.promises.internals import invoke
from tests.support import ROOT, summary
from tools.recordings.export.wingbeats import wingbeats

BAT = load_species("tadarida")
TURNED = Rotation.from_euler("zyx", [40, -10, 25], degrees=True)
VELOCITY = np.array([8.0, 0, 0])
LEFT_DEG, RIGHT_DEG, PLANE_DEG = 100, 80, 70
SKEW = 0.15  # a second harmonic, which makes the downstroke the longer one


def height(turns):
    """From 1 at the top of the stroke to -1."""
    fine = np.linspace(0, 1, 2000, endpoint=False)
    wave = np.cos(2 * np.pi * fine) + SKEW * np.sin(4 * np.pi * fine)
    return np.interp(turns, fine, np.roll(wave, -wave.argmax()) / wave.max(), period=1)


def tip(turns, amplitude_deg, side):
    raised, plane = np.radians(amplitude_deg / 2 * height(turns)), np.radians(PLANE_DEG)
    arm = 0.13 * np.array([-np.sin(raised) * np.cos(plane), np.cos(raised), np.sin(raised) * np.sin(plane)])
    return (arm + np.array([0, BAT.wing.root_m, 0])) * (1, side, 1)


def flight(fps, hz, wind_error=(0.5, 0.1)):
    """One animal, for ever, in a wind of 6 m/s along y. The first top of its stroke comes 0.7 beats in."""
    for frame in itertools.count():
        turns, xyz = (0.3 + hz * frame / fps) % 1, VELOCITY * frame / fps
        on_body = [[0.04, 0, 0], [-0.04, 0, 0], *(tip(turns, *wing) for wing in [(LEFT_DEG, 1), (RIGHT_DEG, -1)] * 2)]
        names = ["head", "tail", "left_wrist", "right_wrist", "left_wingtip", "right_wingtip"]
        values = {
            "track": 7,
            "xyz": xyz,
            "velocity": VELOCITY,
            "views": 2,
            "residual_px": 0.1,
            "wing_signal": np.zeros(3),
        }
        values |= {"wingbeat_hz": hz, "wingbeat_confidence": 1.0, "phase": turns, "gliding": 0.0}
        values |= {"quaternion": np.roll(TURNED.as_quat(), 1), "elbow_deg": 0.0, "wrist_deg": 0.0, "span_m": 0.28}
        values |= {"landmarks": xyz + TURNED.apply(on_body)[[names.index(name) for name in BAT.landmark_points]]}
        values |= {"position_error_m": 0.005, "orientation_error_deg": 6.0, "wingtip_error_m": 0.012}
        yield Poses(
            frame=frame,
            time_s=frame / fps,
            host_ns=0,
            published_frame=frame,
            cameras=2,
            landmark_names=list(BAT.landmark_points),
            wind_m_s=np.array([0.0, 6.0]),
            wind_error_m_s=np.array(wind_error),
            **{name: np.array([value]) for name, value in values.items()},
        )


def frames(count, *arguments, **options):
    return list(itertools.islice(flight(*arguments, **options), count))


def without_wings(poses):
    landmarks, unknown = poses.landmarks.copy(), np.full(1, np.nan)
    landmarks[:, ["_" in name for name in poses.landmark_names]] = np.nan
    return replace(poses, landmarks=landmarks, elbow_deg=unknown, wrist_deg=unknown, wingtip_error_m=unknown)


@pytest.mark.parametrize(("fps", "hz"), [(400, 11), (131.5, 11), (60, 11), (30, 11), (30, 12.7), (25, 13.6)])
def test_the_stroke_is_the_same_at_any_frame_rate(fps, hz):
    beats = list(wingbeats(frames(round(fps) + 1, fps, hz), BAT, fps))
    assert [beat.time_s for beat in beats] == pytest.approx((0.7 + np.arange(int(hz - 0.7))) / hz)
    down = height(np.arange(1000) / 1000).argmin() / 1000
    for beat in beats:
        assert (beat.track, beat.frame, beat.wingbeat_hz) == (7, round(beat.time_s * fps), pytest.approx(hz))
        assert beat.stroke[:3] == pytest.approx([(LEFT_DEG + RIGHT_DEG) / 2, LEFT_DEG, RIGHT_DEG], rel=0.03)
        assert beat.stroke.downstroke_share == pytest.approx(down, abs=0.03)
        assert beat.stroke.stroke_plane_deg == pytest.approx(PLANE_DEG)
        assert (beat.beats_pooled == 1) == (fps > 100)
        assert (beat.speed_m_s, beat.airspeed_m_s) == pytest.approx((8, 10))


def test_frames_that_always_catch_the_same_three_moments_give_no_stroke():
    beats = list(wingbeats(frames(40, 30, 10), BAT, 30))
    assert [beat.wingbeat_hz for beat in beats] == pytest.approx([10] * 12)
    assert np.isnan([beat.stroke for beat in beats]).all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda poses: [],
        lambda poses: [replace(poses, gliding=np.ones(1))],
        lambda poses: [replace(poses, phase=np.full(1, np.nan))],
        lambda poses: [replace(poses, phase=(poses.phase + 0.4) % 1)],
        lambda poses: [replace(poses, track=poses.track + 1)],
    ],
)
def test_a_beat_with_a_gap_a_glide_or_a_jump_in_it_is_left_out(spoil):
    rows = frames(60, 100, 10)
    rows[32:33] = spoil(rows[32])
    assert [beat.frame for beat in wingbeats(rows, BAT, 100)] == [7, 17, 37, 47]


def test_a_beat_without_wings_does_not_borrow_its_neighbours_stroke():
    rows = frames(40, 100, 10)
    rows[17:27] = map(without_wings, rows[17:27])
    assert [np.isnan(beat.stroke.amplitude_deg) for beat in wingbeats(rows, BAT, 100)] == [False, True, False]


@pytest.mark.parametrize(("sigmas", "bar"), [((0.5, 0.1), 0.757), ((5, 0.1), np.nan), ((np.nan, np.nan), np.nan)])
def test_airspeed_is_given_only_while_the_wind_is_known_well_enough(sigmas, bar):
    (beat,) = wingbeats(frames(20, 100, 10, wind_error=sigmas), BAT, 100)
    assert beat.airspeed_error_m_s == pytest.approx(bar, abs=0.001, nan_ok=True)
    assert np.isnan(beat.airspeed_m_s) == np.isnan(bar)


def test_beats_come_out_while_the_animal_is_still_flying():
    source = itertools.islice(flight(30, 11), 1000)
    assert next(wingbeats(source, BAT, 30)).frame == 2
    assert next(source, None)


def test_every_export_and_the_report_take_rows_that_have_a_body_but_no_wings(tmp_path):
    folder = shutil.copytree(ROOT / "tests/golden/1/full", tmp_path / "night")
    rows = frames(80, open_recording(folder).run["fps"], 11)
    rows[:20] = map(without_wings, rows[:20])
    shutil.rmtree(folder / "results")
    writer = StreamWriter(folder / "results", segment_s=60)
    for poses in rows:
        writer.add(TOPICS["poses"], "", poses.frame, poses.time_s, 0, encode(poses))
    writer.close()
    for kind in ("csv", "parquet", "dlc", "anipose", "dltdv", "gltf", "mp4"):
        invoke("export", folder, "--to", kind, "--format", kind)

    table, beats = pd.read_csv("csv/tracks3d.csv"), pd.read_csv("csv/wingbeats.csv")
    assert table.iloc[-1, -5:].tolist() == pytest.approx([0.005, 6, 0.012, rows[-1].phase[0], 0], abs=5e-4)
    assert table.left_wingtip_x.isna().tolist() == [True] * 20 + [False] * 60
    assert beats.iloc[-1][["left_amplitude_deg", "airspeed_m_s"]].tolist() == pytest.approx([LEFT_DEG, 10], rel=0.02)
    pd.testing.assert_frame_equal(pd.read_parquet("parquet/wingbeats.parquet"), beats, check_dtype=False, atol=0.051)
    assert pd.read_csv("anipose/track7.csv")[["head_score", "left_wingtip_score"]].count().tolist() == [80, 60]
    assert np.isfinite([sum(part.max) for part in pygltflib.GLTF2().load("gltf/poses.glb").accessors]).all()
    assert summary(tmp_path / "csv")["wind"] == {"wind_m_s": [0, 6], "wind_error_m_s": [0.5, 0.1]}
    invoke("report", folder, "--to", "report.html")
    report = (tmp_path / "report.html").read_text()
    for text in ("<td>75%</td><td>25%</td><td>0%</td>", "12.0 mm", "6.0 ± 0.1 m/s along y", "Track 7 through"):
        assert text in report
