"""The articulated body: where a point of the flat animal lies, given its wings' shape and its attitude."""

import numpy as np

from nodes.shared.body.species import Species
from nodes.shared.numerics.kernel import leaf
from stream.messages import Array

ELBOW, WRIST, SWEEP, FOLD = range(4)  # a wing's shape; angles in radians
ARM_SHORTENING = 0.35  # of a fully folded arm
HAND_RETRACTION = 1.0  # radians by which a fully folded hand swings back
CYCLE_STEPS = 240
GRAVITY_M_S2 = 9.81


def cycle_table(species: Species) -> Array:
    """(CYCLE_STEPS, 4): the key shapes, interpolated round the cycle by their Fourier series."""
    keys = np.array([[*np.radians([k.elbow_deg, k.wrist_deg, k.sweep_deg]), k.fold] for k in species.cycle])
    spectrum = np.fft.rfft(keys, axis=0)
    if len(keys) % 2 == 0:
        spectrum[-1] /= 2
    return np.ascontiguousarray(np.fft.irfft(spectrum, CYCLE_STEPS, axis=0) * CYCLE_STEPS / len(keys))


@leaf
def articulate(flat: Array, root_m: float, wrist_m: float, shape: Array, points: Array) -> None:
    """Bends `flat` (n, 2) into `points` (n, 3) in the body frame.

    Chords stay parallel to the body's axis, as the airflow keeps them, so sweeping shears a panel.
    """
    # How far a point goes forward (x), outward (y) and up (z) for each metre along the arm, and along the hand.
    arm = 1.0 - ARM_SHORTENING * shape[FOLD]
    arm_out = arm * np.cos(shape[SWEEP])
    arm_x = arm * np.sin(shape[SWEEP])
    arm_y = arm_out * np.cos(shape[ELBOW])
    arm_z = arm_out * np.sin(shape[ELBOW])
    hand_sweep = shape[SWEEP] - HAND_RETRACTION * shape[FOLD]
    hand_raised = shape[ELBOW] + shape[WRIST]
    hand_x = np.sin(hand_sweep)
    hand_y = np.cos(hand_sweep) * np.cos(hand_raised)
    hand_z = np.cos(hand_sweep) * np.sin(hand_raised)
    for i in range(len(flat)):
        out = abs(flat[i, 1])
        on_arm = max(min(out, wrist_m) - root_m, 0.0)
        on_hand = max(out - wrist_m, 0.0)
        points[i, 0] = flat[i, 0] + on_arm * arm_x + on_hand * hand_x
        points[i, 1] = np.sign(flat[i, 1]) * (min(out, root_m) + on_arm * arm_y + on_hand * hand_y)
        points[i, 2] = on_arm * arm_z + on_hand * hand_z


@leaf
def attitude(velocity: Array, roll: float, axes: Array) -> None:
    """Fills `axes` with the body's forward, left and up as columns: along `velocity`, rolled to the right."""
    yaw = np.arctan2(velocity[1], velocity[0])
    climb = np.arctan2(velocity[2], np.hypot(velocity[0], velocity[1]))
    cos_yaw = np.cos(yaw)
    sin_yaw = np.sin(yaw)
    cos_climb = np.cos(climb)
    sin_climb = np.sin(climb)
    cos_roll = np.cos(roll)
    sin_roll = np.sin(roll)
    forward = (cos_yaw * cos_climb, sin_yaw * cos_climb, sin_climb)
    left = (-sin_yaw, cos_yaw, 0.0)  # before the roll, as is `up`
    up = (-cos_yaw * sin_climb, -sin_yaw * sin_climb, cos_climb)
    for i in range(3):
        axes[i, 0] = forward[i]
        axes[i, 1] = cos_roll * left[i] + sin_roll * up[i]
        axes[i, 2] = cos_roll * up[i] - sin_roll * left[i]


@leaf
def turning_bank(velocity: Array, acceleration: Array) -> float:
    """The roll at which lift alone would bend the path like this, in level flight."""
    yaw = np.arctan2(velocity[1], velocity[0])
    return -np.arctan2(np.cos(yaw) * acceleration[1] - np.sin(yaw) * acceleration[0], GRAVITY_M_S2)


@leaf
def quaternion(velocity: Array, roll: float, out: Array) -> None:
    """(w, x, y, z) of the rotation that `attitude` gives."""
    half_yaw = np.arctan2(velocity[1], velocity[0]) / 2
    half_pitch = -np.arctan2(velocity[2], np.hypot(velocity[0], velocity[1])) / 2
    cos_yaw = np.cos(half_yaw)
    sin_yaw = np.sin(half_yaw)
    cos_pitch = np.cos(half_pitch)
    sin_pitch = np.sin(half_pitch)
    cos_roll = np.cos(roll / 2)
    sin_roll = np.sin(roll / 2)
    out[0] = cos_roll * cos_pitch * cos_yaw + sin_roll * sin_pitch * sin_yaw
    out[1] = sin_roll * cos_pitch * cos_yaw - cos_roll * sin_pitch * sin_yaw
    out[2] = cos_roll * sin_pitch * cos_yaw + sin_roll * cos_pitch * sin_yaw
    out[3] = cos_roll * cos_pitch * sin_yaw - sin_roll * sin_pitch * cos_yaw


def quaternion_of(rotation: Array) -> Array:
    """(w, x, y, z) of a matrix, from the row of their products that is largest."""
    (a, b, c), (d, e, f), (g, h, i) = rotation.tolist()
    products = [
        [1 + a + e + i, h - f, c - g, d - b],
        [h - f, 1 + a - e - i, b + d, c + g],
        [c - g, b + d, 1 - a + e - i, f + h],
        [d - b, c + g, f + h, 1 - a - e + i],
    ]
    row = np.array(products[max(range(4), key=lambda n: products[n][n])])
    return row / np.copysign(np.linalg.norm(row), row[0])
