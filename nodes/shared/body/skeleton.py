"""A species' joint tree as arrays, and where its points lie in a pose.

A state is the centre (3), a turn (3), the joints' angles, and the logarithms of the animal's scale and of each bone's
length. The body's rotation is kept beside it as a matrix; the turn is only ever a small step from that.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.body.species import Joint, Skeleton, Species, twin
from nodes.shared.numerics.kernel import leaf
from stream.errors import InputError
from stream.messages import Array

PLACE, TURN, ANGLES = 0, 3, 6  # where each starts in a state
SCALE_ROW = 6  # of a point's derivatives, after those by the place and the turn
BONE_FACTORS = 0.6, 1.6  # the least and most that a bone may be, times its length in the species' file


class Tree(NamedTuple):
    parents: Array  # (points,) the centre is point 0
    bones: Array  # (points, 3) metres from each parent, at rest
    radii: Array  # (points,) metres, of the ball about each
    angle_of: Array  # (points, 3) the state's index of the turn about each axis, or -1
    signs: Array  # (points, 3) so that equal angles on the two sides are mirror images
    length_of: Array  # (points,) the state's index of the bone's length, which twins share
    limits: Array  # (state, 2) least and most
    scale: int  # the state's index of the scale, before which lies the pose and from which the shape


class _SidedJoint(NamedTuple):
    """A joint of the species' file, or the mirror image on the right that it implies."""

    bone: str  # its name in the file
    parent: str
    side: int  # -1 for the mirror image, and else 1
    joint: Joint


def _both_sides(skeleton: Skeleton) -> dict[str, _SidedJoint]:
    joints = {}
    for name, joint in skeleton.joints.items():
        joints[name] = _SidedJoint(name, joint.parent, 1, joint)
        if twin(name) != name:
            joints[twin(name)] = _SidedJoint(name, twin(joint.parent), -1, joint)
    return joints


def _angle_limits_deg(joints: dict[str, _SidedJoint]) -> dict[str, tuple[float, float]]:
    """By the name of each angle that is free to turn, such as left_wrist_z."""
    limits = {}
    for name, sided in joints.items():
        for axis in "xyz":
            if own := getattr(sided.joint, axis):
                limits[f"{name}_{axis}"] = own
    return limits


class Body:
    """A species' skeleton with both of its sides: the names of its points, angles and bones, and its `Tree`."""

    def __init__(self, species: Species) -> None:
        skeleton = species.skeleton
        if skeleton is None:
            raise InputError(f"species {species.name} has no skeleton to fit; add one, as docs/fitting.md shows")
        joints = _both_sides(skeleton)
        self.species = species
        self.names = ["centre", *joints]
        self.bone_names = list(skeleton.joints)
        self.angle_names = list(_angle_limits_deg(joints))
        self.rest = np.zeros((len(self.names), 3))  # metres, in the body's frame
        for point, sided in enumerate(joints.values(), start=1):
            self.rest[point] = np.multiply(sided.joint.at, (1, sided.side, 1))
        self.tree = self._tree(joints)
        self.triangles = self._triangles(skeleton)
        self.table = skeleton.table or list(species.landmark_points)
        self.twins = [  # each angle on the left and its mirror image, as places in `angle_names`
            (left, self.angle_names.index(twin(name)))
            for left, name in enumerate(self.angle_names)
            if twin(name) != name
        ]
        self.other_poses = [self._angles(pose) for pose in skeleton.poses.values()]

    def _tree(self, joints: dict[str, _SidedJoint]) -> Tree:
        scale = ANGLES + len(self.angle_names)
        first_bone = scale + 1
        limits = np.tile([-np.inf, np.inf], (first_bone + len(self.bone_names), 1))
        limits[ANGLES:scale] = np.radians(list(_angle_limits_deg(joints).values())).reshape(-1, 2)
        limits[first_bone:] = np.log(BONE_FACTORS)
        entries = {name: entry for entry, name in enumerate(self.angle_names, start=ANGLES)}
        limbs = joints.values()
        parents = np.array([0, *(self.names.index(limb.parent) for limb in limbs)])
        return Tree(
            parents=parents,
            bones=self.rest - self.rest[parents],
            radii=np.array([self.species.body.width_m / 2, *(limb.joint.radius_m for limb in limbs)]),
            angle_of=np.array([[entries.get(f"{name}_{axis}", -1) for axis in "xyz"] for name in self.names]),
            signs=np.array([(1, 1, 1), *((limb.side, 1, limb.side) for limb in limbs)], float),
            length_of=np.array([scale, *(first_bone + self.bone_names.index(limb.bone) for limb in limbs)]),
            limits=limits,
            scale=scale,
        )

    def _triangles(self, skeleton: Skeleton) -> Array:
        faces: list[tuple[str, ...]] = []
        for face in skeleton.surface:
            faces.append(face)
            faces.append(tuple(map(twin, face)))
        return np.array([[self.names.index(name) for name in face] for face in dict.fromkeys(faces)])

    def _angles(self, pose_deg: dict[str, float]) -> Array:
        """All angles in radians, from a named pose's angles on the left."""
        both_deg = {}
        for name, angle_deg in pose_deg.items():
            both_deg[name] = angle_deg
            both_deg[twin(name)] = angle_deg
        return np.radians([both_deg.get(name, 0.0) for name in self.angle_names])

    def points(self, state: Array, rotation: Array) -> Array:
        """(points, 3) in the world."""
        points = np.empty((len(self.names), 3))
        frames = np.empty((len(self.names), 3, 3))
        axes = np.empty((len(state), 3))
        articulate(self.tree, state, rotation, points, frames, axes)
        return points

    def lengths_m(self, state: Array) -> Array:
        """Of `bone_names`."""
        rows = [self.names.index(name) for name in self.bone_names]
        factors = np.exp(state[self.tree.scale] + state[self.tree.scale + 1 :])
        return np.linalg.norm(self.tree.bones[rows], axis=1) * factors


