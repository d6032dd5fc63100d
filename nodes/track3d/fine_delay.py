"""A delay of a frame or so, which may put the animals far off and yet pass for noise in their views.

It shows in how each body's distance from its epipolar line goes with its speed across that line. An error of the
calibration goes with its place instead, and is fitted beside it.
"""

from collections import deque

import numpy as np

from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.points import undistorted
from nodes.shared.numerics.robust import SIGMAS_A_MEDIAN
from nodes.track3d.delays import rows_of
from nodes.track3d.faults import epipolar_lines
from stream.messages import Array, ViewSet

FIRST_TRACKS, MOST_TRACKS, GROWTH = 8, 300, 1.3  # in the first fit, in the last, and from one fit to the next
MOST_SAMPLES = 600  # frames that are kept
SPELL_ROWS = 6  # of a track that are averaged, as noise moves a body's place and its velocity alike
OUTLIER_SIGMAS = 3.0
SIGNIFICANT = 8.0  # deviations, summed by track; it is high, as the fit is tried many times
LEAST_DELAY_FRAMES, MOST_DELAY_FRAMES = 0.4, 6.0
UNEXPLAINED = 0.6  # the most that a delay may leave of the squares that places alone leave


class FineDelay:
    def __init__(self, camera: int) -> None:
        """It is compared with the first."""
        self.camera = camera
        self._samples: deque[Array] = deque(maxlen=MOST_SAMPLES)  # rows of track, miss, slope, and three of place
        self._tracks: set[int] = set()
        self._due = float(FIRST_TRACKS)

    def add(self, views: ViewSet, owners: Array, cameras: list[Camera]) -> float | None:
        """The camera's delay in frames, once it is clear."""
        if self._due > MOST_TRACKS or views.velocity is None:
            return None
        first, second = rows_of(views, 0), rows_of(views, self.camera)
        cameras = [cameras[0], cameras[self.camera]]
        shared, own, other = np.intersect1d(owners[first], owners[second], return_indices=True)
        own, other = own[shared >= 0] + first.start, other[shared >= 0] + second.start
        xy = undistorted(cameras, np.stack([views.xy[own], views.xy[other]], axis=1))[..., :2]
        lines = epipolar_lines(cameras[1], cameras[0], xy[:, 0])
        miss = (lines[:, :2] * xy[:, 1]).sum(axis=1) + lines[:, 2]
        slope = (lines[:, :2] * views.velocity[other]).sum(axis=1)
        normals = epipolar_lines(cameras[0], cameras[1], xy[:, 1])
        along = normals[:, 0] * xy[:, 0, 1] - normals[:, 1] * xy[:, 0, 0]  # In the first picture; it says how far off.
        rows = np.column_stack([views.track[other], miss, slope, xy[:, 1], along])
        self._samples.append(rows := rows[np.isfinite(rows).all(axis=1) & (rows[:, 0] >= 0)])
        self._tracks.update(rows[:, 0].tolist())
        if len(self._tracks) < self._due:
            return None
        self._due *= GROWTH
        return self.delay_frames()

    def delay_frames(self) -> float | None:
        if len(self._tracks) < FIRST_TRACKS:
            return None
        rows = np.concatenate(self._samples)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        _, starts, track = np.unique(rows[:, 0], return_index=True, return_inverse=True)
        spell = np.cumsum((np.arange(len(rows)) - starts[track]) % SPELL_ROWS == 0) - 1
        means = np.column_stack([np.bincount(spell, column) for column in (track, *rows[:, 1:].T)]) / SPELL_ROWS
        means = means[np.bincount(spell) == SPELL_ROWS]
        if len(np.unique(means[:, 0])) < FIRST_TRACKS:
            return None
        places = (means[:, 3:] - means[:, 3:].mean(axis=0)) / (means[:, 3:].std(axis=0) + 1e-9)
        x, y, along = places.T
        nuisance = np.column_stack([np.ones(len(x)), x, y, along, x * y])
        kept = np.ones(len(x), bool)
        for _ in range(3):
            miss, slope = (means[:, 1:3] - nuisance @ np.linalg.lstsq(nuisance[kept], means[kept, 1:3])[0]).T
            information = slope[kept] @ slope[kept] + 1e-12
            delay = -(slope[kept] @ miss[kept]) / information
            left = miss + delay * slope
            kept = np.abs(left) <= OUTLIER_SIGMAS * SIGMAS_A_MEDIAN * np.median(np.abs(left))
        deviation = np.linalg.norm(np.bincount(means[kept, 0].round().astype(int), (slope * left)[kept])) / information
        is_clear = (
            abs(delay) > SIGNIFICANT * deviation and left[kept] @ left[kept] < UNEXPLAINED * miss[kept] @ miss[kept]
        )
        return float(delay) if is_clear and LEAST_DELAY_FRAMES < abs(delay) < MOST_DELAY_FRAMES else None
