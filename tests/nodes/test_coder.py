"""The lossless coder of pixels, and recordings of frames that are sought in, cut and damaged."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import make_reader

from nodes.record.coder import PictureCoder, warm_coder
from nodes.record.planes import pack_differences
from nodes.record.spool import Spool
from stream.messages import Background, Frame
from stream.recording import layout
from stream.recording.pictures import PictureDecoder
from stream.recording.reader import Recording
from stream.transport.codec import Packet
from tests.support import ROOT

FPS, COUNT, PER_GROUP, PER_SEGMENT = 32, 32, 8, 20
SEEDS = st.integers(0, 2**32 - 1)
TYPES = st.sampled_from([np.uint8, np.uint16])
seeded = settings(derandomize=True, deadline=None, max_examples=200)


@pytest.fixture(scope="module", autouse=True)
def compiled():
    warm_coder()


def frame(number, pixels):
    return Frame(frame=number, time_s=number / FPS, camera="cam", host_ns=0, pixels=pixels)


def coded(messages):
    coder = PictureCoder()
    return [coder.encode(Packet.of(message), False) for message in messages]


def noisy(random, scene, bits):
    """Each pixel has noise of up to `bits`, which wraps round."""
    return scene + (random.integers(0, 1 << bits, scene.shape) - (1 << bits >> 1)).astype(scene.dtype)


@seeded
@given(SEEDS, TYPES, st.integers(0, 16))
def test_the_kernel_equals_plain_numpy(seed, dtype, bits):
    random = np.random.default_rng(seed)
    reference = noisy(random, np.zeros(96, dtype), 16)
    values = noisy(random, reference, bits)
    values.flags.writeable = reference.flags.writeable = False
    widths, words = np.empty(3, np.uint8), np.empty(values.nbytes // 4, np.uint32)
    used = pack_differences(values, reference, 0, widths, words)
    differences = (values - reference).view(f"i{values.itemsize}").astype(int).reshape(3, 32)
    codes = np.where(differences < 0, -2 * differences - 1, 2 * differences)
    assert widths.tolist() == [int(block.max()).bit_length() for block in codes]
    planes = [(block >> plane) & 1 for block, width in zip(codes, widths, strict=True) for plane in range(width)]
    assert words[:used].tobytes() == np.packbits(np.array(planes, bool), bitorder="little").tobytes()


@seeded
@given(SEEDS, TYPES, st.integers(1, 40), st.integers(1, 70), st.integers(0, 16), st.integers(0, 7))
def test_every_pixel_comes_back_whatever_the_size_depth_noise_and_order_in_memory(
    seed, dtype, height, width, bits, shift
):
    random = np.random.default_rng(seed)
    scene = noisy(random, np.zeros((height, width), dtype), random.integers(17))
    pictures = [noisy(random, scene, bits) << shift for _ in range(5)]
    pictures[1][-1, -1] = np.iinfo(dtype).max
    pictures[2] = np.asfortranarray(pictures[2])
    pictures[3] = np.frombuffer(b"\0" + pictures[3].tobytes(), dtype, offset=1).reshape(height, width)  # as if mapped
    pictures += [pictures[4], pictures[0].T, pictures[0].T.astype(np.uint16), pictures[0][:0], scene.astype(np.float32)]
    messages = [frame(number, pixels) for number, pixels in enumerate(pictures)]
    messages += [Background(pixels=pictures[0]), Background(pixels=pictures[1].ravel())]
    decoder = PictureDecoder()
    for message, payload in zip(messages, coded(messages), strict=True):
        found = decoder.decode(payload).pixels
        np.testing.assert_array_equal(found, message.pixels, strict=True)
        found[:] = 0  # A program may draw on a frame.


@pytest.mark.parametrize(("bits", "shift", "most_bits"), [(0, 0, 0.4), (3, 0, 4.4), (3, 2, 4.4), (16, 0, 16.4)])
def test_a_frame_takes_little_more_than_its_noise(bits, shift, most_bits):
    random = np.random.default_rng(0)
    scene = random.integers(100, 10_000, (128, 128), np.uint16)
    payloads = coded([frame(number, noisy(random, scene, bits) << shift) for number in range(2)])
    assert 8 * len(payloads[1]) / scene.size < most_bits


@pytest.fixture(scope="module")
def pictures():
    """So large that each is a chunk of its own."""
    return np.random.default_rng(0).integers(0, 1 << 16, (COUNT, 365, 365), np.uint16)


@pytest.fixture
def folder(tmp_path, pictures):
    layout.create(tmp_path / "out", {"cameras": [{"name": "cam"}]})
    spool = Spool(tmp_path / "out", PER_SEGMENT / FPS, 1 << 30, PictureCoder().encode)
    for number, pixels in enumerate(pictures):
        spool.put(Packet.of(frame(number, pixels)), pixels.nbytes, 0, wait=True)
    assert (spool.close(), spool.error) == (0, "")
    return tmp_path / "out"


def read(folder, pictures, *span_s):
    recording = Recording(folder, warn=False)
    found = list(recording.frames("cam", *span_s))
    assert all(np.array_equal(message.pixels, pictures[message.frame]) for message in found)
    return [message.frame for message in found], recording.problems


def chunk_offset(path, number):
    with path.open("rb") as file:
        return make_reader(file).get_summary().chunk_indexes[number].chunk_start_offset


def test_reading_can_start_at_any_frame(folder, pictures):
    for first in range(COUNT - 1):
        assert read(folder, pictures, first / FPS, (first + 2) / FPS) == ([first, first + 1], [])


@pytest.mark.parametrize(("hit", "next_whole"), [(0, PER_GROUP), (3, PER_GROUP), (7, PER_GROUP), (17, PER_SEGMENT)])
def test_damage_costs_at_most_the_rest_of_a_quarter_second_and_is_named(folder, pictures, hit, next_whole):
    path = folder / "frames-cam/000000.mcap"
    content = bytearray(path.read_bytes())
    content[chunk_offset(path, hit) + 1000] ^= 1
    path.write_bytes(content)
    frames, problems = read(folder, pictures)
    assert frames == [*range(hit), *range(next_whole, COUNT)]
    assert "damaged from" in problems[0]
    assert ["are lost too" in problem for problem in problems[1:]] == [True] * (next_whole > hit + 1)


def test_a_cut_segment_gives_its_whole_frames_and_the_next_needs_nothing_of_it(folder, pictures):
    path = folder / "frames-cam/000000.mcap"
    path.write_bytes(path.read_bytes()[: chunk_offset(path, 11) + 1000])
    assert read(folder, pictures)[0] == [*range(11), *range(PER_SEGMENT, COUNT)]


def test_reading_frames_needs_no_compiler(folder):
    program = "import stream, sys; list(stream.open_recording(sys.argv[1]).frames('cam')); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program, folder], cwd=ROOT, text=True).split()
    assert "stream.recording.pictures" in loaded
    assert not {"numba", "nodes"} & set(loaded)
