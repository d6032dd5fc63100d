"""Triangles over an animal's points, to show it by."""

import itertools

import numpy as np

from nodes.shared.body.species import Species
from stream.messages import Array


def landmark_surface(species: Species, landmarks: list[str]) -> tuple[list[str], Array, Array]:
    """The points' names, the centre first; their places on the flat animal; and (n, 3) of their numbers.

    Each side is a fan from the centre through the landmarks, from head to tail. Landmarks that the species does not
    have are fanned in their own order.
    """
    names = ["centre", *landmarks]
    flat = species.landmark_points
    rest = np.array([(*flat.get(name, (0, 0)), 0) for name in names], float)
    known = [point for point, name in enumerate(names) if name in flat]
    head_to_tail = sorted(known, key=lambda point: -rest[point, 0])
    left = [point for point in head_to_tail if rest[point, 1] >= 0]
    right = [point for point in head_to_tail if rest[point, 1] <= 0]
    unknown = [point for point in range(1, len(names)) if point not in known]
    triangles = [(0, a, b) for fan in (left, right, unknown) for a, b in itertools.pairwise(fan)]
    if not triangles:
        triangles = [(0, 1, 1)]  # A surface needs one, even if it has no area.
    return names, rest, np.array(triangles)
