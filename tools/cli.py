"""The `wingstream` command. Each subcommand imports what it needs, so that `--help` is quick."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from stream.errors import InputError, RunError
from tools.wording import plain

if TYPE_CHECKING:
    from stream.recording.reader import Recording

app = typer.Typer(
    help="Live 3D tracks, wingbeats and poses of flying animals.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


class Switch(StrEnum):
    start = "start"
    stop = "stop"


class Format(StrEnum):
    csv = "csv"
    mp4 = "mp4"


Fps = Annotated[float | None, Option(help="The frame rate, where the source does not state it or states it wrongly.")]
Species = Annotated[str | None, Option(metavar="NAME|FILE", help="The animal; tadarida by default.")]
Sets = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="A setting, such as segment.seed_sigma=6.")
]
Calibration = Annotated[Path | None, Option(help="DLT coefficients, a column per camera.")]
Pixels = Annotated[str | None, Option(metavar="opencv|dltdv8|dltdv7|argus", help="The calibration's pixel convention.")]
Lens = Annotated[Path | None, Option(help="An easyWand or Argus lens profile.")]
Out = Annotated[Path | None, Option(help="The folder for the recording; by default a new one, named by the time.")]
Level = Annotated[str | None, Option(metavar="results|patches|full", help="How much to keep; results by default.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A recording.")]
To = Annotated[str | None, Option(metavar="ADDRESS", help="The run's address, if several are going.")]
Lines = Annotated[list[str] | None, Option("--line", metavar="CAMERA:X1,Y1,X2,Y2", help="Count across this line.")]
Monitor = Annotated[str | None, Option(metavar="HOST:PORT", help="Open the monitor to a phone, behind a token.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


@app.command()
def demo(
    seconds: Annotated[float, Option(min=0, help="How long to run; 0 until Ctrl-C.")] = 30,
    out: Out = None,
    record: Level = None,
    assignments: Sets = None,
    monitor: Monitor = None,
) -> None:
    """Track a simulated emergence, live."""
    from nodes.shipped import CONFIGS

    length = f"scene.seconds={seconds or 'null'}"
    run(
        [CONFIGS / "rigs" / "demo.yaml"],
        assignments=[length, *(assignments or [])],
        out=out,
        record=record,
        monitor=monitor,
        realtime=True,
    )


@app.command()
def run(
    sources: Annotated[
        list[Path], Argument(metavar="RIG.yaml | SOURCE...", help="A rig file, or each camera's footage.")
    ],
    fps: Fps = None,
    species: Species = None,
    assignments: Sets = None,
    calibration: Calibration = None,
    pixels: Pixels = None,
    lens: Lens = None,
    out: Out = None,
    record: Level = None,
    realtime: Annotated[bool, Option("--realtime", help="Pace files like cameras, with the live discipline.")] = False,
    loop: Annotated[int, Option(min=1, help="Play the files this many times, as one stream.")] = 1,
    meta: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Site, observer, weather and so on.")] = None,
    lines: Lines = None,
    monitor: Monitor = None,
) -> None:
    """Track animals from cameras or files."""
    from tools.launch import launch
    from tools.plan import Request, describe_run, resolve_settings

    request = Request(
        sources, fps, species, calibration, pixels, lens, record, assignments or [], meta or [], lines or []
    )
    launch(describe_run(resolve_settings(request), realtime, loop), out, sources[0].parent, monitor)


@app.command()
def replay(
    folder: Folder,
    out: Out = None,
    assignments: Sets = None,
    speed: Annotated[float | None, Option(min=0.001, help="Times real time; by default as fast as it can.")] = None,
    from_s: Annotated[float, Option("--from", min=0, help="Seconds from the recording's start.")] = 0.0,
    until_s: Annotated[float | None, Option("--until", help="Seconds from the recording's start.")] = None,
    lines: Lines = None,
    monitor: Monitor = None,
) -> None:
    """Run a recording through the graph again."""
    from tools.launch import launch, new_folder
    from tools.replay import plan_replay

    recording, out = _open(folder), out or new_folder()
    if folder.resolve() in out.resolve().parents:
        raise InputError(f"{out} lies inside {folder}, which a replay never changes; give an --out elsewhere")
    launch(plan_replay(recording, speed, from_s, until_s, assignments or [], lines or []), out, monitor_at=monitor)


@app.command()
def export(
    folder: Folder,
    to: Annotated[Path, Option(metavar="FOLDER", help="Where the tables go.")],
    kind: Annotated[Format, Option("--format")] = Format.csv,
) -> None:
    """Write a recording's results as tables, or draw them on its pictures."""
    recording = _open(folder)
    if kind is Format.mp4:
        from tools.movie import export_mp4 as write
    else:
        from tools.export import export_csv as write
    _conclude(recording, write(recording, to))


@app.command()
def report(folder: Folder, to: Annotated[Path, Option(metavar="FILE.html")]) -> None:
    """Write a recording's counts, figures and notes as one printable page."""
    from tools.export import write_whole
    from tools.report.page import Page

    recording = _open(folder)
    if to.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{to}: the report is a web page; give a name that ends in .html")
    write_whole(to, Page(recording).parts())
    _conclude(recording, [to])


