"""Writes one MCAP segment.

The mcap package gives the records that are rare. Its writer copies a message four times and makes dozens of calls for
it, so messages and chunks are framed here.
"""

import os
import zlib
from pathlib import Path

from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.records import Channel, ChunkIndex, DataEnd, Header, McapRecord, Metadata, MetadataIndex, Statistics

from stream.recording.direct import DirectFile
from stream.recording.layout import LAST_SEGMENT
from stream.recording.segment import CHUNK, CRC_BYTES, FOOTER, MAGIC, MESSAGE, RECORD

CHUNK_BYTES = 256 << 10  # the most, beyond one message, that a damaged byte can take with it
SEQUENCE_LIMIT = 1 << 32  # MCAP's sequence number, which holds the frame, has 32 bits.


def _serialize(*records: McapRecord) -> bytes:
    builder = RecordBuilder()
    for record in records:
        record.write(builder)
    return builder.end()


class SegmentWriter:
    def __init__(self, path: Path) -> None:
        self.file = DirectFile(path)
        self.file.write(MAGIC + _serialize(Header(profile="", library="wingstream")))
        self._channels: list[Channel] = []
        self._counts: dict[int, int] = {}  # messages, by channel
        self._chunks: list[ChunkIndex] = []
        self._pieces: list[bytes] = []  # of the open chunk
        self._times_ns: list[int] = []  # likewise
        self._open_bytes = 0

    def add_channel(self, name: str, details: dict[str, str]) -> int:
        number = len(self._channels) + 1
        self._channels.append(Channel(number, name, "msgpack", details, schema_id=0))
        self._counts[number] = 0
        self._pieces.append(_serialize(self._channels[-1]))
        return number

    def add_message(self, channel: int, frame: int, time_ns: int, host_ns: int, payload: bytes) -> None:
        record = RECORD.pack(Opcode.MESSAGE, MESSAGE.size + len(payload))
        self._pieces += record, MESSAGE.pack(channel, frame % SEQUENCE_LIMIT, time_ns, host_ns), payload
        self._times_ns.append(time_ns)
        self._counts[channel] += 1
        self._open_bytes += RECORD.size + MESSAGE.size + len(payload)
        if self._open_bytes > CHUNK_BYTES:
            self._end_chunk()

    def flush(self) -> None:
        self._end_chunk()
        self.file.flush()

    def sync(self) -> None:
        self.flush()
        os.fsync(self.file.fileno())

    def finish(self, is_last: bool) -> None:
        """Adds the index, and closes the file. `is_last` says that no segment of its stream follows."""
        self._end_chunk()
        marks = []
        if is_last:
            mark = _serialize(Metadata(LAST_SEGMENT, {}))
            marks.append(MetadataIndex(self.file.tell(), len(mark), LAST_SEGMENT))
            self.file.write(mark)
        self.file.write(_serialize(DataEnd(data_section_crc=0)))
        summary = _serialize(*self._channels, self._statistics(len(marks)), *self._chunks, *marks)
        summary += FOOTER.pack(Opcode.FOOTER, FOOTER.size - RECORD.size, self.file.tell(), 0, 0)[:-CRC_BYTES]
        self.file.write(summary + zlib.crc32(summary).to_bytes(CRC_BYTES, "little") + MAGIC)
        self.sync()
        self.file.close()

    def _end_chunk(self) -> None:
        if not self._times_ns:
            return
        records = b"".join(self._pieces)
        size = len(records)
        first_ns, last_ns = min(self._times_ns), max(self._times_ns)
        self._pieces, self._times_ns, self._open_bytes = [], [], 0
        self._chunks.append(
            ChunkIndex(
                chunk_start_offset=self.file.tell(),
                chunk_length=CHUNK.size + size,
                message_start_time=first_ns,
                message_end_time=last_ns,
                compression="",
                compressed_size=size,
                uncompressed_size=size,
                message_index_offsets={},
                message_index_length=0,
            )
        )
        length = CHUNK.size - RECORD.size + size
        self.file.write(CHUNK.pack(Opcode.CHUNK, length, first_ns, last_ns, size, zlib.crc32(records), 0, size))
        self.file.write(records)

    def _statistics(self, metadata_count: int) -> Statistics:
        return Statistics(
            message_count=sum(self._counts.values()),
            channel_message_counts=self._counts,
            channel_count=len(self._channels),
            chunk_count=len(self._chunks),
            metadata_count=metadata_count,
            message_start_time=min((chunk.message_start_time for chunk in self._chunks), default=0),
            message_end_time=max((chunk.message_end_time for chunk in self._chunks), default=0),
            attachment_count=0,
            schema_count=0,
        )
