"""The report's figures."""

import base64
import io
from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial.transform import Rotation

from nodes.shared.geometry.camera import Camera
from stream.errors import counted
from stream.messages import Array, Poses
from tools.recordings.report.gather import Findings
from tools.shared.shapes import drawing
from tools.survey.clock import SurveyClock
from tools.survey.survey import round_times_s

GREEN = "#3a9d76"
BLUE = "#3b76b8"
ORANGE = "#d1582b"
GREY = "#9aa3b0"
INK = "#1c2430"
STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a3",
    "figure.constrained_layout.use": True,
    "svg.hashsalt": "wingstream",
    "text.parse_math": False,
}
TRACK_ON_PICTURE, LINE_ON_PICTURE = "#5fd4a0", "#ffd866"
WIDTH_IN, PANEL_IN = 4.2, (3.2, 2.2)  # so that the letters are of reading size on a phone
PICTURE_DPI = 240
TICKS = 5  # at most, on a time axis
ARROW_SHARE = 0.07  # of the picture's width
OBSERVED_SHARE = 0.9  # A bin with less is marked.
POSES_SHOWN = 6
POSE_REACH_SPANS = 0.58  # from the body to a panel's edge, which leaves a margin beyond the wingtips
POSE_AZIMUTH_RAD = 0.45  # of the viewer, from straight ahead
POSE_ELEVATION_RAD = 0.3


def _as_address(figure: Figure, kind: str = "svg+xml") -> str:
    data = io.BytesIO()
    options: dict[str, Any] = (
        {"format": kind, "dpi": PICTURE_DPI} if kind == "jpeg" else {"format": "svg", "metadata": {"Date": None}}
    )
    figure.savefig(data, **options)
    return f"data:image/{kind};base64," + base64.b64encode(data.getvalue()).decode()


def _hatch(axes: Axes, edges: Array, missing: Array) -> None:
    """Marks each stretch of missing bins."""
    stretches = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    label = "Gaps"
    for start, stop in stretches:
        axes.axvspan(edges[start], edges[stop], fill=False, hatch="////", color=GREY, lw=0, label=label)
        label = ""  # The legend needs it once.


@rc_context(STYLE)
def emergence_curve(edges_s: Array, bins: list[dict[str, Any]], clock: SurveyClock) -> str:
    out, back = (np.array([row[f"corrected_{key}"] for row in bins], float) for key in ("out", "in"))
    figure = Figure((WIDTH_IN, 2.7))
    axes = figure.subplots()
    axes.stairs(np.nan_to_num(out), edges_s, fill=True, color=GREEN, label="Out")
    if np.nansum(back):
        axes.stairs(-np.nan_to_num(back), edges_s, fill=True, color=ORANGE, label="In")
    _hatch(axes, edges_s, np.array([row["observed_s"] for row in bins]) < OBSERVED_SHARE * np.diff(edges_s))
    if clock.sunset_s is not None and edges_s[0] <= clock.sunset_s <= edges_s[-1]:
        axes.axvline(clock.sunset_s, color=INK, ls="--", lw=1, label="Sunset")
    ticks_s = round_times_s(clock, edges_s[0], edges_s[-1], TICKS)[1:-1]
    form = "%H:%M" if len(ticks_s) > 1 and ticks_s[1] - ticks_s[0] > 59 else "%H:%M:%S"
    axes.set_xticks(ticks_s, [clock.text(tick, form) for tick in ticks_s])
    axes.set(xlim=edges_s[[0, -1]], xlabel="Time of day" if clock.zero else "Time from the start", ylabel="Animals")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=0.8, handlelength=1.2)
    return _as_address(figure)


