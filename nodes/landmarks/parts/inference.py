"""Exact inference on a tree of parts. Parts are numbered so that each comes after its parent; the root's is -1."""

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from stream.messages import Array


@leaf
def envelope(
    scores: Array, stiffness: float, shift: float, best: Array, source: Array, hull: Array, bounds: Array
) -> None:
    """best[p] = max over q of scores[q] - stiffness * (q - p - shift)^2, by the upper envelope of the parabolas."""
    top, hull[0], bounds[0] = 0, 0, -np.inf
    for q in range(1, len(scores)):
        while True:
            v = hull[top]
            crossing = ((scores[v] - scores[q]) / stiffness + q * q - v * v) / (2 * (q - v))
            if top == 0 or crossing > bounds[top]:
                break
            top -= 1
        top += 1
        hull[top], bounds[top] = q, crossing
    k = 0
    for p in range(len(scores)):
        while k < top and bounds[k + 1] < p + shift:
            k += 1
        best[p], source[p] = scores[hull[k]] - stiffness * (hull[k] - p - shift) ** 2, hull[k]


@kernel
def best_pose(maps: Array, parents: Array, offsets: Array, stiffness: Array, places: Array) -> float:
    """Fills `places` (parts, 2) with the cells of the best total score, and returns it.

    A part pays for being away from its parent plus `offsets`; the root, for being away from its own offset.
    """
    parts, rows, columns = maps.shape
    totals, from_x, from_y = maps.copy(), np.empty(maps.shape, np.int64), np.empty(maps.shape, np.int64)
    across, column = np.empty((rows, columns), np.float32), np.empty(rows, np.float32)
    hull, bounds = np.empty(max(rows, columns), np.int64), np.empty(max(rows, columns))
    for k in range(parts - 1, 0, -1):
        for y in range(rows):
            envelope(totals[k, y], stiffness[k, 0], offsets[k, 0], across[y], from_x[k, y], hull, bounds)
        for x in range(columns):
            envelope(across[:, x], stiffness[k, 1], offsets[k, 1], column, from_y[k, :, x], hull, bounds)
            for y in range(rows):
                totals[parents[k], y, x] += column[y]
    best = -np.inf
    places[0] = 0
    for y in range(rows):
        for x in range(columns):
            score = (
                totals[0, y, x]
                - stiffness[0, 0] * (x - offsets[0, 0]) ** 2
                - stiffness[0, 1] * (y - offsets[0, 1]) ** 2
            )
            if score > best:
                best, places[0, 0], places[0, 1] = score, x, y
    for k in range(1, parts):
        x, y = places[parents[k], 0], places[parents[k], 1]
        places[k, 1] = from_y[k, y, x]
        places[k, 0] = from_x[k, places[k, 1], x]
    return best


@kernel
def pooled(responses: Array) -> Array:
    """The best of each 3 x 3 cells, as a discovered part may lie a cell from where it is expected."""
    count, rows, columns = responses.shape
    best, line = np.empty(responses.shape, np.float32), np.full(columns + 2, -np.inf, np.float32)
    for n in range(count):
        for y in range(rows):
            above, below = responses[n, max(y - 1, 0)], responses[n, min(y + 1, rows - 1)]
            for x in range(columns):
                line[x + 1] = max(above[x], responses[n, y, x], below[x])
            for x in range(columns):
                best[n, y, x] = max(line[x], line[x + 1], line[x + 2])
    return best


@kernel
def sum_votes(responses: Array, voters: Array, shifts: Array, weights: Array) -> Array:
    """(landmarks, rows, columns): the bias, and each voter's weighted response where it would lie.

    The responses are laid in a border of their edge values, so that no index along a row needs clipping.
    """
    count, rows, columns = responses.shape
    wide, total = np.empty((count, rows, 3 * columns), np.float32), np.empty((len(voters), rows, columns), np.float32)
    for n in range(count):
        for y in range(rows):
            source, target = responses[n, y], wide[n, y]
            for x in range(columns):
                target[x], target[columns + x], target[2 * columns + x] = source[0], source[x], source[columns - 1]
    for k in range(len(voters)):
        total[k] = weights[k, -1]
        for n in range(voters.shape[1]):
            start, weight = columns - min(max(shifts[k, n, 0], -columns), columns), weights[k, 1 + n]
            for y in range(rows):
                source, target = wide[voters[k, n], min(max(y - shifts[k, n, 1], 0), rows - 1), start:], total[k, y]
                for x in range(columns):
                    target[x] += weight * source[x]
    return total


@kernel
def best_poses(maps: Array, parents: Array, offsets: Array, stiffness: Array) -> tuple[Array, Array]:
    """For each pose cluster of (clusters, parts, rows, columns): its score, and x, y and appearance of each part.

    A place is moved between cells, to the mean of its neighbourhood's posterior.
    """
    clusters, parts, rows, columns = maps.shape
    scores, poses, places = np.empty(clusters), np.empty((clusters, parts, 3)), np.empty((parts, 2), np.int64)
    for c in range(clusters):
        scores[c] = best_pose(maps[c], parents, offsets[c], stiffness[c], places)
        for k in range(parts):
            mass = sum_x = sum_y = 1e-30
            wanted_x = offsets[c, k, 0] + (poses[c, parents[k], 0] if k else 0.0)
            wanted_y = offsets[c, k, 1] + (poses[c, parents[k], 1] if k else 0.0)
            own_x, own_y = places[k, 0], places[k, 1]
            for y in range(max(own_y - 1, 0), min(own_y + 2, rows)):
                for x in range(max(own_x - 1, 0), min(own_x + 2, columns)):
                    strain = stiffness[c, k, 0] * ((x - wanted_x) ** 2 - (own_x - wanted_x) ** 2)
                    strain += stiffness[c, k, 1] * ((y - wanted_y) ** 2 - (own_y - wanted_y) ** 2)
                    weight = np.exp(min(maps[c, k, y, x] - maps[c, k, own_y, own_x] - strain, 20.0))
                    mass, sum_x, sum_y = mass + weight, sum_x + weight * x, sum_y + weight * y
            poses[c, k, 0], poses[c, k, 1], poses[c, k, 2] = sum_x / mass, sum_y / mass, maps[c, k, own_y, own_x]
    return scores, poses


@kernel
def nudge(poses: Array, around: Array, nudges: Array) -> None:
    """Moves each part to where the four cells around it say that it lies, each weighed by its nearness."""
    rows, columns, length = around.shape
    for pose in poses:
        for k in range(len(pose)):
            left, top = min(int(pose[k, 0]), columns - 2), min(int(pose[k, 1]), rows - 2)
            sum_x = sum_y = 0.0
            for y in range(top, top + 2):
                for x in range(left, left + 2):
                    dx, dy = nudges[k, 0, length], nudges[k, 1, length]
                    for n in range(length):
                        dx, dy = dx + nudges[k, 0, n] * around[y, x, n], dy + nudges[k, 1, n] * around[y, x, n]
                    weight = (1 - abs(pose[k, 0] - x)) * (1 - abs(pose[k, 1] - y))
                    sum_x, sum_y = sum_x + weight * dx, sum_y + weight * dy
            pose[k, 0] += sum_x
            pose[k, 1] += sum_y
