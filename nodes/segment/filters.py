"""Filters at the scale of a small or faint animal, and the measured noise of their responses.

A single pixel beyond its margin only proposes a place. The filters then look at the pixels around it, so their cost
follows the foreground. Each is a mean over a few pixels, less the mean of a ring around the blob, which takes out
what drifts over a wider area: cloud, or a codec's blocks.
"""

import numpy as np

from nodes.segment.state import Model, Picture
from nodes.shared.numerics.kernel import Record, leaf
from stream.messages import Array

FINE = 0  # a 3 x 3 binomial filter, which matches a point seen through a lens
COARSE = 1  # a 5 x 5 mean, which matches a body
RING_PX = 3  # from the blob's box to the ring
RING_STEPS = 6  # pixels on each of its sides
WHITE_NOISE = np.array([0.43, 0.29])  # the responses' deviations to white noise of deviation 1, with the ring's share
NOISE_SAMPLES = 6  # places in each frame at which the responses' noise is measured
NOISE_SHARE = 0.1  # of the responses that exceed NOISE_SIGMAS; a quantile ignores the places that hold an animal
NOISE_SIGMAS = 1.645
NOISE_STEP = 0.01  # of the logarithm of the estimate, for each sample


@leaf
def _value_at(picture: Array, x: int, y: int) -> float:
    """Beyond the picture's edge, the nearest pixel."""
    return np.float64(picture[min(max(y, 0), picture.shape[0] - 1), min(max(x, 0), picture.shape[1] - 1)])


@leaf
def contrast_at(picture: Picture, model: Model, x: int, y: int) -> float:
    """Beyond the picture's edge, none."""
    height, width = picture.pixels.shape
    if 0 <= x < width and 0 <= y < height:
        return np.float64(picture.pixels[y, x]) - model.level[y, x] - picture.offset
    return 0.0


@leaf
def fine_mean(picture: Array, x: int, y: int) -> float:
    weighted = 0.0
    for down in range(-1, 2):
        for across in range(-1, 2):
            weighted += (2 - abs(down)) * (2 - abs(across)) * _value_at(picture, x + across, y + down)
    return weighted / 16


@leaf
def fine_response(picture: Picture, model: Model, x: int, y: int) -> float:
    weighted = 0.0
    for down in range(-1, 2):
        for across in range(-1, 2):
            weighted += (2 - abs(down)) * (2 - abs(across)) * contrast_at(picture, model, x + across, y + down)
    return weighted / 16


@leaf
def coarse_response(picture: Picture, model: Model, x: int, y: int) -> float:
    summed = 0.0
    for row in range(y - 2, y + 3):
        for column in range(x - 2, x + 3):
            summed += contrast_at(picture, model, column, row)
    return summed / 25


@leaf
def ring_mean(picture: Picture, model: Model, box: tuple[int, int, int, int], limit: float) -> float:
    """Around the box (left, top, right, bottom). Contrast is clipped to `limit`, as the ring may cross an animal."""
    left = box[0] - RING_PX
    top = box[1] - RING_PX
    right = box[2] - 1 + RING_PX
    bottom = box[3] - 1 + RING_PX
    summed = 0.0
    for step in range(RING_STEPS):
        across = (right - left) * step // RING_STEPS
        down = (bottom - top) * step // RING_STEPS
        for x, y in ((left + across, top), (right, top + down), (right - across, bottom), (left, bottom - down)):
            summed += min(max(contrast_at(picture, model, x, y), -limit), limit)
    return summed / (4 * RING_STEPS)


@leaf
def learn_filter_noise(picture: Picture, model: Model, state: Record, places: Array) -> None:
    """Tracks a quantile of each response where no pixel is foreground. A codec makes neighbouring pixels err alike."""
    width = picture.pixels.shape[1]
    limit = state.grow_sigma * picture.sigma
    for sample in range(NOISE_SAMPLES):
        turn = state.frames * NOISE_SAMPLES + sample
        place = (places[turn * 4 % len(places)] + turn) % picture.pixels.size
        x = place % width
        y = place // width
        if abs(contrast_at(picture, model, x, y)) > limit or model.ignored[y, x]:
            continue
        ring = ring_mean(picture, model, (x, y, x + 1, y + 1), limit)
        responses = (fine_response(picture, model, x, y), coarse_response(picture, model, x, y))
        for scale in (FINE, COARSE):
            share = state.filter_noise[scale]
            is_high = abs(responses[scale] - ring) > NOISE_SIGMAS * share * picture.sigma
            share *= 1 + NOISE_STEP * (1 if is_high else -NOISE_SHARE / (1 - NOISE_SHARE))
            state.filter_noise[scale] = min(max(share, WHITE_NOISE[scale]), 1.0)