@rc_context(STYLE)
def scene(
    shape: tuple[int, int], picture: Array | None, paths: list[Array], shapes: list[dict[str, Any]], regions: list[Any]
) -> str:
    height, width = shape
    figure = Figure((WIDTH_IN, WIDTH_IN * min(height / width, 1)))
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(np.zeros(shape) if picture is None else picture, "gray", vmin=0, vmax=255)
    _draw_paths(axes, paths, [0, 1], TRACK_ON_PICTURE, TRACK_ON_PICTURE)
    for x1, y1, x2, y2 in regions:
        axes.fill([x1, x2, x2, x1], [y1, y1, y2, y2], color=ORANGE, alpha=0.4)
    for own in shapes:
        points, place, out = drawing(own, height, width)
        axes.plot(*points.T, color=LINE_ON_PICTURE, lw=1.5)
        tip = place + ARROW_SHARE * width * out
        axes.annotate(
            "",
            tuple(tip),
            tuple(place),
            arrowprops={"color": LINE_ON_PICTURE, "width": 1.5, "headwidth": 7, "headlength": 7},
        )
        text = "out" if len(shapes) == 1 else f"{own['name']}: out"
        box = {"facecolor": "black", "alpha": 0.6, "lw": 0, "pad": 1.5}
        at = (tip + ARROW_SHARE * width * out / 2).clip(0.05 * width, np.array([width, height]) - 0.05 * width)
        axes.text(at[0], at[1], text, color=LINE_ON_PICTURE, ha="center", va="center", bbox=box)
    axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()
    return _as_address(figure, "jpeg")


def distributions(found: Findings) -> Iterator[tuple[str, str]]:
    """A figure and its caption for each quantity that was measured."""
    animals = found.animals
    for label, values in {
        "Speed, m/s": animals.speed,
        "Height (z), m": animals.height,
        "Wingbeat, Hz": animals.wingbeat,
    }.items():
        if len(known := np.array(values)[~np.isnan(values)]):
            with rc_context(STYLE):
                figure = Figure(PANEL_IN)
                axes = figure.subplots()
                axes.hist(known, int(np.clip(1.5 * np.sqrt(len(known)), 8, 40)), color=BLUE, rwidth=0.9)
                axes.set(xlabel=label, ylabel="Tracks")
                axes.locator_params(nbins=4)
                address = _as_address(figure)
            yield address, f"{label}: a median of {np.median(known):.1f} in {counted(len(known), 'track')}."


def _draw_paths(axes: Axes, paths: list[Array], columns: list[int], colour: str = BLUE, end_colour: str = INK) -> None:
    axes.add_collection(LineCollection([path[:, columns] for path in paths], lw=0.5, color=colour, alpha=0.4))
    ends = np.array([path[-1, columns] for path in paths]).reshape(-1, 2)
    axes.scatter(ends[:, 0], ends[:, 1], s=1.5, color=end_colour, zorder=3)
    axes.autoscale()


@rc_context(STYLE)
def track_map(paths: list[Array], cameras: list[Camera], up: int) -> str:
    figure = Figure(PANEL_IN)
    axes = figure.subplots()
    _draw_paths(axes, paths, [0, up])
    axes.scatter(
        [own.centre[0] for own in cameras], [own.centre[up] for own in cameras], marker="s", s=18, color=ORANGE
    )
    axes.set(xlabel="x, m", ylabel=f"{'xyz'[up]}, m")
    axes.set_aspect("equal", adjustable="datalim")
    return _as_address(figure)


@rc_context(STYLE)
def season(nights: list[date], counts: list[int], lows: list[int], highs: list[int]) -> str:
    figure = Figure((WIDTH_IN, 2.3))
    axes = figure.subplots()
    days = [night.toordinal() for night in nights]
    axes.errorbar(days, counts, [np.subtract(counts, lows), np.subtract(highs, counts)], fmt="o", color=GREEN)
    ticks = np.unique(np.linspace(min(days), max(days), TICKS).round().astype(int))
    axes.set_xticks(ticks, [f"{date.fromordinal(day):%d %b}" for day in ticks])
    axes.set(ylabel="Net count", ylim=(min(0, *lows), None))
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
    figure = Figure((WIDTH_IN, 0.95))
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
