"""Vendors' files: small ones written here from each format's layout, whole, cut and corrupted, and real ones."""

import contextlib
import struct
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nodes.acquire.footage import CutShortError, open_footage
from stream import InputError, open_recording
from tests.support import data, quickly
from tools.recordings.info import describe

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


def flir(order="<", coding=2, frames=FRAMES, rate=50, stated=50):
    def frame(n, pixels):
        raw = block(32, (0, order + "3H", 2, 8, 6))
        raw += imagecodecs.jpegls_encode(pixels) if coding == 4 else pixels.astype(order + "u2").tobytes()
        time = divmod(int(99_000 + 1000 * n / rate), 1000)
        camera = block(0x470, (0, order + "H", 2), (0x384, order + "II", *time), (0x464, order + "H", stated))
        index = [(64, order + "HH8xII", 0x20, 1, 128, 0x470), (96, order + "HH8xII", 1, coding, 128 + 0x470, len(raw))]
        return block(128, (0, "4s", b"FFF"), (20, order + "III", 100, 64, 2), *index) + camera + raw

    return b"".join(frame(n, pixels) for n, pixels in enumerate(frames))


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


def norpix(code=100, count=4):
    def stored(frame):
        png = cv2.imencode(".png", frame)[1].tobytes()
        return struct.pack("<I", 4 + len(png)) + png if code == 1 else frame.astype("<>"[code == 114] + "u2").tobytes()

    fields = (0, "<I24xi", 0xFEED, 5), (548, "<III4xIII4xId", 8, 6, 16, 96, code, count, 128, 50)
    times = (block(8 if code == 1 else 32, (0, "<IH", 9, 20 * n)) for n in range(4))
    return block(1024 if code == 1 else 8192, *fields) + b"".join(stored(frame) + next(times) for frame in FRAMES)


def fmf(name=b"MONO16"):
    header = struct.pack("<II", 3, len(name)) + name + struct.pack("<IIIQQ", 16, 6, 8, 104, 4)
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
    "norpix-big": lambda: norpix(114),
    "norpix-png": lambda: norpix(1),
    "fmf": fmf,
    "fmf-raw": lambda: fmf(b"RAW16"),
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


@pytest.mark.parametrize(("rate", "stated"), [(20, 30), (30, 10), (131.5, 131), (700, 0), (29.97, 30), (50, 50)])
def test_the_frames_own_times_overrule_a_stated_rate_that_they_contradict(rate, stated):
    Path("clip.seq").write_bytes(flir(frames=np.tile(FRAMES, (50, 1, 1)), rate=rate, stated=stated))
    footage = open_footage(Path("clip.seq"))
    assert (footage.kept_fps or footage.fps) == pytest.approx(rate, rel=0.002)
    assert (footage.kept_fps is None) == (stated in (0, 50) or rate == 29.97)


def test_a_ptw_file_keeps_time_across_midnight():
    header = block(500, (0, "4s", b"CED"), (11, "<II", 500, 200), (27, "<I", 4), (377, "<HH", 8, 6), (403, "<f", 0.01))
    clocks = (59, 23, 94, 59), (59, 23, 97, 59), (0, 0, 0, 0), (0, 0, 3, 0)
    frames = (block(200, (80, "4B", *clock)) + frame.tobytes() for clock, frame in zip(clocks, FRAMES, strict=True))
    Path("clip.ptw").write_bytes(header + b"".join(frames))
    footage = open_footage(Path("clip.ptw"))
    assert np.diff([footage.time_s for _ in footage.loaders()]) == pytest.approx([0.03] * 3)
    assert footage.kept_fps == pytest.approx(100 / 3)


def test_a_photron_file_of_every_tenth_frame_runs_at_a_tenth_of_the_rate_and_says_so():
    Path("clip.mraw").write_bytes(photron(16))
    Path("clip.cih").write_text(Path("clip.cih").read_text() + "\nSave Step : 10")
    assert "states 50 fps, but is taken at the 5 " in quickly("run", "clip.cih", "--out", "out").stderr
    assert open_recording("out").run["fps"] == 5


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("code", [100, 1])
def test_a_norpix_file_whose_count_was_not_kept_up_gives_all_its_frames(code, count):
    frames, whole = read("norpix", norpix(code, count))
    np.testing.assert_array_equal(frames, FRAMES)
    assert whole


def test_norpix_pixels_of_an_unknown_kind_are_refused():
    Path("clip.seq").write_bytes(norpix(906))
    with pytest.raises(InputError, match="format 906"):
        open_footage(Path("clip.seq"))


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
