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
from stream.messages import Array
from tools.recordings.report.gather import Findings

GREEN, BLUE, INK = "#3a9d76", "#3b76b8", "#1c2430"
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
POSES_SHOWN = 6


def _as_address(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


@rc_context(STYLE)
def emergence_curve(line: LineTotals, from_s: float, until_s: float) -> str:
    curve, figure = line.curve(until_s), Figure((WIDTH_IN, 2.5))
    unit, name = (60, "Minutes") if until_s > 300 else (1, "Seconds")
    rates, axes = np.array(curve["per_minute"], float), figure.subplots()
    edges = np.arange(len(rates) + 1) * curve["bin_s"] / unit
    axes.bar(edges[:-1], np.nan_to_num(rates), 0.92 * np.diff(edges), align="edge", color=GREEN)
    missing = np.isnan(rates) & (edges[1:] > from_s / unit) & (edges[:-1] < (until_s - 0.1 * curve["bin_s"]) / unit)
    for n, (first, last) in enumerate(np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)):
        axes.axvspan(
            edges[first], edges[last], fill=False, hatch="////", color="#9aa3b0", lw=0, label="Not observed" * (n == 0)
        )
    axes.set(
        xlabel=f"{name} from the start", ylabel="Net animals a minute (bars)", xlim=(from_s / unit, until_s / unit)
    )
    total = axes.twinx()
    total.plot(np.minimum(edges, until_s / unit), np.cumsum([0, *curve["net_by_bin"]]), color=INK)
    total.set_ylabel("Net count so far (line)")
    total.spines.right.set_visible(True)
    if line.out >= line.back and min(curve["net_by_bin"]) >= 0:
        total.set_ylim(bottom=0)
    if missing.any():
        figure.legend(loc="outside upper right", frameon=False)
    return _as_address(figure)


@rc_context(STYLE)
def distributions(found: Findings) -> str:
    animals, figure = found.animals, Figure((WIDTH_IN, 2.1))
    panels = {"Speed, m/s": animals.speed, "Height (z), m": animals.height, "Wingbeat, Hz": animals.wingbeat}
    for axes, (label, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        known = np.array(values)[~np.isnan(values)]
        axes.set(xlabel=label, ylabel="Tracks")
        if len(known):
            axes.hist(known, int(np.clip(1.5 * np.sqrt(len(known)), 8, 40)), color=BLUE, rwidth=0.9)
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
    figure, run = Figure((WIDTH_IN, 3.4)), found.run
    if not found.in_3d:
        axes, (height, width) = figure.subplots(), run.shapes[run.names[0]]
        _draw_paths(axes, found.animals.paths, [0, 1])
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", xlabel="x, px", ylabel="y, px")
        return _as_address(figure)
    centres = np.array([camera.centre for camera in run.calibration])
    for axes, up, title in zip(figure.subplots(1, 2), (1, 2), ("From above", "From the side"), strict=True):
        _draw_paths(axes, found.animals.paths, [0, up])
        axes.scatter(centres[:, 0], centres[:, up], marker="s", s=18, color="#d1582b")
        axes.set(xlabel="x, m", ylabel=f"{'xyz'[up]}, m")
        axes.set_title(title, fontsize=9)
        axes.set_aspect("equal", adjustable="datalim")
    return _as_address(figure)


@rc_context(STYLE)
def pose_sample(found: Findings) -> str:
    """The landmarks as they were published, seen from ahead and a little above."""
    figure, reach = Figure((WIDTH_IN, 1.45)), 0.58 * found.run.species.span_m
    picks = np.unique(np.linspace(0, len(found.beat) - 1, POSES_SHOWN).round().astype(int))
    for axes, pick in zip(figure.subplots(1, len(picks), squeeze=False)[0], picks, strict=True):
        poses, row = found.beat[pick]
        view = Rotation.from_euler("zy", [0.45 - np.arctan2(*poses.velocity[row, 1::-1]), 0.3])
        marks = dict(zip(poses.landmark_names, view.apply(poses.landmarks[row] - poses.xyz[row])[:, 1:], strict=True))
        head, tail = (marks.get(name, np.zeros(2)) for name in ("head", "tail"))
        for side, colour in (("left", BLUE), ("right", GREEN)):
            edge = [marks[name] for name in (f"{side}_wrist", f"{side}_wingtip") if name in marks]
            outline = [0.55 * head, *edge, edge[0] + 0.55 * (tail - head), 0.7 * tail]
            axes.fill(*np.array(outline).T, color=colour, alpha=0.75)
        axes.plot(*np.array([0.8 * head, 0.8 * tail]).T, color=INK, lw=7, solid_capstyle="round")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set_title(f"{1000 * (poses.time_s - found.beat[0][0].time_s):.0f} ms", fontsize=9)
        axes.set_axis_off()
    return _as_address(figure)
