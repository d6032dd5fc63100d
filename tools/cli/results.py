"""Subcommands that read recordings and footage."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError, warn
from tools.cli.options import (
    Folder,
    Json,
    conclude,
    file_option,
    opened,
)

app = typer.Typer()


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"
    dlc = "dlc"
    anipose = "anipose"
    dltdv = "dltdv"
    mp4 = "mp4"
    gltf = "gltf"


@app.command()
def export(
    folder: Folder,
    to: Annotated[Path, Option(metavar="FOLDER", help="Where the tables go.")],
    kind: Annotated[Format, Option("--format")] = Format.csv,
) -> None:
    """Write a recording's results as tables, as a film, or as an animation."""
    from tools.recordings.export import tables, wide

    recording = opened(folder)
    writers = {"dlc": wide.export_dlc, "anipose": wide.export_anipose, "dltdv": wide.export_dltdv}
    if kind is Format.mp4:
        from tools.recordings.export.movie import export_mp4

        written = export_mp4(recording, to)
    elif kind is Format.gltf:
        from tools.recordings.export.gltf import export_gltf

        written = list(export_gltf(recording, to))
    elif kind in writers:
        written = list(writers[kind](recording, to))
    else:
        written = tables.export_tables(recording, to, kind)
    if not written:
        warn(f"{folder} holds no track, so there is nothing to write")
    conclude(recording, written)


@app.command()
def report(folder: Folder, to: Annotated[Path, file_option("FILE.html")]) -> None:
    """Write a recording's counts, figures and notes as one printable page."""
    from tools.recordings.report.page import Page
    from tools.shared.sheets import write_whole

    recording = opened(folder)
    if to.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{to}: the report is a web page; give a name that ends in .html")
    write_whole(to, Page(recording).parts())
    conclude(recording, [to])


@app.command()
def info(path: Annotated[Path, Argument(metavar="FILE|DIR")], as_json: Json = False) -> None:
    """Describe a recording or a piece of footage."""
    from tools.recordings.info import as_text, describe

    facts = describe(path)
    if facts["cut"] and "cameras" not in facts:
        warn(f"{path} is cut short or damaged; only its whole frames are counted")
    print(json.dumps(facts, indent=1) if as_json else as_text(facts))
