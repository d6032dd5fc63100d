"""Subcommands that read recordings and footage."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError, warn
from tools.cli.options import (
    Bin,
    Folder,
    Json,
    Latitude,
    Longitude,
    SiteName,
    Start,
    TimeZone,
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
    start: Start = None,
    latitude: Latitude = None,
    longitude: Longitude = None,
    time_zone: TimeZone = None,
    bin_length: Bin = None,
) -> None:
    """Write a recording's results as tables, as a film, or as an animation."""
    from tools.recordings.export import tables, wide
    from tools.survey.clock import Terms

    terms = Terms(None, latitude, longitude, time_zone, start, bin_length)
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
        written = tables.export_tables(recording, to, kind, terms)
    if not written:
        warn(f"{folder} holds no track, so there is nothing to write")
    conclude(recording, written)


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A recording, or a folder of them, such as a batch's.")],
    to: Annotated[Path, file_option("FILE.html")],
    start: Start = None,
    site: SiteName = None,
    latitude: Latitude = None,
    longitude: Longitude = None,
    time_zone: TimeZone = None,
    bin_length: Bin = None,
) -> None:
    """Write a night's count, or a season's, as one printable page."""
    from stream.recording.reader import is_recording
    from tools.recordings.report.page import Page
    from tools.recordings.report.season import nights_in, write_season
    from tools.shared.sheets import write_whole
    from tools.survey.clock import Terms

    terms = Terms(site, latitude, longitude, time_zone, start, bin_length)
    recording = opened(folder) if is_recording(folder) or not nights_in(folder) else None
    if to.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{to}: the report is a web page; give a name that ends in .html")
    if not recording:
        print(*write_season(folder, to, terms), sep="\n")
        return
    write_whole(to, Page(recording, terms).parts())
    conclude(recording, [to])


@app.command()
def info(path: Annotated[Path, Argument(metavar="FILE|DIR")], as_json: Json = False) -> None:
    """Describe a recording or a piece of footage."""
    from tools.recordings.info import as_text, describe

    facts = describe(path)
    if facts["cut"] and "cameras" not in facts:
        warn(f"{path} is cut short or damaged; only its whole frames are counted")
    print(json.dumps(facts, indent=1) if as_json else as_text(facts))
