"""The format and its reader, on whole, cut and damaged files."""

import functools
import json
import shutil
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import NonSeekingReader, make_reader

import stream
from stream.recording import layout
from stream.recording.reader import Recording
from stream.recording.writer import StreamWriter
from stream.topics import TOPICS
from stream.transport.codec import decode, encode

PER_CHUNK, COUNT = 5, 60
RUN = {"cameras": [{"name": "cam"}], "fps": 10}


@functools.lru_cache(COUNT)
def message(frame, size=40):
    return stream.Custom(frame=frame, time_s=frame / 10, name="n", data={"a": np.random.default_rng(frame).bytes(size)})


def write(folder, count=COUNT, size=40):
    layout.create(folder, RUN)
    writers = (
        StreamWriter(folder / "custom", segment_s=2.0),
        StreamWriter(folder / "log", 60, layout.manifest_text(RUN)),
    )
    writers[1].add(TOPICS["events"], "", 0, 0.0, 0, encode(stream.Event(kind="end", text="")))
    for frame in range(count):
        writers[0].add(TOPICS["custom"], "", frame, frame / 10, 0, encode(message(frame, size)))
        if frame % PER_CHUNK == PER_CHUNK - 1:
            writers[0].sync()
    for writer in writers:
        writer.close()
    return folder


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return write(tmp_path_factory.mktemp("whole"))


def overwrite(path, content):
    path.unlink()  # ext4 would flush a file that is emptied and written again.
    path.write_bytes(content)


def read_changed(whole, name, content):
    path = whole / name
    original = path.read_bytes()
    overwrite(path, content)
    try:
        recording = Recording(whole, warn=False)
        found = list(recording.messages("custom"))
        assert found == [message(m.frame) for m in found]
        assert recording.run == RUN
        return [m.frame for m in found], recording.problems, recording.cut
    finally:
        overwrite(path, original)


def chunk_spans(path):
    with path.open("rb") as file:
        return [
            (c.chunk_start_offset, c.chunk_start_offset + c.chunk_length)
            for c in make_reader(file).get_summary().chunk_indexes
        ]


def test_a_recording_cut_at_any_byte_gives_every_whole_chunk_and_says_that_it_was_cut(whole):
    last = whole / "custom/000002.mcap"
    content, spans = last.read_bytes(), chunk_spans(last)
    for length in range(len(content)):
        frames, problems, cut = read_changed(whole, last, content[:length])
        assert frames == list(range(40 + PER_CHUNK * sum(end <= length for _, end in spans)))
        assert cut
        assert "custom/000002.mcap: cut short" in problems[0]


@settings(max_examples=400)
@given(st.data(), st.integers(0, 2), st.booleans())
def test_flipped_bytes_cost_only_their_own_chunks_and_are_named(whole, draws, segment, without_index):
    path = whole / f"custom/{segment:06d}.mcap"
    content, spans = bytearray(path.read_bytes()), chunk_spans(path)
    flips = draws.draw(st.dictionaries(st.integers(0, len(content) - 1), st.integers(1, 255), min_size=1, max_size=3))
    for place, bits in flips.items():
        content[place] ^= bits
    frames, problems, _ = read_changed(whole, path, content[: spans[-1][1]] if without_index else content)
    hit = [4 * segment + n for n, (start, end) in enumerate(spans) if any(start <= place < end for place in flips)]
    assert frames == sorted(set(frames))
    assert set(frames) >= {frame for frame in range(COUNT) if frame // PER_CHUNK not in hit}
    assert len(frames) == COUNT or path.name in problems[0]


@given(st.data())
def test_a_damaged_manifest_is_replaced_by_its_copy(whole, draws):
    content = bytearray((whole / layout.MANIFEST).read_bytes())
    content[draws.draw(st.integers(0, len(content) - 1))] ^= draws.draw(st.integers(1, 255))
    assert read_changed(whole, layout.MANIFEST, content)[0] == list(range(COUNT))


def test_missing_segments_are_named_even_the_last(whole, tmp_path):
    copy = shutil.copytree(whole, tmp_path / "copy")
    (copy / "custom/000000.mcap").unlink()
    (copy / "custom/000002.mcap").unlink()
    recording = stream.open_recording(copy)
    with pytest.warns(RuntimeWarning):
        assert [m.frame for m in recording.messages("custom")] == list(range(20, 40))
    assert recording.cut
    assert recording.problems == ["custom/000000.mcap: missing", "custom: ends unfinished, in segment 1"]


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / layout.MANIFEST).write_text(json.dumps({"format": "wingstream", "version": 3}))
    with pytest.raises(stream.InputError, match="recording format 3 is newer"):
        stream.open_recording(tmp_path)


def test_seeking_reads_only_the_chunks_that_it_needs(whole):
    first = whole / "custom/000000.mcap"
    original, (start, end) = first.read_bytes(), chunk_spans(first)[0]
    first.write_bytes(original[:start] + bytes(end - start) + original[end:])
    try:
        recording = stream.open_recording(whole)
        assert [m.frame for m in recording.messages("custom", from_s=1.2, until_s=2.3)] == list(range(12, 23))
        assert recording.problems == []
    finally:
        first.write_bytes(original)


def test_reading_allocates_no_more_for_a_recording_ten_times_as_long(tmp_path):
    peaks = []
    for count in (60, 600):
        recording = stream.open_recording(write(tmp_path / str(count), count, size=50_000))
        tracemalloc.start()
        assert sum(1 for _ in recording.messages("custom")) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_the_official_reader_opens_every_file_of_a_run(full):
    topics = set()
    for path in full[0].glob("*/*.mcap"):
        with path.open("rb") as file:
            reader = make_reader(file, validate_crcs=True)
            found = list(reader.iter_messages())
            assert reader.get_summary().statistics.message_count == len(found)
            assert [mark.name for mark in reader.iter_metadata()] == [layout.LAST_SEGMENT]
            file.seek(0)
            assert len(list(NonSeekingReader(file, validate_crcs=True).iter_messages())) == len(found)
            for _, channel, record in found:
                topics.add(channel.topic)
                assert channel.topic == "manifest" or decode(record.data).frame == record.sequence
    assert topics >= {"manifest", "events", "poses", "positions", "tracks2d/cam1", "detections/cam2", "frames/cam3"}
