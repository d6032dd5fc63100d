import av
import cv2
import numpy as np
import pytest
import tifffile

from nodes.acquire.footage import CutShortError, open_footage
from nodes.acquire.timing import Arrival, instants_between
from stream import InputError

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


def test_a_folder_is_read_in_natural_order(tmp_path):
    for n, frame in enumerate(FRAMES):
        cv2.imwrite(str(tmp_path / f"Frame{n}.png"), frame)
    (tmp_path / "._Frame0.png").write_bytes(b"a Mac's leavings")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)


def test_deep_video_keeps_its_counts_and_its_rate(tmp_path):
    with av.open(tmp_path / "v.mkv", "w") as container:
        video = container.add_stream("ffv1", rate=50, width=48, height=32, pix_fmt="gray12le")
        for pixels in FRAMES:
            container.mux(video.encode(av.VideoFrame.from_ndarray(pixels, format="gray12le")))
        container.mux(video.encode())
    np.testing.assert_array_equal(read(tmp_path / "v.mkv"), FRAMES)
    assert open_footage(tmp_path / "v.mkv").fps == 50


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
