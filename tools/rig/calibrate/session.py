"""One calibration: reads the wand, solves the rig, sets it upright, and writes it with its figures."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from nodes.acquire.footage import open_footage
from nodes.shared.geometry import dlt
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.formats import own_text
from nodes.shared.geometry.points import triangulated
from stream.config.rig import CalibrationSpec, validate
from stream.errors import InputError
from stream.messages import Array
from tools.digitized.points import read_points
from tools.rig.calibrate.bundle import MIN_ROWS, Solution, adjust
from tools.rig.calibrate.spots import find_spots, match_ends
from tools.shared.sheets import appearing_whole, write_whole

MIN_THROW_ROWS = 6
POOR_SCORE, POOR_PX = 3.0, 2.0
STILL = 0.02  # of the picture's width: wand points that spread less than this about a line fit any rig
FLAT = 0.05  # of the points' widest spread: with less depth than this, only their own plane is calibrated
GRAVITY_M_S2, POOR_GRAVITY = 9.81, 0.1  # A short throw, or a light object's drag, costs a few per cent.


@dataclass(frozen=True)
class Order:
    wand: list[Path]  # a table of points, or each camera's footage
    length_m: float
    lens: Path | None
    focal_px: float | None
    size: str | None
    pixels: str | None
    throw: list[Path]
    fps: float | None


def calibrate(order: Order, folder: Path) -> Iterator[str]:
    validate(CalibrationSpec, {"file": "", "pixels": order.pixels}, "command line")
    if (folder / "calibration.yaml").exists():
        raise InputError(f"{folder} already holds a calibration, which is never overwritten; give another --to")
    if not order.lens and not order.focal_px:
        raise InputError("add --lens FILE, or --focal with the lens's focal length over the size of a pixel")
    if len(order.wand) == 1 and not order.pixels:
        raise InputError(
            f"{order.wand[0]}: does not say where pixel (0, 0) is; add --pixels opencv, dltdv8, dltdv7 or argus"
        )
    count = len(order.wand) if len(order.wand) > 1 else read_points(order.wand[0]).xy.shape[2]
    names = (
        [file.stem for file in order.wand]
        if len({f.stem for f in order.wand}) > 1
        else [f"cam{n + 1}" for n in range(count)]
    )
    lenses = _lenses(order, count)
    if len(order.wand) == 1 and not order.size:
        yield f"Pictures are taken as {lenses[0].width} x {lenses[0].height}, about the lens's centre; --size sets it."
    xy, thrown = _read(order, order.wand, lenses, 2), _read(order, order.throw, lenses, 1) if order.throw else None
    xy = match_ends(lenses, names, xy) if len(order.wand) > 1 else xy
    usable = np.flatnonzero((np.isfinite(xy[..., 0]).sum(axis=2) >= 2).all(axis=1))
    _check_waved(xy[usable], lenses, order.wand[0])
    solution = adjust(lenses, names, xy[usable], order.length_m)
    up, told = _upwards(
        solution.cameras, thrown, order.fps or (open_footage(order.throw[0]).fps if order.throw[1:] else None)
    )
    turn, middle = Rotation.align_vectors([0, 0, 1], up)[0].as_matrix(), solution.ends[solution.kept].mean(axis=(0, 1))
    to_old = np.block([[turn.T, middle[:, None]], [np.zeros(3), 1]])
    cameras = [camera.with_projection(camera.projection @ to_old) for camera in solution.cameras]
    upright = Solution(cameras, (solution.ends - middle) @ turn.T, solution.errors, solution.kept)
    lines = [*_figures(upright, names, usable), *told]
    _write(dict(zip(names, cameras, strict=True)), order.pixels or "opencv", folder)
    _draw(upright, names, folder / "calibration.png")
    write_whole(folder / "calibration.txt", (line + "\n" for line in lines), keep_old=True)
    yield from (*lines, f"Next: wingstream run SOURCE... --calibration {folder / 'calibration.yaml'}")


def _lenses(order: Order, count: int) -> list[Camera]:
    """Cameras with no pose yet. Real lens profiles hold wrong sizes, so those are not used."""
    profiles = dlt.read_profiles(order.lens, count) if order.lens else []
    if len(order.wand) > 1:
        shapes = [open_footage(file).first().shape for file in order.wand]
    elif match := re.fullmatch(r"(\d+)x(\d+)", order.size or ""):
        shapes = [(int(match[2]), int(match[1]))] * count
    elif profiles and not order.size:
        shapes = [(2 * round(profile[5] / 8) * 8, 2 * round(profile[4] / 8) * 8) for profile in profiles]
    else:
        raise InputError("the size of the pictures is needed; add --size WIDTHxHEIGHT, such as 640x512")
    lenses = []
    for n, (height, width) in enumerate(shapes):
        lens: tuple[float, ...] = (order.focal_px or 1.0,) * 2 + ((width - 1) / 2, (height - 1) / 2) + (0.0,) * 5
        if profiles:  # A flipped y axis is undone in full, so that the world comes out right-handed.
            fx, fy, cx, cy, k1, k2, p1, p2, k3 = dlt.lens_of(
                profiles[n], dlt.to_opencv(order.pixels or "opencv", height)
            )
            lens = fx, abs(fy), cx, cy, k1, k2, p1 * np.sign(fy), p2, k3
        lenses.append(Camera(np.eye(3, 4), width, height, lens))
    return lenses


def _read(order: Order, files: list[Path], lenses: list[Camera], count: int) -> Array:
    if len(files) > 1:
        xy = find_spots(files, count)
    elif (points := read_points(files[0])).xy.shape[2] == len(lenses):
        xy = points.in_opencv(order.pixels or "opencv", [camera.height for camera in lenses]).xy
    else:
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
    told = [f"Gravity from the throw: {gravity:.2f} m/s2" if fps else "Add --fps to check gravity."]
    if abs(gravity / GRAVITY_M_S2 - 1) > POOR_GRAVITY:
        told.append("That is POOR, so distances may be wrong: check --length, --fps, and that the object flies freely.")
    if fall @ own_up > 0:
        told.append("The object falls UPWARDS: unless the cameras are upside down, a wrong --pixels has MIRRORED all.")
    return -fall, told


def _figures(solution: Solution, names: list[str], rows: Array) -> Iterator[str]:
    kept, lengths = solution.kept, solution.lengths[solution.kept]
    errors, score = (
        np.sqrt(np.nanmean(solution.errors[kept] ** 2, axis=(0, 1))),
        100 * lengths.std(ddof=1) / lengths.mean(),
    )
    for name, error, camera in zip(names, errors, solution.cameras, strict=True):
        yield f"{name}: reprojection error {error:.2f} px (root mean square), focal length {camera.lens[0]:.0f} px"
    yield f"Wand score: {score:.3f} (100 x sd / mean of its length) on {kept.sum()} of {len(kept)} rows"
    rejected = (rows[~kept] + 1).tolist()
    yield f"Rejected rows, from 1: {', '.join(map(str, rejected[:200])) or 'none'}{' and more' * (len(rejected) > 200)}"
    if score > POOR_SCORE or errors.max() > POOR_PX:
        yield "This is a POOR calibration: check the lens, the order of the ends, and that the frames are in step."
    if (spread := _spread(solution.ends[kept]))[2] < FLAT * spread[0]:
        yield "The wand stayed in one plane, so away from it this may be a POOR calibration: wave it in depth too."


def _write(cameras: dict[str, Camera], pixels: str, folder: Path) -> None:
    """The DLT coefficients and their lens profile count pixels as the wand's points did."""
    theirs, profile = [], []
    for number, camera in enumerate(cameras.values(), 1):
        back = np.linalg.inv(dlt.to_opencv(pixels, camera.height))
        fx, fy, cx, cy, k1, k2, p1, p2, k3 = camera.lens
        theirs.append(camera.with_projection(back @ camera.projection))
        row = (
            number,
            fx,
            camera.width,
            camera.height,
            *(back @ [cx, cy, 1])[:2],
            fy / fx,
            k1,
            k2,
            p1 * back[1, 1],
            p2,
            k3,
        )
        profile.append(" ".join(f"{value:.10g}" for value in row) + "\n")
    with appearing_whole(folder / "dltCoefs.csv", keep_old=True) as partial:
        dlt.write_coefficients(partial, theirs)
    write_whole(folder / "profile.txt", profile, keep_old=True)
    write_whole(folder / "calibration.yaml", [own_text(cameras)])


def _draw(solution: Solution, names: list[str], path: Path) -> None:
    figure, kept = Figure((12, 4), layout="constrained"), solution.kept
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
