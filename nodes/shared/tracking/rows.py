"""The records that trackers hand to the wingbeat and pose stages, and the limits that they share."""

import numpy as np

LAG = 6  # frames that a final row waits: time to confirm a track, bridge a gap, and smooth its path and pose
MAX_ANIMALS = 2000  # bodies in one picture, and tracks at once
IDS_A_START = 10**9  # A restarted tracker counts on from the next multiple, so that no id is used twice.
DIRECTIONS = 16  # of an outline
_ANGLES = np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
COSINES = np.cos(_ANGLES).astype(np.float32)
SINES = np.sin(_ANGLES).astype(np.float32)
CORE, WINGTIPS, PARTS = 0, 3, 7  # the first column of each in a row of `parts`, and the row's length

# What a track showed in a frame, as soon as it is known.
_SEEN = [
    ("slot", "i8"),  # the track's place in its tracker's table; later stages keep their own state in the same place
    ("serial", "i8"),  # the track's id; when that of a slot changes, later stages start afresh
    ("frame", "i8"),
    ("signal", "f4", 3),  # the wings' offset from the body, in body sizes
    ("weight", "f4"),  # how far the signal can be trusted, from 0 to 1
]
SEEN_2D = np.dtype(_SEEN)
SEEN_3D = np.dtype(
    [
        *_SEEN,
        ("xyz", "f8", 3),  # m
        ("velocity", "f8", 3),  # m/s
        ("wingbeat_hz", "f8"),
    ]
)

# A track's final row, LAG frames later. The wingbeat stage fills in its own fields.
_SETTLED = [
    ("slot", "i8"),
    ("track", "i8"),
    ("wingbeat_hz", "f4"),
    ("wingbeat_confidence", "f4"),
]
SETTLED_2D = np.dtype(
    [
        *_SETTLED,
        ("wing_signal", "f4", 2),
        ("xy", "f8", 2),  # px
        ("area", "f8"),  # px^2
    ]
)
SETTLED_3D = np.dtype(
    [
        *_SETTLED,
        ("xyz", "f8", 3),  # m
        ("velocity", "f8", 3),  # m/s
        ("acceleration", "f8", 3),  # m/s^2
        ("views", "i4"),  # that saw it
        ("residual_px", "f4"),
        ("wing_signal", "f4", 3),
        ("position_error_m", "f4"),  # which holds the true error in nine rows of ten
        ("gliding", "f8"),  # 1 or 0, or NaN where it is not known
    ]
)
