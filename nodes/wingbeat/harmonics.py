"""Fits a beat and its second harmonic to a wing signal by weighted least squares, at eight frequencies at a time.

The waves are taken at each sample's own time. So gaps need no filling, and a harmonic above half the frame rate
folds back in the model just as it does in the signal.
"""

from typing import NamedTuple

import numpy as np

from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.numerics.lanes import LANES, STEPS, Lanes, load, splat, store, total
from stream.messages import Array

TRENDS = 3  # 1, t and t^2: the signal drifts as the animal banks and turns
WAVES = 4  # the cosine and sine of the beat, and of its second harmonic
STILL = 0.011  # body sizes: noise that every channel is taken to have, so that one that hardly moves says nothing
# Added to each wave's own sum of squares, as a share of it. The beat's only keeps the fit solvable at half the frame
# rate. The harmonic's leaves it two thirds of what it could explain, or half of any frequency would fit as well.
RIDGES = (0.002, 0.002, 0.35, 0.35)
RIDGE_SAMPLES = (0.0, 0.0, 7.0, 7.0)  # on top, as a number of samples: in a few, a harmonic is mostly noise
TAPER = 0.55  # The weight falls by this towards each end, so that what is not modelled pulls less on the frequency.
ROUNDER = 1.5 * 2**23  # A float32 that is added to this loses its fraction.


class Window(NamedTuple):
    """The samples of one track, and room to fit them. Rows are padded with zeros to a whole number of lanes."""

    times_s: Array  # (room,)
    weights: Array  # (room,) `prepare` tapers them, and takes their roots
    rows: Array  # (TRENDS + channels, room) the signal is in the last rows; `prepare` makes them all orthonormal
    waves: Array  # (room, WAVES, LANES)
    products: Array  # (WAVES + rows, WAVES + rows, LANES)
    left: Array  # (2 room,) what each frequency of a search leaves unexplained


@kernel
def make_window(channels: int, samples: int) -> Window:
    room = samples + channels + LANES
    size = WAVES + TRENDS + channels
    return Window(
        np.empty(room, np.float32),
        np.empty(room, np.float32),
        np.empty((TRENDS + channels, room), np.float32),
        np.empty((room, WAVES, LANES), np.float32),
        np.empty((size, size, LANES), np.float32),
        np.empty(2 * room, np.float32),
    )


@leaf
def prepare(window: Window, count: int) -> float:
    """Readies the first `count` samples for `unexplained`. Returns how many samples of equal weight they are worth."""
    times_s, weights, rows = window.times_s, window.weights, window.rows
    middle_s = (times_s[0] + times_s[count - 1]) / 2
    half_s = times_s[count - 1] - middle_s
    weight_sum = square_sum = 0.0
    for sample in range(count):
        times_s[sample] -= middle_s
        t = times_s[sample] / half_s
        weight = weights[sample] * (1 - TAPER * t * t)
        weight_sum += weight
        square_sum += weight * weight
        root = weights[sample] = np.sqrt(np.float32(weight))
        rows[0, sample] = root
        rows[1, sample] = root * t
        rows[2, sample] = root * t * t
        for row in range(TRENDS, len(rows)):
            rows[row, sample] *= root
    channels = len(rows) - TRENDS
    for row in range(len(rows)):
        store(rows, row * rows.shape[1] + count, 0)
        store(rows, row * rows.shape[1] + count + channels, 0)
    for channel in range(channels):  # Its noise stands in a column of its own, where no wave can explain it.
        rows[TRENDS + channel, count + channel] = STILL * np.sqrt(weight_sum)
    _orthonormalize(rows, count + channels)
    return weight_sum**2 / square_sum


