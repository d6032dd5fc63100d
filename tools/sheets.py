"""Files that appear whole, and text that stays text in a spreadsheet."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from stream.errors import InputError


def text_cell(text: str) -> str:
    """Quoted where CSV needs it, and kept from being run as a formula by a spreadsheet."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\n\r\t') else text


@contextlib.contextmanager
def appearing_whole(path: Path) -> Iterator[Path]:
    """Gives a file to write, which becomes `path` only once it is complete."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); give another --to") from None
    finally:
        if partial.exists():
            partial.unlink()


def write_whole(path: Path, pieces: Iterable[str]) -> None:
    with appearing_whole(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)
