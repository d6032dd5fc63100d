"""Vendors' files: small ones written here from each format's layout, whole, cut and corrupted, and real ones."""

import contextlib
import struct
from fractions import Fraction
from pathlib import Path

import av
import cv2
import imagecodecs
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nodes.acquire.footage import CutShortError, open_footage
from stream import InputError, open_recording
from tests.support import data, exported, summary, wingstream
from tools.info import describe

FRAMES = np.random.default_rng(0).integers(0, 1 << 10, (4, 6, 8), np.uint16)
FRAMES[1, 0, :2] = 0x4646, 0x0046  # FLIR's mark, in the pixels
PLAIN = FRAMES & 1023


def block(size, *fields):
    content = bytearray(size)
    for offset, layout, *values in fields:
        struct.pack_into(layout, content, offset, *values)
    return bytes(content)


def packed(frame, bits):
    return np.packbits(frame.reshape(-1, 1) >> np.arange(bits)[::-1] & 1).tobytes()


def flir(order="<", coding=2):
    def frame(n, pixels):
        raw = block(32, (0, order + "3H", 2, 8, 6))
        raw += imagecodecs.jpegls_encode(pixels) if coding == 4 else pixels.astype(order + "u2").tobytes()
        camera = block(0x470, (0, order + "H", 2), (0x384, order + "II", 99, 20 * n), (0x464, order + "H", 50))
        index = [(64, order + "HH8xII", 0x20, 1, 128, 0x470), (96, order + "HH8xII", 1, coding, 128 + 0x470, len(raw))]
        return block(128, (0, "4s", b"FFF"), (20, order + "III", 100, 64, 2), *index) + camera + raw

    return b"".join(frame(n, pixels) for n, pixels in enumerate(FRAMES))


def cine(bits=16):
    images = [
        frame[::-1].tobytes() if bits == 16 else packed(frame, bits) for frame in (FRAMES if bits == 16 else PLAIN)
    ]
    starts = 1032 + np.arange(4) * (8 + len(images[0]))
    fields = [
        (0, "<2sHHH12xIIII", b"CI", 44, 0, 1, 4, 44, 84, 1000),
        (48, "<ii2xHI", 8, 6, 16, {16: 0, 10: 256, 12: 1024}[bits]),
    ]
    header = block(1032, *fields, (84 + 0x8E, "<H", 916), (84 + 0x300, "<I", 50), (1000, "<4Q", *starts))
    return header + b"".join(struct.pack("<II", 8, len(image)) + image for image in images)


def photron(bits):
    lines = (
        "#Camera Information Header",
        "Record Rate(fps) : 50",
        "Total Frame : 4",
        "Image Width : 8",
        "Image Height : 6",
    )
    Path("clip.cih").write_text("\r\n".join([*lines, f"Color Bit : {bits}"]))
    return FRAMES.tobytes() if bits == 16 else packed(PLAIN, bits)


def norpix():
    header = block(8192, (0, "<I24xi", 0xFEED, 5), (548, "<III4xIII4xId", 8, 6, 16, 96, 100, 4, 128, 50))
    return header + b"".join(f.tobytes() + block(32, (0, "<IH", 9, 20 * n)) for n, f in enumerate(FRAMES))


def fmf():
    header = struct.pack("<II6sIIIQQ", 3, 6, b"MONO16", 16, 6, 8, 104, 4)
    return header + b"".join(struct.pack("<d", n / 50) + frame.tobytes() for n, frame in enumerate(FRAMES))


def ptw():
    header = block(500, (0, "4s", b"CED"), (11, "<II", 500, 16), (27, "<I", 4), (377, "<HH", 8, 6), (403, "<f", 0.02))
    return header + b"".join(bytes(16) + frame.tobytes() for frame in FRAMES)


WRITERS = {
    "flir": flir,
    "flir-big": lambda: flir(">", 1),
    "csq": lambda: flir(coding=4),
    "cine": cine,
    "cine-10": lambda: cine(10),
    "cine-12": lambda: cine(12),
    "mraw": lambda: photron(16),
    "mraw-12": lambda: photron(12),
    "norpix": norpix,
    "fmf": fmf,
    "ptw": ptw,
}


