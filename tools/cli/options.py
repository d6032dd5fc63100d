"""What the subcommands share: their options, and the opening of a recording."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from stream.errors import InputError, warn

if TYPE_CHECKING:
    from stream.recording.reader import Recording


def _file_to_write(text: str | Path) -> Path:
    """A path forgets its last slash, so a folder that is yet to be made would become a file."""
    if str(text).endswith(("/", os.sep)) or Path(text).is_dir():
        raise InputError(f"--to {text}: is a folder, where a file is needed; add the file's name")
    return Path(text)


def file_option(metavar: str, about: str | None = None) -> Any:
    return Option("--to", metavar=metavar, help=about, parser=_file_to_write)


Fps = Annotated[float | None, Option(help="The frame rate, where the source does not state it or states it wrongly.")]
Species = Annotated[str | None, Option(metavar="NAME|FILE", help="The animal: bat (the default), bird, and others.")]
Sets = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="A setting, such as segment.sensitivity=1.5.")
]
Calibration = Annotated[Path | None, Option(help="DLT coefficients, or an Anipose, Braid, OpenCV or Wingstream file.")]
Pixels = Annotated[str | None, Option(metavar="opencv|dltdv8|dltdv7|argus", help="The calibration's pixel convention.")]
Lens = Annotated[Path | None, Option(help="An easyWand or Argus lens profile.")]
Baseline = Annotated[
    float | None,
    Option(min=1e-6, metavar="METRES", help="Between the first two cameras, to calibrate from the animals."),
]
Focal = Annotated[
    float | None, Option(min=1, metavar="PIXELS", help="The focal length, roughly, if there is no --lens.")
]
Tilt = Annotated[
    float | None,
    Option(min=-90, max=90, metavar="DEGREES", help="By which the first camera looks up, with --baseline."),
]
Out = Annotated[Path | None, Option(help="The folder for the recording; by default a new one, named by the time.")]
Level = Annotated[str | None, Option(metavar="results|patches|full", help="How much to keep; results by default.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A recording.")]
To = Annotated[str | None, Option(metavar="ADDRESS", help="The run's address, if several are going.")]
Lines = Annotated[list[str] | None, Option("--line", metavar="[CAMERA:]X1,Y1,X2,Y2", help="Count across this line.")]
Models = Annotated[
    list[str] | None, Option("--landmarks", metavar="[CAMERA=]MODEL", help="Find landmarks with a trained model.")
]
Meta = Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Site, observer, weather and so on.")]
KeyFile = Annotated[Path | None, Option("--key", metavar="NAME.key", help="To reach a hub from another machine.")]
Monitor = Annotated[str | None, Option(metavar="HOST:PORT", help="Open the monitor to a phone, behind a token.")]
Join = Annotated[
    bool | None,
    Option(
        "--join/--no-join", help="Whether the files are one camera's, in turn; by default as their names and times say."
    ),
]
Start = Annotated[str | None, Option(metavar="2026-06-12T20:15", help="When the footage begins, by the site's clock.")]
SiteName = Annotated[str | None, Option("--site", metavar="NAME", help="The site's name.")]
Latitude = Annotated[
    float | None, Option(metavar="DEGREES", help="North; with --longitude, it gives the zone and sunset.")
]
Longitude = Annotated[float | None, Option(metavar="DEGREES", help="East; west is negative.")]
TimeZone = Annotated[str | None, Option(metavar="ZONE", help="Such as Europe/London; by default the site's.")]
Bin = Annotated[str | None, Option("--bin", metavar="30s|5min|1h", help="The length of the bins of counts.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def opened(folder: Path) -> "Recording":
    from tools.shared.growing import Growing, as_it_is

    recording = as_it_is(folder)
    if isinstance(recording, Growing):
        warn(f"{folder} is still being recorded. What it holds so far is used.")
    elif recording.cut:
        warn(f"{folder} was cut: its run did not finish it. Everything that is whole is used.")
    return recording


def conclude(recording: "Recording", written: list[Path]) -> None:
    for problem in recording.problems:
        warn(f"{recording.folder}/{problem}")
    print("\n".join(map(str, written)))
