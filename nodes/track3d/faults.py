"""Seeks the one change to one camera, a turn or a delay, that makes its view agree with the others again.

The other cameras say where each animal should be in its picture: at a point if they are two, and on a line if there is
only one. Nothing here needs a 3D track, as a fault may have ended them all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.points import undistorted
from nodes.track3d.delays import rows_of
from stream.messages import Array, ViewSet

SAMPLES = 10  # frames that are looked at
MOST_BODIES = 30  # of a camera in each
MOST_SHIFT_PX = 80.0
VOTE_PX = 3.0  # the side of a cell in which shifts are counted
FRACTIONS = np.linspace(-0.5, 0.5, 11)  # of a frame, at which each whole delay is tried
JUMP_SHARE = 0.5  # of a camera's bodies, that must have jumped alike
NO_TURN = np.eye(3)


class Fit(NamedTuple):
    camera: int
    agreeing: float  # its bodies that are where the others put an animal, each counted by how closely
    bodies: int  # that were tried
    turn: Array = NO_TURN  # from its directions as they were to what they are now, in the world
    delay_frames: float = 0.0
    shift_px: float = 0.0  # by which that turn moves its picture


class _Sample(NamedTuple):
    """In one frame: a body at x of the camera agrees with target t if normals[t] @ x - offsets[t] is near 0."""

    frame: int
    normals: Array  # (targets, 1 or 2, 2)
    offsets: Array  # (targets, 1 or 2)

    def misses(self, xy: Array) -> Array:
        """(bodies, targets, 1 or 2)"""
        return np.einsum("tij,bj->bti", self.normals, xy) - self.offsets


def _homogeneous(xy: Array) -> Array:
    return np.column_stack([xy, np.ones(len(xy))])


def epipolar_lines(camera: Camera, other: Camera, seen_by_other: Array) -> Array:
    """(n, 3) epipolar lines in the camera's picture, scaled to give distances in pixels."""
    epipole = camera.projection @ np.append(other.centre, 1)
    lines = np.cross(epipole, _homogeneous(seen_by_other) @ (camera.projection[:, :3] @ other.rays).T)
    return lines / np.linalg.norm(lines[:, :2], axis=1, keepdims=True)


