"""Where compiled kernels are kept.

numba stamps a compiled kernel with its own file alone, so a change in a kernel that it calls, or in a constant that it
imports, would leave stale code in use. It also unpickles its index before it reads that stamp, which fails once a
class has moved. So each module's kernels go in a folder that is named after the content of every source file that
they can reach. Changed code looks in a new folder, and never opens an old one.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, Self

import platformdirs

from stream.errors import InputError

UNUSED_S = 30 * 24 * 3600  # A folder that no run has used for a month belongs to a release that is gone.
KEY_DIGITS = 16  # hexadecimal; enough never to collide, and short for Windows' limit on paths
_PACKAGES = Path(__file__).parents[3]  # holds nodes/ and stream/
_CLASS_NAME = re.compile(rb"[A-Z][a-z]\w*")
_IMPORT = re.compile(rb"^ *from ((?:nodes|stream)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def cache_root() -> Path:
    """The first folder that can be written. It lies outside the installation, which may be read-only."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    candidates = [Path(chosen) / "wingstream"] if chosen else []
    candidates.append(platformdirs.user_cache_path("wingstream", appauthor=False) / "kernels")
    for folder in candidates:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    raise InputError(f"{candidates[0]}: cannot be written; set NUMBA_CACHE_DIR to a folder for compiled kernels")


@functools.cache
def _read_source(path: Path) -> tuple[bytes, list[Path]]:
    """The file's digest, and the project's files from which it imports something that a kernel could use."""
    text = path.read_bytes()
    imported = []
    for module, names in _IMPORT.findall(text):
        stem = _PACKAGES.joinpath(*module.decode().split("."))
        if not _gives_only_plain_classes(stem.with_suffix(".py"), names):
            imported.append(stem.with_suffix(".py"))
        if stem.is_dir():
            imported.append(stem / "__init__.py")
            imported += [stem / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
    return hashlib.sha256(text).digest(), [other for other in imported if other.is_file()]


def _gives_only_plain_classes(path: Path, names: bytes) -> bool:
    """Such as messages and settings. The only classes that a kernel can use are named tuples."""
    are_classes = all(_CLASS_NAME.fullmatch(name) for name in re.findall(rb"\w+", names))
    return are_classes and path.is_file() and b"(NamedTuple)" not in path.read_bytes()


def source_key(path: Path) -> str:
    """A digest of this file, and of all the project's files that it imports, directly or not."""
    reached = [path]
    for source in reached:  # The list grows as it is read.
        reached += [other for other in dict.fromkeys(_read_source(source)[1]) if other not in reached]
    return hashlib.sha256(b"".join(_read_source(source)[0] for source in reached)).hexdigest()[:KEY_DIGITS]


@functools.cache
def _folder_for(module: str, path: Path) -> Path:
    return _in_use(cache_root() / f"{module}-{source_key(path)}")


@functools.cache
def marks_folder() -> Path:
    """For notes of which stages have been compiled. Any change of code, of compiler or of computer gives a new one."""
    digest = hashlib.sha256(f"{sys.version} {importlib.metadata.version('numba')} {platform.node()}".encode())
    for source in sorted((_PACKAGES / "nodes").rglob("*.py")):
        digest.update(source.read_bytes())
    folder = _in_use(cache_root() / f"compiled-{digest.hexdigest()[:KEY_DIGITS]}")
    folder.mkdir(exist_ok=True)
    return folder


def _in_use(folder: Path) -> Path:
    if folder.is_dir():
        with contextlib.suppress(OSError):
            os.utime(folder)
    else:
        _remove_unused()
    return folder


@functools.cache
def _remove_unused() -> None:
    for folder in cache_root().glob("*-*"):
        with contextlib.suppress(OSError):  # Another process may be removing it too.
            if folder.is_dir() and time.time() - folder.stat().st_mtime > UNUSED_S:
                shutil.rmtree(folder)


class Locator:
    """Tells numba where one kernel's compiled code goes. The methods are those of its cache locators."""

    def __init__(self, function: Any, file: str) -> None:
        self._folder = _folder_for(function.__module__, Path(file))
        self._line = function.__code__.co_firstlineno
        self._py_file = file  # numba reads this to warn of a kernel that it cannot keep.

    @classmethod
    def from_function(cls, function: Any, file: str) -> Self:
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._folder.name

    def get_disambiguator(self) -> str:
        return str(self._line)
