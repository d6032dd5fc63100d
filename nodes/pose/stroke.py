"""An animal's own stroke and build, as departures from its colony's."""

import numpy as np

from nodes.pose import state as states
from nodes.pose.figure import ARM, ASYMMETRY, BLUR, HAND, LENGTH, OWN, SIZE, SWEEP, UP, evaluate, fill_waves
from nodes.pose.state import ANGLES, FLICK_SWEEP, FLICK_UP, PHASE, STATE
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, load, store, total
from stream.messages import Array

ARM_UP, ARM_SWEEP, ARM_LENGTH = ARM + UP, ARM + SWEEP, ARM + LENGTH
HAND_UP, HAND_SWEEP, HAND_LENGTH = HAND + UP, HAND + SWEEP, HAND + LENGTH

SIGMA = np.zeros(STATE, np.float32)  # by how much animals usually differ in each state from FLICK_UP on
SIGMA[FLICK_UP] = 0.03  # radians
SIGMA[FLICK_SWEEP] = 0.02
SIGMA[states.AMPLITUDE] = 0.08  # a share of the rise and fall of the whole wing
SIGMA[states.DIHEDRAL] = 0.05  # radians by which the whole stroke is higher
SIGMA[states.WRIST_GAIN] = 0.15  # a share of the hand's bending against the arm
SIGMA[states.WRIST_BEND] = 0.05  # radians
SIGMA[states.WRIST_LAG] = 0.15  # radians of phase
SIGMA[states.SKEW] = 0.07  # radians of phase, by which the downstroke is early and the upstroke late
SIGMA[states.FOLD_GAIN] = 0.17  # a share of the wing's drawing in
SIGMA[states.FOLD_LAG] = 0.15  # radians of phase
SIGMA[states.MEAN_SWEEP] = 0.04  # radians
SIGMA[states.STROKE_PLANE] = 0.05  # radians of sweep for a radian of elevation
SIGMA[states.SWEEP_LOOP] = 0.04  # the same a quarter of a beat later, which opens the tip's path into a loop
SIGMA[states.LEFT_GAIN] = 0.04  # a share, by which the left wing's amplitude is larger and the right one's smaller
SIGMA[states.OWN_SIZE] = 0.04  # a share
SIGMA[states.OWN_BLUR] = 0.15  # pixels


@leaf
def own_figure(cycle: Array, state: Array, work: Record) -> None:
    """Fills `work.figure` for an animal in `state`, and `work.basis` with its derivatives by that state."""
    figure = work.figure
    basis = work.basis
    fill_waves(state[PHASE], work.waves)
    evaluate(cycle, work.waves, figure, work.slope)
    _fill_basis(cycle[0], figure, work.slope, work.waves[2], basis)
    for row in range(ARM, OWN):  # The first vector of the state holds the angles, and the other two the departures.
        change = load(basis, row * STATE + LANES) * load(state, LANES)
        figure[row] += total(change + load(basis, row * STATE + 2 * LANES) * load(state, 2 * LANES))
    for angle in range(ANGLES - 1):
        figure[angle] = state[angle]


@leaf
def _fill_basis(mean: Array, figure: Array, slope: Array, sine: float, basis: Array) -> None:
    for index in range(0, OWN * STATE, LANES):
        store(basis, index, 0)
    for angle in range(ANGLES - 1):
        basis[angle, angle] = 1.0
    for row in range(ARM, ASYMMETRY):
        basis[row, PHASE] = 2 * np.pi * slope[row]
        basis[row, states.SKEW] = slope[row] * sine
    swing = figure[ARM_UP] - mean[ARM_UP]
    for row in (ARM_UP, HAND_UP):
        basis[row, FLICK_UP] = basis[row, states.DIHEDRAL] = 1.0
        basis[row, states.AMPLITUDE] = swing
    basis[HAND_UP, states.WRIST_BEND] = 1.0
    basis[HAND_UP, states.WRIST_GAIN] = figure[HAND_UP] - figure[ARM_UP]
    basis[HAND_UP, states.WRIST_LAG] = slope[HAND_UP] - slope[ARM_UP]
    for row in (ARM_SWEEP, HAND_SWEEP):
        basis[row, FLICK_SWEEP] = basis[row, states.MEAN_SWEEP] = 1.0
        basis[row, states.STROKE_PLANE] = swing
        basis[row, states.SWEEP_LOOP] = slope[ARM_UP]
    for row in (ARM_LENGTH, HAND_LENGTH):
        basis[row, states.FOLD_GAIN] = figure[row] - 1
        basis[row, states.FOLD_LAG] = slope[row]
    basis[HAND_SWEEP, states.FOLD_GAIN] = figure[HAND_SWEEP] - figure[ARM_SWEEP]
    basis[HAND_SWEEP, states.FOLD_LAG] = slope[HAND_SWEEP] - slope[ARM_SWEEP]
    basis[ASYMMETRY, states.LEFT_GAIN] = swing
    basis[SIZE, states.OWN_SIZE] = 1.0
    basis[BLUR, states.OWN_BLUR] = 1.0
