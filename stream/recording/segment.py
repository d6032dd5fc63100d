"""Reads one MCAP segment, whole, cut short or damaged, trusting only what a checksum covers.

The mcap package's readers stop at the first fault and believe a damaged length, so they are not used here.
"""

import os
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

from mcap.opcode import Opcode

from stream.recording.layout import LAST_SEGMENT

MAGIC = b"\x89MCAP0\r\n"
RECORD = struct.Struct("<BQ")  # opcode, length
CHUNK = struct.Struct("<BQQQQIIQ")  # record; first and last time, size, CRC, length of the compression's name, size
MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
FOOTER = struct.Struct("<BQQQI")  # record; start of the summary, start of its offsets, CRC
CHUNK_INDEX = struct.Struct("<QQQ")  # first and last time, offset
MAX_RECORD_BYTES = 512 << 20
NO_INDEX = "cut short, or its index is damaged"
HEADER_BYTES = 64  # The first chunk starts within these, and each of the others where the last one ends.
SCAN_BYTES = 1 << 20  # read at a time, in the search for a chunk
MAX_SUMMARY_BYTES = 16 << 20
CRC_BYTES = 4
# CHUNK as a pattern: its opcode, no compression, and the high halves of its three sizes zero.
LOOKS_LIKE_CHUNK = re.compile(rb"(?=\x06.{4}\0{4}.{20}\0{4}.{4}\0{4}.{4}\0{4})", re.DOTALL)


class Entry(NamedTuple):
    time_ns: int
    host_ns: int
    payload: bytes


class Index(NamedTuple):
    chunks: list[tuple[int, int, int]]  # first time, last time, offset
    is_last: bool  # of its stream


def _records(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Opcode, start and end of each record in bytes that have passed their checksum."""
    position = 0
    while position + RECORD.size <= len(data):
        opcode, length = RECORD.unpack_from(data, position)
        position += RECORD.size + length
        yield opcode, position - length, position


class Segment:
    def __init__(self, file: IO[bytes], report: Callable[[str], None]) -> None:
        self._file = file
        self._report = report
        self._size = os.fstat(file.fileno()).st_size
        self.index = self._read_index()

    def entries(self, from_ns: int = 0, until_ns: int = 1 << 64) -> Iterator[Entry]:
        chunks = self._indexed_chunks(from_ns, until_ns) if self.index else self._scanned_chunks()
        for chunk in chunks:
            for opcode, start, end in _records(chunk):
                if opcode == Opcode.MESSAGE:
                    _, _, time_ns, host_ns = MESSAGE.unpack_from(chunk, start)
                    if from_ns <= time_ns < until_ns:
                        yield Entry(time_ns, host_ns, chunk[start + MESSAGE.size : end])

    def _read(self, offset: int, length: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(length)

    def _read_index(self) -> Index | None:
        footer_at = self._size - len(MAGIC) - FOOTER.size
        if footer_at < 0 or self._read(self._size - len(MAGIC), len(MAGIC)) != MAGIC:
            return None
        footer = self._read(footer_at, FOOTER.size)
        _, _, start, _, crc = FOOTER.unpack(footer)
        if not 0 < footer_at - start <= MAX_SUMMARY_BYTES:
            return None
        summary = self._read(start, footer_at - start)
        if zlib.crc32(footer[:-CRC_BYTES], zlib.crc32(summary)) != crc:
            return None
        chunks = []
        is_last = False
        for opcode, record_start, record_end in _records(summary):
            if opcode == Opcode.CHUNK_INDEX:
                chunks.append(CHUNK_INDEX.unpack_from(summary, record_start))
            elif opcode == Opcode.METADATA_INDEX and summary[record_start:record_end].endswith(LAST_SEGMENT.encode()):
                is_last = True
        return Index(chunks, is_last)

    def _chunk_at(self, offset: int) -> bytes | None:
        header = self._read(offset, CHUNK.size)
        if len(header) < CHUNK.size:
            return None
        opcode, length, _, _, size, crc, compression, stored = CHUNK.unpack(header)
        fits = 0 < size <= min(MAX_RECORD_BYTES, self._size - offset - CHUNK.size)
        sizes_agree = size == stored == length + RECORD.size - CHUNK.size
        if opcode != Opcode.CHUNK or compression or not fits or not sizes_agree:
            return None
        data = self._file.read(size)
        return data if zlib.crc32(data) == crc else None

    def _indexed_chunks(self, from_ns: int, until_ns: int) -> Iterator[bytes]:
        assert self.index
        for first_ns, last_ns, offset in self.index.chunks:
            if last_ns >= from_ns and first_ns < until_ns:
                if chunk := self._chunk_at(offset):
                    yield chunk
                else:
                    self._report(f"damaged from {first_ns / 1e9:.3f} s to {last_ns / 1e9:.3f} s")

    def _scanned_chunks(self) -> Iterator[bytes]:
        """Without an index, chunks are found by their shape and proved by their checksum."""
        self._report(NO_INDEX)
        position = 0
        while found := self._next_chunk(position):
            offset, chunk = found
            if offset > max(position, HEADER_BYTES):
                self._report(f"damaged from byte {position} to {offset}")
            yield chunk
            position = offset + CHUNK.size + len(chunk)

    def _next_chunk(self, position: int) -> tuple[int, bytes] | None:
        for start in range(position, self._size, SCAN_BYTES):
            for match in LOOKS_LIKE_CHUNK.finditer(self._read(start, SCAN_BYTES + CHUNK.size)):
                if chunk := self._chunk_at(start + match.start()):
                    return start + match.start(), chunk
        return None