class Search:
    def __init__(
        self, cameras: list[Camera], recent: Sequence[ViewSet], frames: Sequence[int], sigma_px: float
    ) -> None:
        """`frames`, among the `recent` ones, are those that are to be explained."""
        self._cameras = cameras
        self._sets = {views.frame: views for views in recent}
        self._frames = [frames[index] for index in np.unique(np.linspace(0, len(frames) - 1, SAMPLES).astype(int))]
        self._sigma_px = sigma_px
        self._bodies: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._samples = [[self._sample(camera, frame) for frame in self._frames] for camera in range(len(cameras))]

    def as_it_is(self, camera: int) -> Fit:
        return self._turned(camera, NO_TURN)

    def best_turn(self, camera: int, jump_px: Array | None) -> Fit:
        """With one other camera, only the jump of its own picture tells the turn along the line between them."""
        shift = jump_px if len(self._cameras) == 2 else self._voted_shift(camera)
        if shift is None:
            return self.as_it_is(camera)
        own = self._cameras[camera]
        corners = np.array([[0.0, 0.0], [own.width, 0], [0, own.height], [own.width, own.height]])
        turn = self._turn_between(own, corners, corners + shift)
        for gate_sigmas in (5, 3, 3):
            pairs = [
                self._nearest(sample, camera, turn, gate_sigmas * self._sigma_px) for sample in self._samples[camera]
            ]
            should, seen = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
            if len(seen) > len(corners):
                turn = self._turn_between(own, should, seen)
        moved_px = np.linalg.norm(self._back(own, turn, corners) - corners, axis=1).mean()
        return self._turned(camera, turn)._replace(shift_px=float(moved_px))

    def best_shift_agreement(self, camera: int) -> float:
        """What a picture that lies a few pixels off its calibration would explain, which is no reason for a delay."""
        misses = [sample.misses(self._seen(sample.frame, camera)[0][:MOST_BODIES]) for sample in self._samples[camera]]
        if len(self._cameras) > 2:
            return self.best_turn(camera, None).agreeing
        across = np.arange(-12, 12.1, 0.5) * self._sigma_px
        signs = [np.sign(sample.normals[:, :, 1]) for sample in self._samples[camera]]
        return max(sum(self._agreement(m * s - step) for m, s in zip(misses, signs, strict=True)) for step in across)

    def best_delay(self, camera: int, most_frames: int) -> Fit:
        best = Fit(camera, 0.0, 0)
        for whole in range(-most_frames, most_frames + 1):
            agreeing, bodies = np.zeros(len(FRACTIONS)), 0
            for sample in self._samples[camera]:
                xy, velocity = (values[:MOST_BODIES] for values in self._seen(sample.frame + whole, camera))
                bodies += len(xy)
                agreeing += self._agreement_by_fraction(sample, xy, velocity)
            if agreeing.max() > best.agreeing:
                best = Fit(camera, float(agreeing.max()), bodies, delay_frames=whole + FRACTIONS[agreeing.argmax()])
        return best

    def _agreement_by_fraction(self, sample: _Sample, xy: Array, velocity: Array) -> Array:
        misses = sample.misses(xy)
        slopes = np.einsum("tij,bj->bti", sample.normals, velocity)
        body, target = np.nonzero((np.abs(misses) < np.abs(slopes) / 2 + 3 * self._sigma_px).all(axis=2))
        squares = ((misses[body, target] + FRACTIONS[:, None, None] * slopes[body, target]) ** 2).sum(axis=2)
        closeness = np.zeros((len(xy), len(FRACTIONS)))
        np.maximum.at(closeness, body, np.exp(-0.5 * squares.T / self._sigma_px**2))
        return closeness.sum(axis=0)

    def _agreement(self, misses: Array) -> float:
        return float(np.exp(-0.5 * (misses**2).sum(axis=2).min(axis=1, initial=np.inf) / self._sigma_px**2).sum())

    def _seen(self, frame: int, camera: int) -> tuple[Array, Array]:
        """The undistorted places of the bodies that have a track, and their velocities."""
        if (frame, camera) not in self._bodies:
            xy = velocity = np.zeros((0, 2))
            if views := self._sets.get(frame):
                rows = rows_of(views, camera)
                xy = undistorted([self._cameras[camera]], views.xy[rows, None])[:, 0, :2]
                known = (views.track[rows] >= 0) & (views.clarity[rows] > 0) & np.isfinite(xy[:, 0])
                velocity = (np.zeros_like(xy) if views.velocity is None else views.velocity[rows])[known]
                xy = xy[known]
            self._bodies[frame, camera] = xy, velocity
        return self._bodies[frame, camera]

    def _sample(self, camera: int, frame: int) -> _Sample:
        own = self._cameras[camera]
        others = [index for index in range(len(self._cameras)) if index != camera]
        others.sort(key=lambda index: -len(self._seen(self._frames[-1], index)[0]))
        first, first_xy = self._cameras[others[0]], self._seen(frame, others[0])[0]
        if len(others) == 1:
            lines = epipolar_lines(own, first, first_xy)
            return _Sample(frame, lines[:, None, :2], -lines[:, 2:])
        second, second_xy = self._cameras[others[1]], self._seen(frame, others[1])[0]
        in_first, in_second = np.nonzero(
            np.abs(epipolar_lines(second, first, first_xy) @ _homogeneous(second_xy).T) < 2 * self._sigma_px
        )
        ray, other_ray = (
            _homogeneous(first_xy[in_first]) @ first.rays.T,
            _homogeneous(second_xy[in_second]) @ second.rays.T,
        )
        normal = np.cross(ray, other_ray)
        depth = (np.cross(second.centre - first.centre, other_ray) * normal).sum(axis=1) / (normal**2).sum(axis=1)
        image = _homogeneous(first.centre + depth[:, None] * ray) @ own.projection.T
        image = image[(depth > 0) & (image[:, 2] > 0)]
        return _Sample(frame, np.broadcast_to(np.eye(2), (len(image), 2, 2)), image[:, :2] / image[:, 2:])

    def _voted_shift(self, camera: int) -> Array | None:
        """From where the other cameras put an animal to a body: the true shift is the same for all."""
        shifts = np.concatenate(
            [sample.misses(self._seen(sample.frame, camera)[0]).reshape(-1, 2) for sample in self._samples[camera]]
        )
        return commonest(shifts)[0]

    @staticmethod
    def _turn_between(camera: Camera, before: Array, after: Array) -> Array:
        """Wahba's problem, solved by the singular value decomposition."""
        rays = [_homogeneous(xy) @ camera.rays.T for xy in (before, after)]
        was, now = (own / np.linalg.norm(own, axis=1, keepdims=True) for own in rays)
        left, _, right = np.linalg.svd(now.T @ was)
        return left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right

    @staticmethod
    def _back(camera: Camera, turn: Array, xy: Array) -> Array:
        """Where these would have been seen before the turn."""
        image = _homogeneous(xy) @ (camera.projection[:, :3] @ turn.T @ camera.rays).T
        return image[:, :2] / image[:, 2:]

    def _nearest(self, sample: _Sample, camera: int, turn: Array, gate_px: float) -> tuple[Array, Array]:
        """Where bodies should be, and where they are, for those that are near a target once the turn is undone."""
        seen = self._seen(sample.frame, camera)[0]
        if not len(sample.offsets):
            return seen[:0], seen[:0]
        back = self._back(self._cameras[camera], turn, seen)
        misses = sample.misses(back)
        target = (misses**2).sum(axis=2).argmin(axis=1)
        miss = misses[np.arange(len(seen)), target]
        near = np.linalg.norm(miss, axis=1) < gate_px
        return (back - np.einsum("bi,bij->bj", miss, sample.normals[target]))[near], seen[near]

    def _turned(self, camera: int, turn: Array) -> Fit:
        agreeing, bodies = 0.0, 0
        for sample in self._samples[camera]:
            xy = self._back(self._cameras[camera], turn, self._seen(sample.frame, camera)[0][:MOST_BODIES])
            agreeing += self._agreement(sample.misses(xy))
            bodies += len(xy)
        return Fit(camera, agreeing, bodies, turn)


