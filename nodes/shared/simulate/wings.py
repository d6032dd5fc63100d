"""A simulated wing bends by six values: its arm and its hand each have an elevation, a sweep and a length."""

import numpy as np

from nodes.shared.body.model import ARM_SHORTENING, ELBOW, FOLD, HAND_RETRACTION, SWEEP, WRIST
from nodes.shared.numerics.kernel import leaf
from stream.messages import Array

# Angles are in radians, in the body's frame. A length is a share of the spread panel's.
BENDS = 6
ARM_ELEVATION, ARM_SWEEP, ARM_LENGTH, HAND_ELEVATION, HAND_SWEEP, HAND_LENGTH = range(BENDS)
LEFT, RIGHT = range(2)


@leaf
def bends_of(shape: Array) -> tuple[float, float, float, float, float, float]:
    """The six values of a species' four."""
    arm_length = 1.0 - ARM_SHORTENING * shape[FOLD]
    hand_sweep = shape[SWEEP] - HAND_RETRACTION * shape[FOLD]
    return shape[ELBOW], shape[SWEEP], arm_length, shape[ELBOW] + shape[WRIST], hand_sweep, 1.0


@leaf
def bend(flat: Array, root_m: float, wrist_m: float, shape: Array, flex: Array, points: Array) -> None:
    """Bends `flat` (n, 2) into `points` (n, 3) in the body frame, by `shape` (4,) and each wing's `flex` (2, 6).

    Chords stay parallel to the body's axis, as the airflow keeps them, so sweeping shears a panel.
    """
    both = bends_of(shape)
    for side in (LEFT, RIGHT):
        own = flex[side]
        arm_x, arm_y, arm_z = _panel(both[0] + own[0], both[1] + own[1], both[2] + own[2])
        hand_x, hand_y, hand_z = _panel(both[3] + own[3], both[4] + own[4], both[5] + own[5])
        for i in range(len(flat)):
            if (flat[i, 1] < 0) != (side == RIGHT):
                continue
            out = abs(flat[i, 1])
            on_arm = max(min(out, wrist_m) - root_m, 0.0)
            on_hand = max(out - wrist_m, 0.0)
            points[i, 0] = flat[i, 0] + on_arm * arm_x + on_hand * hand_x
            points[i, 1] = np.sign(flat[i, 1]) * (min(out, root_m) + on_arm * arm_y + on_hand * hand_y)
            points[i, 2] = on_arm * arm_z + on_hand * hand_z


@leaf
def _panel(elevation: float, sweep: float, length: float) -> tuple[float, float, float]:
    """How far a point goes forward, outward and up for each metre along a panel."""
    out = length * np.cos(sweep)
    return length * np.sin(sweep), out * np.cos(elevation), out * np.sin(elevation)
