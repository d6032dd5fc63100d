"""Where things lie in a recording's folder, and the manifest that describes the run."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from stream.config.text import file_name
from stream.errors import InputError
from stream.topics import Topic

FORMAT_VERSION = 2
MANIFEST = "wingstream.json"
LAST_SEGMENT = "wingstream.last"  # the name of the MCAP metadata record that closes a stream


def stream_name(topic: Topic, camera: str, version: int = FORMAT_VERSION) -> str:
    """The folder of a message. A camera's messages lie apart, so each stream is in the order of its frames."""
    assert topic.folder
    if version > 1:
        camera = file_name(camera)
    return f"{topic.folder}-{camera}" if camera and topic.folder not in ("log", "custom") else topic.folder


def segment_path(stream: Path, number: int) -> Path:
    return stream / f"{number:06d}.mcap"


def log_time_ns(time_s: float) -> int:
    return max(0, round(time_s * 1e9))


def _checksum(version: int, run: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps([version, run]).encode())


def manifest_text(run: dict[str, Any]) -> str:
    content = {"format": "wingstream", "version": FORMAT_VERSION, "crc32": _checksum(FORMAT_VERSION, run), "run": run}
    return json.dumps(content, indent=1)


def parse_manifest(text: bytes, folder: Path) -> tuple[int, dict[str, Any]] | None:
    """The format's version and the run's description, or None if the text is damaged."""
    try:
        content = json.loads(text)
        version = content["version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{folder}: recording format {version} is newer than this release reads "
                f"({FORMAT_VERSION}); upgrade Wingstream"
            )
        return (version, content["run"]) if content["crc32"] == _checksum(version, content["run"]) else None
    except (ValueError, KeyError, TypeError):
        return None


def sync_folder(folder: Path) -> None:
    """A new file survives a power cut only once its folder is synced too."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_free(folder: Path) -> None:
    if (folder / MANIFEST).exists() or any(folder.glob("*/000000.mcap")):
        raise InputError(f"{folder} already holds a recording, which is never overwritten; give another --out")


def holds(folder: Path, run: dict[str, Any]) -> bool:
    return (folder / MANIFEST).is_file() and (folder / MANIFEST).read_text("ascii", "replace") == manifest_text(run)


def create(folder: Path, run: dict[str, Any]) -> None:
    """Claims a folder for a new recording."""
    check_free(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / MANIFEST).open("x", encoding="ascii") as file:
            file.write(manifest_text(run))
            file.flush()
            os.fsync(file.fileno())
        sync_folder(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot record there ({error.strerror}); give another --out") from None