def commonest(shifts: Array) -> tuple[Array | None, int]:
    """The shift that most of these (n, 2) share, and how many do."""
    shifts = shifts[(np.abs(shifts) < MOST_SHIFT_PX).all(axis=1)]
    if not len(shifts):
        return None, 0
    edges = np.arange(-MOST_SHIFT_PX, MOST_SHIFT_PX + VOTE_PX, VOTE_PX)
    votes = np.histogram2d(shifts[:, 0], shifts[:, 1], bins=(edges, edges))[0]
    votes = votes[1:, 1:] + votes[1:, :-1] + votes[:-1, 1:] + votes[:-1, :-1]  # about each corner between cells
    shift = edges[1:][list(np.unravel_index(votes.argmax(), votes.shape))]
    for _ in range(2):
        near = shifts[(np.abs(shifts - shift) <= VOTE_PX).all(axis=1)]
        shift = np.median(near, axis=0)
    return shift, len(near)


def jumps(recent: Sequence[ViewSet], camera: int) -> Iterator[tuple[int, Array]]:
    """The frames in which a camera's bodies were all off their paths by the same shift, and that shift."""
    for first, second, third in zip(recent, recent[1:], recent[2:], strict=False):
        before, rows = rows_of(first, camera), rows_of(second, camera)
        _, was, now = np.intersect1d(first.track[before], second.track[rows], return_indices=True)
        if third.frame != first.frame + 2 or len(now) < 3:
            continue
        expected = (2 * second.xy[rows][now] - first.xy[before][was])[:MOST_BODIES]
        shift, votes = commonest((third.xy[rows_of(third, camera)][:, None] - expected).reshape(-1, 2))
        if shift is not None and votes >= max(JUMP_SHARE * len(expected), 3) and np.linalg.norm(shift) > VOTE_PX:
            yield third.frame, shift
