"""A species' joint tree as arrays, and where its points lie in a pose.

A state is the centre (3), a turn (3), the joints' angles, and the logarithms of the animal's scale and of each bone's
length. The body's rotation is kept beside it as a matrix; the turn is only ever a small step from that.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.species import Species, twin
from nodes.shared.numerics.kernel import leaf
from stream.errors import InputError
from stream.messages import Array

PLACE, TURN, ANGLES = 0, 3, 6


class Tree(NamedTuple):
    parents: Array  # (points,) the centre is point 0
    bones: Array  # (points, 3) from each parent, at rest
    radii: Array
    angle_of: Array  # (points, 3) the state's index of the turn about each axis, or -1
    signs: Array  # (points, 3) so that equal angles on the two sides are mirror images
    length_of: Array  # (points,) the state's index of the bone's length, which twins share
    limits: Array  # (state, 2)
    scale: int  # the state's index of the scale, before which lies the pose and from which the shape


class Body:
    def __init__(self, species: Species) -> None:
        if (skeleton := species.skeleton) is None:
            raise InputError(f"species {species.name} has no skeleton to fit; add one, as docs/fitting.md shows")
        self.species, self.bone_names = species, list(skeleton.joints)
        joints = {own: (name, joint) for name, joint in skeleton.joints.items() for own in (name, twin(name))}
        self.names = ["centre", *joints]
        turns = {
            f"{own}_{axis}": limits
            for own, (_, joint) in joints.items()
            for axis in "xyz"
            if (limits := getattr(joint, axis))
        }
        self.angle_names, scale = list(turns), ANGLES + len(turns)
        sides = np.array([1, *(1 if own == name else -1 for own, (name, _) in joints.items())])
        self.rest = np.array([(0, 0, 0), *(joint.at for _, joint in joints.values())]) * np.column_stack(
            [sides**2, sides, sides**2]
        )
        parents = np.array(
            [0, *(self.names.index(j.parent if own == name else twin(j.parent)) for own, (name, j) in joints.items())]
        )
        index = {name: ANGLES + n for n, name in enumerate(turns)}
        limits = np.tile([-np.inf, np.inf], (scale + 1 + len(self.bone_names), 1))
        limits[ANGLES:scale], limits[scale + 1 :] = np.radians(list(turns.values())).reshape(-1, 2), np.log([0.6, 1.6])
        self.tree = Tree(
            parents,
            self.rest - self.rest[parents],
            np.array([species.body.width_m / 2, *(joint.radius_m for _, joint in joints.values())]),
            np.array([[index.get(f"{name}_{axis}", -1) for axis in "xyz"] for name in self.names]),
            np.column_stack([sides, sides**2, sides]).astype(float),
            np.array([scale, *(scale + 1 + self.bone_names.index(name) for name, _ in joints.values())]),
            limits,
            scale,
        )
        faces = dict.fromkeys(own for face in skeleton.surface for own in (face, tuple(map(twin, face))))
        self.triangles = np.array([[self.names.index(name) for name in face] for face in faces])
        self.table = skeleton.table or list(species.landmark_points)
        self.twins = [(index[name] - ANGLES, index[twin(name)] - ANGLES) for name in turns if twin(name) != name]
        sided = [
            {own: angle for name, angle in pose.items() for own in (name, twin(name))}
            for pose in skeleton.poses.values()
        ]
        self.other_poses = [np.radians([pose.get(name, 0.0) for name in turns]) for pose in sided]

    def points(self, state: Array, rotation: Array) -> Array:
        count = len(self.names)
        articulate(
            self.tree,
            state,
            rotation,
            points := np.empty((count, 3)),
            np.empty((count, 3, 3)),
            np.empty((len(state), 3)),
        )
        return points

    def lengths_m(self, state: Array) -> Array:
        """Of `bone_names`."""
        rows = [self.names.index(name) for name in self.bone_names]
        return np.linalg.norm(self.tree.bones[rows], axis=1) * np.exp(
            state[self.tree.scale] + state[self.tree.scale + 1 :]
        )


@leaf
def articulate(tree: Tree, state: Array, rotation: Array, points: Array, frames: Array, axes: Array) -> None:
    """Fills in each point, each bone's frame, and the axis in the world about which each angle turns."""
    for i in range(3):
        points[0, i] = state[PLACE + i]
    for p in range(len(points)):
        parent, frame = tree.parents[p], frames[p]
        for i in range(3):
            for j in range(3):
                frame[i, j] = frames[parent, i, j] if p else rotation[i, j]
        for axis in (2, 0, 1):  # sweep, then lift, then twist
            if tree.angle_of[p, axis] >= 0:
                index, sign, a, b = tree.angle_of[p, axis], tree.signs[p, axis], (axis + 1) % 3, (axis + 2) % 3
                cosine, sine = np.cos(state[index]), sign * np.sin(state[index])
                for i in range(3):
                    axes[index, i] = sign * frame[i, axis]
                    frame[i, a], frame[i, b] = (
                        cosine * frame[i, a] + sine * frame[i, b],
                        cosine * frame[i, b] - sine * frame[i, a],
                    )
        stretch, bone = np.exp(state[tree.scale] + state[tree.length_of[p]]), tree.bones[p]
        for i in range(3 if p else 0):
            points[p, i] = points[parent, i] + stretch * (
                frame[i, 0] * bone[0] + frame[i, 1] * bone[1] + frame[i, 2] * bone[2]
            )


@leaf
def derivatives(tree: Tree, points: Array, axes: Array, p: int, columns: Array, values: Array) -> int:
    """The entries of the state that move point `p`, and how far each moves it (n, 3). Returns their number."""
    for i in range(3):
        columns[i], columns[3 + i], columns[6] = PLACE + i, TURN + i, tree.scale
        for j in range(3):
            values[i, j], values[3 + i, j], values[6, j] = i == j, 0.0, points[p, j] - points[0, j]
        a, b = (i + 1) % 3, (i + 2) % 3
        values[3 + i, a], values[3 + i, b] = points[0, b] - points[p, b], points[p, a] - points[0, a]
    count, joint = 7, p
    while joint:
        parent, columns[count] = tree.parents[joint], tree.length_of[joint]
        for i in range(3):
            values[count, i] = points[joint, i] - points[parent, i]
        count += 1
        for index in tree.angle_of[joint]:
            for i in range(3 if index >= 0 else 0):
                a, b, columns[count] = (i + 1) % 3, (i + 2) % 3, index
                values[count, i] = axes[index, a] * (points[p, b] - points[parent, b]) - axes[index, b] * (
                    points[p, a] - points[parent, a]
                )
            count += index >= 0
        joint = parent
    return count
