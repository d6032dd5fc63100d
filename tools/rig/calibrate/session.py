"""One calibration: reads the wand, solves the rig, sets it upright, and writes it with its figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from nodes.acquire.footage import open_footage
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.lenses import lens_cameras
from nodes.shared.geometry.points import triangulated
from stream.errors import InputError
from stream.messages import Array
from tools.digitized.points import read_points
from tools.rig.calibrate.bundle import MIN_ROWS, Solution, adjust
from tools.rig.calibrate.files import check_options, table_shapes, write_calibration
from tools.rig.calibrate.spots import find_spots, match_ends
from tools.shared.sheets import appearing_whole, write_whole

MIN_THROW_ROWS = 6  # twice the three that a parabola needs
POOR_SCORE = 3.0  # per cent by which the wand's length varies
POOR_PX = 2.0  # of a camera's reprojection error
LISTED_ROWS = 200  # the most rejected rows that are named
STILL = 0.02  # of the picture's width: wand points that spread less than this about a line fit any rig
FLAT = 0.05  # of the points' widest spread: with less depth than this, only their own plane is calibrated
GRAVITY_M_S2 = 9.81
POOR_GRAVITY = 0.1  # as a share of that. A short throw, or a light object's drag, costs a few per cent.


@dataclass(frozen=True)
class Options:
    wand: list[Path]  # a table of points, or each camera's footage
    length_m: float
    lens: Path | None
    focal_px: float | None
    size: str | None
    pixels: str | None
    throw: list[Path]
    fps: float | None


def calibrate(options: Options, folder: Path) -> Iterator[str]:
    _check_options(options, folder)
    is_footage = len(options.wand) > 1
    count = len(options.wand) if is_footage else read_points(options.wand[0]).xy.shape[2]
    names = [file.stem for file in options.wand]
    if len(set(names)) < 2:
        names = [f"cam{number + 1}" for number in range(count)]
    lenses = _lenses(options, count)
    if not is_footage and not options.size:
        yield f"Pictures are taken as {lenses[0].width} x {lenses[0].height}, about the lens's centre; --size sets it."
    xy = _read(options, options.wand, lenses, 2)
    thrown = _read(options, options.throw, lenses, 1) if options.throw else None
    if is_footage:
        xy = match_ends(lenses, names, xy)
    usable = np.flatnonzero((np.isfinite(xy[..., 0]).sum(axis=2) >= 2).all(axis=1))
    _check_waved(xy[usable], lenses, options.wand[0])
    solution = adjust(lenses, names, xy[usable], options.length_m)
    fps = options.fps
    if not fps and len(options.throw) > 1:
        fps = open_footage(options.throw[0]).fps
    up, notes = _upwards(solution.cameras, thrown, fps)
    upright = _set_upright(solution, up)
    lines = [*_figures(upright, names, usable), *notes]
    write_calibration(dict(zip(names, upright.cameras, strict=True)), options.pixels or "opencv", folder)
    _draw(upright, names, folder / "calibration.png")
    write_whole(folder / "calibration.txt", (line + "\n" for line in lines), keep_old=True)
    yield from lines
    yield f"Next: wingstream run SOURCE... --calibration {folder / 'calibration.yaml'}"


def _check_options(options: Options, folder: Path) -> None:
    check_options(folder, options.lens, options.focal_px, options.pixels)
    if len(options.wand) == 1 and not options.pixels:
        raise InputError(
            f"{options.wand[0]}: does not say where pixel (0, 0) is; add --pixels opencv, dltdv8, dltdv7 or argus"
        )


def _set_upright(solution: Solution, up: Array) -> Solution:
    """The same rig in a world whose z is `up`, and whose origin is the middle of the wand's points."""
    turn = Rotation.align_vectors([0, 0, 1], up)[0].as_matrix()
    middle = solution.ends[solution.kept].mean(axis=(0, 1))
    to_old = np.block([[turn.T, middle[:, None]], [np.zeros(3), 1]])
    cameras = [camera.with_projection(camera.projection @ to_old) for camera in solution.cameras]
    return Solution(cameras, (solution.ends - middle) @ turn.T, solution.errors, solution.kept)


def _lenses(options: Options, count: int) -> list[Camera]:
    if len(options.wand) > 1:
        shapes = [open_footage(file).first().shape for file in options.wand]
    else:
        shapes = table_shapes(options.size, options.lens, count)
    return lens_cameras(shapes, options.lens, options.focal_px, options.pixels)


def _read(options: Options, files: list[Path], lenses: list[Camera], count: int) -> Array:
    if len(files) > 1:
        xy = find_spots(files, count)
    else:
        points = read_points(files[0])
        if points.xy.shape[2] == len(lenses):
            points = points.in_opencv(options.pixels or "opencv", [camera.height for camera in lenses])
        xy = points.xy
    if xy.shape[1:3] != (count, len(lenses)) or len(lenses) < 2:
        raise InputError(
            f"{files[0]}: has {xy.shape[1]} points in {xy.shape[2]} cameras; a wand needs 2 points and a throw 1, "
            "in the same two or more cameras"
        )
    return xy


