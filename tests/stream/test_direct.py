"""Files that are written past the system's cache."""

import errno
import os

import numpy as np
import pytest

from stream.recording.direct import ALIGN_BYTES, BUFFER_BYTES, DirectFile


def refusing(descriptor, data, offset):
    raise OSError(errno.EINVAL, "Invalid argument")


def stopping_short(descriptor, data, offset):
    os.lseek(descriptor, offset, os.SEEK_SET)
    return os.write(descriptor, data[:ALIGN_BYTES])


@pytest.mark.parametrize("pwrite", [None, refusing, stopping_short])
def test_after_each_flush_the_file_holds_just_what_was_written_whatever_the_file_system_allows(
    tmp_path, monkeypatch, pwrite
):
    if pwrite:
        monkeypatch.setattr(os, "pwrite", pwrite, raising=False)
    random = np.random.default_rng(1)
    file, expected = DirectFile(tmp_path / "file"), b""
    for size in (0, 1, ALIGN_BYTES - 1, ALIGN_BYTES, 5, 3 * ALIGN_BYTES, 0, BUFFER_BYTES + 77, 10):
        file.write(data := random.bytes(size))
        file.flush()
        expected += data
        assert (tmp_path / "file").read_bytes() == expected
        assert file.tell() == len(expected)
    file.close()
