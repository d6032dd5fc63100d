"""A night as cameras save it: split, interlaced, repeated, uneven, unfinished and interrupted."""

import itertools
import json
import re
import signal
from datetime import UTC, datetime, timedelta
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

import stream
from nodes.acquire.files import describe_files
from nodes.acquire.footage import open_footage, read_image
from nodes.acquire.footage.cadence import find_cadence
from nodes.acquire.footage.chapters import group
from stream.config.rig import CameraSpec
from stream.errors import InputError
from tests.dots import BEAT_HZ, LINE, Dots, save
from tests.support import data, exported, quickly, rows, summary, wait_for, wingstream

DUSK = datetime(2026, 6, 12, 20, 30, tzinfo=UTC)
INTERLACED = {"flags": "+ildct+ilme"}


def counted(*sources):
    said = quickly("run", *sources, "--species", "bird", *LINE, "--out", "out").stderr
    tables = exported(Path("out").absolute())
    return summary(tables), pd.read_csv(tables / "tracks2d.csv"), said


def assert_right(dots, found, tracks, beats=True):
    assert found["counts"]["line1"]["net"] == found["tracks2d"] == dots.count
    assert not beats or tracks.wingbeat_hz.median() == pytest.approx(BEAT_HZ, abs=0.15)
    at_line = [np.interp(120, own.x, own.time_s) for _, own in tracks.groupby("track")]
    assert sorted(at_line) == pytest.approx(np.sort(dots.starts_s + 135 / dots.speeds), abs=0.04)


def stamped(seconds):
    return {"creation_time": (DUSK + timedelta(seconds=seconds)).isoformat()}


def repeated(dots, file_fps, sensor_fps, seconds=6):
    taken = [dots.at(n / sensor_fps) for n in range(int(seconds * sensor_fps) + 1)]
    return [taken[int(n * sensor_fps / file_fps + 1e-9)] for n in range(seconds * file_fps)]


@pytest.mark.parametrize(
    ("name", "codec", "file_fps", "sensor_fps"),
    [("a.mkv", "libx264", 30, 9), ("a.avi", "mpeg4", 60, 30), ("a.mov", "mjpeg", 30, 25)],
)
def test_repeats_are_left_out_and_the_true_rate_is_used(name, codec, file_fps, sensor_fps):
    dots = Dots(file_fps + sensor_fps)
    found, tracks, said = counted(save(name, repeated(dots, file_fps, sensor_fps), file_fps, codec))
    assert found["fps"] == pytest.approx(sensor_fps)
    assert_right(dots, found, tracks, beats=sensor_fps > 20)
    assert "repeated the last" not in said


@pytest.mark.parametrize(("crf", "keys"), list(itertools.product(("18", "35"), ("4", "250"))))
@pytest.mark.parametrize("until_s", [0, 3])
def test_a_still_scene_is_not_taken_for_repeats_or_fields(crf, keys, until_s):
    dots = Dots(1, until_s=until_s, noise=4)
    film = save("a.mp4", (dots.at(n / 30) for n in range(130)), 30, options={"crf": crf, "g": keys})
    period, combed = find_cadence(open_footage(film))
    assert (period, bool(combed)) == (1, False)


def test_real_footage_is_not_taken_for_repeats_or_fields():
    films = [
        film for film in data("birds-thermal").parent.rglob("*") if film.suffix in (".mp4", ".avi", ".mkv", ".mov")
    ]
    films = [film for film in films if not {"as-saved", "formats"} & set(film.parts)]
    assert len(films) > 5
    cadences = {film.name: find_cadence(open_footage(film)) for film in films}
    assert {name: own for name, own in cadences.items() if own.frames_a_picture != 1 or own.combed} == {}


@pytest.mark.parametrize(("name", "codec", "first"), [("a.mts", "libx264", 0), ("a.ts", "mpeg2video", 1)])
def test_each_field_is_a_frame_at_its_own_time(name, codec, first):
    dots = Dots(2, speed=3)
    frames = [dots.at(n / 25) for n in range(150)]
    for n, frame in enumerate(frames):
        frame[1 - first :: 2] = dots.at(n / 25 + 0.02)[1 - first :: 2]
    order = {"x264-params": "tff=1"} if codec == "libx264" else INTERLACED
    found, tracks, _ = counted(save(name, frames, 25, codec, options=order))
    assert found["fps"] == 50
    assert_right(dots, found, tracks, beats=False)
    assert tracks.groupby("track").x.diff().quantile(0.05) > 8  # In the wrong order they would step back and forth.


