"""Gating by a grid, and globally optimal assignment on the pairs that pass.

A tracker makes a grid of the bodies, asks it for those `within` reach of each track, costs and `offer`s each such
pair, and then has `assign` choose among the offers. Tracks are the rows, and bodies the columns.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

CELLS = 32  # each way
CANDIDATES = 8  # kept for each row: the cheapest
ROUNDING = 1e-9  # A path must be shorter by more than this, so that rounding cannot reopen a column that is final.

# Points sorted into square cells, which are numbered row by row: the grid's placement (left, top, cells per pixel),
# then `starts` and `order`. Cell c holds the points order[starts[c] : starts[c + 1]].
Grid = tuple[Array, Array, Array]


class _Matching(NamedTuple):
    """The assignment so far, and its dual prices: no pair costs less than its row's and its column's together."""

    column_of: Array  # by row; -1 for none
    row_of: Array  # by column
    row_price: Array
    column_price: Array


class _Search(NamedTuple):
    """Dijkstra's search from one row, by column."""

    distance: Array  # infinite until it is reached
    came_from: Array  # the row before it on its shortest path
    reached: Array  # the columns that have been, with those whose distance is final first


@kernel
def make_grid(points: Array) -> Grid:
    """A counting sort of the points (n, 2) by cell. Those that are NaN are left out."""
    left, top, extent_px = _bounds(points)
    cells_per_px = (CELLS - 0.5) / extent_px  # The furthest point falls in the middle of the last cell.
    cells = np.full(len(points), -1)
    starts = np.zeros(CELLS * CELLS + 2, np.int32)
    for point in range(len(points)):
        if not np.isnan(points[point, 0]):
            row = _cell(points[point, 1] - top, cells_per_px)
            cells[point] = row * CELLS + _cell(points[point, 0] - left, cells_per_px)
            starts[cells[point] + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    # Here starts[c + 1] is where cell c begins. Filling the cell moves that on to where cell c + 1 begins.
    order = np.empty(len(points), np.int64)
    for point in range(len(points)):
        if cells[point] >= 0:
            order[starts[cells[point] + 1]] = point
            starts[cells[point] + 1] += 1
    return np.array([left, top, cells_per_px]), starts, order


@leaf
def _bounds(points: Array) -> tuple[float, float, float]:
    """The left, top and side of a square that holds the points, and is at least a pixel wide."""
    left = top = np.inf
    for point in range(len(points)):
        if not np.isnan(points[point, 0]):
            left = min(left, points[point, 0])
            top = min(top, points[point, 1])
    side = 1.0
    for point in range(len(points)):
        if not np.isnan(points[point, 0]):
            side = max(side, points[point, 0] - left, points[point, 1] - top)
    return left, top, side


@leaf
def _cell(offset_px: float, cells_per_px: float) -> int:
    return int(min(max(offset_px * cells_per_px, 0.0), CELLS - 1.0))


@leaf
def within(grid: Grid, points: Array, x: float, y: float, radius: float, found: Array) -> int:
    """Fills `found` with the points within `radius` of (x, y), and returns their number."""
    placement, starts, order = grid
    left, top, cells_per_px = placement
    if not (np.isfinite(x + y + radius) and np.isfinite(left)):
        return 0
    first_column = _cell(x - radius - left, cells_per_px)
    last_column = _cell(x + radius - left, cells_per_px)
    first_row = _cell(y - radius - top, cells_per_px)
    last_row = _cell(y + radius - top, cells_per_px)
    count = 0
    for row in range(first_row, last_row + 1):
        for place in range(starts[row * CELLS + first_column], starts[row * CELLS + last_column + 1]):
            point = order[place]
            if (points[point, 0] - x) ** 2 + (points[point, 1] - y) ** 2 <= radius * radius:
                found[count] = point
                count += 1
    return count


@leaf
def offer(columns: Array, costs: Array, row: int, column: int, cost: float) -> None:
    """Adds a pair to the row's candidates, in the place of its dearest. Costs start at 0, the cost of no match."""
    dearest = 0
    for candidate in range(1, CANDIDATES):
        if costs[row, candidate] > costs[row, dearest]:
            dearest = candidate
    if cost < costs[row, dearest]:
        columns[row, dearest] = column
        costs[row, dearest] = cost


@kernel
def assign(columns: Array, costs: Array, count: int) -> Array:
    """The column of each row, or -1, that gives the least total cost, among `count` columns.

    Shortest augmenting paths, with a private column at no cost for each row. A search only reaches rows
    that compete for a column, so each connected group is solved alone and the cost is linear in a crowd.
    """
    rows = len(columns)
    total = count + rows  # Row r's private column is count + r.
    matching = _Matching(np.full(rows, -1), np.full(total, -1), np.zeros(rows), np.zeros(total))
    search = _Search(np.full(total, np.inf), np.empty(total, np.int64), np.empty(total, np.int64))
    for row in range(rows):
        final, reached = _search_free_column(row, columns, costs, count, matching, search)
        _update_prices(row, final, matching, search)
        _augment(search.reached[final - 1], matching, search)
        for place in range(reached):
            search.distance[search.reached[place]] = np.inf
    return np.where(matching.column_of < count, matching.column_of, -1)


@leaf
def _search_free_column(
    row: int, columns: Array, costs: Array, count: int, matching: _Matching, search: _Search
) -> tuple[int, int]:
    """Goes from each nearest column to the row that holds it, until one is free.

    Returns how many columns are final, of which the free one is the last, and how many were reached.
    """
    row_distance = 0.0
    final = reached = 0
    while row >= 0:
        for candidate in range(CANDIDATES + 1):
            if candidate == CANDIDATES:
                column = count + row
                cost = 0.0
            elif costs[row, candidate] < 0:
                column = columns[row, candidate]
                cost = costs[row, candidate]
            else:
                continue
            distance = row_distance + cost - matching.row_price[row] - matching.column_price[column]
            if search.distance[column] == np.inf:
                search.reached[reached] = column
                reached += 1
            if distance < search.distance[column] - ROUNDING:
                search.distance[column] = distance
                search.came_from[column] = row
        for place in range(final + 1, reached):
            if search.distance[search.reached[place]] < search.distance[search.reached[final]]:
                search.reached[place], search.reached[final] = search.reached[final], search.reached[place]
        nearest = search.reached[final]
        final += 1
        row_distance = search.distance[nearest]
        row = matching.row_of[nearest]
    return final, reached


@leaf
def _update_prices(row: int, final: int, matching: _Matching, search: _Search) -> None:
    """Makes each pair on the path cost exactly its two prices, so that the next search meets no negative length."""
    path_length = search.distance[search.reached[final - 1]]
    matching.row_price[row] += path_length
    for column in search.reached[: final - 1]:
        slack = path_length - search.distance[column]
        matching.row_price[matching.row_of[column]] += slack
        matching.column_price[column] -= slack


@leaf
def _augment(column: int, matching: _Matching, search: _Search) -> None:
    """Walks back from the free column. Each row on the path takes the column after it, and gives up its own."""
    while column >= 0:
        row = search.came_from[column]
        given_up = matching.column_of[row]
        matching.row_of[column] = row
        matching.column_of[row] = column
        column = given_up