@leaf
def _orthonormalize(rows: Array, count: int) -> None:
    """Gram-Schmidt. It takes the trend from the channels and whitens them, so that their axes do not matter."""
    room = rows.shape[1]
    for row in range(len(rows)):
        for other in range(row + 1):
            products = splat(0)
            for i in range(0, count, LANES):
                products = products + load(rows, row * room + i) * load(rows, other * room + i)
            share = np.float64(total(products))
            if other == row:
                share = 1 - 1 / np.sqrt(share)
            for i in range(0, count, LANES):
                store(rows, row * room + i, load(rows, row * room + i) - load(rows, other * room + i) * share)


@leaf
def _fill_waves(window: Window, count: int, hz: Lanes) -> None:
    """Half the angle is within a quarter turn, where short series give its cosine and sine to 1 part in 10,000."""
    for sample in range(count):
        turns = hz * window.times_s[sample]
        x = (turns - ((turns + ROUNDER) - ROUNDER)) * np.pi
        xx = x * x
        half_sine = x * (1 + xx * (-0.16605 + xx * 0.00761))
        half_cosine = 1 + xx * (-0.4999356 + xx * (0.0415070 - xx * 0.0012757))
        cosine = half_cosine * half_cosine - half_sine * half_sine
        sine = 2 * half_sine * half_cosine
        root = window.weights[sample]
        at = sample * WAVES * LANES
        store(window.waves, at, cosine * root)
        store(window.waves, at + LANES, sine * root)
        store(window.waves, at + 2 * LANES, (cosine * cosine - sine * sine) * root)
        store(window.waves, at + 3 * LANES, cosine * sine * (2 * root))


@leaf
def _fill_products(window: Window, count: int) -> None:
    """The sums of products of every two terms, in the order trends, waves, channels."""
    waves, products = window.waves, window.products
    size = len(products)
    for at in range(0, size * size * LANES, LANES):
        store(products, at, 0)
    for term in range(size):
        wave = term - TRENDS
        is_wave = 0 <= wave < WAVES
        row = window.rows[term if wave < WAVES and not is_wave else max(term - WAVES, 0)]
        a = b = c = d = splat(0)
        for sample in range(count):
            at = sample * WAVES * LANES
            value = load(waves, at + wave * LANES) if is_wave else splat(row[np.uint64(sample)])
            a = a + value * load(waves, at)
            b = b + value * load(waves, at + LANES)
            c = c + value * load(waves, at + 2 * LANES)
            d = d + value * load(waves, at + 3 * LANES)
        store(products, (term * size + term) * LANES, 1)
        for other, sums in enumerate((a, b, c, d), TRENDS):
            store(products, (term * size + other) * LANES, sums)
            store(products, (other * size + term) * LANES, sums)


@leaf
def unexplained(window: Window, count: int, first_hz: float, step_hz: float) -> Lanes:
    """The share of the signal that each of eight frequencies leaves: Wilks' lambda, from 0 to 1.

    That is the determinant of the whitened channels' residual covariance. Gaussian elimination of the trends and the
    waves leaves that matrix, and its own pivots then multiply to the determinant.
    """
    _fill_waves(window, count, load(STEPS, 0) * step_hz + first_hz)
    _fill_products(window, count)
    products = window.products
    size = len(products)
    usual = (products[TRENDS, TRENDS, 0] + products[TRENDS + 1, TRENDS + 1, 0]) / 2
    for wave in range(WAVES):
        at = (TRENDS + wave) * (size + 1) * LANES
        store(products, at, load(products, at) + (RIDGES[wave] + RIDGE_SAMPLES[wave] / count) * usual)
    left = splat(1)
    for pivot in range(size):
        diagonal = load(products, pivot * (size + 1) * LANES)
        if pivot >= TRENDS + WAVES:
            left = left * diagonal
        inverse = splat(1) / diagonal
        end = TRENDS + WAVES if pivot < TRENDS else size  # The channels have no trend left.
        for row in range(max(pivot + 1, TRENDS), end):
            factor = load(products, (pivot * size + row) * LANES) * inverse
            for column in range(row, end):
                at = (row * size + column) * LANES
                store(products, at, load(products, at) - factor * load(products, (pivot * size + column) * LANES))
    return left
