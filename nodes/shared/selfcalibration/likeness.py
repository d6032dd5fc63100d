"""Guesses which tracks are the same animal, at a given delay and with no geometry.

One animal's motion in two pictures is nearly a linear function of its motion in the world, so the two are correlated,
and those of two animals are not. Expectation maximization learns that correlation and the matches together.
"""

import numpy as np

from nodes.shared.selfcalibration.paths import Clock, Encounters, Paths
from stream.messages import Array

MAX_DEVIATIONS = 3.5  # A bad track's motion counts as no more.
ROUNDS = 14
FIRST_CORRELATION = 0.7
LEAST_VARIANCE = 2e-4  # of any combination of both motions, so that no few couples can claim certainty
LOOKS = 2.0  # that all the instants of one couple are worth
UNMATCHED_ODDS = 3.0  # for an animal that the other camera does not see
MAX_LOG_ODDS = 50.0


def standardized(values: Array) -> Array:
    """By the median and the quartiles."""
    low, middle, high = np.quantile(values, (0.16, 0.5, 0.84), axis=0)
    return ((values - middle) / np.maximum((high - low) / 2, 1e-12)).clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)


def whitened(values: Array) -> Array:
    """With no mean and no correlation, and otherwise as near as can be to what they were."""
    centred = values - values.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    return centred @ (axes / np.sqrt(variances + 1e-6 * variances.max() + 1e-30)) @ axes.T


def likely_matches(first: Paths, second: Paths, clock: Clock, met: Encounters) -> tuple[float, Array]:
    """How much the likeness explains, as a log likelihood, and each encounter's chance to be one animal."""
    own = whitened(standardized(first.motion(met.first, met.time_s)))
    other = whitened(standardized(second.motion(met.second, clock.own(met.time_s))))
    left, strengths, right = np.linalg.svd(own.T @ other)
    starts = (np.eye(own.shape[1]), (left * strengths / max(strengths[0], 1e-30)) @ right)
    both = np.hstack([own, other]).astype(np.float32)
    return max((_learn(both, FIRST_CORRELATION * start, met) for start in starts), key=lambda learnt: learnt[0])


def _learn(both: Array, correlation: Array, met: Encounters) -> tuple[float, Array]:
    unit = np.eye(len(correlation))
    covariance = np.block([[unit, correlation], [correlation.T, unit]])
    mean = np.zeros(len(covariance), np.float32)
    instants = np.bincount(met.couple)
    apart = (both**2).sum(axis=1)
    for _ in range(ROUNDS):
        root = np.linalg.cholesky(covariance + LEAST_VARIANCE * np.eye(len(covariance)))
        together = (((both - mean) @ np.linalg.inv(root).T.astype(np.float32)) ** 2).sum(axis=1)
        log_odds = (apart - together) / 2 - np.log(root.diagonal()).sum()
        of_couple = (
            np.bincount(met.couple, log_odds.clip(-MAX_LOG_ODDS / 2)) / instants * np.minimum(instants / 2, LOOKS)
        )
        odds = np.exp(of_couple.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS))[met.couple]
        of_first, of_second = np.bincount(met.first_sighting, odds), np.bincount(met.second_sighting, odds)
        chances = odds / (np.maximum(of_first[met.first_sighting], of_second[met.second_sighting]) + UNMATCHED_ODDS)
        weights = (chances / chances.sum()).astype(np.float32)
        mean = weights @ both
        covariance = ((both - mean).T * weights) @ (both - mean)
    return float(chances @ log_odds), chances
