"""A new file that is written past the system's cache, where the system allows it.

Filling the cache with bytes that nobody will read costs several times the CPU of coding them, and pushes out what is
useful. Linux can instead send whole blocks from our memory to the disk.
"""

import errno
import os
import sys
from pathlib import Path

import numpy as np

ALIGN_BYTES = 4096  # Direct writes start and end at multiples of this, in memory and in the file.
BUFFER_BYTES = 4 << 20  # A direct write waits for the disk, so it must be large to reach the disk's speed.


class DirectFile:
    """What is written reaches the file when the buffer is full, and at `flush`. `close` does not flush."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        memory = np.empty(BUFFER_BYTES + ALIGN_BYTES, np.uint8)
        self._buffer = memory[-memory.ctypes.data % ALIGN_BYTES :][:BUFFER_BYTES].data
        self._offset = 0  # of the buffer's start, in the file
        self._held = 0  # bytes
        self._can_bypass = True

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            count = min(len(rest), BUFFER_BYTES - self._held)
            self._buffer[self._held : self._held + count] = rest[:count]
            self._held += count
            rest = rest[count:]
            if self._held == BUFFER_BYTES:
                self.flush()

    def flush(self) -> None:
        """A last part of a block goes through the cache. It also stays in the buffer, to be written again whole."""
        whole = self._held - self._held % ALIGN_BYTES
        done = self._write_direct(whole) if whole and self._can_bypass else 0
        self._file.seek(self._offset + done)
        while done < self._held:
            done += self._file.write(self._buffer[done : self._held])
        self._buffer[: self._held - whole] = self._buffer[whole : self._held]
        self._offset += whole
        self._held -= whole

    def tell(self) -> int:
        return self._offset + self._held

    def fileno(self) -> int:
        return self._file.fileno()

    def close(self) -> None:
        self._file.close()

    def _write_direct(self, count: int) -> int:
        """Returns how many of the buffer's first `count` bytes were written: none, if the file system cannot."""
        if sys.platform != "linux":
            return 0
        import fcntl

        flags = fcntl.fcntl(self._file, fcntl.F_GETFL)
        try:
            fcntl.fcntl(self._file, fcntl.F_SETFL, flags | os.O_DIRECT)
            return os.pwrite(self.fileno(), self._buffer[:count], self._offset)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            self._can_bypass = False
            return 0
        finally:
            fcntl.fcntl(self._file, fcntl.F_SETFL, flags)
