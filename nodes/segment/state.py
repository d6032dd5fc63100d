"""What the segmentation kernels share: the background model, one frame, and the numbers that last between frames.

Kernels see every picture as 16 bits. An 8-bit one is multiplied by `count`, so that a mean or a margin can hold a
fraction of one of the camera's counts. Every level, contrast and noise here is in those multiplied units.
"""

from typing import NamedTuple

import numpy as np

from stream.messages import Array

WHITE = 65535
CELL_PX = 8  # the side of a cell of `moving_until`

STATE = np.dtype(
    [
        # From the settings.
        ("automatic", "?"),  # whether thresholds follow from the false-alarm rate, or `seed_sigma` is the one
        ("seed_sigma", "f8"),
        ("grow_sigma", "f8"),
        ("start_z", "f8"),  # deviations of a filter's response, from which a blob may start a track
        ("keep_z", "f8"),  # and from which it may continue one
        ("noise_floor", "f8"),
        ("min_area_px", "i8"),
        ("polarity", "i8"),  # 1 for bright bodies only, -1 for dark ones, 0 for either
        ("memory_frames", "f8"),
        ("row_stride", "i8"),  # One row in so many is learnt from each frame.
        # From the camera's depth.
        ("count", "i8"),
        ("white", "i8"),  # the level at which its pictures clip
        # Learnt.
        ("frames", "i8"),
        ("noise", "f8"),  # a pixel's usual deviation
        ("filter_noise", "f8", 2),  # that of the fine and the coarse filter, as shares of a pixel's
        ("offset", "i8"),  # of the last frame from the model
        ("bright_peaks", "f8"),  # running means over the animals, which tell whether bodies are bright or dark
        ("dark_peaks", "f8"),
        ("faint_share", "f8"),  # of the animals, those whose wings are probably lost in the noise
        ("smoothing", "?"),  # whether pixels are tested after a blur, which brings such wings out
        # Of the last frame.
        ("swamped", "?"),  # whether it was all foreground
        ("left_out", "i8"),  # blobs beyond the limit
    ]
)


class Model(NamedTuple):
    """A running Gaussian for each pixel. The test of a frame reads only `level` and `margin`, a third of the bytes."""

    mean: Array
    variance: Array
    level: Array  # the mean, rounded
    margin: Array  # how far from `level` a background pixel may be
    ignored: Array
    moving_until: Array  # for each cell, the frame until which a blob there counts as moving


class Picture(NamedTuple):
    pixels: Array
    previous: Array  # the frame before
    offset: int  # of the whole picture from the model
    sigma: float  # a pixel's deviation in this frame. A codec's key frame is noisier than the others.


def empty_model(height: int, width: int) -> Model:
    return Model(
        mean=np.zeros((height, width), np.float32),
        variance=np.zeros((height, width), np.float32),
        level=np.zeros((height, width), np.uint16),
        margin=np.zeros((height, width), np.uint16),
        ignored=np.zeros((height, width), bool),
        moving_until=np.zeros((height // CELL_PX + 1, width // CELL_PX + 1), np.int64),
    )
