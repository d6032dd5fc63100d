"""Two cameras' geometry and clock, from their paths."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.optimize import least_squares

from nodes.shared.geometry.camera import rotation_matrix
from nodes.shared.numerics.robust import SIGMAS_A_MEDIAN
from nodes.shared.selfcalibration.delays import propose_delays
from nodes.shared.selfcalibration.likeness import likely_matches
from nodes.shared.selfcalibration.paths import Clock, Encounters, Paths, encounters, instants
from stream.messages import Array

DELAYS = 24  # that are proposed
FIRST_DELAYS, LIKELIEST_DELAYS = 3, 3  # of them that get a geometry: as they were proposed, and by their likeness
LIKENESS_ROWS, MATCH_ROWS, FIT_ROWS = 15_000, 120_000, 1500  # encounters that each step takes, at most
MIN_FIT_ROWS = 20
NUDGES = (0.0, -0.4, 0.4)  # time scales from a proposed delay, at which RANSAC is tried
FIRST_GATE = 0.006  # focal lengths from the epipolar line; the lens and the delay are still rough
GATE_SIGMAS, LEAST_GATE_PX = 3.5, 0.6
ROUNDS = 5  # of matching and fitting
MIN_AGREEING, MIN_INSTANTS = 0.6, 4  # the share of a couple's instants, and their number, that must lie within the gate
RATE_SIGMA = 1e-3  # A camera that says 30 fps may film at 29.97.
MIN_DEPTH = 0.1  # baselines
RANSAC_CONFIDENCE, RANSAC_TRIES = 0.999, 2000
CHANCE_SHIFTS = (-37.0, -23.0, 19.0, 41.0)  # time scales by which the clock is put off, to see what chance matches


@dataclass(frozen=True)
class Matches:
    """Instants at which a path of each of two cameras is one animal."""

    time_s: Array  # on the first camera's clock
    first: Array
    second: Array
    share: float = 0.0  # of those that there could be

    def thinned(self, most: int) -> "Matches":
        rows = np.linspace(0, len(self.time_s) - 1, min(most, len(self.time_s))).round().astype(int)
        return Matches(self.time_s[rows], self.first[rows], self.second[rows], self.share)


@dataclass(frozen=True)
class Pair:
    """A point x of the first camera's frame is turn @ x + shift in the second's. The shift has length 1."""

    turn: Array
    shift: Array
    clock: Clock  # of the second camera
    gate: float = FIRST_GATE
    zooms: tuple[float, float] = (1.0, 1.0)  # the true focal lengths over those of the paths


@dataclass(frozen=True)
class Hypothesis:
    pair: Pair
    matches: Matches
    chance_share: float  # that the same geometry matches at wrong times

    @property
    def merit(self) -> float:
        """Matches beyond chance. Those within a narrow gate are worth more."""
        beyond_chance = 1 - self.chance_share / max(self.matches.share, 1e-9)
        return beyond_chance * self.matches.share * np.sqrt(len(self.matches.time_s)) * np.log(0.1 / self.pair.gate)


def hypotheses(first: Paths, second: Paths, most_delay_s: float = np.inf) -> list[Hypothesis]:
    """The best first."""
    guesses = []
    for delay_s in propose_delays(first, second, DELAYS, most_delay_s):
        clock = Clock(delay_s)
        met = encounters(first, second, clock, instants(first, second, clock, 2 * first.scale_s, LIKENESS_ROWS))
        if met.most_matches >= MIN_FIT_ROWS:
            likelihood, chances = likely_matches(first, second, clock, met)
            is_alone = (np.bincount(met.first_sighting)[met.first_sighting] == 1) & (
                np.bincount(met.second_sighting)[met.second_sighting] == 1
            )
            guesses.append((likelihood / np.sqrt(met.most_matches), clock, _rows(met, (chances > 0.5) | is_alone)))
    chosen = guesses[:FIRST_DELAYS] + sorted(guesses[FIRST_DELAYS:], key=lambda guess: -guess[0])[:LIKELIEST_DELAYS]
    found = [_fitted(first, second, clock, matches) for _, clock, matches in chosen]
    return sorted(filter(None, found), key=lambda hypothesis: -hypothesis.merit)


def _rows(met: Encounters, chosen: Array) -> Matches:
    return Matches(met.time_s[chosen], met.first[chosen], met.second[chosen], chosen.sum() / max(met.most_matches, 1))


def _places(first: Paths, second: Paths, clock: Clock, rows: Matches | Encounters) -> tuple[Array, Array]:
    return first.at(rows.first, rows.time_s), second.at(rows.second, clock.own(rows.time_s))


def _fitted(first: Paths, second: Paths, clock: Clock, guessed: Matches) -> Hypothesis | None:
    guessed = guessed.thinned(FIT_ROWS)
    if len(guessed.time_s) < MIN_FIT_ROWS:
        return None
    starts = [_by_ransac(first, second, Clock(clock.start_s + nudge * first.scale_s), guessed) for nudge in NUDGES]
    fits = [_refined(first, second, _refined(first, second, start, guessed), guessed) for start in starts if start]
    if not fits:
        return None
    pair = min(fits, key=lambda fit: fit.gate)
    for _ in range(ROUNDS):
        if pair.gate > FIRST_GATE:  # The delay was only proposed to a step or so, and the fit is still closing in.
            pair = _refined(first, second, pair, guessed)
    pair = replace(pair, gate=min(pair.gate, 2 * FIRST_GATE))
    for _ in range(ROUNDS):
        matches = match(first, second, pair)
        if len(matches.time_s) < MIN_FIT_ROWS:
            return None
        pair = _refined(first, second, pair, matches.thinned(FIT_ROWS))
        pair = replace(pair, gate=min(pair.gate, 2 * FIRST_GATE))
    wrong = [replace(pair, clock=Clock(pair.clock.start_s + shift * first.scale_s)) for shift in CHANCE_SHIFTS]
    chance_share = np.median([match(first, second, other).share for other in wrong])
    return Hypothesis(pair, match(first, second, pair), float(chance_share))


def _by_ransac(first: Paths, second: Paths, clock: Clock, guessed: Matches) -> Pair | None:
    own, other = _places(first, second, clock, guessed)
    matrix, _ = cv2.findEssentialMat(own, other, np.eye(3), cv2.RANSAC, RANSAC_CONFIDENCE, FIRST_GATE, RANSAC_TRIES)
    if matrix is None or not np.isfinite(matrix).all():
        return None
    turn, _, shift = cv2.decomposeEssentialMat(matrix[:3])
    return Pair(turn, shift.ravel(), clock)


def _rays(pair: Pair, own: Array, other: Array) -> tuple[Array, Array]:
    """Both in the second camera's frame."""
    ones = np.ones((len(own), 1))
    return np.hstack([own / pair.zooms[0], ones]) @ pair.turn.T, np.hstack([other / pair.zooms[1], ones])


