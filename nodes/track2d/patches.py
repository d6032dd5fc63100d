"""What a body's patch says: whether it is whole, how rough the background is, and which way the body is smeared."""

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf
from nodes.track2d.state import Bodies, size_of

STREAK_CONTRAST = 115  # of 255: above this lies the body, and below it the wings
STREAK_ASPECT = 2.5  # length over width, from which a body is a streak


@leaf
def _start_of(bodies: Bodies, blob: int) -> int:
    start = 0
    for earlier in range(blob):
        start += bodies.boxes[earlier, 2] * bodies.boxes[earlier, 3]
    return start


@leaf
def is_cut(camera: Record, bodies: Bodies, body: int) -> bool:
    """Whether it reaches the picture's edge. What shows may then be only a wing."""
    box = bodies.boxes[bodies.blob[body]]
    if box[0] > 0 and box[1] > 0 and box[0] + box[2] < camera.width and box[1] + box[3] < camera.height:
        return False
    x = bodies.xy[body, 0]
    y = bodies.xy[body, 1]
    return min(x, y, camera.width - 1 - x, camera.height - 1 - y) < size_of(bodies, body)


@leaf
def roughness(bodies: Bodies, body: int) -> float:
    """The standard deviation of the pixels around the body's blob, over its contrast."""
    blob = bodies.blob[body]
    start = _start_of(bodies, blob)
    end = start + bodies.boxes[blob, 2] * bodies.boxes[blob, 3]
    contrast, pixels = bodies.contrast[start:end], bodies.pixels[start:end]
    count = summed = squares = 0
    for pixel in range(len(pixels)):  # Whole numbers and no branch let this run as vectors.
        is_around = int(np.int64(contrast[pixel] == 0))
        value = is_around * int(np.int64(pixels[pixel]))
        count += is_around
        summed += value
        squares += value * value
    if count == 0:
        return 0.0
    return np.sqrt(max(squares / count - (summed / count) ** 2, 0.0)) / abs(bodies.peak[body])


@leaf
def streak(bodies: Bodies, body: int) -> tuple[float, float]:
    """The long axis of the warm pixels about the body, as a unit vector; zeros if they have none."""
    blob = bodies.blob[body]
    box = bodies.boxes[blob]
    start = _start_of(bodies, blob)
    xx = xy = yy = 0.0
    for row in range(box[3]):
        for column in range(box[2]):
            if bodies.contrast[start + row * box[2] + column] > STREAK_CONTRAST:
                x = box[0] + column - bodies.xy[body, 0]
                y = box[1] + row - bodies.xy[body, 1]
                xx += x * x + 1 / 12  # the variance within a pixel
                xy += x * y
                yy += y * y + 1 / 12
    half_difference = np.hypot((xx - yy) / 2, xy)
    if (xx + yy) / 2 + half_difference <= STREAK_ASPECT**2 * ((xx + yy) / 2 - half_difference):
        return 0.0, 0.0
    angle = np.arctan2(2 * xy, xx - yy) / 2
    return np.cos(angle), np.sin(angle)
