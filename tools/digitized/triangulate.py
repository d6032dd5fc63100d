"""`wingstream triangulate`: DLTdv's xypts to xyzpts, with the residuals beside them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.points import triangulated, triangulated_as_dltdv
from tools.digitized.points import Points, point_lines, sibling
from tools.digitized.strokes import save_stroke
from tools.shared.sheets import write_whole

GATE_RESIDUALS = 5.0  # times the table's median residual: beyond it, views disagree
LEAST_GATE_PX = 3.0  # however small that median is
POOR_PX = 5.0  # Real tables that were digitized with care leave a median residual of 2 to 4 px.


def triangulate(
    points: Points, cameras: list[Camera], robust: bool, to: Path, stroke: tuple[list[str], Path] | None = None
) -> Iterator[str]:
    """Of three or more views, one that the others outvote is left out. Two that disagree keep their large residual.

    `stroke` gives the landmark that each point is, and the file for their mean wingbeat.
    """
    xyz, residual = (triangulated if robust else triangulated_as_dltdv)(cameras, points.xy)
    typical = float(np.nanmedian(residual)) if np.isfinite(residual).any() else np.nan
    if robust and not np.isnan(typical):
        agreed, smaller = triangulated(cameras, points.xy, max(GATE_RESIDUALS * typical, LEAST_GATE_PX))
        mended = np.isfinite(smaller) & (smaller != residual)
        xyz[mended] = agreed[mended]
        residual[mended] = smaller[mended]
        yield f"Points that left out a view which disagreed: {mended.sum()}"
    write_whole(to, point_lines([f"{name}_{axis}" for name in points.names for axis in "XYZ"], xyz), keep_old=True)
    write_whole(
        sibling(to, "xyzres"), point_lines([f"{name}_dltres" for name in points.names], residual), keep_old=True
    )
    yield f"Points: {np.isfinite(residual).sum()}, with a median residual of {typical:.2f} px"
    if typical > POOR_PX:
        yield "That may be POOR: check --pixels, --lens, the order of the cameras, and that a gap is NaN, not 0."
    yield from map(str, (to, sibling(to, "xyzres")))
    if stroke:
        yield from save_stroke(xyz, *stroke)
