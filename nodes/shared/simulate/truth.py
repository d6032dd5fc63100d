"""What a simulated frame really holds, as rows of truth2d.csv and truth3d.csv."""

from typing import Any

import numpy as np

from nodes.shared.body.model import articulate, attitude, quaternion
from nodes.shared.body.species import Species
from nodes.shared.simulate.render import flat_wings
from nodes.shared.simulate.scene import Scene
from stream.messages import Array

COLUMNS_2D = ["frame", "camera", "animal", "x", "y", "whole", "overlapped", "wingbeat_hz"]
COLUMNS_3D = ["frame", "animal", "views", "x", "y", "z", "qw", "qx", "qy", "qz", "wingbeat_hz"]  # and the landmarks
FIRST_NUMBER = 10_000  # Animals already under way at the start have negative numbers.
Rows = list[list[Any]]


def landmark_columns(scene: Scene) -> list[str]:
    return [f"{name}_{axis}" for name in landmark_names(scene.species) for axis in "xyz"]


def landmark_names(species: Species) -> list[str]:
    return list(dict.fromkeys(["left_wingtip", "right_wingtip", *species.landmark_points]))


def posed(scene: Scene, state: dict[str, Array]) -> tuple[Array, Array]:
    """Quaternions, and (n, points, 3) in the world: the landmarks, and then the wings' corners."""
    species = scene.species
    marks = [species.landmark_points[name] for name in landmark_names(scene.species)]
    flat, axes = np.array([*marks, *flat_wings(scene)]), np.empty((3, 3))
    points, rotations = np.empty((len(state["xyz"]), len(flat), 3)), np.empty((len(state["xyz"]), 4))
    for i, animal in enumerate(state["animals"]):
        own = np.column_stack([flat[:, 0] * np.where(flat[:, 1] == 0, animal["length"], animal["chord"]), flat[:, 1]])
        articulate(own, species.wing.root_m, species.wing.wrist_m, state["shape"][i], points[i])
        attitude(state["velocity"][i], state["roll"][i], axes)
        quaternion(state["velocity"][i], state["roll"][i], rotations[i])
        points[i] = state["xyz"][i] + animal["scale"] * points[i] @ axes.T
    return rotations, points


def truth_rows(scene: Scene, names: list[str], frame: int, state: dict[str, Array]) -> tuple[Rows, Rows]:
    rotations, points = posed(scene, state)
    numbers, rates = state["animals"]["number"] + FIRST_NUMBER, state["animals"]["wingbeat_hz"].round(3)
    views, shown, rows_2d = np.zeros(len(numbers), int), np.zeros(len(numbers), bool), []
    for name, camera in zip(names, scene.cameras, strict=True):
        pixels, centres = camera.project(points), camera.project(state["xyz"]).round(2)
        low, high, size = pixels.min(axis=1) - 1, pixels.max(axis=1) + 1, (camera.width - 1, camera.height - 1)
        whole, partly = ((low >= 0) & (high <= size)).all(axis=1), ((high >= -1) & (low <= size)).all(axis=1)
        overlapped = ((low[:, None] < high) & (high[:, None] > low)).all(axis=2).sum(axis=1) > 1
        rows_2d += [
            [frame, name, numbers[i], *centres[i], int(whole[i]), int(overlapped[i]), rates[i]]
            for i in np.flatnonzero(partly)
        ]
        views, shown = views + whole, shown | partly
    marks = points[:, : len(landmark_names(scene.species))]
    values = np.column_stack(
        [state["xyz"], rotations, rates, marks.reshape(len(rates), -1 if len(rates) else 0)]
    ).round(5)
    return rows_2d, [[frame, numbers[i], views[i], *values[i]] for i in np.flatnonzero(shown)]