def test_whole_frames_in_an_interlaced_file_stay_whole_and_unmarked_fields_are_named(capsys):
    dots = Dots(3, speed=2)
    frames = [dots.at(n / 25) for n in range(100)]
    assert describe_files(CameraSpec(name="a", file=str(save("a.mts", frames, 25, options=INTERLACED))), None).fps == 25
    for n, frame in enumerate(frames):
        frame[1::2] = dots.at(n / 25 + 0.02)[1::2]
    describe_files(CameraSpec(name="b", file=str(save("b.mp4", frames, 25))), None)
    assert "first_field=top" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "rates"), [("a.mkv", (30, 20)), ("a.mp4", (24, 40))])
def test_a_rate_that_changes_keeps_every_frames_own_time(name, rates):
    dots = Dots(4, from_s=9.5, until_s=13)
    times_s = np.concatenate([np.arange(9 * rates[0]) / rates[0], 9 + np.arange(6 * rates[1]) / rates[1]])
    found, tracks, _ = counted(save(name, map(dots.at, times_s), rates[0], times_s=times_s))
    assert_right(dots, found, tracks)
    assert found["cameras"]["a"]["dropped"] < 3
    assert found["counts"]["line1"]["observed_s"] == pytest.approx(15, abs=0.2)


def test_a_freeze_in_compressed_video_is_not_observed_and_is_said_once():
    dots = Dots(5)
    frames = [dots.at(n / 30) for n in range(200)]
    for start in (60, 100, 130):
        frames[start : start + 9] = [frames[start - 1]] * 9
    found, _, said = counted(save("a.mp4", frames, 30))
    assert found["counts"]["line1"]["observed_s"] == pytest.approx((200 - 27) / 30, abs=0.04)
    assert (said.count("repeated the last"), "froze 3 times" in said) == (1, True)


def night(dots, names, starts_s, seconds=2):
    return [
        save(name, (dots.at(start_s + n / 30) for n in range(30 * seconds)), 30, metadata=stamped(start_s))
        for name, start_s in zip(names, starts_s, strict=True)
    ]


def test_consecutive_files_are_one_stream_and_a_pause_is_not_observed():
    dots = Dots(6)
    files = night(dots, [f"DJI_00{n}.MP4" for n in (41, 42, 43, 44)], (0, 2, 4, 16))
    found, tracks, said = counted(*reversed(files))
    assert "4 consecutive files of one camera" in said
    assert_right(dots, found, tracks)
    assert (found["cameras"]["DJI_0041"]["last_frame"], found["counts"]["line1"]["observed_s"]) == (18 * 30 - 1, 8)
    Path("rig.yaml").write_text(f"species: bird\ncameras: [{{name: a, file: {list(map(str, files))}}}]")
    quickly("batch", "rig.yaml", *files, "--species", "bird", *LINE, "--out", "season")
    assert [row["line1_net"] for row in rows(Path("season/season.csv"))] == [str(dots.count)] * 2


@pytest.mark.parametrize(
    ("names", "starts_s", "cameras"),
    [
        (("GOPR0007.MP4", "GP010007.MP4"), (0, 0), 1),
        (("roost_20260612_203000.mp4", "roost_20260612_203002.mp4"), (0, 0), 1),
        (("GX010007.MP4", "GX010008.MP4"), (0, 0), 2),
        (("DJI_0001.MP4", "DJI_0002.MP4"), (0, 1), 2),
        (("DJI_0001.MP4", "DJI_0002.MP4"), (0, 86400), 2),
        (("cam1.mp4", "cam2.mp4"), (0, 2), 2),
        (("cam1_20260612_203000.mp4", "cam2_20260612_203002.mp4"), (0, 2), 2),
        (("a/0001.mp4", "b/0002.mp4"), (0, 2), 2),
    ],
)
def test_two_cameras_are_never_taken_for_one_night(names, starts_s, cameras):
    assert len(group(night(Dots(0), names, starts_s), open_footage)) == cameras


