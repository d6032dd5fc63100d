"""`wingstream fit`: a species' skeleton through a table of digitized points."""

import importlib.util
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nodes.acquire.footage import CutShortError, open_footage
from nodes.fit import prior as priors
from nodes.fit.animal import Fit, Fitter
from nodes.fit.flight import MIN_FRAMES_TO_LEARN, fit_flight, poses_of
from nodes.fit.solver import Evidence
from nodes.shared.body.model import quaternion_of
from nodes.shared.body.skeleton import ANGLES, Body
from nodes.shared.geometry.calibration import UNITS_M
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.dlt import to_opencv
from nodes.shared.geometry.points import triangulated, undistorted
from nodes.shared.tracking.rows import COSINES, DIRECTIONS, SINES
from stream.errors import InputError
from stream.messages import Array
from tools.digitized.points import Points, point_lines, sibling
from tools.shared.sheets import appearing_whole, write_whole

TRIED_FRAMES = 16  # on which the world's handedness is judged
POOR_SPANS = 0.05  # a median residual beyond this share of the span is not this species, or not this order
ODD_SIZE = 2.0  # times the species' size, either way, beyond which an animal is not of it
SIZED_FRAMES = 200  # on which that is judged
SIZE_PERCENTILE = 75  # of the distances between landmarks, over those at rest
EDGE_PX = 0.3  # by which a mask's edge lies beyond the middle of its last pixel


def landmarks_of(points: Points, body: Body, path: Path) -> list[str]:
    named = [name.lower().replace(" ", "_") for name in points.names]
    if all(name in body.names for name in named):
        return named
    if len(named) != len(body.table) or not all(name.removeprefix("pt").isdecimal() for name in named):
        raise InputError(
            f"{path}: its {len(named)} points do not match the {len(body.table)} landmarks of {body.species.name}; "
            f"number them in this order, or name them so: {', '.join(body.table)}"
        )
    return body.table


def read_outlines(masks: list[Path], cameras: list[Camera], rows: int, pixels: str | None) -> Array:
    """(rows, cameras, 16) from footage in which the animal is whatever is not 0. One cut by the border gives none."""
    outlines = np.full((rows, len(cameras), DIRECTIONS), np.nan)
    if masks and (len(masks) != len(cameras) or not pixels):
        raise InputError(
            f"--masks: give it once for each of the {len(cameras)} cameras, in their order, and give --pixels"
        )
    for view, path in enumerate(masks):
        try:
            for outline, load in zip(outlines, open_footage(path).loaders(), strict=False):
                picture = load()
                mask = picture > picture.max() / 2
                touches_border = mask[[0, -1]].any() or mask[:, [0, -1]].any()
                if mask.any() and not touches_border:
                    outline[view] = _reach(mask, cameras[view], pixels or "")
        except CutShortError:
            raise InputError(f"{path}: is cut short or damaged; write the masks again") from None
    return outlines


def _reach(mask: Array, camera: Camera, pixels: str) -> Array:
    """How far a mask reaches in each direction, in undistorted pixels. Only the ends of its rows can be furthest."""
    inner = np.roll(mask, 1, 1) & np.roll(mask, -1, 1)
    xy = np.argwhere(mask & ~inner)[:, ::-1].astype(float)
    back = np.eye(3) if camera.height else np.linalg.inv(to_opencv(pixels, len(mask)))
    rim = undistorted([camera], xy @ back[:2, :2] + back[:2, 2])[:, 0, :2]
    return (rim @ np.array([COSINES, SINES])).max(axis=0) + EDGE_PX


