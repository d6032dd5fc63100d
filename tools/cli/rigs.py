"""Subcommands that set up, simulate and measure a rig."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from stream.errors import InputError
from tools.cli.options import (
    Calibration,
    Fps,
    Json,
    Lens,
    Level,
    Pixels,
    Sets,
    Species,
)
from tools.wording import plain

app = typer.Typer()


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
Scene = Annotated[str | None, Option(metavar="column|chaotic|circling|hovering", help="How they fly.")]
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
    labels: Annotated[int, Option(min=0, help="Also write this many labelled images, for train.")] = 0,
    assignments: Sets = None,
) -> None:
    """Render an emergence to TIFF stacks, with its truth."""
    from tools.simulate import simulate, simulated_rig

    flags = {"in_view": in_view, "kind": scene, "seed": seed, "seconds": seconds}
    settings = simulated_rig(
        flags, count, assignments or [], fps=fps, species=species, calibration=calibration, pixels=pixels, lens=lens
    )
    print(f"wingstream run {simulate(settings, out, labels)}")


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
