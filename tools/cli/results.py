"""Subcommands that read recordings and footage."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError
from tools.cli.options import (
    Folder,
    Json,
    conclude,
    opened,
)

app = typer.Typer()


class Format(StrEnum):
    csv = "csv"
    mp4 = "mp4"


@app.command()
def export(
    folder: Folder,
    to: Annotated[Path, Option(metavar="FOLDER", help="Where the tables go.")],
    kind: Annotated[Format, Option("--format")] = Format.csv,
) -> None:
    """Write a recording's results as tables, or draw them on its pictures."""
    recording = opened(folder)
    if kind is Format.mp4:
        from tools.movie import export_mp4 as write
    else:
        from tools.export import export_csv as write
    conclude(recording, write(recording, to))


@app.command()
def report(folder: Folder, to: Annotated[Path, Option(metavar="FILE.html")]) -> None:
    """Write a recording's counts, figures and notes as one printable page."""
    from tools.export import write_whole
    from tools.report.page import Page

    recording = opened(folder)
    if to.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{to}: the report is a web page; give a name that ends in .html")
    write_whole(to, Page(recording).parts())
    conclude(recording, [to])


@app.command()
def info(path: Annotated[Path, Argument(metavar="FILE|DIR")], as_json: Json = False) -> None:
    """Describe a recording or a piece of footage."""
    from tools.info import as_text, describe

    facts = describe(path)
    print(json.dumps(facts, indent=1) if as_json else as_text(facts))
