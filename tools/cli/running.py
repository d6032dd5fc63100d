"""Subcommands that run a graph, or talk to one."""

import json
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError
from tools.cli.options import (
    Baseline,
    Calibration,
    Focal,
    Folder,
    Fps,
    Join,
    Json,
    KeyFile,
    Lens,
    Level,
    Lines,
    Meta,
    Models,
    Monitor,
    Out,
    Pixels,
    Sets,
    Species,
    Start,
    Tilt,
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
    from nodes.shared.shipped import CONFIGS

    length = f"scene.seconds={seconds or 'null'}"
    run(
        [str(CONFIGS / "rigs" / "demo.yaml")],
        assignments=[length, *(assignments or [])],
        out=out,
        record=record,
        monitor=monitor,
        realtime=True,
    )


@app.command()
def run(
    sources: Annotated[
        list[str],
        Argument(metavar="RIG.yaml | SOURCE...", help="A rig file, or each camera's footage, rtsp:// or usb: address."),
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
    meta: Meta = None,
    lines: Lines = None,
    models: Models = None,
    monitor: Monitor = None,
    host: Annotated[str | None, Option(metavar="NAME", help="Run this host's share of the rig.")] = None,
    baseline: Baseline = None,
    focal: Focal = None,
    tilt: Tilt = None,
    start: Start = None,
    join: Join = None,
) -> None:
    """Track animals from cameras or files."""
    from tools.run.request import Request, resolve_settings
    from tools.run.start import start_run

    request = Request(
        sources=sources,
        baseline=baseline,
        focal=focal,
        tilt=tilt,
        start=start,
        join=join,
        fps=fps,
        species=species,
        calibration=calibration,
        pixels=pixels,
        lens=lens,
        record=record,
        assignments=assignments or [],
        meta=meta or [],
        lines=lines or [],
        landmarks=models or [],
    )
    first = Path(sources[0])
    rig_folder = first.parent if os.path.exists(first) else Path()
    start_run(resolve_settings(request), out, rig_folder, realtime, loop, monitor, host)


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
    with_late: Annotated[bool, Option("--with-late", help="Use the frames that came too late for 3D.")] = False,
) -> None:
    """Run a recording through the graph again."""
    from tools.run.launch import launch, new_folder
    from tools.run.replay import ReplayRequest, plan_replay

    recording = opened(folder)
    out = out or new_folder()
    if folder.resolve() in out.resolve().parents:
        raise InputError(f"{out} lies inside {folder}, which a replay never changes; give an --out elsewhere")
    request = ReplayRequest(
        speed=speed,
        from_s=from_s,
        until_s=until_s,
        assignments=assignments or [],
        lines=lines or [],
        landmarks=models or [],
        with_late=with_late,
    )
    launch(plan_replay(recording, request), out, monitor_at=monitor)


@app.command()
def status(to: To = None, key: KeyFile = None, as_json: Json = False) -> None:
    """Show the graph that is running on this machine."""
    from stream.transport.control import request
    from tools.run.terminal import print_status

    state = request(to, "status", key)
    if as_json:
        print(json.dumps(state, indent=1))
    else:
        print_status(state)


@app.command(context_settings={"ignore_unknown_options": True})  # A note may begin with a minus.
def note(text: Annotated[list[str], Argument(metavar="TEXT")], to: To = None, key: KeyFile = None) -> None:
    """Add a note to the running recording."""
    from stream.transport.control import request

    reply = request(to, "note", key, text=" ".join(text))
    print(f"Noted at frame {reply['frame']}.")


@app.command("record")
def switch_recording(
    switch: Annotated[Switch, Argument(metavar="start|stop")], to: To = None, key: KeyFile = None
) -> None:
    """Start or stop recording full frames."""
    from stream.transport.control import request

    reply = request(to, "record", key, on=switch is Switch.start)
    print(f"Full frames {switch.value} at frame {reply['frame']}.")


@app.command()
def keys(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where the keys go; the rig's is 'keys'.")],
    names: Annotated[list[str], Argument(metavar="NAME...", help="The hub first, then other hosts and users.")],
) -> None:
    """Make the keys for a rig of several hosts."""
    from stream.transport.keys import make_keys

    for name in names:
        if not name.replace("-", "_").isidentifier():
            raise InputError(f"'{name}' cannot name a key; use letters, digits and dashes, starting with a letter")
    print(*make_keys(folder, names), sep="\n")


@app.command()
def batch(
    inputs: Annotated[list[Path], Argument(metavar="INPUT...", help="Clips, recordings or rig files.")],
    out: Annotated[Path, Option(metavar="DIR", help="Each input's results go to DIR/STEM.")],
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Dask's; by default a local cluster.")] = None,
    fps: Fps = None,
    species: Species = None,
    assignments: Sets = None,
    calibration: Calibration = None,
    pixels: Pixels = None,
    lens: Lens = None,
    record: Level = None,
    meta: Meta = None,
    lines: Lines = None,
    models: Models = None,
    join: Join = None,
) -> None:
    """Run a season's inputs on a Dask cluster, each through the same graph."""
    from tools.batch.season import run_season
    from tools.run.request import Request

    options = Request(
        sources=[],
        join=join,
        fps=fps,
        species=species,
        calibration=calibration,
        pixels=pixels,
        lens=lens,
        record=record,
        assignments=assignments or [],
        meta=meta or [],
        lines=lines or [],
        landmarks=models or [],
    )
    run_season(inputs, out, options, scheduler)
