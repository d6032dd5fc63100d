"""Subcommands that set up, simulate and measure a rig."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError, RunError, counted, plain
from tools.cli.options import (
    Calibration,
    Fps,
    Json,
    Lens,
    Level,
    Pixels,
    Sets,
    Species,
    file_option,
)

app = typer.Typer()


Producer = Annotated[str | None, Option(metavar="FILE.cti", help="A GenTL producer; by default, all that are found.")]


def _plugged_in(producer: str | None) -> list[dict[str, str]]:
    from nodes.acquire.gentl import find_producers
    from nodes.acquire.probe import NO_PRODUCER, list_cameras
    from nodes.acquire.streams import list_usb_cameras

    found = list_cameras(str(Path(producer).absolute())) if producer else list_cameras(None) + list_usb_cameras()
    if not found and not find_producers(producer):
        raise InputError(NO_PRODUCER)
    if not found:
        raise InputError("no camera found; check cables and power, and that the producer is the camera vendor's")
    return found


@app.command()
def cameras(producer: Producer = None) -> None:
    """List the GenICam and USB cameras."""
    for camera in _plugged_in(producer):
        line = (
            "{url}: {model}"
            if "url" in camera
            else "serial {serial}: {vendor} {model} ({interface}), through {producer}"
        )
        print(plain(line.format(**camera)))


@app.command()
def init(to: Annotated[Path, file_option("RIG.yaml")] = Path("rig.yaml"), producer: Producer = None) -> None:
    """Write a rig file for the cameras that are plugged in."""
    from tools.rig.starter import rig_lines
    from tools.shared.sheets import write_whole

    if to.exists():
        raise InputError(f"{to} already exists, and is never overwritten; give another --to")
    write_whole(to, rig_lines(_plugged_in(producer)))
    print(f"Next: wingstream doctor {to}")


@app.command()
def doctor(
    rig: Annotated[Path, Argument(metavar="RIG.yaml")] = Path("rig.yaml"),
    out: Annotated[Path, Option(help="A folder on the disk that will hold the recording.")] = Path(),
    seconds: Annotated[float, Option(min=1, help="How long to try the rig.")] = 8,
    assignments: Sets = None,
) -> None:
    """Try a rig before dusk: cameras, links, calibration, CPU and disk."""
    from tools.rig.doctor import examine
    from tools.run.describe import describe_run
    from tools.run.request import Request, resolve_settings

    if not rig.exists():
        raise InputError(f"{rig}: no such file; give a rig file, or write one with 'wingstream init'")
    settings = resolve_settings(Request([rig], assignments=assignments or []))
    failures = 0
    for passed, finding, remedy in examine(describe_run(settings, live=True), rig.parent, out, seconds):
        if passed:
            print(plain(f"ok    {finding}"))
        else:
            print(plain(f"FAIL  {finding}. {remedy}"))
            failures += 1
    if failures:
        raise RunError(f"{counted(failures, 'check')} failed")


Cameras = Annotated[int | None, Option("--cameras", min=1, max=8, help="How many; 3 by default.")]
InView = Annotated[int | None, Option(help="Animals in view, on average; 30 by default.")]
Scene = Annotated[str | None, Option(metavar="column|chaotic|circling|hovering", help="How they fly.")]
Seed = Annotated[int | None, Option(help="Each seed is another colony.")]


@app.command()
def simulate(
    out: Annotated[Path, Option(help="The folder for the footage and its truth.")],
    preset: Annotated[
        str | None, Option(metavar="NAME", help="A hard scene: near, far, woods, rock, faint, shake, wind or uncooled.")
    ] = None,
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
    labels: Annotated[int, Option(min=0, help="Also write this many labelled images, for train.")] = 0,
    assignments: Sets = None,
) -> None:
    """Render an emergence to TIFF stacks or videos, with its truth."""
    from tools.rig.simulate import simulate, simulated_rig

    flags = {"in_view": in_view, "kind": scene, "seed": seed, "seconds": seconds}
    settings = simulated_rig(
        flags,
        count,
        assignments or [],
        preset,
        fps=fps,
        species=species,
        calibration=calibration,
        pixels=pixels,
        lens=lens,
    )
    print(f"Next: wingstream run {simulate(settings, out, labels)}")


@app.command()
def bench(
    in_view: InView = None,
    scene: Scene = None,
    seed: Seed = None,
    count: Cameras = None,
    record: Level = None,
    seconds: Annotated[float, Option(min=1, help="Of stream time, for each measurement.")] = 10,
    soak: Annotated[float | None, Option(min=0.1, metavar="MINUTES", help="Look for leaks and try recovery.")] = None,
    sweep: Annotated[Path | None, Option(metavar="FILE.png", help="Plot cost against animals and cameras.")] = None,
    against: Annotated[str | None, Option(metavar="COMMIT", help="Compare with a commit of this git clone.")] = None,
    footage: Annotated[Path | None, Option(metavar="FOLDER", help="For --against: a scene from simulate.")] = None,
    turns: Annotated[int, Option(min=1, help="Pairs of runs from which a ratio is taken.")] = 5,
    assignments: Sets = None,
    as_json: Json = False,
) -> None:
    """Measure the real graph on the simulated field rig, beside plain baselines."""
    from tools.bench import report, session
    from tools.bench import soak as soaks
    from tools.bench import sweep as sweeps
    from tools.bench.against import compare
    from tools.rig.simulate import simulated_rig

    settings = simulated_rig({"in_view": in_view, "kind": scene, "seed": seed}, count, assignments or [], record=record)
    as_text: Callable[..., str]
    if against and (soak or sweep or record):
        raise InputError(
            "--against is a benchmark of its own, which records patches; drop --soak, --sweep and --record"
        )
    changes_scene = any(flag is not None for flag in (in_view, scene, seed, count)) or any(
        pair.startswith("scene.") for pair in assignments or []
    )
    if footage and (changes_scene or not against):
        raise InputError("--footage gives --against a scene that is already drawn; use both, and no flag for the scene")
    if against:
        figures = compare(against, footage or settings, assignments or [], seconds, turns)
        as_text = report.comparison_as_text
    elif soak:
        figures = soaks.soak(settings, soak)
        as_text = soaks.as_text
    elif sweep:
        figures = sweeps.sweep(settings, seconds, sweep)
        as_text = sweeps.as_text
    else:
        figures = session.benchmark(settings, seconds, turns)
        as_text = report.as_text
    print(json.dumps(figures, indent=1) if as_json else as_text(figures))
