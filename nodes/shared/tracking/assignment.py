"""Gating by a grid, and globally optimal assignment on the pairs that pass."""

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

CELLS = 32  # each way
CANDIDATES = 8  # kept for each row: the cheapest


@kernel
def make_grid(points: Array) -> tuple[Array, Array, Array]:
    """Sorts points into cells. Returns the grid's corner and scale, each cell's start, and the points' order."""
    frame = np.array([np.inf, np.inf, 1.0])
    for i in range(len(points)):
        if not np.isnan(points[i, 0]):
            frame[0], frame[1] = min(frame[0], points[i, 0]), min(frame[1], points[i, 1])
    for i in range(len(points)):
        if not np.isnan(points[i, 0]):
            frame[2] = max(frame[2], points[i, 0] - frame[0], points[i, 1] - frame[1])
    frame[2] = (CELLS - 0.5) / frame[2]
    starts, cells = np.zeros(CELLS * CELLS + 2, np.int32), np.full(len(points), -1)
    for i in range(len(points)):
        if not np.isnan(points[i, 0]):
            cells[i] = _cell(frame, points[i, 1], 1) * CELLS + _cell(frame, points[i, 0], 0)
            starts[cells[i] + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    order = np.empty(len(points), np.int64)
    for i in range(len(points)):
        if cells[i] >= 0:
            order[starts[cells[i] + 1]] = i
            starts[cells[i] + 1] += 1
    return frame, starts, order


@leaf
def _cell(frame: Array, value: float, axis: int) -> int:
    return int(min(max((value - frame[axis]) * frame[2], 0.0), CELLS - 1.0))


@leaf
def within(grid: tuple[Array, Array, Array], points: Array, x: float, y: float, radius: float, found: Array) -> int:
    """Fills `found` with the points within `radius` of (x, y), and returns their number."""
    frame, starts, order = grid
    if not (np.isfinite(x + y + radius) and np.isfinite(frame[0])):
        return 0
    count, left, right = 0, _cell(frame, x - radius, 0), _cell(frame, x + radius, 0)
    for row in range(_cell(frame, y - radius, 1), _cell(frame, y + radius, 1) + 1):
        for k in range(starts[row * CELLS + left], starts[row * CELLS + right + 1]):
            i = order[k]
            if (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2 <= radius * radius:
                found[count], count = i, count + 1
    return count


@leaf
def offer(columns: Array, costs: Array, row: int, column: int, cost: float) -> None:
    """Adds a pair to the row's candidates, in the place of its dearest. Costs start at 0, the cost of no match."""
    worst = 0
    for k in range(1, CANDIDATES):
        if costs[row, k] > costs[row, worst]:
            worst = k
    if cost < costs[row, worst]:
        columns[row, worst], costs[row, worst] = column, cost


@kernel
def assign(columns: Array, costs: Array, count: int) -> Array:
    """The column of each row, or -1, that gives the least total cost, among `count` columns.

    Shortest augmenting paths, with a private column at no cost for each row. A search only reaches rows
    that compete for a column, so each connected group is solved alone and the cost is linear in a crowd.
    """
    rows, total = len(columns), count + len(columns)
    row_of, column_of, came_from = np.full(total, -1), np.full(rows, -1), np.empty(total, np.int64)
    row_price, price, distance = np.zeros(rows), np.zeros(total), np.full(total, np.inf)
    reached = np.empty(total, np.int64)  # Its first `done` are final.
    for start in range(rows):
        row, shortest, done, seen = start, 0.0, 0, 0
        while row >= 0:
            for k in range(CANDIDATES + 1):
                if k < CANDIDATES and costs[row, k] >= 0:
                    continue
                column, cost = (columns[row, k], costs[row, k]) if k < CANDIDATES else (count + row, 0.0)
                length = shortest + cost - row_price[row] - price[column]
                if distance[column] == np.inf:
                    reached[seen], seen = column, seen + 1
                if length < distance[column] - 1e-9:
                    distance[column], came_from[column] = length, row
            for k in range(done + 1, seen):
                if distance[reached[k]] < distance[reached[done]]:
                    reached[k], reached[done] = reached[done], reached[k]
            column = reached[done]
            shortest, row, done = distance[column], row_of[column], done + 1
        row_price[start] += shortest
        for k in range(seen):
            if k < done - 1:
                row_price[row_of[reached[k]]] += shortest - distance[reached[k]]
                price[reached[k]] -= shortest - distance[reached[k]]
            distance[reached[k]] = np.inf
        while column >= 0:
            row = came_from[column]
            row_of[column], column_of[row], column = row, column, column_of[row]
    return np.where(column_of < count, column_of, -1)