def size_of(body: Body, cameras: list[Camera], landmarks: list[str], xy: Array) -> float:
    """The triangulated animal's size over its species', or NaN. Wings fold, so the longer distances are trusted."""
    rest = body.rest[[body.names.index(name) for name in landmarks]]
    xyz = triangulated(cameras, xy[:: -(-len(xy) // SIZED_FRAMES)])[0]
    apart, usual = (np.linalg.norm(p[..., None, :] - p[..., None, :, :], axis=-1) for p in (xyz, rest))
    ratios = apart[:, usual > 0] / usual[usual > 0]
    return float(np.nanpercentile(ratios, SIZE_PERCENTILE)) if np.isfinite(ratios).any() else np.nan


class Flight:
    """The fit works in metres and a right-handed world, so another is changed on the way in and out."""

    def __init__(self, body: Body, prior: priors.Prior, cameras: list[Camera], landmarks: list[str], xy: Array) -> None:
        self._body = body
        self._prior = prior
        self._cameras = cameras
        self._landmarks = landmarks
        self._xy = xy
        self._seen = undistorted(cameras, xy).reshape(*xy.shape[:3], 3).transpose(0, 2, 1, 3)
        size = size_of(body, cameras, landmarks, xy)
        self.mirrored = False
        self.unit = next((u for u, metres in UNITS_M.items() if 1 / ODD_SIZE < size * metres < ODD_SIZE), "m")
        self.size = size * UNITS_M[self.unit]

    def _to_given(self, mirrored: bool) -> Array:
        return np.array([1, -1 if mirrored else 1, 1]) / UNITS_M[self.unit]

    def fitter(self, mirrored: bool) -> Fitter:
        change = np.append(self._to_given(mirrored), 1)
        cameras = [camera.with_projection(camera.projection * change) for camera in self._cameras]
        return Fitter(self._body, self._prior, cameras, self._landmarks)

    def evidence(self, fitter: Fitter, outlines: Array | None = None) -> dict[int, Evidence]:
        found = (fitter.evidence(seen, None if outlines is None else outlines[n]) for n, seen in enumerate(self._seen))
        return {row: evidence for row, evidence in enumerate(found) if evidence}

    def detect_mirror(self, y_upwards: bool) -> None:
        """Several views tell by which world lets the animal fly upright within its limits. One tells by its axes."""
        if len(self._cameras) == 1:
            self.mirrored = bool(np.linalg.det(self._cameras[0].projection[:, :3]) < 0) != y_upwards
            return
        rows = np.argsort(-np.isfinite(self._xy).sum(axis=(1, 2, 3)), kind="stable")
        costs = []
        for fitter in map(self.fitter, (False, True)):
            found = (fitter.evidence(self._seen[row]) for row in rows[: 4 * TRIED_FRAMES : 4])
            costs.append(sum(fitter.follow(evidence, None).cost for evidence in found if evidence))
        self.mirrored = bool(costs[1] < costs[0])

    def points(self, fitter: Fitter, fits: dict[int, Fit]) -> Array:
        """(rows, joints, 3) in the calibration's own world."""
        xyz = np.full((len(self._xy), len(fitter.body.names), 3), np.nan)
        for row, fit in fits.items():
            xyz[row] = fitter.body.points(fit.state, fit.rotation) * self._to_given(self.mirrored)
        return xyz


def chosen_views(points: Points, cameras: list[Camera], numbers: list[int]) -> tuple[Points, list[Camera]]:
    """Those that were asked for and hold any point. A lone DLT camera is taken to have the world's origin in view."""
    if max(numbers, default=0) > len(cameras):
        raise InputError(f"--camera {max(numbers)}: there are {len(cameras)} cameras; count them from 1")
    if len(cameras) == 1 and not cameras[0].height:
        cameras = [cameras[0].with_projection(cameras[0].projection * np.sign(cameras[0].projection[2, 3]))]
    asked = sorted({number - 1 for number in numbers}) or range(len(cameras))
    kept = [c for c in asked if np.isfinite(points.xy[:, :, c]).any()] or list(asked)
    return Points(points.names, points.xy[:, :, kept]), [cameras[c] for c in kept]


def write_fit(
    flight: Flight, fitter: Fitter, fits: dict[int, Fit], points: Points, cameras: list[Camera], to: Path
) -> Iterator[str]:
    body = fitter.body
    xyz = flight.points(fitter, fits)[:, fitter.marks]
    squares = ((np.stack([camera.project(xyz) for camera in cameras], axis=2) - points.xy) ** 2).sum(axis=3)
    views = np.isfinite(points.xy[..., 0]).sum(axis=2)
    residual = np.sqrt(np.nansum(squares, axis=2) / np.where(np.isfinite(squares).any(axis=2), views, np.nan))
    angles = np.full((len(xyz), 4 + len(body.angle_names)), np.nan)
    for row, fit in fits.items():
        angles[row] = [*quaternion_of(fit.rotation), *np.degrees(fit.state[ANGLES : body.tree.scale])]
    lengths = body.lengths_m(next(iter(fits.values())).state)
    tables = {
        to: ([f"{name}_{axis}" for name in points.names for axis in "XYZ"], xyz),
        sibling(to, "angles"): (["qw", "qx", "qy", "qz", *(f"{name}_deg" for name in body.angle_names)], angles),
        sibling(to, "bones"): ([f"{name}_length_m" for name in body.bone_names], lengths[None]),
        sibling(to, "xyzres"): ([f"{name}_dltres" for name in points.names], residual),
        sibling(to, "views"): ([f"{name}_views" for name in points.names], views),
    }
    for path, (titles, values) in tables.items():
        write_whole(path, point_lines(titles, values), keep_old=True)
    lines = [f"Fitted {len(fits)} of {len(xyz)} rows, with a median residual of {np.nanmedian(residual):.2f} px."]
    lines += _cautions(flight, body, cameras, xyz, float(np.nanmedian(residual)))
    write_whole(sibling(to, "notes").with_suffix(".txt"), (line + "\n" for line in lines), keep_old=True)
    yield from (*lines, *map(str, tables))


def _cautions(flight: Flight, body: Body, cameras: list[Camera], xyz: Array, residual_px: float) -> Iterator[str]:
    name = body.species.name
    span = body.species.span_m / UNITS_M[flight.unit]
    span_px = np.mean([span * c.focal_px / np.nanmedian(np.linalg.norm(xyz - c.centre, axis=2)) for c in cameras])
    if flight.size > ODD_SIZE or flight.size < 1 / ODD_SIZE:
        yield f"The animal is {flight.size:.3g} times the size of {name}: check the species and the calibration's unit."
    if residual_px > POOR_SPANS * span_px:
        yield "That is a POOR fit: check the species, and the order of the landmarks."
    if flight.unit != "m":
        yield f"By the animal's size, the calibration is in {flight.unit}. So are the points; bones are in metres."
    if flight.mirrored:
        yield "The calibration's world is mirrored. Points keep its axes; quaternions are for a world with y negated."
    if len(cameras) == 1:
        yield f"One view: depth is not measured, and rests on the size of {name} and a calibration in metres."


def save_prior(fitter: Fitter, fits: dict[int, Fit], landmarks: list[str], folder: Path) -> Iterator[str]:
    if len(fits) < MIN_FRAMES_TO_LEARN or len(fitter.cameras) < 2:
        raise InputError(f"--save-prior needs two or more cameras, and at least {MIN_FRAMES_TO_LEARN} fitted rows")
    prior = priors.Prior.learn(fitter.body, *poses_of(fits))
    if all(map(importlib.util.find_spec, ("torch", "onnx"))):
        from tools.train import regressor

        yield "Training the prior's regressor, which takes about a minute"
        with appearing_whole(folder / priors.REGRESSOR) as partial:
            regressor.learn(Fitter(fitter.body, prior, fitter.cameras, landmarks), partial)
    else:
        yield "The prior has no regressor, which needs the extra wingstream[train]"
    write_whole(folder / priors.DESCRIPTION, [prior.text(fitter.body, landmarks)])
    yield str(folder)


@dataclass(frozen=True)
class FitOptions:
    to: Path  # the table of fitted points; the others go beside it
    pixels: str | None = None  # where pixel (0, 0) is
    masks: list[Path] = field(default_factory=list)  # each camera's footage of the animal's silhouette
    prior: Path | None = None  # to fit with
    save_prior: Path | None = None  # to learn from this flight


def fit_table(path: Path, points: Points, cameras: list[Camera], body: Body, options: FitOptions) -> Iterator[str]:
    pixels = options.pixels
    saved = options.save_prior
    landmarks = landmarks_of(points, body, path)
    if saved and (saved / priors.DESCRIPTION).exists():
        raise InputError(f"{saved} already holds a prior, which is never overwritten; give another --save-prior")
    if len(cameras) == 1 and not pixels:
        raise InputError(
            f"{path}: one view cannot tell which way its y runs; add --pixels opencv, dltdv8, dltdv7 or argus"
        )
    if options.prior:
        prior = priors.prior_of(priors.read_prior(options.prior), body, landmarks, options.prior)
    else:
        prior = priors.Prior.broad(body)
    flight = Flight(body, prior, cameras, landmarks, points.xy)
    flight.detect_mirror(y_upwards=not cameras[0].height and pixels in ("dltdv7", "argus"))
    fitter = flight.fitter(flight.mirrored)
    evidence = flight.evidence(fitter, read_outlines(options.masks, cameras, len(points.xy), pixels))
    if not evidence:
        raise InputError(f"{path}: no row has three landmarks in one view; digitize more")
    fits = fit_flight(fitter, evidence)
    yield from write_fit(flight, fitter, fits, points, cameras, options.to)
    if saved:
        yield from save_prior(fitter, fits, landmarks, saved)
