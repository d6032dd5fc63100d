"""Adjusts all cameras, clocks and lenses together, on paths that can be read at any time.

Points are triangulated afresh at every step, so only the cameras are unknowns. The first camera holds the world and
the time, and the second stands at a distance of 1 from it.
"""

from dataclasses import dataclass

import numpy as np

from nodes.shared.geometry.camera import rotation_matrix
from nodes.shared.numerics.robust import SIGMAS_A_MEDIAN
from nodes.shared.selfcalibration.paths import Clock, Paths
from stream.messages import Array

# A camera's unknowns. Its start is taken in the middle of the matches, where an error of the rate does not move it.
TURN, CENTRE, START, RATE, ZOOM, BEND, UNKNOWNS = slice(0, 3), slice(3, 6), 6, 7, 8, 9, 10
PROBE = 1e-6  # the step of finite differences, in every unknown
STEPS = 15
SETTLED = 1e-4  # of the cost, by less than which a last step lowers it
CAUCHY_SIGMAS = 2.4  # the loss's scale, at which it keeps 95% of least squares' efficiency
DAMPINGS = (1e-9, 1e-5, 1e-3, 1e-1)  # that are tried in turn
STIFF = 1e6  # px for a unit by which the second camera's distance is not 1


@dataclass(frozen=True)
class Points:
    """Instants at which several cameras see one animal."""

    time_s: Array  # on the first camera's clock
    paths: Array  # (points, cameras), or -1
    animal: Array  # numbers the stretches of flight, whose errors are taken to be independent


@dataclass(frozen=True)
class Pose:
    turn: Array  # from the first camera's directions to this one's
    centre: Array
    clock: Clock
    zoom: float = 1.0  # the true focal length over that of the paths
    bend: float = 0.0  # k1, on top of that lens

    def moved(self, step: Array, middle_s: float) -> "Pose":
        own_middle_s = (middle_s - self.clock.start_s) / self.clock.rate
        clock = Clock(self.clock.start_s + step[START] - step[RATE] * own_middle_s, self.clock.rate + step[RATE])
        turn = rotation_matrix(step[TURN]) @ self.turn
        return Pose(turn, self.centre + step[CENTRE], clock, self.zoom + step[ZOOM], self.bend + step[BEND])

    def straightened(self, places: Array) -> Array:
        """The inverse of x (1 + bend r^2), by two fixed-point steps."""
        bent = straight = places / self.zoom
        for _ in range(2 if self.bend else 0):
            straight = bent / (1 + self.bend * (straight**2).sum(axis=1, keepdims=True))
        return straight


@dataclass(frozen=True)
class Adjusted:
    poses: list[Pose]
    xyz: Array  # (points, 3)
    errors_px: Array  # (points, cameras), NaN where a camera does not see it
    covariance: Array  # of all cameras' unknowns in a row
    middle_s: float
    steady_shares: Array  # by camera: of what tells its start from its pose, the share that lasts along a flight

    def deviation(self, camera: int, unknown: int) -> float:
        return float(np.sqrt(self.covariance.diagonal()[camera * UNKNOWNS + unknown]))

    def samples(self, count: int) -> list[list[Pose]]:
        """Rigs that the data would allow as well."""
        variances, axes = np.linalg.eigh(self.covariance)
        steps = np.random.default_rng(0).normal(size=(count, len(axes))) * np.sqrt(variances.clip(0)) @ axes.T
        return [_moved(self.poses, step, self.middle_s) for step in steps]


def triangulate(paths: list[Paths], poses: list[Pose], points: Points) -> tuple[Array, Array]:
    """The points, and (points, cameras, 2) pixels from where each camera saw them; 0 where it did not."""
    seen = points.paths >= 0
    places = np.zeros((*seen.shape, 2))
    for camera, (own, pose) in enumerate(zip(paths, poses, strict=True)):
        rows = seen[:, camera]
        places[rows, camera] = pose.straightened(
            own.at(points.paths[rows, camera], pose.clock.own(points.time_s[rows]))
        )
    turns, centres = np.array([pose.turn for pose in poses]), np.array([pose.centre for pose in poses])
    focal_px = np.array([own.focal_px * pose.zoom for own, pose in zip(paths, poses, strict=True)])
    planes = turns[:, :2] - places[..., None] * turns[:, 2:]  # Each holds the ray: (points, cameras, 2, 3).
    depths = np.ones(seen.shape)
    for _ in range(2):  # The second time, each plane's distance is weighed as pixels.
        rows = (planes * (seen * focal_px / depths)[..., None, None]).reshape(len(seen), -1, 3)
        sides = (rows * np.repeat(centres, 2, axis=0)).sum(axis=2, keepdims=True)
        across = rows.swapaxes(1, 2)
        xyz = np.linalg.solve(across @ rows + 1e-9 * np.eye(3), across @ sides)[..., 0]
        depths = np.maximum(np.abs(xyz @ turns[:, 2].T - (centres * turns[:, 2]).sum(axis=1)), 1e-3)
    return xyz, (planes * (xyz[:, None] - centres)[:, :, None]).sum(axis=3) * (seen * focal_px / depths)[..., None]