def test_files_without_times_are_joined_when_asked():
    dots = Dots(7)
    files = [save(f"0000{n}.MTS", (dots.at(3 * n + k / 30) for k in range(90)), 30) for n in (0, 1)]
    assert "add --join" in wingstream("run", *files, "--out", "apart").stderr
    assert_right(dots, *counted(*files, "--join")[:2])


@pytest.mark.parametrize(("codec", "sound"), [("libx264", False), ("libx264", True), ("libx265", True)])
def test_an_mp4_that_was_never_closed_is_recovered_with_a_whole_one_beside_it(codec, sound):
    dots = Dots(8)
    whole = save("made/night.mp4", (dots.at(n / 30) for n in range(90)), 30, codec, sound=sound)
    content = bytearray(whole.read_bytes())
    content[content.index(b"mdat") - 4 : content.index(b"mdat")] = bytes(4)
    Path("night.mp4").write_bytes(content := content[: content.rindex(b"moov") - 4])
    with pytest.raises(InputError, match=r"never closed.*put a whole file"):
        open_footage(Path("night.mp4"))
    save("earlier.mp4", (Dots(9).at(n / 30) for n in range(20)), 30, codec, sound=sound)
    recovered = open_footage(Path("night.mp4"))
    np.testing.assert_array_equal(*([load() for load in own.loaders()] for own in (recovered, open_footage(whole))))
    assert (recovered.fps, Path("night.mp4").read_bytes()) == (30, content)


@pytest.mark.parametrize("kind", ["degrees", "signed"])
def test_floating_point_and_signed_stacks_are_read_with_their_scale(kind):
    dots = Dots(10)
    counts = np.array([dots.at(n / 30) for n in range(180)], np.int16)
    values = np.float32(counts * 0.2 - 25) if kind == "degrees" else counts - np.int16(70)
    tifffile.imwrite("a.tif", values)
    assert_right(dots, *counted("a.tif", "--fps", 30, "--record", "full")[:2])
    camera = (recording := stream.open_recording("out")).run["cameras"][0]
    (frame,) = recording.frames("a", 3, 3.01)
    assert camera["value_at_zero"] + camera["value_a_count"] * frame.pixels == pytest.approx(values[90], abs=0.06)


def test_pictures_are_read_as_they_are_shown():
    picture = Dots(0).at(2)
    tifffile.imwrite("white.tif", 255 - picture, photometric="miniswhite")
    order = np.random.default_rng(0).permutation(256)
    palette = np.uint16([257 * order] * 3)
    tifffile.imwrite("palette.tif", np.uint8(np.argsort(order)[picture]), photometric="palette", colormap=palette)
    for name in ("white.tif", "palette.tif"):
        np.testing.assert_array_equal(open_footage(Path(name)).first(), picture)
    (exif := Image.Exif())[0x0112] = 6
    Image.fromarray(np.rot90(picture)).save("turned.jpg", exif=exif, quality=98)
    assert cv2.absdiff(read_image(Path("turned.jpg")), picture).max() < 8


def test_an_interrupted_night_goes_on_to_the_same_tables(start):
    dots = Dots(11, until_s=140, every_s=0.7, noise=0)
    files = night(dots, [f"GX{n + 1:02}0007.MP4" for n in range(12)], range(0, 144, 12), seconds=12)
    command = "run", *files, "--species", "bird", *LINE, "--record", "patches", "--set", "record.segment_s=5"
    quickly(*command, "--out", "whole")
    running = start(*command, "--out", "out")
    wait_for(lambda: Path("out/results-GX010007/000019.mcap").exists())
    running.signal(signal.SIGKILL)
    running.process.wait()
    assert "never overwritten" in wingstream(*command, "--fps", 25, "--out", "out", status=2).stderr
    said = wingstream(*command, "--out", "out").stderr
    assert f"line1: {dots.count}." in said
    assert "GX020007" not in said  # It did not read the first files again.
    tables = [exported(Path(name).absolute()) for name in ("whole", "out")]
    assert summary(tables[0])["counts"] == summary(tables[1])["counts"]
    assert (summary(tables[1])["tracks2d"], summary(tables[1])["problems"]) == (dots.count, [])
    before, after = (pd.read_csv(own / "tracks2d.csv")[["frame", "x", "y"]] for own in tables)
    assert after.to_numpy() == pytest.approx(before.to_numpy(), abs=0.5)
    assert "never overwritten" in wingstream(*command, "--out", "out", status=2).stderr


