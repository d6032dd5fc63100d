"""Video files: their depth, turn, times and cuts."""

import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from nodes.acquire.footage import CutShortError, Timeline, open_footage
from stream import open_recording
from tests.support import exported, quickly, refusal, summary, wingstream

FRAMES = np.uint8(np.random.default_rng(0).integers(0, 30, (60, 32, 64)) + 3 * np.arange(60)[:, None, None])
GAPPED = [*range(20), *range(25, 65)]


def write(name, codec, rate=25, times=range(60), frames=FRAMES, kind="gray", **options):
    with av.open(name, "w", options=options) as file:
        stored = {"libx264": "yuv420p", "wmv2": "yuv420p", "mjpeg": "yuvj420p"}.get(codec, kind)
        video = file.add_stream(codec, rate, width=64, height=32, pix_fmt=stored)
        for pts, pixels in zip(times, frames, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, kind)
            frame.pts, frame.time_base = pts, Fraction(1, rate)
            file.mux(video.encode(frame))
        file.mux(video.encode())
    return Path(name)


def read(path):
    return np.array([load() for load in open_footage(path).loaders()])


@pytest.mark.parametrize(("name", "codec", "stored"), [("v.mkv", "ffv1", "yuv420p"), ("v.avi", "rawvideo", "yuyv422")])
@pytest.mark.parametrize("colour_range", ["tv", "pc"])
def test_eight_bit_luma_keeps_its_values_and_says_where_black_and_white_are(name, codec, stored, colour_range):
    luma = np.uint8(np.arange(32 * 50).reshape(32, 50) % 256)  # The decoder pads rows of this width.
    if stored == "yuv420p":
        planes = np.vstack([luma, np.full((16, 50), 128, np.uint8)])
    else:
        planes = np.dstack([luma, np.full_like(luma, 128)])
    with av.open(name, "w") as file:
        video = file.add_stream(codec, 25, {"color_range": colour_range}, width=50, height=32, pix_fmt=stored)
        file.mux(video.encode(av.VideoFrame.from_ndarray(planes, stored)))
        file.mux(video.encode())
    footage = open_footage(Path(name))
    np.testing.assert_array_equal(pixels := footage.first(), luma)
    assert footage.levels == (None if (codec, colour_range) == ("ffv1", "pc") else (16, 235))  # AVI states no range.
    assert pixels.flags.carray


def test_deep_video_keeps_its_counts():
    deep = 16 * FRAMES.astype(np.uint16) + 1
    np.testing.assert_array_equal(read(write("v.mkv", "ffv1", frames=deep, kind="gray12le")), deep)


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((0, 1, -1, 0), np.rot90(FRAMES, -1, (1, 2))),
        ((0, -1, 1, 0), np.rot90(FRAMES, 1, (1, 2))),
        ((-1, 0, 0, -1), FRAMES[:, ::-1, ::-1]),
        ((-1, 0, 0, 1), FRAMES[:, :, ::-1]),
        ((1, 0, 0, -1), FRAMES[:, ::-1]),
    ],
)
def test_a_turned_or_mirrored_video_is_set_upright(matrix, shown):
    content = bytearray((path := write("phone.mov", "png")).read_bytes())
    struct.pack_into(">2i4x2i", content, content.index(b"tkhd") + 44, *(term << 16 for term in matrix))
    path.write_bytes(content)
    np.testing.assert_array_equal(read(path), shown)


@pytest.mark.parametrize(
    ("name", "codec", "rate", "times"),
    [
        ("reordered.avi", "libx264", 100, range(60)),
        ("gap.avi", "mjpeg", 100, GAPPED),
        ("gap.mkv", "ffv1", 500, GAPPED),
        *(("milliseconds.mkv", "ffv1", rate, range(60)) for rate in (700, 900, 2000)),
        ("bare.h264", "libx264", 100, range(60)),
    ],
)
def test_a_video_keeps_its_rate_and_has_no_gaps_but_its_own(name, codec, rate, times):
    footage = open_footage(write(name, codec, rate, times))
    timeline, places = Timeline(footage, rate), [-1]
    for _ in footage.loaders():
        places.append(timeline.place(places[-1] + 1)[0])
    assert (footage.fps, places[1:]) == (pytest.approx(rate), list(times))


def test_a_stream_that_states_no_rate_is_given_none():
    assert open_footage(write("bare.mjpeg", "mjpeg")).fps is None


def test_a_gap_is_counted_and_the_film_stays_in_step_with_its_own_footage_and_leaves_it_alone(tmp_path):
    content = (path := write("phone.mp4", "libx264", times=GAPPED)).read_bytes()
    quickly("run", path, "--set", "cameras.0.offset_frames=-10", "--loop", 2, "--out", "out")
    frames = [n - 10 for n in GAPPED[10:]] + [55 + n for n in GAPPED]
    assert [stamp.frame for stamp in open_recording("out").messages("stamps")] == frames
    assert summary(exported(tmp_path / "out"))["cameras"]["phone"]["dropped"] == 10
    wingstream("export", "out", "--format", "mp4", "--to", ".")
    assert (len(read(tmp_path / "phone_tracks.mp4")), path.read_bytes()) == (len(frames), content)
    write("phone.mp4", "libx264", frames=FRAMES[::-1])
    assert "no longer the footage" in refusal("export", "out", "--format", "mp4", "--to", ".")


@pytest.mark.parametrize(
    ("name", "codec"), [("v.mp4", "libx264"), ("v.mkv", "libx264"), ("v.avi", "mjpeg"), ("v.wmv", "wmv2")]
)
@pytest.mark.parametrize("into_frame", [0, 9])
def test_a_cut_video_gives_its_whole_frames_and_says_so(name, codec, into_frame):
    whole, frames = read(path := write(name, codec, movflags="faststart")), []
    with av.open(name) as file:
        end = [packet.pos for packet in file.demux()][50]
    path.write_bytes(path.read_bytes()[: end + into_frame])
    with pytest.raises(CutShortError):
        frames.extend(load() for load in open_footage(path).loaders())
    assert len(frames) == 50 or (name == "v.wmv" and len(frames) > 25)  # Its frames share blocks.
    assert all((whole == frame).all(axis=(1, 2)).any() for frame in frames)


def test_a_video_that_was_trimmed_without_encoding_is_not_called_cut():
    content = bytearray((path := write("v.mp4", "libx264")).read_bytes())
    place = content.index(b"elst") + 12
    struct.pack_into(">I", content, place, struct.unpack_from(">I", content, place)[0] // 3)
    path.write_bytes(content)
    assert len(read(path)) == 20
