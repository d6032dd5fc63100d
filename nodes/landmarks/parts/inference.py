"""Exact inference on a tree of parts. Parts are numbered so that each comes after its parent; the root's is -1."""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array

MAX_LOG_ODDS = 20.0  # of a neighbouring cell against the best one, so that the exponential cannot overflow


class Hull(NamedTuple):
    """Scratch for the parabolas that make up an upper envelope, from left to right."""

    cells: Array  # at which each has its peak
    starts: Array  # the place from which each is the highest


@leaf
def envelope(scores: Array, stiffness: float, shift: float, best: Array, source: Array, hull: Hull) -> None:
    """best[p] = max over q of scores[q] - stiffness * (q - p - shift)^2, and source[p] is that q.

    This is the generalized distance transform. Each q is a parabola in p; one pass keeps those that are highest
    somewhere, and a second reads them off, so the time is linear.
    """
    top = 0
    hull.cells[0] = 0
    hull.starts[0] = -np.inf
    for q in range(1, len(scores)):
        while True:
            last = hull.cells[top]
            crossing = ((scores[last] - scores[q]) / stiffness + q * q - last * last) / (2 * (q - last))
            if top == 0 or crossing > hull.starts[top]:
                break
            top -= 1
        top += 1
        hull.cells[top] = q
        hull.starts[top] = crossing
    highest = 0
    for p in range(len(scores)):
        while highest < top and hull.starts[highest + 1] < p + shift:
            highest += 1
        q = hull.cells[highest]
        best[p] = scores[q] - stiffness * (q - p - shift) ** 2
        source[p] = q


@leaf
def _place_root(totals: Array, offset: Array, stiffness: Array, place: Array) -> float:
    """Fills `place` with the root's best cell, and returns its score."""
    best = -np.inf
    place[0] = 0
    place[1] = 0
    for y in range(totals.shape[0]):
        for x in range(totals.shape[1]):
            score = totals[y, x] - stiffness[0] * (x - offset[0]) ** 2 - stiffness[1] * (y - offset[1]) ** 2
            if score > best:
                best = score
                place[0] = x
                place[1] = y
    return best


@kernel
def best_pose(maps: Array, parents: Array, offsets: Array, stiffness: Array, places: Array) -> float:
    """Fills `places` (parts, 2) with the cells of the best total score, and returns it.

    A part pays for being away from its parent plus `offsets`; the root, for being away from its own offset.
    From the leaves up, each part adds to its parent's map the best that it can score for each of the parent's cells.
    That cost separates into x and y, so it is an envelope along the rows and then one along the columns.
    """
    parts, rows, columns = maps.shape
    totals = maps.copy()
    from_x = np.empty(maps.shape, np.int64)
    from_y = np.empty(maps.shape, np.int64)
    across = np.empty((rows, columns), np.float32)
    down = np.empty(rows, np.float32)
    hull = Hull(np.empty(max(rows, columns), np.int64), np.empty(max(rows, columns)))
    for part in range(parts - 1, 0, -1):
        for y in range(rows):
            envelope(totals[part, y], stiffness[part, 0], offsets[part, 0], across[y], from_x[part, y], hull)
        for x in range(columns):
            envelope(across[:, x], stiffness[part, 1], offsets[part, 1], down, from_y[part, :, x], hull)
            for y in range(rows):
                totals[parents[part], y, x] += down[y]
    best = _place_root(totals[0], offsets[0], stiffness[0], places[0])
    for part in range(1, parts):
        parent_x = places[parents[part], 0]
        parent_y = places[parents[part], 1]
        y = from_y[part, parent_y, parent_x]
        places[part, 0] = from_x[part, y, parent_x]
        places[part, 1] = y
    return best


@kernel
def pooled(responses: Array) -> Array:
    """The best of each 3 x 3 cells, as a discovered part may lie a cell from where it is expected."""
    count, rows, columns = responses.shape
    best = np.empty(responses.shape, np.float32)
    line = np.full(columns + 2, -np.inf, np.float32)  # the best of three rows, with a border
    for part in range(count):
        for y in range(rows):
            above = responses[part, max(y - 1, 0)]
            below = responses[part, min(y + 1, rows - 1)]
            for x in range(columns):
                line[x + 1] = max(above[x], responses[part, y, x], below[x])
            for x in range(columns):
                best[part, y, x] = max(line[x], line[x + 1], line[x + 2])
    return best