def epipolar_errors(pair: Pair, own: Array, other: Array) -> Array:
    """Sampson's distance, with its sign, in focal lengths."""
    ray, other_ray = _rays(pair, own, other)
    across = np.cross(pair.shift, np.eye(3))
    line, other_line = ray @ across, other_ray @ across @ pair.turn
    return (line * other_ray).sum(axis=1) / np.sqrt((line[:, :2] ** 2 + other_line[:, :2] ** 2).sum(axis=1) + 1e-30)


def depths(pair: Pair, own: Array, other: Array) -> tuple[Array, Array]:
    """In baselines, from each camera to where the rays come closest."""
    ray, other_ray = _rays(pair, own, other)
    aa, ab, bb = (ray * ray).sum(axis=1), (ray * other_ray).sum(axis=1), (other_ray * other_ray).sum(axis=1)
    along, other_along = ray @ pair.shift, other_ray @ pair.shift
    determinant = aa * bb - ab * ab + 1e-30
    return (ab * other_along - bb * along) / determinant, (aa * other_along - ab * along) / determinant


def _facing_the_animals(pair: Pair, own: Array, other: Array) -> Pair:
    """Of the four poses with the same epipolar lines, the one that puts the animals before both cameras."""
    half_turn = rotation_matrix(np.pi * pair.shift)
    poses = [replace(pair, turn=t, shift=s * pair.shift) for t in (pair.turn, half_turn @ pair.turn) for s in (1, -1)]
    return max(poses, key=lambda pose: (np.minimum(*depths(pose, own, other)) > MIN_DEPTH).sum())


def _refined(first: Paths, second: Paths, pair: Pair, matches: Matches) -> Pair:
    """Robust least squares on the epipolar errors, which also sets the gate."""
    sideways = np.linalg.svd(pair.shift[None])[2][1:]
    middle_s = pair.clock.own(matches.time_s).mean()
    own = first.at(matches.first, matches.time_s)
    scale = pair.gate / GATE_SIGMAS

    def moved(step: Array) -> Pair:
        shift = pair.shift + step[3:5] @ sideways
        clock = Clock(pair.clock.start_s + step[5] - step[6] * middle_s, pair.clock.rate + step[6])
        return Pair(rotation_matrix(step[:3]) @ pair.turn, shift / np.linalg.norm(shift), clock)

    def errors(step: Array) -> Array:
        trial = moved(step)
        off_line = epipolar_errors(trial, own, second.at(matches.second, trial.clock.own(matches.time_s)))
        return np.append(off_line / scale, (trial.clock.rate - 1) / RATE_SIGMA)

    solved = least_squares(errors, np.zeros(7), loss="cauchy", x_scale="jac", max_nfev=20, ftol=1e-4)
    sigma = SIGMAS_A_MEDIAN * scale * np.median(np.abs(solved.fun))
    gate = max(GATE_SIGMAS * sigma, LEAST_GATE_PX / first.focal_px)
    pair = replace(moved(solved.x), gate=float(gate))
    return _facing_the_animals(pair, *_places(first, second, pair.clock, matches))


def match(first: Paths, second: Paths, pair: Pair, times_s: Array | None = None) -> Matches:
    """Couples that keep to each other's epipolar lines. Where two want one path, the closer has it."""
    if times_s is None:
        times_s = instants(first, second, pair.clock, first.scale_s / 2, MATCH_ROWS)
    met = encounters(first, second, pair.clock, times_s)
    own, other = _places(first, second, pair.clock, met)
    errors = np.abs(epipolar_errors(pair, own, other)) / pair.gate
    agrees = errors < 1
    agrees[agrees] = np.minimum(*depths(pair, own[agrees], other[agrees])) > MIN_DEPTH
    agreeing = np.bincount(met.couple, agrees)
    is_couple = (agreeing >= MIN_INSTANTS) & (agreeing >= MIN_AGREEING * np.bincount(met.couple))
    closeness = np.bincount(met.couple, np.where(agrees, 1 - errors**2, -0.5))
    return _rows(met, agrees & is_couple[met.couple] & met.best_of_both(closeness[met.couple]))
