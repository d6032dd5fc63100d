"""Subcommands that make a count, and check it."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tools.cli import options
from tools.cli.options import opened

app = typer.Typer()
Address = Annotated[
    str | None, Option("--monitor", metavar="HOST:PORT", help="Open the page to a phone, behind a token.")
]


@app.command()
def count(
    clips: Annotated[list[str], Argument(metavar="CLIP...", help="A clip, the files of one night, or a rig file.")],
    out: options.Out = None,
    pick: Annotated[
        bool, Option("--pick", help="Draw the line, an outline or ignored regions in the browser.")
    ] = False,
    lines: options.Lines = None,
    species: options.Species = None,
    fps: options.Fps = None,
    start: options.Start = None,
    site: options.SiteName = None,
    latitude: options.Latitude = None,
    longitude: options.Longitude = None,
    time_zone: options.TimeZone = None,
    bin_length: options.Bin = None,
    meta: options.Meta = None,
    join: options.Join = None,
    record: Annotated[
        str | None, Option(metavar="results|patches|full", help="How much to keep; patches by default.")
    ] = None,
    assignments: options.Sets = None,
    calibration: options.Calibration = None,
    pixels: options.Pixels = None,
    lens: options.Lens = None,
    address: Address = None,
) -> None:
    """Count the animals in footage, and write the report. Without --line, it proposes one."""
    from tools.counting.count import count as count_clips
    from tools.run.launch import new_folder
    from tools.run.request import Request
    from tools.survey.clock import Terms

    terms = Terms(site, latitude, longitude, time_zone, start, bin_length)
    request = Request(clips, fps, species, calibration, pixels, lens, record=record, join=join)
    request.assignments, request.meta, request.lines = assignments or [], meta or [], lines or []
    print(count_clips(request, out or new_folder(), terms, pick, address))


@app.command()
def review(
    folder: Annotated[Path, Argument(metavar="DIR", help="A recording with a count.")],
    who: Annotated[str | None, Option(metavar="NAME", help="Your name, which is kept with each correction.")] = None,
    address: Address = None,
) -> None:
    """Check and correct a count in the browser, and give it an interval."""
    from tools.counting.review import review as review_recording

    review_recording(opened(folder), who, address)