@kernel
def _widened(responses: Array) -> Array:
    """Each row between two borders as long as itself, which repeat its ends."""
    count, rows, columns = responses.shape
    wide = np.empty((count, rows, 3 * columns), np.float32)
    for part in range(count):
        for y in range(rows):
            source = responses[part, y]
            target = wide[part, y]
            for x in range(columns):
                target[x] = source[0]
                target[columns + x] = source[x]
                target[2 * columns + x] = source[columns - 1]
    return wide


@kernel
def sum_votes(responses: Array, voters: Array, shifts: Array, weights: Array) -> Array:
    """(landmarks, rows, columns): the bias, and each voter's weighted response where it would lie.

    The responses are laid in a border of their edge values, so that no index along a row needs clipping.
    """
    _, rows, columns = responses.shape
    wide = _widened(responses)
    total = np.empty((len(voters), rows, columns), np.float32)
    for landmark in range(len(voters)):
        total[landmark] = weights[landmark, -1]
        for vote in range(voters.shape[1]):
            weight = weights[landmark, 1 + vote]
            start = columns - min(max(shifts[landmark, vote, 0], -columns), columns)
            for y in range(rows):
                source_y = min(max(y - shifts[landmark, vote, 1], 0), rows - 1)
                source = wide[voters[landmark, vote], source_y, start:]
                target = total[landmark, y]
                for x in range(columns):
                    target[x] += weight * source[x]
    return total


@leaf
def _between_cells(
    scores: Array, cell: Array, stiffness: Array, wanted_x: float, wanted_y: float
) -> tuple[float, float]:
    """The mean of the posterior over the 3 x 3 about a part's best `cell`, given where its parent wants it."""
    rows, columns = scores.shape
    best_x = cell[0]
    best_y = cell[1]
    mass = sum_x = sum_y = 1e-30
    for y in range(max(best_y - 1, 0), min(best_y + 2, rows)):
        for x in range(max(best_x - 1, 0), min(best_x + 2, columns)):
            strain = stiffness[0] * ((x - wanted_x) ** 2 - (best_x - wanted_x) ** 2)
            strain += stiffness[1] * ((y - wanted_y) ** 2 - (best_y - wanted_y) ** 2)
            weight = np.exp(min(scores[y, x] - scores[best_y, best_x] - strain, MAX_LOG_ODDS))
            mass += weight
            sum_x += weight * x
            sum_y += weight * y
    return sum_x / mass, sum_y / mass


@kernel
def best_poses(maps: Array, parents: Array, offsets: Array, stiffness: Array) -> tuple[Array, Array]:
    """For each pose cluster of (clusters, parts, rows, columns): its score, and x, y and appearance of each part."""
    clusters, parts = maps.shape[:2]
    scores = np.empty(clusters)
    poses = np.empty((clusters, parts, 3))
    cells = np.empty((parts, 2), np.int64)
    for cluster in range(clusters):
        scores[cluster] = best_pose(maps[cluster], parents, offsets[cluster], stiffness[cluster], cells)
        pose = poses[cluster]
        for part in range(parts):
            wanted_x = np.float64(offsets[cluster, part, 0])
            wanted_y = np.float64(offsets[cluster, part, 1])
            if part > 0:
                wanted_x += pose[parents[part], 0]
                wanted_y += pose[parents[part], 1]
            x, y = _between_cells(maps[cluster, part], cells[part], stiffness[cluster, part], wanted_x, wanted_y)
            pose[part, 0] = x
            pose[part, 1] = y
            pose[part, 2] = maps[cluster, part, cells[part, 1], cells[part, 0]]
    return scores, poses


@kernel
def nudge(poses: Array, around: Array, nudges: Array) -> None:
    """Moves each part to where the four cells around it say that it lies, each weighed by its nearness.

    What a cell says is a linear regression on its features. `nudges` holds the coefficients, with the bias last.
    """
    rows, columns, length = around.shape
    for pose in poses:
        for part in range(len(pose)):
            left = min(int(pose[part, 0]), columns - 2)
            top = min(int(pose[part, 1]), rows - 2)
            sum_x = sum_y = 0.0
            for y in range(top, top + 2):
                for x in range(left, left + 2):
                    dx = nudges[part, 0, length]
                    dy = nudges[part, 1, length]
                    for feature in range(length):
                        dx += nudges[part, 0, feature] * around[y, x, feature]
                        dy += nudges[part, 1, feature] * around[y, x, feature]
                    weight = (1 - abs(pose[part, 0] - x)) * (1 - abs(pose[part, 1] - y))
                    sum_x += weight * dx
                    sum_y += weight * dy
            pose[part, 0] += sum_x
            pose[part, 1] += sum_y