def read(kind, content):
    (path := Path("clip.mraw" if "mraw" in kind else "clip.seq")).write_bytes(content)
    frames = []
    with contextlib.suppress(InputError, CutShortError):
        frames.extend(load() for load in open_footage(path).loaders())
        return frames, True
    return frames, False


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_told_by_its_content_and_keeps_every_count(kind):
    frames, whole = read(kind, WRITERS[kind]())
    np.testing.assert_array_equal(frames, PLAIN if kind[-1].isdigit() else FRAMES)
    assert whole
    assert open_footage(next(Path().glob("clip.[sm]*"))).fps == pytest.approx(50)


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(sorted(WRITERS)),
    st.floats(0, 0.999),
    st.lists(st.tuples(st.integers(0, 1100), st.integers(0, 255))),
)
def test_a_cut_file_gives_whole_frames_and_a_corrupted_one_never_a_traceback(kind, share, damage):
    content = bytearray(WRITERS[kind]())
    frames, whole = read(kind, content[: int(len(content) * (1 - share**3))][:-25])
    np.testing.assert_array_equal(
        np.reshape(frames, (-1, 6, 8)), (PLAIN if kind[-1].isdigit() else FRAMES)[: len(frames)]
    )
    assert not whole or kind.startswith(("flir", "csq"))  # Those state no count, and may be cut between frames.
    for place, value in damage:
        content[place % len(content)] = value
    assert sum(frame.nbytes for frame in read(kind, content)[0]) < 100 * len(content)


def test_a_header_that_claims_an_absurd_size_is_refused():
    Path("huge.cine").write_bytes(cine()[:48] + struct.pack("<ii", 1 << 30, 1 << 30) + cine()[56:])
    with pytest.raises(InputError, match="claims frames of 1073741824"):
        open_footage(Path("huge.cine"))


def test_a_turned_video_is_set_upright_and_keeps_its_times_across_a_gap(tmp_path):
    picture, times = np.zeros((32, 64), np.uint8), [*range(20), *range(25, 45)]
    picture[:8, :8] = 255
    with av.open("phone.mp4", "w") as file:
        video = file.add_stream("libx264", 25, width=64, height=32)
        for pts in times:
            frame = av.VideoFrame.from_ndarray(picture, "gray")
            frame.pts, frame.time_base = pts, Fraction(1, 25)
            file.mux(video.encode(frame))
        file.mux(video.encode())
    content = bytearray(Path("phone.mp4").read_bytes())
    struct.pack_into(
        ">5i", content, content.index(b"tkhd") + 44, 0, 1 << 16, 0, -1 << 16, 0
    )  # a quarter turn clockwise
    Path("phone.mp4").write_bytes(content)
    assert cv2.resize(open_footage(Path("phone.mp4")).first(), (4, 8)).argmax() == 3
    wingstream("run", "phone.mp4", "--out", "out")
    assert [stamp.frame for stamp in open_recording("out").messages("stamps")] == times
    assert summary(exported(tmp_path / "out"))["cameras"]["phone"]["dropped"] == 5


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "cine_781.cine": (15, 256, 256, 176_860_542),
        "cine_legacy.cine": (97, 128, 128, 4_484_258),
        "ball_12bit.cihx": (15, 384, 384, 515_377_976),
        "frame_000000.fff": (1, 640, 512, 883_630_591),
        "SampleFLIR.seq": (2, 640, 480),
        "SampleFLIR.csq": (8, 1024, 768),
        "PyradiSampleLWIR.ptw": (100, 75, 68),
        "sample_norpix6.seq": (6, 36, 32),
        "test_mono8.fmf": (11, 20, 20),
        "example_radiometric.tiff": (1, 640, 512),
    }.items(),
)
def test_real_files_give_their_known_shapes_and_sums(name, expected):
    facts = describe(data("containers") / name)
    assert tuple(facts[key] for key in ("frames", "width", "height", "sum"))[: len(expected)] == expected
    if name == "cine_781.cine":
        assert (open_footage(data("containers") / name).first()[0].sum(), facts["fps"]) == (743_067, 90_000)
