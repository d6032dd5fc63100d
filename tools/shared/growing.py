"""Tells a recording that is still being written from one that was cut."""

import contextlib
from pathlib import Path

from stream.errors import InputError
from stream.recording.reader import Recording
from stream.recording.segment import NO_INDEX
from stream.transport.control import request, running_addresses


class Growing(Recording):
    """Its streams are unfinished, which is no damage."""

    def _report(self, path: Path, text: str) -> None:
        is_open = path.is_dir() or (text == NO_INDEX and path in self._segments(path.parent)[-1:])
        if not is_open:
            super()._report(path, text)


def as_it_is(folder: Path) -> Recording:
    recording = Recording(folder, warn=False)
    if not recording.cut:
        return recording
    for address in running_addresses():
        with contextlib.suppress(InputError):
            recorder = request(address, "status")["nodes"].get("record", {})
            if recorder.get("folder") == str(folder.resolve()):
                return Growing(folder, warn=False)
    return recording
