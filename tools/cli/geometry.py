"""Subcommands that work on digitized points."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tools.cli.options import Lens, Pixels, file_option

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
        list[Path], Argument(metavar="WAND.csv | FOOTAGE...", help="Its points, or each camera's footage.")
    ],
    length: Annotated[float, Option(min=1e-6, metavar="METRES", help="Between the wand's two ends.")],
    to: Annotated[Path, Option(metavar="FOLDER")],
    lens: Lens = None,
    focal: Annotated[float | None, Option(min=1, metavar="PIXELS", help="Roughly, if there is no --lens.")] = None,
    size: Annotated[str | None, Option(metavar="WIDTHxHEIGHT", help="Of the pictures, for a table of points.")] = None,
    pixels: Pixels = None,
    throw: Annotated[
        list[Path] | None, Option(help="A thrown object's points, or each camera's footage of it.")
    ] = None,
    fps: Annotated[float | None, Option(min=1e-3, help="Of the throw, to check gravity.")] = None,
) -> None:
    """Calibrate cameras from a wand."""
    from tools.rig.calibrate import session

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
