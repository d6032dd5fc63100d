"""`wingstream triangulate --save-stroke`: a digitized flight's mean wingbeat, as a table that the simulator flies."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from nodes.shared.body.skeleton import Body
from nodes.shared.body.species import load_species
from nodes.shared.simulate.stroke import COLUMNS
from stream.errors import InputError
from stream.messages import Array
from tools.digitized.points import Points, point_lines
from tools.shared.sheets import write_whole

STEPS = 32  # rows of the table
PARTS = ("shoulder", "ankle", "wrist", "wingtip")
SHOULDER, ANKLE, WRIST, WINGTIP = range(len(PARTS))
MEDIAN_ROWS = 5  # A median of this many removes two stray clicks in a row.
TOP_PROMINENCE = 0.4  # of the wings' whole rise, by which a top stands out. Tremors are less.
END_FALL = 0.03  # of that rise: enough to show a top where the rows begin or end
MIN_BEAT_ROWS = 8  # Fewer cannot show a wing's fold.
UNEVEN_BEATS = 1.5  # The longest beat over the shortest. Beyond it, a top was missed or the animal paused.
MIN_UPRIGHT = 0.25  # the cosine between the back and the world's z, under which the back cannot be told from the belly


class MeanStroke(NamedTuple):
    table: Array  # (STEPS, 6), as COLUMNS
    beats: int
    span: float  # at its widest, in the points' unit
    pitch_deg: float  # of the body, above the horizontal
    climb_deg: float  # of the path


def landmark_names(points: Points, species: str | None, path: Path) -> list[str]:
    if species:
        from tools.digitized.fit import landmarks_of  # loads the whole fit, which triangulation does without

        return landmarks_of(points, Body(load_species(species)), path)
    if any(name.lower().removeprefix("pt").strip().isdecimal() for name in points.names):
        raise InputError(f"{path}: its points are only numbered; add --species, or name them, as in left_wrist")
    return [name.lower().replace(" ", "_") for name in points.names]


def mean_stroke(xyz: Array, names: list[str]) -> MeanStroke:
    """From (rows, points, 3) at equal steps of time. The world has z up, and may be mirrored."""
    points = _paired(xyz, names)
    filled = np.apply_along_axis(_bridged, 0, points)
    beat_rows = int(np.diff(_tops(_wings(filled, *_body_frame(filled)))).mean())
    centre, axes = _body_frame(signal.savgol_filter(filled, beat_rows, 1, axis=0))  # steady through a beat
    tops = _tops(_wings(filled, centre, axes))
    beats = _resampled(_wings(points, centre, axes), tops)
    if np.isnan(beats).all(axis=(0, 3)).any():
        raise InputError("--save-stroke: a wrist or wing tip is missing at the same part of every beat; digitize it")
    mean = np.nanmean(beats, axis=(0, 3))
    span = 2 * mean[:, 1, 1].max()
    forward, path = axes[tops[0] : tops[-1], :, 0], np.diff(centre[tops[0] : tops[-1]], axis=0)
    return MeanStroke(mean.reshape(STEPS, -1) / span, len(beats), span, _slope_deg(forward), _slope_deg(path))


def _paired(xyz: Array, names: list[str]) -> Array:
    """(rows, PARTS, left and right, 3). A hip serves as an ankle."""
    places = {name.replace("_hip", "_ankle"): place for place, name in enumerate(names)}
    places |= {name: place for place, name in enumerate(names)}
    wanted = [f"{side}_{part}" for part in PARTS for side in ("left", "right")]
    for name in wanted:
        if name not in places or np.isnan(xyz[:, places[name]]).all():
            raise InputError(
                f"--save-stroke: there is no {name} in 3D; digitize both shoulders, ankles, wrists and tips"
            )
    return xyz[:, [places[name] for name in wanted]].reshape(len(xyz), len(PARTS), 2, 3)


def _bridged(values: Array) -> Array:
    """Without stray clicks, and then without gaps."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, ndimage.median_filter(values[known], MEDIAN_ROWS, mode="mirror"))


def _body_frame(points: Array) -> tuple[Array, Array]:
    """The centre (rows, 3), and forward, left and up as columns (rows, 3, 3).

    The shoulders are too close together to give left alone, so the ankles and wrists join them.
    """
    shoulders, ankles = points[:, SHOULDER].mean(axis=1), points[:, ANKLE].mean(axis=1)
    forward = _unit(shoulders - ankles)
    up = _unit(np.cross(forward, (points[:, :WINGTIP, 0] - points[:, :WINGTIP, 1]).sum(axis=1)))
    upright = up[:, 2].mean()  # negative in a mirrored world
    if not abs(upright) >= MIN_UPRIGHT:
        raise InputError("--save-stroke: cannot tell the animal's back from its belly; give a calibration with z up")
    return (shoulders + ankles) / 2, np.stack([forward, np.cross(up, forward), up * np.sign(upright)], axis=2)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _wings(points: Array, centre: Array, axes: Array) -> Array:
    """(rows, wrist and tip, sides, 3) in the body's frame, with the right wing mirrored onto the left."""
    wings = (points[:, WRIST:] - centre[:, None, None]) @ axes[:, None]
    wings[:, :, 1, 1] *= -1
    return wings


def _tops(wings: Array) -> Array:
    """The rows at which the wings are highest."""
    height = wings[..., 2].mean(axis=(1, 2))
    low, high = np.percentile(height, [2, 98])
    tops = signal.find_peaks(np.pad(height, 1, constant_values=low), prominence=TOP_PROMINENCE * (high - low))[0] - 1
    falls = [min(height[top] - height[: top + 1].min(), height[top] - height[top:].min()) for top in tops]
    tops = tops[np.greater(falls, END_FALL * (high - low))]
    rows = np.diff(tops)
    if not len(rows) or rows.min() < MIN_BEAT_ROWS or rows.max() > UNEVEN_BEATS * rows.min():
        raise InputError(
            f"--save-stroke: found no steady wingbeat; give whole beats, each of {MIN_BEAT_ROWS} rows or more"
        )
    return tops


def _resampled(wings: Array, tops: Array) -> Array:
    """(beats, STEPS, ...), from each top to the next. A gap stays a gap."""
    rows = np.linspace(tops[:-1], tops[1:], STEPS, endpoint=False, axis=1)
    before = rows.astype(int)
    part = (rows - before)[..., None, None, None]
    return (1 - part) * wings[before] + part * wings[before + 1]


def _slope_deg(vectors: Array) -> float:
    return float(np.degrees(np.arctan2(vectors[:, 2].sum(), np.hypot(vectors[:, 0], vectors[:, 1]).sum())))


def save_stroke(xyz: Array, names: list[str], to: Path) -> Iterator[str]:
    stroke = mean_stroke(xyz, names)
    write_whole(to, point_lines(COLUMNS, stroke.table), keep_old=True)
    yield (
        f"Beats in the stroke: {stroke.beats}, with a span of {stroke.span:.3g}. The body points "
        f"{stroke.pitch_deg:.0f} degrees above the horizontal, and its path {stroke.climb_deg:.0f}."
    )
    yield str(to)
