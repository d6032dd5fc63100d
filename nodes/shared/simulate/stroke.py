"""The wingbeat that a scene's animals share: their species' cycle, or a measured one from a table."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from nodes.shared.body.model import CYCLE_STEPS, cycle_table
from nodes.shared.body.species import Species
from nodes.shared.simulate.wings import ARM_ELEVATION, HAND_ELEVATION, bends_of
from stream.config.text import Table
from stream.errors import InputError
from stream.messages import Array

COLUMNS = [f"{point}_{axis}" for point in ("wrist", "wingtip") for axis in "xyz"]
MIN_ROWS = 4  # the top, the foot, and the way down and up
REACH_SPANS = (0.3, 0.7)  # A spread wing's tip is half a span from the body. Beyond this range, the unit is wrong.


class Stroke(NamedTuple):
    cycle: Array  # (CYCLE_STEPS, 4): the species' shapes
    measured: Array  # (CYCLE_STEPS, 6): the bends that are flown in their place; or no rows
    mean: Array  # (6,): of the bends through a beat


def stroke_of(species: Species, table: str | None) -> tuple[Stroke, float]:
    """And the middle of its downstroke, in turns."""
    cycle = cycle_table(species)
    if table:
        bends = _bends_through(read_stroke(Path(table)), species)
    else:
        bends = np.array([bends_of(shape) for shape in cycle])
    height = bends[:, ARM_ELEVATION] + bends[:, HAND_ELEVATION]
    top = int(height.argmax())
    middle = top + int(np.argmax(np.roll(height, -top) <= (height.max() + height.min()) / 2))
    return Stroke(cycle, bends if table else bends[:0], bends.mean(axis=0)), middle / CYCLE_STEPS


def read_stroke(path: Path) -> Array:
    """(rows, 2, 3): the left wrist and wing tip in the body's frame, as shares of the span."""
    table = Table(path)
    titles = {line: [cell.lower() for cell in cells] for line, cells in table.rows.items()}
    header = next((line for line, cells in titles.items() if all(cells.count(name) == 1 for name in COLUMNS)), None)
    if header is None:
        raise InputError(f"{path}: is not a stroke; give a table with the columns {', '.join(COLUMNS)}, once each")
    rows = []
    for line in (line for line in table.rows if line > header):
        cells = table.padded(line, len(titles[header]))
        rows.append(table.numbers(line, [cells[titles[header].index(name)] for name in COLUMNS]))
        if not np.isfinite(rows[-1]).all():
            raise InputError(f"{path}, line {line}: a stroke can have no gap; fill in all six numbers")
    if len(rows) < MIN_ROWS:
        raise InputError(f"{path}: has {len(rows)} rows; give at least {MIN_ROWS}, at equal steps through one beat")
    points = np.reshape(rows, (-1, 2, 3))
    reach = points[:, 1, 1].max()
    if not REACH_SPANS[0] <= reach <= REACH_SPANS[1] or np.abs(points).max() > 1:
        raise InputError(
            f"{path}: is not a left wing in shares of the span (wingtip_y reaches {reach:g}, and should reach about "
            "0.5); divide every length by the span, with y to the left"
        )
    return points


def _bends_through(points: Array, species: Species) -> Array:
    """(CYCLE_STEPS, 6), which carry the flat wing's wrist and tip through `points`."""
    closed = np.concatenate([points, points[:1]]) * species.span_m
    spline = CubicSpline(np.linspace(0, 1, len(closed)), closed, bc_type="periodic")
    wrist, tip = spline(np.arange(CYCLE_STEPS) / CYCLE_STEPS).swapaxes(0, 1)
    wing = species.wing
    tip_x, tip_y = species.landmark_points["left_wingtip"]
    wrist_x = min(wing.hand, key=lambda corner: (corner[1], -corner[0]))[0]  # the front of the hand's inner edge
    arm = (wrist - (wrist_x, wing.root_m, 0)) / (wing.wrist_m - wing.root_m)
    hand = (tip - wrist - (tip_x - wrist_x, 0, 0)) / (tip_y - wing.wrist_m)
    return np.column_stack([*panel_bends(arm), *panel_bends(hand)])


def panel_bends(vectors: Array) -> tuple[Array, Array, Array]:
    """The elevation, sweep and length of a panel that lies along `vectors` (steps, 3)."""
    x, y, z = vectors.T
    return np.unwrap(np.arctan2(z, y)), np.arctan2(x, np.hypot(y, z)), np.linalg.norm(vectors, axis=1)
