"""What a simulated frame really holds, as rows of truth2d.csv and truth3d.csv."""

from typing import Any

import numpy as np

from nodes.shared.body.model import attitude, quaternion
from nodes.shared.body.species import Species
from nodes.shared.numerics.kernel import kernel
from nodes.shared.simulate.flight import SceneState
from nodes.shared.simulate.render import flat_wings
from nodes.shared.simulate.scene import Scene
from nodes.shared.simulate.wings import bend
from stream.messages import Array

COLUMNS_2D = ["frame", "camera", "animal", "x", "y", "whole", "overlapped", "wingbeat_hz", "gliding"]
COLUMNS_3D = ["frame", "animal", "views", "x", "y", "z", "qw", "qx", "qy", "qz", "wingbeat_hz"]  # See `columns_3d`.
FIRST_NUMBER = 10_000  # Animals already under way at the start have negative numbers.
BOX_MARGIN_PX = 1  # around an animal's points, for the blur
Rows = list[list[Any]]


def columns_3d(scene: Scene) -> list[str]:
    return [*COLUMNS_3D, *(f"{name}_{axis}" for name in landmark_names(scene.species) for axis in "xyz"), "gliding"]


def landmark_names(species: Species) -> list[str]:
    return list(dict.fromkeys(["left_wingtip", "right_wingtip", *species.landmark_points]))


def posed(scene: Scene, state: SceneState) -> tuple[Array, Array]:
    """Quaternions, and (n, points, 3) in the world: the landmarks, and then the wings' corners."""
    species = scene.species
    landmarks = [species.landmark_points[name] for name in landmark_names(species)]
    flat = np.array([*landmarks, *flat_wings(scene)])
    points = np.empty((len(state.animals), len(flat), 3))
    quaternions = np.empty((len(state.animals), 4))
    _fill_poses(state, flat, species.wing.root_m, species.wing.wrist_m, quaternions, points)
    return quaternions, points


@kernel
def _fill_poses(
    state: SceneState, flat: Array, root_m: float, wrist_m: float, quaternions: Array, points: Array
) -> None:
    axes = np.empty((3, 3))
    stretched = flat.copy()
    on_body = np.empty((len(flat), 3))
    for index, animal in enumerate(state.animals):
        for point in range(len(flat)):
            stretched[point, 0] = flat[point, 0] * (animal.length if flat[point, 1] == 0 else animal.chord)
        bend(stretched, root_m, wrist_m, state.shape[index], state.flex[index], on_body)
        attitude(state.velocity[index], state.roll[index], axes)
        quaternion(state.velocity[index], state.roll[index], quaternions[index])
        for point in range(len(flat)):
            for axis in range(3):
                offset = 0.0
                for along in range(3):
                    offset += animal.scale * on_body[point, along] * axes[axis, along]
                points[index, point, axis] = state.xyz[index, axis] + offset


def _visibility(pixels: Array, width: int, height: int) -> tuple[Array, Array, Array]:
    """For each animal's points (n, points, 2): is their box whole in the picture, partly in it, and on another's?"""
    by_point = np.ascontiguousarray(pixels.swapaxes(0, 1))  # numpy reduces over a first axis many times faster
    low = by_point.min(axis=0) - BOX_MARGIN_PX
    high = by_point.max(axis=0) + BOX_MARGIN_PX
    last_pixel = (width - 1, height - 1)
    whole = ((low >= 0) & (high <= last_pixel)).all(axis=1)
    partly = ((high >= -1) & (low <= last_pixel)).all(axis=1)
    starts_before_end = (low[:, None, 0] < high[:, 0]) & (low[:, None, 1] < high[:, 1])
    overlaps = starts_before_end & starts_before_end.T
    return whole, partly, overlaps.sum(axis=1) > 1  # Each box overlaps itself.


def truth_rows(scene: Scene, names: list[str], frame: int, time_s: float) -> tuple[Rows, Rows]:
    """The rows of COLUMNS_2D and of `columns_3d`, for the animals that a camera shows at least partly."""
    state = scene.state(time_s)
    quaternions, points = posed(scene, state)
    numbers = state.animals["number"] + FIRST_NUMBER
    rates_hz = state.animals["wingbeat_hz"].round(3).astype(object)
    rates_hz[state.gliding] = None  # an empty cell
    gliding = state.gliding.astype(int)
    whole_views = np.zeros(len(numbers), int)
    shown = np.zeros(len(numbers), bool)
    rows_2d = []
    for view, (name, camera) in enumerate(zip(names, scene.cameras, strict=True)):
        shift_px = scene.shift_px(view, time_s)
        whole, partly, overlapped = _visibility(camera.project(points) + shift_px, camera.width, camera.height)
        centres = (camera.project(state.xyz) + shift_px).round(2)
        columns = numbers, *centres.T, whole.astype(int), overlapped.astype(int), rates_hz, gliding
        rows_2d += [[frame, name, *row] for row in zip(*(column[partly].tolist() for column in columns), strict=True)]
        whole_views[whole] += 1
        shown |= partly
    landmark_count = len(landmark_names(scene.species))
    landmarks = points[:, :landmark_count].reshape(len(numbers), 3 * landmark_count)
    values = np.column_stack([state.xyz.round(5), quaternions.round(5), rates_hz, landmarks.round(5), gliding])
    rows_3d = [[frame, numbers[index], whole_views[index], *values[index].tolist()] for index in np.flatnonzero(shown)]
    return rows_2d, rows_3d
