"""The report's figures, as SVG."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from nodes.shared.totals import LineTotals
from stream.messages import Array, Poses
from tools.recordings.report.gather import Findings

GREEN = "#3a9d76"
BLUE = "#3b76b8"
ORANGE = "#d1582b"
GREY = "#9aa3b0"
INK = "#1c2430"
STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a3",
    "figure.constrained_layout.use": True,
    "svg.hashsalt": "wingstream",
    "text.parse_math": False,
}
WIDTH_IN = 8.0
MINUTES_FROM_S = 300  # A longer run's time axis is in minutes.
SLIVER = 0.1  # of a bin: a last bin that the run entered by less is not marked as unobserved
POSES_SHOWN = 6
POSE_REACH_SPANS = 0.58  # from the body to a panel's edge, which leaves a margin beyond the wingtips
POSE_AZIMUTH_RAD = 0.45  # of the viewer, from straight ahead
POSE_ELEVATION_RAD = 0.3


def _as_address(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _hatch(axes: Axes, edges: Array, missing: Array) -> None:
    """Marks each stretch of missing bins."""
    stretches = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    label = "Not observed"
    for start, stop in stretches:
        axes.axvspan(edges[start], edges[stop], fill=False, hatch="////", color=GREY, lw=0, label=label)
        label = ""  # The legend needs it once.


@rc_context(STYLE)
def emergence_curve(line: LineTotals, from_s: float, until_s: float) -> str:
    curve = line.curve(until_s)
    unit_s, unit_name = (60, "Minutes") if until_s > MINUTES_FROM_S else (1, "Seconds")
    rates = np.array(curve["per_minute"], float)
    edges = np.arange(len(rates) + 1) * curve["bin_s"] / unit_s
    figure = Figure((WIDTH_IN, 2.5))
    axes = figure.subplots()
    axes.bar(edges[:-1], np.nan_to_num(rates), 0.92 * np.diff(edges), align="edge", color=GREEN)
    in_run = (edges[1:] > from_s / unit_s) & (edges[:-1] < (until_s - SLIVER * curve["bin_s"]) / unit_s)
    missing = np.isnan(rates) & in_run
    _hatch(axes, edges, missing)
    axes.set(xlabel=f"{unit_name} from the start", ylabel="Net animals a minute (bars)")
    axes.set(xlim=(from_s / unit_s, until_s / unit_s))
    total = axes.twinx()
    total.plot(np.minimum(edges, until_s / unit_s), np.cumsum([0, *curve["net_by_bin"]]), color=INK)
    total.set_ylabel("Net count so far (line)")
    total.spines.right.set_visible(True)
    if line.out >= line.back and min(curve["net_by_bin"]) >= 0:
        total.set_ylim(bottom=0)
    if missing.any():
        figure.legend(loc="outside upper right", frameon=False)
    return _as_address(figure)


@rc_context(STYLE)
def distributions(found: Findings) -> str:
    animals = found.animals
    figure = Figure((WIDTH_IN, 2.1))
    panels = {"Speed, m/s": animals.speed, "Height (z), m": animals.height, "Wingbeat, Hz": animals.wingbeat}
    for axes, (label, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        known = np.array(values)[~np.isnan(values)]
        axes.set(xlabel=label, ylabel="Tracks")
        if len(known):
            bins = int(np.clip(1.5 * np.sqrt(len(known)), 8, 40))
            axes.hist(known, bins, color=BLUE, rwidth=0.9)
            axes.set_title(f"median {np.median(known):.1f}, n = {len(known):,}", fontsize=9)
        else:
            axes.set(xticks=[], yticks=[], ylabel="")
            axes.text(0.5, 0.5, "Not measured", ha="center", transform=axes.transAxes)
    return _as_address(figure)


def _draw_paths(axes: Axes, paths: list[Array], columns: list[int]) -> None:
    axes.add_collection(LineCollection([path[:, columns] for path in paths], lw=0.6, color=BLUE, alpha=0.4))
    ends = np.array([path[-1, columns] for path in paths]).reshape(-1, 2)
    axes.scatter(ends[:, 0], ends[:, 1], s=3, color=INK, zorder=3)
    axes.autoscale()


@rc_context(STYLE)
def track_map(found: Findings) -> str:
    run = found.run
    figure = Figure((WIDTH_IN, 3.4))
    if not run.is_3d:
        axes = figure.subplots()
        height, width = run.shapes[run.names[0]]
        _draw_paths(axes, found.animals.paths, [0, 1])
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", xlabel="x, px", ylabel="y, px")
        return _as_address(figure)
    centres = np.array([camera.centre for camera in run.calibration])
    for axes, up, title in zip(figure.subplots(1, 2), (1, 2), ("From above", "From the side"), strict=True):
        _draw_paths(axes, found.animals.paths, [0, up])
        axes.scatter(centres[:, 0], centres[:, up], marker="s", s=18, color=ORANGE)
        axes.set(xlabel="x, m", ylabel=f"{'xyz'[up]}, m")
        axes.set_title(title, fontsize=9)
        axes.set_aspect("equal", adjustable="datalim")
    return _as_address(figure)


def _draw_animal(axes: Axes, poses: Poses, row: int) -> None:
    """A sketch around the centre. The wings join the body part of the way towards the head and the tail."""
    forward = Rotation.from_quat(np.roll(poses.quaternion[row], -1)).apply([1, 0, 0])  # In a wind, not along its path.
    heading = np.arctan2(forward[1], forward[0])
    view = Rotation.from_euler("zy", [POSE_AZIMUTH_RAD - heading, POSE_ELEVATION_RAD])
    seen = view.apply(poses.landmarks[row] - poses.xyz[row])[:, 1:]
    points = dict(zip(poses.landmark_names, seen, strict=True))
    head = points.get("head", np.zeros(2))
    tail = points.get("tail", np.zeros(2))
    for side, colour in (("left", BLUE), ("right", GREEN)):
        leading_edge = [points[name] for name in (f"{side}_wrist", f"{side}_wingtip") if name in points]
        trailing_edge = leading_edge[0] + 0.55 * (tail - head)
        outline = [0.55 * head, *leading_edge, trailing_edge, 0.7 * tail]
        axes.fill(*np.array(outline).T, color=colour, alpha=0.75)
    axes.plot(*np.array([0.8 * head, 0.8 * tail]).T, color=INK, lw=7, solid_capstyle="round")


@rc_context(STYLE)
def pose_sample(found: Findings) -> str:
    """The landmarks as they were published, seen from ahead and a little above."""
    figure = Figure((WIDTH_IN, 1.45))
    reach = POSE_REACH_SPANS * found.run.species.span_m
    first_poses, _ = found.beat[0]
    picks = np.unique(np.linspace(0, len(found.beat) - 1, POSES_SHOWN).round().astype(int))
    for axes, pick in zip(figure.subplots(1, len(picks), squeeze=False)[0], picks, strict=True):
        poses, row = found.beat[pick]
        _draw_animal(axes, poses, row)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set_title(f"{1000 * (poses.time_s - first_poses.time_s):.0f} ms", fontsize=9)
        axes.set_axis_off()
    return _as_address(figure)
