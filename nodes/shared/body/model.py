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
    arm = 1.0 - ARM_SHORTENING * shape[FOLD]
    arm_x, arm_out = arm * np.sin(shape[SWEEP]), arm * np.cos(shape[SWEEP])
    arm_y, arm_z = arm_out * np.cos(shape[ELBOW]), arm_out * np.sin(shape[ELBOW])
    sweep, raised = shape[SWEEP] - HAND_RETRACTION * shape[FOLD], shape[ELBOW] + shape[WRIST]
    hand_x, hand_y, hand_z = np.sin(sweep), np.cos(sweep) * np.cos(raised), np.cos(sweep) * np.sin(raised)
    for i in range(len(flat)):
        out = abs(flat[i, 1])
        on_arm, on_hand = max(min(out, wrist_m) - root_m, 0.0), max(out - wrist_m, 0.0)
        points[i, 0] = flat[i, 0] + on_arm * arm_x + on_hand * hand_x
        points[i, 1] = np.sign(flat[i, 1]) * (min(out, root_m) + on_arm * arm_y + on_hand * hand_y)
        points[i, 2] = on_arm * arm_z + on_hand * hand_z


@leaf
def attitude(velocity: Array, roll: float, axes: Array) -> None:
    """Fills `axes` with the body's forward, left and up as columns: along `velocity`, rolled to the right."""
    yaw = np.arctan2(velocity[1], velocity[0])
    climb = np.arctan2(velocity[2], np.hypot(velocity[0], velocity[1]))
    cy, sy, cc, sc, cr, sr = np.cos(yaw), np.sin(yaw), np.cos(climb), np.sin(climb), np.cos(roll), np.sin(roll)
    forward, left, up = (cy * cc, sy * cc, sc), (-sy, cy, 0.0), (-cy * sc, -sy * sc, cc)
    for i in range(3):
        axes[i, 0], axes[i, 1], axes[i, 2] = forward[i], cr * left[i] + sr * up[i], cr * up[i] - sr * left[i]


@leaf
def turning_bank(velocity: Array, acceleration: Array) -> float:
    """The roll at which lift alone would bend the path like this, in level flight."""
    yaw = np.arctan2(velocity[1], velocity[0])
    return -np.arctan2(np.cos(yaw) * acceleration[1] - np.sin(yaw) * acceleration[0], GRAVITY_M_S2)


@leaf
def quaternion(velocity: Array, roll: float, out: Array) -> None:
    """(w, x, y, z) of the rotation that `attitude` gives."""
    yaw = np.arctan2(velocity[1], velocity[0]) / 2
    pitch = -np.arctan2(velocity[2], np.hypot(velocity[0], velocity[1])) / 2
    cy, sy, cp, sp, cr, sr = np.cos(yaw), np.sin(yaw), np.cos(pitch), np.sin(pitch), np.cos(roll / 2), np.sin(roll / 2)
    out[0], out[1] = cr * cp * cy + sr * sp * sy, sr * cp * cy - cr * sp * sy
    out[2], out[3] = cr * sp * cy + sr * cp * sy, cr * cp * sy - sr * sp * cy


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