def test_two_cameras_of_one_file_name_a_frame_apart_are_named_and_corrected():
    cameras = {}
    for name, x, late_s in (("left", 0, 0), ("right", 1, 1 / 60)):
        dots = Dots(12, from_s=0.5, until_s=5, every_s=0.25)
        save(f"{name}/0001.mp4", (dots.at(n / 60 + late_s) for n in range(360)), 60)
        projection = [[300, 0, 120 + 30 * x, -300 * x], [0, 300, 90, 0], [0, 0, 1, 0]]
        cameras[name] = {"name": name, "projection": projection, "width": 240, "height": 180, "lens": [1, 1, *[0] * 7]}
    Path("c.yaml").write_text(json.dumps({"cameras": list(cameras.values())}, indent=1))
    sources = "right/0001.mp4", "left/0001.mp4", "--calibration", "c.yaml", "--species", "bird"
    said = quickly("run", *sources, "--out", "out").stderr
    assert float(re.search(r"left's frames come (\S+) frames late", said)[1]) == pytest.approx(1, abs=0.15)
    tracks = pd.read_csv(exported(Path("out").absolute()) / "tracks3d.csv")
    assert tracks.query("time_s > 5").z.median() == pytest.approx(10, abs=0.15)
    wingstream("export", "out", "--format", "dltdv", "--to", "dltdv")
    wingstream("triangulate", "dltdv/xypts.csv", "--calibration", "c.yaml", "--pixels", "dltdv8", "--to", "again.csv")
    assert np.nanmedian(pd.read_csv("again.csv").filter(like="_Z")) == pytest.approx(10, abs=1.5)


def test_a_model_trains_on_scores_and_predicts_every_animal():
    random, table = np.random.default_rng(0), []
    for number in range(24):
        picture, cells = np.uint8(random.normal(40, 2, (160, 240))), []
        for x in (60, 180) if number else (60,):
            centre, angle = np.array([x, 80]) + random.uniform(-25, 25, 2), random.normal(0, 0.3)
            head, tail = (
                np.rint(centre + way * 14 * np.array([np.cos(angle), np.sin(angle)])).astype(int) for way in (1, -1)
            )
            cv2.line(picture, head, tail, 140, 3)
            cv2.circle(picture, head, 5, 230, -1)
            cells += [*head, *tail]
        cv2.imwrite(f"{number}.png", picture)
        table.append(",".join(map(str, [f"{number}.png", *cells, *[""] * (8 - len(cells))])))
    header = ["scorer" + ",me" * 8, "individuals" + ",a" * 4 + ",b" * 4, "bodyparts" + ",head,head,tail,tail" * 2]
    Path("labels.csv").write_text("\n".join([*header, "coords" + ",x,y" * 4, *table]))
    assert (
        "47 animals are labelled in 24 images"
        in wingstream("train", "labels.csv", "--method", "parts", "--to", "model").stdout
    )
    assert max(json.loads(Path("model/model.json").read_text())["held_out_px"].values()) < 3
    Path("model/worst.png").unlink()
    wingstream("predict", "model", ".", "--to", "found.csv")
    found, labels = (pd.read_csv(name, header=[0, 1, 2, 3], index_col=0) for name in ("found.csv", "labels.csv"))
    places = found.drop(columns="likelihood", level=3).loc[labels.index].to_numpy()
    np.testing.assert_allclose(places, labels.to_numpy(), atol=4)


def test_switches_show_no_type_in_the_help():
    assert "bool" not in wingstream("run", "--help").stdout