@app.command()
def info(path: Annotated[Path, Argument(metavar="FILE|DIR")], as_json: Json = False) -> None:
    """Describe a recording or a piece of footage."""
    from tools.info import as_text, describe

    facts = describe(path)
    print(json.dumps(facts, indent=1) if as_json else as_text(facts))


@app.command()
def status(to: To = None, as_json: Json = False) -> None:
    """Show the graph that is running on this machine."""
    from stream.control import request
    from tools.terminal import print_status

    state = request(to, "status")
    print(json.dumps(state, indent=1)) if as_json else print_status(state)


@app.command()
def note(text: Annotated[list[str], Argument(metavar="TEXT")], to: To = None) -> None:
    """Add a note to the running recording."""
    from stream.control import request

    print(f"Noted at frame {request(to, 'note', text=' '.join(text))['frame']}.")


@app.command("record")
def switch_recording(switch: Annotated[Switch, Argument(metavar="start|stop")], to: To = None) -> None:
    """Start or stop recording full frames."""
    from stream.control import request

    print(f"Full frames {switch.value} at frame {request(to, 'record', on=switch is Switch.start)['frame']}.")


@app.command()
def cameras(producer: Annotated[str | None, Option(metavar="FILE.cti", help="A GenTL producer.")] = None) -> None:
    """List the GenICam cameras."""
    from nodes.acquire.probe import list_cameras

    if not (found := list_cameras(producer)):
        raise InputError("no camera found; check cables and power, and that the producer is the camera vendor's")
    for camera in found:
        print(plain(f"serial {camera['serial']}: {camera['vendor']} {camera['model']} ({camera['interface']})"))


Cameras = Annotated[int | None, Option("--cameras", min=1, max=8, help="How many; 3 by default.")]
InView = Annotated[int | None, Option(help="Animals in view, on average; 30 by default.")]
Scene = Annotated[str | None, Option(metavar="column|chaotic|circling", help="How they fly.")]
Seed = Annotated[int | None, Option(help="Each seed is another colony.")]


@app.command()
def simulate(
    out: Annotated[Path, Option(help="The folder for the footage and its truth.")],
    in_view: InView = None,
    scene: Scene = None,
    seed: Seed = None,
    count: Cameras = None,
    seconds: Annotated[float | None, Option(help="2 by default.")] = None,
    fps: Fps = None,
    species: Species = None,
    calibration: Calibration = None,
    pixels: Pixels = None,
    lens: Lens = None,
    assignments: Sets = None,
) -> None:
    """Render an emergence to TIFF stacks, with its truth."""
    from tools.simulate import simulate, simulated_rig

    flags = {"in_view": in_view, "kind": scene, "seed": seed, "seconds": seconds}
    settings = simulated_rig(
        flags, count, assignments or [], fps=fps, species=species, calibration=calibration, pixels=pixels, lens=lens
    )
    print(f"wingstream run {simulate(settings, out)}")


@app.command()
def bench(
    in_view: InView = None,
    scene: Scene = None,
    seed: Seed = None,
    count: Cameras = None,
    record: Level = None,
    seconds: Annotated[float, Option(min=1, help="Of stream time, for each measurement.")] = 10,
    sweep: Annotated[Path | None, Option(metavar="FILE.png", help="Plot cost against animals and cameras.")] = None,
    assignments: Sets = None,
    as_json: Json = False,
) -> None:
    """Measure the real graph on the simulated field rig, beside plain baselines."""
    from tools.bench import report, session
    from tools.bench import sweep as sweeps
    from tools.simulate import simulated_rig

    settings = simulated_rig({"in_view": in_view, "kind": scene, "seed": seed}, count, assignments or [], record=record)
    figures: Any = sweeps.sweep(settings, seconds, sweep) if sweep else session.benchmark(settings, seconds)
    print(json.dumps(figures, indent=1) if as_json else (sweeps if sweep else report).as_text(figures))


def _open(folder: Path) -> "Recording":
    from stream.recording.reader import Recording

    recording = Recording(folder, warn=False)
    if recording.cut:
        _warn(f"{folder} was cut: its run did not finish it. Everything that is whole is used.")
    return recording


def _conclude(recording: "Recording", written: list[Path]) -> None:
    for problem in recording.problems:
        _warn(f"{recording.folder}/{problem}")
    print("\n".join(map(str, written)))


def _warn(text: str) -> None:
    print(f"wingstream: {plain(text)}", file=sys.stderr)


def main() -> None:
    try:
        sys.exit(app(standalone_mode=False))
    except InputError as error:
        _warn(str(error))
        sys.exit(2)
    except RunError as error:
        print(*getattr(error, "__notes__", []), sep="\n", end="", file=sys.stderr)
        _warn(str(error))
        sys.exit(1)
    except typer.Abort:
        sys.exit(1)
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's errors of usage have no public class.
            raise
        if message := error.format_message():
            _warn(f"{message.rstrip('.')}; see --help")
        sys.exit(2)
