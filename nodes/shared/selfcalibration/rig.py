"""From each camera's tracks to a rig in metres, or to a refusal that says what to do."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.lenses import posed
from nodes.shared.selfcalibration import bundle
from nodes.shared.selfcalibration.bundle import BEND, RATE, START, UNKNOWNS, ZOOM, Adjusted, Points, Pose
from nodes.shared.selfcalibration.pair import MATCH_ROWS, Hypothesis, Pair, depths, hypotheses, match
from nodes.shared.selfcalibration.paths import Clock, Paths, Tracks, instants, kept_spells
from stream.errors import InputError
from stream.messages import Array

MIN_ANIMALS = 15  # or stretches of one animal's flight, that two cameras must share
FINE_FRAMES = 1.0  # of the slowest camera, over which paths are smoothed
MIN_SHARE = 0.15  # of the animals that two cameras show at once, which must be matched
CHANCE_FACTOR = 2.0  # times as many as the same geometry matches at a wrong time
RIVAL_MERIT = 0.7  # of the best, from which another delay is a rival
RIVAL_FRAMES = 1.5  # by which it must differ
MOST_POINTS = 4000
MIN_SHARED_POINTS = 20  # that three cameras see, from which the third one's distance follows
SIGNIFICANT = 3.5  # deviations by which a rate or a lens must differ from what was stated, to be changed
MOST_DEVIATION = {RATE: 5e-4, ZOOM: 0.02, BEND: 0.1}  # and how well it must then be known
MOST_START_FRAMES = 0.3  # the deviations beyond which a rig is refused
MOST_DISTANCE_ERROR = 0.05
MIN_STEADY_SHARE = 0.1  # Noise alone gives about 0.01, headings that spread by a degree 0.5, and so do real bats.
SAMPLES = 60  # of rigs, from which the errors are taken
ALIKE = (
    "if all animals fly alike, a delay cannot be told from a turn of the camera; film where they swirl or part, "
    "film for longer, or use a wand"
)


class Known(NamedTuple):
    """What the user has measured."""

    baseline_m: float  # between the first two cameras
    tilt_deg: float | None = None  # by which the first looks up
    one_lens: bool = False  # All cameras have the same, so one correction serves for all.
    most_delay_s: float = np.inf  # If it is finite, the cameras also share one clock's rate.


class Errors(NamedTuple):
    """Of one camera. All but the first are standard deviations; None is for what was taken as stated."""

    reprojection_px: float  # the median
    turn_deg: float
    centre_m: float
    start_s: float
    rate: float | None
    focal_px: float | None


@dataclass(frozen=True)
class Rig:
    cameras: list[Camera]  # in metres, z up, about the middle of the animals
    clocks: list[Clock]
    errors: list[Errors]
    distance_error: float  # the share by which the animals' distance from the first camera may be off
    animals: int  # or stretches of flight, that were matched
    xyz: Array  # (points, 3) where they flew


def find_rig(tracks: dict[str, Tracks], lenses: list[Camera], known: Known) -> Rig:
    names = list(tracks)
    paths = [Paths(own, lens) for own, lens in zip(tracks.values(), lenses, strict=True)]
    for name, own in zip(names, paths, strict=True):
        if not len(own):
            raise InputError(f"camera '{name}' has no track of an animal; check its footage with 'wingstream run'")
    fine_s = FINE_FRAMES * max(own.frame_s for own in paths)
    scale_s = max(float(np.median([own.motion_s() for own in paths])), 2 * fine_s)
    for own in paths:
        own.smooth(fine_s, scale_s)
    poses, gate = _first_poses(names, paths, known.most_delay_s)
    adjusted, points, freed = _refined(paths, poses, gate, known)
    rig = _in_the_world(adjusted, paths, points, lenses, known, freed)
    for name, errors, share in zip(names, rig.errors, adjusted.steady_shares, strict=True):
        if share < MIN_STEADY_SHARE:
            raise InputError(f"the start of camera '{name}' cannot be found: {ALIKE}")
        if not errors.start_s < MOST_START_FRAMES * max(own.frame_s for own in paths):
            raise InputError(f"the start of camera '{name}' is known only to {errors.start_s:.3f} s: {ALIKE}")
    if not rig.distance_error < MOST_DISTANCE_ERROR:
        raise InputError(
            f"distances would be known only to {rig.distance_error:.0%}; set the cameras further apart, or film "
            "animals that fill more of the pictures, near and far"
        )
    return rig


def _best(names: tuple[str, str], first: Paths, second: Paths, most_delay_s: float) -> Hypothesis:
    found = hypotheses(first, second, most_delay_s)
    between = f"cameras '{names[0]}' and '{names[1]}'"
    best = found[0] if found else None
    if not best or best.matches.share < MIN_SHARE:
        raise InputError(
            f"{between} show no animals in common; check that they filmed the same place at the same time, that "
            "the focal length and frame rates are right, and that some dozens of animals passed"
        )
    animals = len(np.unique(first.stretch(best.matches.first, best.matches.time_s)))
    if animals < MIN_ANIMALS:
        raise InputError(f"{between} share only {animals} animals; film for longer, until some dozens have passed")
    middle_s = best.pair.clock.own(best.matches.time_s).mean()
    for other in found[1:]:
        apart_s = (
            other.pair.clock.start_s
            - best.pair.clock.start_s
            + (other.pair.clock.rate - best.pair.clock.rate) * middle_s
        )
        if abs(apart_s) > RIVAL_FRAMES * max(first.frame_s, second.frame_s) and other.merit > RIVAL_MERIT * best.merit:
            starts = f"{best.pair.clock.start_s:.2f} and {other.pair.clock.start_s:.2f} s"
            raise InputError(f"{between} fit starts of both {starts}: {ALIKE}")
    if best.matches.share < CHANCE_FACTOR * best.chance_share:
        raise InputError(f"{between} fit nearly as well at any delay: {ALIKE}")
    return best


def _first_poses(names: list[str], paths: list[Paths], most_delay_s: float) -> tuple[list[Pose], float]:
    """Each camera is paired with one that has been placed. Returns the poses, and the widest gate of those pairs."""
    placed = {0: Pose(np.eye(3), np.zeros(3), Clock())}
    refusals: dict[tuple[int, int], InputError] = {}
    gate = 0.0
    while len(placed) < len(paths):
        untried = [(old, new) for new in range(len(paths)) if new not in placed for old in placed]
        untried = [couple for couple in untried if couple not in refusals]
        if not untried:
            raise next(error for (_, new), error in refusals.items() if new not in placed)
        old, new = untried[0]
        try:
            pair = _best((names[old], names[new]), paths[old], paths[new], most_delay_s).pair
            length = _length(paths, placed, old, new, pair, max(gate, pair.gate)) if len(placed) > 1 else 1.0
        except InputError as error:
            refusals[old, new] = error
            continue
        if np.isnan(length):
            text = f"camera '{names[new]}' sees too few of the animals that two others see; aim all at one place"
            refusals[old, new] = InputError(text)
            continue
        anchor = placed[old]
        turn = pair.turn @ anchor.turn
        clock = Clock(
            anchor.clock.start_s + anchor.clock.rate * pair.clock.start_s, anchor.clock.rate * pair.clock.rate
        )
        placed[new] = Pose(turn, anchor.centre - length * turn.T @ pair.shift, clock)
        gate = max(gate, pair.gate)
    unit = np.linalg.norm(placed[1].centre)
    return [replace(placed[camera], centre=placed[camera].centre / unit) for camera in range(len(paths))], gate


def _pair_of(first: Pose, second: Pose, gate: float) -> Pair:
    shift = second.turn @ (first.centre - second.centre)
    clock = second.clock.seen_from(first.clock)
    return Pair(second.turn @ first.turn.T, shift / np.linalg.norm(shift), clock, gate, (first.zoom, second.zoom))


def _length(paths: list[Paths], placed: dict[int, Pose], old: int, new: int, pair: Pair, gate: float) -> float:
    """Between two cameras, so that the animals lie at the depths that a placed pair gives them. NaN if too few do."""
    times_s = instants(paths[old], paths[new], pair.clock, paths[old].scale_s / 2, MATCH_ROWS)

    def depth_by_sighting(other: int, geometry: Pair) -> dict[tuple[float, int], float]:
        found = match(paths[old], paths[other], geometry, times_s)
        places = (
            paths[old].at(found.first, found.time_s),
            paths[other].at(found.second, geometry.clock.own(found.time_s)),
        )
        return dict(zip(zip(found.time_s, found.first, strict=True), depths(geometry, *places)[0], strict=True))

    in_lengths = depth_by_sighting(new, pair)
    ratios = []
    for other in placed.keys() - {old}:
        apart = np.linalg.norm(placed[other].centre - placed[old].centre)
        known = depth_by_sighting(other, _pair_of(placed[old], placed[other], gate))
        ratios += [apart * known[sighting] / in_lengths[sighting] for sighting in known.keys() & in_lengths.keys()]
    return float(np.median(ratios)) if len(ratios) >= MIN_SHARED_POINTS else np.nan


def _points(paths: list[Paths], poses: list[Pose], gate: float) -> Points:
    """Every pair of cameras is matched at the same instants, and matches that share a sighting are one animal."""
    couples = list(itertools.combinations(range(len(paths)), 2))
    step_s = min(paths[0].scale_s / 2, 8 * max(own.frame_s for own in paths))
    spans = [
        poses[c].clock.start_s + poses[c].clock.rate * np.array([p.first_s.min(), p.last_s.max()])
        for c, p in enumerate(paths)
    ]
    grid_s = np.arange(np.min(spans), np.max(spans), step_s)
    crowds = np.array(
        [
            np.bincount(p.present(pose.clock.own(grid_s))[0], minlength=len(grid_s))
            for p, pose in zip(paths, poses, strict=True)
        ]
    )
    grid_s = grid_s[kept_spells(np.max([crowds[a] * crowds[b] for a, b in couples], axis=0), 2 * MATCH_ROWS)]
    ends = []
    for a, b in couples:
        times_s = poses[a].clock.own(grid_s)
        found = match(paths[a], paths[b], _pair_of(poses[a], poses[b], gate), times_s)
        instant = np.searchsorted(times_s, found.time_s)
        ends.append(
            [
                np.column_stack([instant, np.full(len(instant), c), own])
                for c, own in ((a, found.first), (b, found.second))
            ]
        )
    sightings, links = np.unique(np.concatenate(ends, axis=1).reshape(-1, 3), axis=0, return_inverse=True)
    links = links.reshape(2, -1)
    count, point = connected_components(
        coo_array((np.ones(links.shape[1]), links), (len(sightings),) * 2), directed=False
    )
    table, time_s = np.full((count, len(paths)), -1), np.zeros(count)
    table[point, sightings[:, 1]] = sightings[:, 2]
    time_s[point] = grid_s[sightings[:, 0]]
    kept = np.flatnonzero((table >= 0).sum(axis=1) == np.bincount(point))  # No camera has two bodies for it.
    kept = kept[np.unique(np.linspace(0, len(kept) - 1, MOST_POINTS).astype(int))] if len(kept) else kept
    table, time_s = table[kept], time_s[kept]
    animal = np.zeros(len(kept), int)
    for camera in reversed(range(len(paths))):
        rows = table[:, camera] >= 0
        animal[rows] = (
            paths[camera].stretch(table[rows, camera], poses[camera].clock.own(time_s[rows])) * len(paths) + camera
        )
    return Points(time_s, table, np.unique(animal, return_inverse=True)[1])


def _refined(paths: list[Paths], poses: list[Pose], gate: float, known: Known) -> tuple[Adjusted, Points, Array]:
    """A rate or a lens is changed only if the data clearly ask for it. The array says which unknowns were."""
    count = len(paths)
    unit = np.eye(count * UNKNOWNS).reshape(count, UNKNOWNS, -1)
    always = list(unit[1:, : START + 1].reshape(-1, count * UNKNOWNS))
    optional = [(RATE, way) for way in unit[1:, RATE]] if np.isinf(known.most_delay_s) else []
    for unknown in (ZOOM, BEND) if known.one_lens else (ZOOM,):
        optional += [(unknown, way) for way in ([unit[:, unknown].sum(axis=0)] if known.one_lens else unit[:, unknown])]

    def as_stated(trial: list[Pose], kept: Array, middle_s: float) -> list[Pose]:
        steps = -_departures(trial) * ~kept
        return [pose.moved(step, middle_s) for pose, step in zip(trial, steps, strict=True)]

    freed = np.zeros((count, UNKNOWNS), bool)
    for _ in range(2):
        points = _points(paths, poses, gate)
        if len(np.unique(points.animal)) < MIN_ANIMALS:
            raise InputError(
                "too few animals fit all the cameras together; film for longer, or calibrate them in pairs"
            )
        chosen = list(optional)
        while True:
            adjusted = bundle.adjust(paths, poses, points, np.array(always + [way for _, way in chosen]))
            weights = [_significance(adjusted, unknown, way) for unknown, way in chosen]
            if min(weights, default=np.inf) >= SIGNIFICANT:
                break
            weakest = min(weights)
            chosen = [one for one, weight in zip(chosen, weights, strict=True) if weight > max(weakest, 1)]
            freed = sum((way for _, way in chosen), np.zeros(count * UNKNOWNS)).reshape(count, -1) > 0
            poses = as_stated(adjusted.poses if weakest else poses, freed, adjusted.middle_s)
        freed = sum((way for _, way in chosen), np.zeros(count * UNKNOWNS)).reshape(count, -1) > 0
        poses = adjusted.poses
    return adjusted, points, freed


def _departures(poses: list[Pose]) -> Array:
    """(cameras, UNKNOWNS): of the rate and the lens from what was stated."""
    values = np.zeros((len(poses), UNKNOWNS))
    values[:, RATE:] = [(pose.clock.rate - 1, pose.zoom - 1, pose.bend) for pose in poses]
    return values


def _significance(adjusted: Adjusted, unknown: int, way: Array) -> float:
    camera = int(way.argmax()) // UNKNOWNS
    deviation = adjusted.deviation(camera, unknown)
    return (
        abs(_departures(adjusted.poses)[camera, unknown]) / deviation
        if 0 < deviation < MOST_DEVIATION[unknown]
        else 0.0
    )


def _in_the_world(
    adjusted: Adjusted, paths: list[Paths], points: Points, lenses: list[Camera], known: Known, freed: Array
) -> Rig:
    poses = adjusted.poses
    metres = known.baseline_m / np.linalg.norm(poses[1].centre)
    up = -np.mean([pose.turn[1] for pose in poses], axis=0)
    if known.tilt_deg is not None:
        up = np.array([0, -np.cos(np.radians(known.tilt_deg)), np.sin(np.radians(known.tilt_deg))])
    up /= np.linalg.norm(up)
    right = np.array([1.0, 0, 0]) - up[0] * up
    right /= np.linalg.norm(right)
    axes = np.array([right, np.cross(up, right), up])
    middle = np.median(adjusted.xyz, axis=0)
    samples = adjusted.samples(SAMPLES)
    distances = [np.median(np.linalg.norm(bundle.triangulate(paths, rig, points)[0], axis=1)) for rig in samples]
    cameras, errors = [], []
    for index, (pose, lens) in enumerate(zip(poses, lenses, strict=True)):
        fx, fy, cx, cy, k1, *others = lens.lens
        terms = (fx * pose.zoom, fy * pose.zoom, cx, cy, k1 + pose.bend, *others)
        cameras.append(posed(lens, pose.turn @ axes.T, metres * axes @ (pose.centre - middle), terms))
        variances = adjusted.covariance.diagonal().reshape(-1, UNKNOWNS)[index]
        errors.append(
            Errors(
                reprojection_px=float(np.nanmedian(adjusted.errors_px[:, index])),
                turn_deg=float(np.degrees(np.sqrt(variances[bundle.TURN].sum()))),
                centre_m=float(metres * np.sqrt(variances[bundle.CENTRE].sum())),
                start_s=float(np.sqrt(variances[START])),
                rate=adjusted.deviation(index, RATE) if freed[index, RATE] else None,
                focal_px=fx * adjusted.deviation(index, ZOOM) if freed[index, ZOOM] else None,
            )
        )
    xyz = metres * (adjusted.xyz - middle) @ axes.T
    error = float(np.std(distances) / np.median(distances))
    return Rig(cameras, [pose.clock for pose in poses], errors, error, len(np.unique(points.animal)), xyz)
