"""What the regressor sees and says, in the frame of an upright camera that looks straight at the animal."""

import numpy as np

from nodes.shared.tracking.rows import COSINES, SINES
from stream.messages import Array

HEAD = 6  # outputs before the angles and shape: the body's forward and left


def facing(gaze: Array) -> Array:
    """(..., 3, 3) with rows right, down and ahead."""
    right = np.cross(gaze, [1e-6, 0, 1])
    right /= np.linalg.norm(right, axis=-1, keepdims=True)
    return np.stack([right, np.cross(gaze, right), gaze], axis=-2)


def inputs(xy: Array, rim: Array, climb: Array) -> Array:
    """From landmarks (n, landmarks, 2), the silhouette's rim (n, m, 2), and the gaze's height. NaN is unseen."""
    middle = np.nanmean(xy, axis=1, keepdims=True)
    size = np.sqrt(np.nanmean((xy - middle) ** 2, axis=(1, 2), keepdims=True)) + 1e-9
    reach = (((rim - middle) / size) @ np.array([COSINES, SINES])).max(axis=1)
    parts = (
        ((xy - middle) / size).reshape(len(xy), -1),
        np.isfinite(xy[..., 0]),
        reach,
        np.isfinite(reach[:, :1]),
        climb[:, None],
    )
    return np.nan_to_num(np.hstack(parts)).astype(np.float32)


def rotation_of(outputs: Array) -> Array:
    forward = outputs[:3] / np.linalg.norm(outputs[:3])
    up = np.cross(forward, outputs[3:HEAD])
    up /= np.linalg.norm(up)
    return np.column_stack([forward, np.cross(up, forward), up])


def rim_of(outline: Array) -> Array:
    """The corners of the polygon that an outline's reaches bound."""
    sides = np.column_stack([COSINES, SINES]).astype(float)
    pairs = np.stack([sides, np.roll(sides, -1, axis=0)], axis=1)
    return np.linalg.solve(pairs, np.column_stack([outline, np.roll(outline, -1)])[..., None])[..., 0]