def _moved(poses: list[Pose], step: Array, middle_s: float) -> list[Pose]:
    return [pose.moved(own, middle_s) for pose, own in zip(poses, step.reshape(-1, UNKNOWNS), strict=True)]


def adjust(paths: list[Paths], poses: list[Pose], points: Points, free: Array) -> Adjusted:
    """Gauss and Newton's method with Cauchy's loss. Each row of `free` is a direction in which the unknowns may move.

    Errors along one animal's path are much alike, so the covariance is the sandwich estimate, summed by animal.
    """
    middle_s = float(points.time_s.mean())
    freedom = 2 * (points.paths >= 0).sum(axis=1) - 3

    def errors_of(trial: list[Pose]) -> Array:
        return triangulate(paths, trial, points)[1].reshape(len(freedom), -1)

    def cost_of(errors: Array) -> float:
        return float(np.log1p((errors**2).sum(axis=1) / freedom / scale_px**2).sum())

    errors = errors_of(poses)
    for _ in range(STEPS):
        squares = (errors**2).sum(axis=1) / freedom
        scale_px = CAUCHY_SIGMAS * SIGMAS_A_MEDIAN * np.sqrt(np.median(squares)) + 1e-6
        weights = 1 / (1 + squares / scale_px**2)
        slopes = np.stack([errors_of(_moved(poses, PROBE * way, middle_s)) - errors for way in free], axis=2) / PROBE
        pulls = np.einsum("nek,ne->nk", slopes, weights[:, None] * errors)
        flat = (slopes * np.sqrt(weights)[:, None, None]).reshape(-1, len(free))
        outwards = free.reshape(len(free), -1, UNKNOWNS)[:, 1, CENTRE] @ poses[1].centre
        normal = flat.T @ flat + STIFF**2 * np.outer(outwards, outwards)
        cost = cost_of(errors)
        for damping in DAMPINGS:
            step = np.linalg.lstsq(normal + damping * np.diag((flat**2).sum(axis=0)), -pulls.sum(axis=0), rcond=1e-18)[
                0
            ]
            trial = _moved(poses, step @ free, middle_s)
            if cost_of(trial_errors := errors_of(trial)) < cost:
                poses, errors = trial, trial_errors
                break
        if cost - cost_of(errors) < SETTLED * cost:
            break
    by_animal = np.zeros((points.animal.max() + 1, len(free)))
    np.add.at(by_animal, points.animal, pulls)
    sizes = np.sqrt(normal.diagonal()) + 1e-30
    inverse = np.linalg.pinv(normal / np.outer(sizes, sizes), rcond=1e-15, hermitian=True) / np.outer(sizes, sizes)
    animals = len(np.unique(points.animal))
    spread = inverse @ by_animal.T @ by_animal @ inverse * animals / max(animals - len(free), 1)
    xyz, misses = triangulate(paths, poses, points)
    errors_px = np.where(points.paths >= 0, np.linalg.norm(misses, axis=2), np.nan)
    shares = np.ones(len(poses))
    for way, camera in zip(*np.nonzero(free[:, START::UNKNOWNS]), strict=True):
        shares[camera] = _steady_share(flat, way, points.animal)
    return Adjusted(poses, xyz, errors_px, free.T @ spread @ free, middle_s, shares)


def _steady_share(slopes: Array, way: int, animal: Array) -> float:
    """Noise in the tracks looks like differences of velocity, and so seems to pin a start that nothing pins.

    Unlike true differences between animals, it averages away along a flight.
    """
    others = np.delete(slopes, way, axis=1)
    others /= np.linalg.norm(others, axis=0) + 1e-30
    own = (slopes[:, way] - others @ np.linalg.lstsq(others, slopes[:, way], rcond=1e-6)[0]).reshape(len(animal), -1)
    sums = np.zeros((animal.max() + 1, own.shape[1]))
    np.add.at(sums, animal, own)
    return float(((sums**2).sum(axis=1) / np.bincount(animal).clip(1)).sum() / (own**2).sum())
