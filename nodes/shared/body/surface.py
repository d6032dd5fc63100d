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
    names, flat = ["centre", *landmarks], species.landmark_points
    rest = np.array([(*flat.get(name, (0, 0)), 0) for name in names], float)
    own = [n for n, name in enumerate(names) if name in flat]
    fans = [sorted((n for n in own if side * rest[n, 1] >= 0), key=lambda n: -rest[n, 0]) for side in (1, -1)]
    fans.append([n for n in range(1, len(names)) if n not in own])
    return names, rest, np.array([(0, a, b) for fan in fans for a, b in itertools.pairwise(fan)] or [(0, 1, 1)])
