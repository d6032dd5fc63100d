"""Small dense algebra for kernels, where a call to LAPACK would cost more than the work."""

import numpy as np

from nodes.shared.numerics.kernel import inlined, leaf
from stream.messages import Array


@leaf
def eliminate(matrix: Array, vector: Array, first: int, last: int) -> None:
    """Gaussian elimination of unknowns `first` to `last` of a positive definite system, in place.

    Only the upper triangle is used. What is left beyond `last` is the Schur complement: the system
    for the remaining unknowns with these marginalized out.
    """
    size = len(vector)
    for pivot in range(first, last):
        scale = 1 / matrix[pivot, pivot]
        for row in range(pivot + 1, size):
            factor = matrix[pivot, np.uint64(row)] * scale
            vector[row] -= factor * vector[pivot]
            for column in range(row, size):  # An unsigned index spares numba's test for a negative one.
                matrix[row, np.uint64(column)] -= factor * matrix[pivot, np.uint64(column)]


@leaf
def substitute(matrix: Array, vector: Array) -> None:
    """Turns `vector` into the solution, once every unknown is eliminated."""
    for row in range(len(vector) - 1, -1, -1):
        total = vector[row]
        for column in range(row + 1, len(vector)):
            total -= matrix[row, np.uint64(column)] * vector[np.uint64(column)]
        vector[row] = total / matrix[row, row]


@leaf
def solve(matrix: Array, vector: Array) -> None:
    """Turns `vector` into the solution of a positive definite system. `matrix` is overwritten."""
    eliminate(matrix, vector, 0, len(vector))
    substitute(matrix, vector)


@inlined
def put(target: Array, source: Array) -> None:
    """`target[:] = source` for vectors, without the overlap check and its temporary."""
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def norm(vector: Array) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return np.sqrt(total)


@inlined
def length(x: float, y: float) -> float:
    """np.hypot guards against overflow, at ten times the cost."""
    return np.sqrt(x * x + y * y)
