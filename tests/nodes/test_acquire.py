import contextlib

import cv2
import numpy as np
import pytest
import tifffile

from nodes.acquire.footage import CutShortError, open_footage, read_image
from nodes.acquire.timing import Arrival, instants_between
from stream import InputError, open_recording
from tests.support import quickly

FRAMES = np.random.default_rng(0).integers(0, 1 << 12, (12, 32, 48), np.uint16)
MS = 1_000_000


def read(path):
    return np.array([load() for load in open_footage(path).loaders()])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bigtiff": True},
        {"byteorder": ">"},
        {"compression": "zlib"},
        {"imagej": True},
        {"truncate": True},
        {"imagej": True, "truncate": True},
    ],
)
def test_tiff_stacks_keep_every_count(tmp_path, options):
    tifffile.imwrite(tmp_path / "stack", FRAMES, **options)
    np.testing.assert_array_equal(read(tmp_path / "stack"), FRAMES)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_stack_that_is_cut_gives_its_whole_frames_and_says_so(tmp_path, compression):
    with tifffile.TiffWriter(tmp_path / "s.tif") as stack:
        for frame in FRAMES:
            stack.write(frame, compression=compression, metadata=None)
    content, frames = (tmp_path / "s.tif").read_bytes(), []
    (tmp_path / "s.tif").write_bytes(content[: len(content) * 11 // 24])
    with pytest.raises(CutShortError):
        frames.extend(load() for load in open_footage(tmp_path / "s.tif").loaders())
    np.testing.assert_array_equal(frames, FRAMES[:5])


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"metadata": None}, {"compression": "zlib"}])
def test_a_stack_that_is_cut_anywhere_gives_only_true_frames_and_never_fewer_for_more_bytes(tmp_path, options):
    small, most = FRAMES[:5, :6, :8], 0
    tifffile.imwrite(path := tmp_path / "s.tif", small, **options)
    content = path.read_bytes()
    for size in range(8, len(content), 7):
        path.write_bytes(content[:size])
        frames, told = [], True
        with contextlib.suppress(InputError, CutShortError):
            frames.extend(load() for load in open_footage(path).loaders())
            told = False
        np.testing.assert_array_equal(np.reshape(frames, (-1, 6, 8)), small[: len(frames) if told else None])
        assert len(frames) >= most
        most = len(frames)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "TYX", "finterval": 5, "tunit": "ms", "fps": 7}},
        {"imagej": True, "metadata": {"fps": 200}},
        {"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 0.005}},
    ],
)
def test_a_stack_states_its_rate(tmp_path, options):
    tifffile.imwrite("s.tif", FRAMES, **options)
    assert open_footage(tmp_path / "s.tif").fps == pytest.approx(200)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_stack_is_turned_as_a_single_image_is(tmp_path, orientation):
    tifffile.imwrite("s.tif", FRAMES, extratags=[(274, "H", 1, orientation, False)])
    np.testing.assert_array_equal(read(tmp_path / "s.tif")[0], read_image(tmp_path / "s.tif"))


def test_channels_and_unlike_pages_are_not_taken_for_frames(tmp_path):
    tifffile.imwrite("s.tif", FRAMES.reshape(6, 2, 32, 48), imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(InputError, match="several channels"):
        open_footage(tmp_path / "s.tif")
    with tifffile.TiffWriter("s.tif") as stack:
        for n, frame in enumerate(FRAMES):
            stack.write(frame, compression="zlib" if n > 5 else None, metadata=None)
    with pytest.raises(InputError, match="pages differ"):
        open_footage(tmp_path / "s.tif")


def test_a_folder_is_read_in_natural_order(tmp_path):
    for n, frame in enumerate(FRAMES):
        cv2.imwrite(str(tmp_path / f"Frame{n}.png"), frame)
    (tmp_path / "._Frame0.png").write_bytes(b"a Mac's leavings")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)


@pytest.mark.parametrize(
    "names",
    [
        [f"Img{n:07d}.png" for n in range(-5, 7)],
        [f"t{n / 20:g}.png" for n in range(1, 13)],
        [f"clip1.{n}.png" for n in range(1, 13)],
        [f"night-{n}.png" for n in range(95, 107)],
    ],
)
def test_numbers_in_a_folder_may_have_a_sign_or_decimals(tmp_path, names):
    for name, frame in zip(names, FRAMES, strict=True):
        cv2.imwrite(name, frame)
    np.testing.assert_array_equal(read(tmp_path), FRAMES)


def test_a_folder_keeps_time_across_missing_images_and_survives_a_cut_last_one(tmp_path):
    (folder := tmp_path / "cam").mkdir()
    for n, frame in zip([*range(10, 20, 2), *range(26, 40, 2)], FRAMES, strict=True):
        cv2.imwrite(f"cam/{n}.png", frame)
    (folder / "38.png").write_bytes((folder / "38.png").read_bytes()[:99])
    quickly("run", folder, "--fps", 30, "--out", "out")
    assert [stamp.frame for stamp in open_recording("out").messages("stamps")] == [*range(5), *range(8, 14)]
    assert {event.kind for event in open_recording("out").messages("events") if event.fault} == {
        "dropped",
        "cut",
        "empty",
    }


def test_a_folder_of_two_cameras_is_warned_of_and_one_of_two_depths_refused():
    for n, frame in enumerate(FRAMES):
        cv2.imwrite(f"cam{n % 2}_{n // 2}.png", (frame >> 4).astype(np.uint8) if n % 2 else frame)
    told = quickly("run", ".", "--fps", 30, "--out", "out", status=2).stderr
    assert "its numbering starts 2 times" in told
    assert "frame 6 has another size or depth" in told


@pytest.mark.parametrize("content", [b"", b"II*\0junk", b"some notes\n" * 50])
def test_what_is_not_footage_is_refused(tmp_path, content):
    (tmp_path / "x.mp4").write_bytes(content)
    with pytest.raises(InputError, match=r"x\.mp4"):
        open_footage(tmp_path / "x.mp4").first()


@pytest.mark.parametrize(
    ("before", "after", "instants"),
    [
        ((7, None, 0), (8, None, 90 * MS), 1),  # It came late.
        ((7, None, 0), (11, None, 1 * MS), 4),  # three lost
        ((65535, None, 0), (1, None, 10 * MS), 1),  # the GigE wrap
        ((65534, None, 0), (2, None, 30 * MS), 3),
        ((900, 50 * MS, 0), (1, 70 * MS, 20 * MS), 2),  # The ids were reset.
        ((7, 50 * MS, 0), (8, 80 * MS, 30 * MS), 3),  # two missed triggers
        ((7, 999 * MS, 0), (8, 9 * MS, 10 * MS), 1),  # The timestamps wrapped.
        ((7, 50 * MS, 0), (7, 50 * MS, 1 * MS), 0),  # a duplicate
        ((0, None, 0), (0, None, 21 * MS), None),  # With neither ids nor timestamps, only arrival is left.
    ],
)
def test_instants_follow_ids_and_timestamps_not_arrival(before, after, instants):
    assert instants_between(Arrival(*before), Arrival(*after), fps=100) == instants


def test_a_folder_of_stacks_is_not_taken_for_a_folder_of_frames(scene):
    with pytest.raises(InputError, match="is a stack"):
        open_footage(scene)