def _spread(points: Array) -> Array:
    """The deviations of (..., axes) along their principal axes, widest first."""
    known = points[np.isfinite(points).all(axis=-1)]
    return np.linalg.svd(known - known.mean(axis=0), compute_uv=False) / np.sqrt(len(known))


def _check_waved(xy: Array, lenses: list[Camera], path: Path) -> None:
    seen = np.flatnonzero(np.isfinite(xy[..., 0]).sum(axis=(0, 1)) >= MIN_ROWS)
    if len(seen) and all(_spread(xy[:, :, c])[1] < STILL * lenses[c].width for c in seen):
        raise InputError(f"{path}: the wand hardly moves; wave and turn it through all the space that the animals use")


def _upwards(cameras: list[Camera], thrown: Array | None, fps: float | None) -> tuple[Array, list[str]]:
    own_up = -np.mean([camera.rays[:, 1] * camera.focal_px for camera in cameras], axis=0)
    if thrown is None:
        return own_up, ["With no --throw, z is only the cameras' own up, and heights are not true heights."]
    path = triangulated(cameras, thrown[:, 0])[0]
    rows = np.flatnonzero(np.isfinite(path[:, 0]))
    if len(rows) < MIN_THROW_ROWS:
        raise InputError(
            f"the thrown object is in two views in only {len(rows)} frames; give at least {MIN_THROW_ROWS}"
        )
    fall = 2 * np.polyfit(rows - rows.mean(), path[rows], 2)[0]
    gravity = np.linalg.norm(fall) * (fps or np.nan) ** 2
    notes = [f"Gravity from the throw: {gravity:.2f} m/s2" if fps else "Add --fps to check gravity."]
    if abs(gravity / GRAVITY_M_S2 - 1) > POOR_GRAVITY:
        notes.append(
            "That is POOR, so distances may be wrong: check --length, --fps, and that the object flies freely."
        )
    if fall @ own_up > 0:
        notes.append("The object falls UPWARDS: unless the cameras are upside down, a wrong --pixels has MIRRORED all.")
    return -fall, notes


def _figures(solution: Solution, names: list[str], rows: Array) -> Iterator[str]:
    kept = solution.kept
    lengths = solution.lengths[solution.kept]
    errors = np.sqrt(np.nanmean(solution.errors[kept] ** 2, axis=(0, 1)))
    score = 100 * lengths.std(ddof=1) / lengths.mean()
    for name, error, camera in zip(names, errors, solution.cameras, strict=True):
        yield f"{name}: reprojection error {error:.2f} px (root mean square), focal length {camera.lens[0]:.0f} px"
    yield f"Wand score: {score:.3f} (100 x sd / mean of its length) on {kept.sum()} of {len(kept)} rows"
    rejected = (rows[~kept] + 1).tolist()
    listed = ", ".join(map(str, rejected[:LISTED_ROWS])) or "none"
    if len(rejected) > LISTED_ROWS:
        listed += " and more"
    yield f"Rejected rows, from 1: {listed}"
    if score > POOR_SCORE or errors.max() > POOR_PX:
        yield "This is a POOR calibration: check the lens, the order of the ends, and that the frames are in step."
    widest, _, thinnest = _spread(solution.ends[kept])
    if thinnest < FLAT * widest:
        yield "The wand stayed in one plane, so away from it this may be a POOR calibration: wave it in depth too."


def _draw(solution: Solution, names: list[str], path: Path) -> None:
    figure = Figure((12, 4), layout="constrained")
    kept = solution.kept
    above, side, spread = figure.subplots(1, 3)
    for axes, up, title in ((above, 1, "From above"), (side, 2, "From the side")):
        for chosen, colour in ((kept, "#3b76b8"), (~kept, "#d1582b")):
            axes.plot(solution.ends[chosen, :, 0].T, solution.ends[chosen, :, up].T, c=colour, lw=0.7)
        for name, camera in zip(names, solution.cameras, strict=True):
            axes.plot(*camera.centre[[0, up]], "ks")
            axes.annotate(name, camera.centre[[0, up]], (4, 4), textcoords="offset points", parse_math=False)
        axes.set(title=f"{title}; rejected rows in red", xlabel="x, m", ylabel=f"{'xyz'[up]}, m")
        axes.set_aspect("equal", adjustable="datalim")
    worst = np.fmax.reduce(solution.errors.reshape(len(kept), -1), axis=1)
    spread.scatter(solution.lengths, worst, 8, np.where(kept, "#3b76b8", "#d1582b"))
    spread.set(xlabel="The wand's length, m", ylabel="Its worst reprojection error, px", yscale="log")
    with appearing_whole(path, keep_old=True) as partial:
        figure.savefig(partial, format="png", dpi=100)
