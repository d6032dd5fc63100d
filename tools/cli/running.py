"""Subcommands that run a graph, or talk to one."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError
from tools.cli.options import (
    Calibration,
    Folder,
    Fps,
    Json,
    Lens,
    Level,
    Lines,
    Models,
    Monitor,
    Out,
    Pixels,
    Sets,
    Species,
    To,
    opened,
)

app = typer.Typer()


class Switch(StrEnum):
    start = "start"
    stop = "stop"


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
    models: Models = None,
    monitor: Monitor = None,
) -> None:
    """Track animals from cameras or files."""
    from tools.launch import launch
    from tools.plan import Request, describe_run, resolve_settings

    request = Request(
        sources,
        fps,
        species,
        calibration,
        pixels,
        lens,
        record,
        assignments or [],
        meta or [],
        lines or [],
        models or [],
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
    models: Models = None,
    monitor: Monitor = None,
) -> None:
    """Run a recording through the graph again."""
    from tools.launch import launch, new_folder
    from tools.replay import plan_replay

    recording, out = opened(folder), out or new_folder()
    if folder.resolve() in out.resolve().parents:
        raise InputError(f"{out} lies inside {folder}, which a replay never changes; give an --out elsewhere")
    launch(
        plan_replay(recording, speed, from_s, until_s, assignments or [], lines or [], models or []),
        out,
        monitor_at=monitor,
    )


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
