"""One calibration from the animals: reads their tracks, finds the rig, and writes it with its figures."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nodes.shared.geometry import dlt
from nodes.shared.geometry.formats import FileClock
from nodes.shared.geometry.lenses import lens_cameras
from nodes.shared.selfcalibration.rig import Known, Rig, find_rig
from stream.config.text import read_numbers
from stream.messages import Array
from tools.rig.calibrate.files import check_options, table_shapes, write_calibration
from tools.rig.calibrate.sources import Source, read_sources
from tools.shared.sheets import appearing_whole, text_cell, write_whole


@dataclass(frozen=True)
class Options:
    sources: list[Path]
    baseline_m: float
    tilt_deg: float | None
    lens: Path | None
    focal_px: float | None
    size: str | None
    pixels: str | None  # of the lens profile; tracks are always in Wingstream's own
    fps: float | None
    species: str | None
    assignments: list[str]


def calibrate(options: Options, folder: Path) -> Iterator[str]:
    check_options(folder, options.lens, options.focal_px, options.pixels)
    if options.lens:
        read_numbers(options.lens)  # A fault in it is told before the footage has been tracked.
    sources = read_sources(options.sources, options.fps, options.species, options.assignments)
    lenses = lens_cameras(_shapes(options, sources), options.lens, options.focal_px, options.pixels)
    known = Known(options.baseline_m, options.tilt_deg, one_lens=not options.lens)
    rig = find_rig({source.name: source.tracks for source in sources}, lenses, known)
    names = [source.name for source in sources]
    clocks = {
        source.name: FileClock(
            start_s=round(clock.start_s, 6), rate=round(clock.rate, 9), fingerprint=source.fingerprint
        )
        for source, clock in zip(sources, rig.clocks, strict=True)
    }
    lines = list(_figures(rig, names, options.tilt_deg))
    offsets = (f"{text_cell(name)},{clock.start_s:.6f},{clock.rate:.9f}\n" for name, clock in clocks.items())
    write_whole(folder / "offsets.csv", ["camera,start_s,rate\n", *offsets], keep_old=True)
    _draw(rig, names, folder / "calibration.png")
    write_whole(folder / "calibration.txt", (line + "\n" for line in lines), keep_old=True)
    write_calibration(dict(zip(names, rig.cameras, strict=True)), options.pixels or "opencv", folder, clocks)
    yield from lines
    yield f"Next: wingstream run SOURCE... --calibration {folder / 'calibration.yaml'}"


def _shapes(options: Options, sources: list[Source]) -> list[tuple[int, int]]:
    """A table's pictures have the size that a lens profile states, if its centre and all its rows lie inside that."""
    if all(source.shape for source in sources):
        return [source.shape for source in sources if source.shape]
    shapes = table_shapes(options.size, options.lens, len(sources))
    if options.lens and not options.size:
        for index, (_, _, width, height, *centre) in enumerate(dlt.read_profiles(options.lens, len(sources))):
            if (np.vstack([sources[index].tracks.xy, centre[:2]]) < (width, height)).all():
                shapes[index] = int(height), int(width)
    return [source.shape or shape for source, shape in zip(sources, shapes, strict=True)]


def _angle_deg(first: Array, second: Array) -> float:
    return float(np.degrees(np.arccos(np.clip(first @ second, -1, 1))))


def _figures(rig: Rig, names: list[str], tilt_deg: float | None) -> Iterator[str]:
    yield f"{rig.animals} animals, or stretches of flight, were matched. Each +/- is one standard deviation."
    for index, (name, camera, clock, errors) in enumerate(zip(names, rig.cameras, rig.clocks, rig.errors, strict=True)):
        focal = "as given" if errors.focal_px is None else f"+/- {errors.focal_px:.0f}"
        focal = f"focal length {camera.lens[0]:.0f} px {focal}"
        yield f"{name}: reprojection error {errors.reprojection_px:.2f} px (median), {focal}"
        if index:
            rate = "as stated" if errors.rate is None else f"{clock.rate:.6f} +/- {errors.rate:.6f}"
            yield f"  starts at {clock.start_s:.4f} +/- {errors.start_s:.4f} s; its clock's rate is {rate}"
            yield f"  aim +/- {errors.turn_deg:.2g} degrees, place +/- {errors.centre_m:.2g} m"
    for (name, camera), (other_name, other) in itertools.combinations(zip(names, rig.cameras, strict=True), 2):
        apart_m = np.linalg.norm(camera.centre - other.centre)
        angle_deg = _angle_deg(camera.projection[2, :3], other.projection[2, :3])
        yield f"{name} to {other_name}: {apart_m:.3f} m, with {angle_deg:.2f} degrees between their aims"
    distance_m = np.median(np.linalg.norm(rig.xyz - rig.cameras[0].centre, axis=1))
    yield f"The animals flew {distance_m:.1f} m from {names[0]}, +/- {100 * rig.distance_error:.2g}%."
    yield "These errors leave out those of the tape, of a lens that is taken as given, and of smear."
    if tilt_deg is None:
        yield "With no --tilt, z is only the cameras' own up, and heights are not true heights."


def _draw(rig: Rig, names: list[str], path: Path) -> None:
    figure = Figure((10, 4.5), layout="constrained")
    low, high = np.quantile(rig.xyz, (0.005, 0.995), axis=0)
    xyz = rig.xyz[((rig.xyz >= low) & (rig.xyz <= high)).all(axis=1)]
    for axes, (across, up), title in zip(
        figure.subplots(1, 2), ((0, 1), (1, 2)), ("From above", "From the side"), strict=True
    ):
        axes.scatter(xyz[:, across], xyz[:, up], 2, "#3b76b8")
        for name, camera in zip(names, rig.cameras, strict=True):
            place = camera.centre[[across, up]]
            aim = camera.gaze[[across, up]] * np.linalg.norm(camera.centre) / 5
            axes.plot(*np.column_stack([place, place + aim]), "k-s", markevery=[0])
            axes.annotate(name, place, (5, -10), textcoords="offset points", parse_math=False)
        axes.set(title=title, xlabel=f"{'xyz'[across]}, m", ylabel=f"{'xyz'[up]}, m")
        axes.set_aspect("equal", adjustable="datalim")
    with appearing_whole(path, keep_old=True) as partial:
        figure.savefig(partial, format="png", dpi=100)
