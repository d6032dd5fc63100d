"""Files that appear whole, and text that stays text in a spreadsheet."""

import contextlib
import filecmp
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from stream.errors import InputError, warn


def text_cell(text: str) -> str:
    """Quoted where CSV needs it, and kept from being run as a formula by a spreadsheet."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    if set(text) & set(',;"\n\r\t'):
        text = '"' + text.replace('"', '""') + '"'
    return text


def csv_lines(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> Iterator[str]:
    """What a row lacks is empty."""

    def cell(value: object) -> str:
        return "" if value is None else text_cell(value) if isinstance(value, str) else str(value)

    yield ",".join(map(cell, columns)) + "\n"
    for row in rows:
        yield ",".join(cell(row.get(column)) for column in columns) + "\n"


@contextlib.contextmanager
def appearing_whole(path: Path, keep_old: bool = False) -> Iterator[Path]:
    """Gives a file to write, which becomes `path` only once it is complete.

    `keep_old` is for names that other tools use too, where the file in the way may be the user's only copy.
    """
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if keep_old and path.is_file() and not filecmp.cmp(path, partial, shallow=False):
            names = (path.with_suffix(f".old{number}{path.suffix}") for number in itertools.count(1))
            kept = path.rename(next(name for name in names if not name.exists()))
            warn(f"{path} was there already, and is kept as {kept.name}")
        partial.replace(path)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path.parent}: is a file, where a folder is needed; give another --to") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); give another --to") from None
    finally:
        if partial.exists():
            partial.unlink()


def write_whole(path: Path, pieces: Iterable[str], keep_old: bool = False) -> None:
    with appearing_whole(path, keep_old) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)
