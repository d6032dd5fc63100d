"""Subcommands that work on digitized points."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError
from tools.cli.options import Baseline, Focal, Lens, Pixels, Sets, Species, Tilt, file_option

app = typer.Typer()
Xypts = Annotated[Path, Argument(metavar="XYPTS", help="DLTdv's table of points.")]
Cameras = Annotated[Path, Option("--calibration", metavar="FILE", help="Of the cameras that the points are in.")]
Xyzpts = Annotated[Path, file_option("FILE", "The 3D points; the other tables go beside it.")]


class Method(StrEnum):
    robust = "robust"
    dlt = "dlt"


@app.command()
def calibrate(
    wand: Annotated[
        list[Path],
        Argument(
            metavar="WAND.csv | SOURCE...",
            help="A wand's points, or each camera's footage. With --animals, also recordings or tracks2d.csv.",
        ),
    ],
    to: Annotated[Path, Option(metavar="FOLDER")],
    length: Annotated[float | None, Option(min=1e-6, metavar="METRES", help="Between the wand's two ends.")] = None,
    animals: Annotated[bool, Option("--animals", help="Use the animals, and find each camera's clock too.")] = False,
    baseline: Baseline = None,
    tilt: Tilt = None,
    lens: Lens = None,
    focal: Focal = None,
    size: Annotated[str | None, Option(metavar="WIDTHxHEIGHT", help="Of the pictures, for a table of points.")] = None,
    pixels: Pixels = None,
    throw: Annotated[
        list[Path] | None, Option(help="A thrown object's points, or each camera's footage of it.")
    ] = None,
    fps: Annotated[float | None, Option(min=1e-3, help="Of the throw, or of footage that does not state it.")] = None,
    species: Species = None,
    assignments: Sets = None,
) -> None:
    """Calibrate cameras from a wand, or from the animals themselves."""
    if animals:
        from tools.rig.calibrate import animals as by_animals

        if baseline is None or length is not None or throw:
            raise InputError(
                "--animals takes --baseline METRES between the first two cameras, and no --length or --throw"
            )
        asked = by_animals.Options(wand, baseline, tilt, lens, focal, size, pixels, fps, species, assignments or [])
        print(*by_animals.calibrate(asked, to), sep="\n")
        return
    from tools.rig.calibrate import session

    if length is None or baseline is not None or tilt is not None or species or assignments:
        raise InputError("a wand takes --length METRES; --baseline, --tilt, --species and --set go with --animals")
    print(*session.calibrate(session.Options(wand, length, lens, focal, size, pixels, throw or [], fps), to), sep="\n")


@app.command()
def triangulate(
    xypts: Xypts,
    calibration: Cameras,
    to: Xyzpts,
    pixels: Pixels = None,
    lens: Lens = None,
    method: Annotated[Method, Option(help="dlt gives DLTdv's own answer.")] = Method.robust,
    save_stroke: Annotated[
        Path | None, Option(metavar="FILE", help="Write the mean wingbeat, for the simulator's scene.stroke.")
    ] = None,
    species: Annotated[
        str | None, Option(metavar="NAME|FILE", help="For --save-stroke: says which landmark a numbered point is.")
    ] = None,
) -> None:
    """Turn digitized points into 3D points, with residuals."""
    from tools.digitized.points import points_and_cameras
    from tools.digitized.strokes import landmark_names
    from tools.digitized.triangulate import triangulate

    points, cameras = points_and_cameras(xypts, calibration, pixels, lens)
    stroke = (landmark_names(points, species, xypts), save_stroke) if save_stroke else None
    for line in triangulate(points, cameras, method is Method.robust, to, stroke):
        print(line)


@app.command()
def fit(
    xypts: Xypts,
    calibration: Cameras,
    species: Annotated[str, Option(metavar="NAME|FILE", help="One with a skeleton.")],
    to: Xyzpts,
    pixels: Pixels = None,
    lens: Lens = None,
    camera: Annotated[
        list[int] | None, Option(min=1, help="Use only this camera, counted from 1; may be repeated.")
    ] = None,
    masks: Annotated[list[Path] | None, Option(help="Footage of the animal's masks, once for each camera.")] = None,
    prior: Annotated[Path | None, Option(metavar="FOLDER", help="A prior that was saved before.")] = None,
    save_prior: Annotated[Path | None, Option(metavar="FOLDER", help="Learn a prior from this fit.")] = None,
) -> None:
    """Fit a species' skeleton to digitized points, from many views or from one."""
    from nodes.shared.body.skeleton import Body
    from nodes.shared.body.species import load_species
    from tools.digitized.fit import FitOptions, chosen_views, fit_table
    from tools.digitized.points import points_and_cameras

    points, cameras = chosen_views(*points_and_cameras(xypts, calibration, pixels, lens), camera or [])
    options = FitOptions(to, pixels, masks or [], prior, save_prior)
    for line in fit_table(xypts, points, cameras, Body(load_species(species)), options):
        print(line)
