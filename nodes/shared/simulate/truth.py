"""What a simulated frame really holds, as rows of truth2d.csv and truth3d.csv."""

from typing import Any

import numpy as np

from nodes.shared.body.model import articulate, attitude, quaternion
from nodes.shared.body.species import Species
from nodes.shared.simulate.flight import SceneState
from nodes.shared.simulate.render import flat_wings
from nodes.shared.simulate.scene import Scene
from stream.messages import Array

COLUMNS_2D = ["frame", "camera", "animal", "x", "y", "whole", "overlapped", "wingbeat_hz"]
COLUMNS_3D = ["frame", "animal", "views", "x", "y", "z", "qw", "qx", "qy", "qz", "wingbeat_hz"]  # and the landmarks
FIRST_NUMBER = 10_000  # Animals already under way at the start have negative numbers.
BOX_MARGIN_PX = 1  # around an animal's points, for the blur
Rows = list[list[Any]]


def landmark_columns(scene: Scene) -> list[str]:
    return [f"{name}_{axis}" for name in landmark_names(scene.species) for axis in "xyz"]


def landmark_names(species: Species) -> list[str]:
    return list(dict.fromkeys(["left_wingtip", "right_wingtip", *species.landmark_points]))


def posed(scene: Scene, state: SceneState) -> tuple[Array, Array]:
    """Quaternions, and (n, points, 3) in the world: the landmarks, and then the wings' corners."""
    species = scene.species
    landmarks = [species.landmark_points[name] for name in landmark_names(species)]
    flat = np.array([*landmarks, *flat_wings(scene)])
    on_body = flat[:, 1] == 0
    axes = np.empty((3, 3))
    points = np.empty((len(state.animals), len(flat), 3))
    quaternions = np.empty((len(state.animals), 4))
    for index, animal in enumerate(state.animals):
        stretched = flat.copy()
        stretched[:, 0] *= np.where(on_body, animal["length"], animal["chord"])
        articulate(stretched, species.wing.root_m, species.wing.wrist_m, state.shape[index], points[index])
        attitude(state.velocity[index], state.roll[index], axes)
        quaternion(state.velocity[index], state.roll[index], quaternions[index])
        points[index] = state.xyz[index] + animal["scale"] * points[index] @ axes.T
    return quaternions, points


def _visibility(pixels: Array, width: int, height: int) -> tuple[Array, Array, Array]:
    """For each animal's points (n, points, 2): is their box whole in the picture, partly in it, and on another's?"""
    low = pixels.min(axis=1) - BOX_MARGIN_PX
    high = pixels.max(axis=1) + BOX_MARGIN_PX
    last_pixel = (width - 1, height - 1)
    whole = ((low >= 0) & (high <= last_pixel)).all(axis=1)
    partly = ((high >= -1) & (low <= last_pixel)).all(axis=1)
    overlaps = ((low[:, None] < high) & (high[:, None] > low)).all(axis=2)
    return whole, partly, overlaps.sum(axis=1) > 1  # Each box overlaps itself.


def truth_rows(scene: Scene, names: list[str], frame: int, state: SceneState) -> tuple[Rows, Rows]:
    """The rows of COLUMNS_2D and of COLUMNS_3D, for the animals that a camera shows at least partly."""
    quaternions, points = posed(scene, state)
    numbers = state.animals["number"] + FIRST_NUMBER
    rates_hz = state.animals["wingbeat_hz"].round(3)
    whole_views = np.zeros(len(numbers), int)
    shown = np.zeros(len(numbers), bool)
    rows_2d = []
    for name, camera in zip(names, scene.cameras, strict=True):
        whole, partly, overlapped = _visibility(camera.project(points), camera.width, camera.height)
        centres = camera.project(state.xyz).round(2)
        for index in np.flatnonzero(partly):
            flags = int(whole[index]), int(overlapped[index])
            rows_2d.append([frame, name, numbers[index], *centres[index], *flags, rates_hz[index]])
        whole_views[whole] += 1
        shown |= partly
    landmark_count = len(landmark_names(scene.species))
    landmarks = points[:, :landmark_count].reshape(len(numbers), 3 * landmark_count)
    values = np.column_stack([state.xyz, quaternions, rates_hz, landmarks]).round(5)
    rows_3d = [[frame, numbers[index], whole_views[index], *values[index]] for index in np.flatnonzero(shown)]
    return rows_2d, rows_3d