@leaf
def _turn_frame(frame: Array, axis: int, cosine: float, sine: float) -> None:
    """Turns a frame about one of its own axes, which are its columns."""
    a = (axis + 1) % 3
    b = (axis + 2) % 3
    for i in range(3):
        old_a = frame[i, a]
        old_b = frame[i, b]
        frame[i, a] = cosine * old_a + sine * old_b
        frame[i, b] = cosine * old_b - sine * old_a


@leaf
def articulate(tree: Tree, state: Array, rotation: Array, points: Array, frames: Array, axes: Array) -> None:
    """Fills in each point, each bone's frame, and the axis in the world about which each angle turns.

    This is forward kinematics: a bone's frame is its parent's, turned by its own angles. Parents come first.
    """
    for i in range(3):
        points[0, i] = state[PLACE + i]
        for j in range(3):
            frames[0, i, j] = rotation[i, j]
    for point in range(1, len(points)):
        parent = tree.parents[point]
        frame = frames[point]
        for i in range(3):
            for j in range(3):
                frame[i, j] = frames[parent, i, j]
        for axis in (2, 0, 1):  # sweep, then lift, then twist
            entry = tree.angle_of[point, axis]
            if entry < 0:
                continue
            sign = tree.signs[point, axis]
            for i in range(3):
                axes[entry, i] = sign * frame[i, axis]
            _turn_frame(frame, axis, np.cos(state[entry]), sign * np.sin(state[entry]))
        stretch = np.exp(state[tree.scale] + state[tree.length_of[point]])
        bone = tree.bones[point]
        for i in range(3):
            turned = frame[i, 0] * bone[0] + frame[i, 1] * bone[1] + frame[i, 2] * bone[2]
            points[point, i] = points[parent, i] + stretch * turned


@leaf
def _whole_body_derivatives(tree: Tree, points: Array, point: int, columns: Array, motions: Array) -> None:
    """The rows up to SCALE_ROW: moving the centre, turning about it, and growing from it."""
    for axis in range(3):
        columns[PLACE + axis] = PLACE + axis
        columns[TURN + axis] = TURN + axis
        for i in range(3):
            motions[PLACE + axis, i] = 0.0
            motions[TURN + axis, i] = 0.0
        motions[PLACE + axis, axis] = 1.0
        a = (axis + 1) % 3
        b = (axis + 2) % 3
        motions[TURN + axis, a] = points[0, b] - points[point, b]
        motions[TURN + axis, b] = points[point, a] - points[0, a]
        motions[SCALE_ROW, axis] = points[point, axis] - points[0, axis]
    columns[SCALE_ROW] = tree.scale


@leaf
def derivatives(tree: Tree, points: Array, axes: Array, point: int, columns: Array, motions: Array) -> int:
    """Fills in the entries of the state that move `point`, and how far each moves it (n, 3). Returns their number.

    On the way from the point to the centre, the logarithm of a bone's length moves it by that bone, and an angle by
    the cross product of its axis with the lever from its pivot.
    """
    _whole_body_derivatives(tree, points, point, columns, motions)
    count = SCALE_ROW + 1
    joint = point
    while joint != 0:
        pivot = tree.parents[joint]
        columns[count] = tree.length_of[joint]
        for i in range(3):
            motions[count, i] = points[joint, i] - points[pivot, i]
        count += 1
        for entry in tree.angle_of[joint]:
            if entry < 0:
                continue
            columns[count] = entry
            for i in range(3):
                a = (i + 1) % 3
                b = (i + 2) % 3
                lever_a = points[point, a] - points[pivot, a]
                lever_b = points[point, b] - points[pivot, b]
                motions[count, i] = axes[entry, a] * lever_b - axes[entry, b] * lever_a
            count += 1
        joint = pivot
    return count
