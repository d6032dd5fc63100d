"""DeepLabCut's tables of labels and of predictions."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream.config.text import Table
from stream.errors import InputError, counted, warn
from stream.messages import Array

HEADERS = ("scorer", "individuals", "bodyparts", "coords")


@dataclass(frozen=True)
class Labels:
    names: list[str]
    images: list[Path]
    points: Array  # (images, landmarks, 2); NaN where there is no label


def read_labels(path: Path) -> Labels:
    """With several individuals in an image, each is a sample of its own."""
    table = Table(path)
    header = {cells[0].lower(): line for line, cells in table.rows.items() if cells[0].lower() in HEADERS}
    if not {"bodyparts", "coords"} <= header.keys():
        raise InputError(f"{path}: has no 'bodyparts' and 'coords' rows; give DeepLabCut's CollectedData CSV file")
    axes = [cell.lower() for cell in table.rows[header["coords"]]]
    parts, owners = (table.padded(header.get(name, 0), len(axes)) for name in ("bodyparts", "individuals"))
    columns = [n for n in range(len(axes) - 1) if axes[n : n + 2] == ["x", "y"]]
    still = [n for n in columns if owners[n] == "single"]
    if still and len(still) < len(columns):
        warn(f"{path}: leaves out {', '.join(parts[n] for n in still)}, which DeepLabCut keeps for no animal")
        columns = [n for n in columns if n not in still]
    names = list(dict.fromkeys(parts[n] for n in columns))
    if not columns or "" in names or len({(owners[n], parts[n]) for n in columns}) < len(columns):
        raise InputError(f"{path}: each landmark needs a name of its own, over an x and a y column; correct the header")
    images = []
    points = []
    for line in (line for line in table.rows if line > max(header.values())):
        cells = table.padded(line, len(axes))
        for owner in dict.fromkeys(owners[n] for n in columns):
            own = np.full((len(names), 2), np.nan)
            for n in (n for n in columns if owners[n] == owner):
                own[names.index(parts[n])] = table.numbers(line, cells[n : n + 2])
            own[np.isnan(own).any(axis=1)] = np.nan
            if np.isfinite(own).any():
                images.append("/".join(filter(None, cells[: axes.index("x")])).replace("\\", "/"))
                points.append(own)
    if not images:
        raise InputError(f"{path}: holds no labels; label some frames first")
    return Labels(names, _find_images(path, images), np.array(points))


def _find_images(path: Path, names: list[str]) -> list[Path]:
    """The labels lie at the project's root, or in labeled-data/NAME beside their images."""
    folder = path.absolute().parent
    places = [(folder / name, folder.parent.parent / name, folder / name.rpartition("/")[2]) for name in names]
    found = [next((file for file in files if file.is_file()), None) for files in places]
    if missing := [name for name, file in zip(names, found, strict=True) if file is None]:
        raise InputError(
            f"{path}: cannot find {counted(len(missing), 'image')}, such as {missing[0]}; keep the labels at the "
            "project's root, or in labeled-data/NAME"
        )
    return [file for file in found if file]


def table_lines(
    scorer: str, names: list[str], axes: list[str], rows: Iterable[tuple[object, Array]], animals: int = 1
) -> Iterator[str]:
    """Each row is its name, and (animals, landmarks, axes)."""

    def line(*cells: object) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(cells)
        return text.getvalue()

    yield line("scorer", *[scorer] * animals * len(names) * len(axes))
    if animals > 1:
        yield line("individuals", *(f"animal{n + 1}" for n in range(animals) for _ in names for _ in axes))
    yield line("bodyparts", *(name for name in animals * names for _ in axes))
    yield line("coords", *axes * len(names) * animals)
    for name, values in rows:
        yield line(name, *("" if math.isnan(value) else f"{value:.7g}" for value in values.ravel().tolist()))
