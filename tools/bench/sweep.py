"""Cost against animals in view and against cameras, beside the peer on the same frames."""

import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nodes.shared.run.settings import Settings
from stream.config.rig import CameraSpec
from tools.bench.measure import measure
from tools.bench.peer import measure_peer
from tools.bench.session import announce, prepare
from tools.shared.sheets import appearing_whole

IN_VIEW = (10, 30, 100, 300)  # the numbers of animals that are tried
CAMERAS = (2, 3, 5, 8)  # and of cameras
TICKS_MS = (3, 10, 30, 100, 300)
BEFORE_TRACKING = ("acquire", "segment", "record", "transport and writing")


def _point(settings: Settings, in_view: int, cameras: int, seconds: float) -> dict[str, Any]:
    announce(f"{in_view} in view of {cameras} cameras")
    settings = settings.model_copy(deep=True)
    settings.scene.in_view = in_view
    settings.cameras = [CameraSpec(name=f"cam{n + 1}", simulated=True) for n in range(cameras)]
    with tempfile.TemporaryDirectory(prefix="wingstream-bench-", dir=".") as scratch:
        rig = prepare(settings, Path(scratch))
        peer = measure_peer(rig.parent / "cam1.tif", rig.parent, "cam1", settings.fps or 1.0)
        run = measure(rig, seconds, "patches")
        return {
            "in_view": in_view,
            "cameras": cameras,
            "cpu_ms": run["cpu_ms"],
            "after_segmentation_ms": sum(ms for n, ms in run["stage_cpu_ms"].items() if n not in BEFORE_TRACKING),
            "recorded_mb_s": run["written_mb_s"] / run["times_real_time"],
            "accuracy": measure(rig, None, "results")["accuracy"],
            "peer": peer | {"cpu_ms": cameras * peer["cpu_ms"]},
        }


def sweep(settings: Settings, seconds: float, picture: Path) -> dict[str, Any]:
    points = {
        "in_view": [_point(settings, count, len(settings.cameras), seconds) for count in IN_VIEW],
        "cameras": [_point(settings, settings.scene.in_view, count, seconds) for count in CAMERAS],
    }
    figure = Figure((8, 3.2), layout="constrained")
    labels = f"Animals in view of {len(settings.cameras)} cameras", f"Cameras, with {settings.scene.in_view} in view"
    for axes, (name, rows), label in zip(figure.subplots(1, 2, sharey=True), points.items(), labels, strict=True):
        x = [row[name] for row in rows]
        axes.plot(x, [row["peer"]["cpu_ms"] for row in rows], "s-", c="#d1582b", label="MOG2, trackpy, FFT (2D only)")
        axes.plot(x, [row["cpu_ms"] for row in rows], "o-", c="#3b76b8", label="Wingstream (3D, pose, patches)")
        axes.axhline(2000 / (settings.fps or 1), c="grey", ls=":", label="Real time on two cores")
        axes.set(xlabel=label, xscale="log", yscale="log")
        axes.minorticks_off()
        axes.set_xticks(x, map(str, x))
        axes.set_yticks(TICKS_MS, map(str, TICKS_MS))
    figure.axes[0].set_ylabel("CPU for a set of frames, ms")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    with appearing_whole(picture) as partial:
        figure.savefig(partial, format="png", dpi=110)
    return points


def as_text(points: dict[str, Any]) -> str:
    lines = ["in view  cameras  CPU ms  after segmentation  MB/s  2D IDF1  3D IDF1  Hz off | peer ms  2D IDF1  Hz off"]
    for row in (*points["in_view"], *points["cameras"]):
        own = row["accuracy"]
        peer = row["peer"]
        lines.append(
            f"{row['in_view']:7}{row['cameras']:9}{row['cpu_ms']:8.1f}{row['after_segmentation_ms']:20.1f}"
            f"{row['recorded_mb_s']:6.0f}{own['2d_idf1']:9.3f}{own['3d_idf1']:9.3f}{own['2d_wingbeat_mae_hz']:8.2f} |"
            f"{peer['cpu_ms']:8.1f}{peer['2d_idf1']:9.3f}{peer['2d_wingbeat_mae_hz']:8.2f}"
        )
    return "\n".join(lines)
