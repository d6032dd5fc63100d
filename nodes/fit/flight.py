"""A whole flight at once: one build, and poses that are smooth in time."""

import numpy as np

from nodes.fit.animal import Fit, Fitter
from nodes.fit.prior import Prior
from nodes.fit.solver import Belief, Evidence, add_belief, linearize, take_step, turn_between
from nodes.shared.body.skeleton import ANGLES, TURN
from stream.messages import Array

MIN_FRAMES_TO_LEARN = 40
MAX_GAP_FRAMES = 20  # from which the last pose is no start for the next
RECHECK_STEPS = 4  # of the solver, to cost a followed pose on the same terms as a fresh one
FRESH_MARGIN = 1  # the cost by which a fresh pose must be better

SWEEPS = 12  # Gauss-Newton steps on the whole flight
DAMPING = 1e-3  # the share of the diagonal that is added to it
MAX_STEP = 0.3  # radians, or shares of a length, that a sweep may change any unknown but the place
BUILD_PRIOR_FRAMES = 10  # The build's prior counts this often for the flight, and not once for each frame.
USUAL_STEP_QUANTILE = 0.8
MIN_STEPS_TO_MEASURE = 8  # with fewer, the usual step is the fitter's own
SMOOTHNESS = 1.5  # times the usual step of each unknown, which is the deviation allowed to it
MAX_TIGHTENING = 50  # times less than the fitter's own step, so that a still unknown is not frozen


def fit_flight(fitter: Fitter, frames: dict[int, Evidence]) -> dict[int, Fit]:
    """With several views, the flight's own poses then serve as its prior, which is what fills hidden landmarks in."""
    fits = _follow(fitter, frames)
    _smooth(fitter, frames, list(fits.values()))
    if len(fitter.cameras) > 1 and len(fits) >= MIN_FRAMES_TO_LEARN:
        prior = Prior.learn(fitter.body, *poses_of(fits))
        landmarks = [fitter.body.names[point] for point in fitter.marks]
        _smooth(Fitter(fitter.body, prior, fitter.cameras, landmarks), frames, list(fits.values()))
    return fits


def poses_of(fits: dict[int, Fit]) -> tuple[Array, Array]:
    """The states and the rotations."""
    return np.array([fit.state for fit in fits.values()]), np.array([fit.rotation for fit in fits.values()])


def _follow(fitter: Fitter, frames: dict[int, Evidence]) -> dict[int, Fit]:
    fits: dict[int, Fit] = {}
    previous = 0
    for frame, evidence in frames.items():
        gap = frame - previous
        last = fits.get(previous) if gap < MAX_GAP_FRAMES else None
        fit = fitter.follow(evidence, last, gap)
        if len(fitter.cameras) == 1 and last is not None:
            fit = _fresh_if_better(fitter, evidence, fit)
        fits[frame] = fit
        previous = frame
    return fits


def _fresh_if_better(fitter: Fitter, evidence: Evidence, followed: Fit) -> Fit:
    """One view has wrong minima that fit well, so each frame may start afresh."""
    belief = Belief(fitter.mean, fitter.information, np.eye(3))
    fresh = fitter.search(evidence, belief)
    rechecked = fitter.refine(evidence, belief, followed.state, followed.rotation, RECHECK_STEPS)
    return fresh if fresh.cost < rechecked.cost - FRESH_MARGIN else followed


def _steps(fits: list[Fit], pose_size: int) -> Array:
    """(fits - 1, pose_size): from each pose to the next."""
    steps = np.diff([fit.state[:pose_size] for fit in fits], axis=0)
    for step, before, after in zip(steps, fits, fits[1:], strict=False):
        turn_between(after.rotation, before.rotation, step[TURN:ANGLES])
    return steps


def _allowed_sigmas(fitter: Fitter, fits: list[Fit], gaps: Array) -> Array:
    """How far each unknown of the pose may step in a frame, from how far it usually does."""
    if len(gaps) < MIN_STEPS_TO_MEASURE:
        return fitter.step_sigmas()
    usual = np.quantile(np.abs(_steps(fits, fitter.body.tree.scale)) / gaps, USUAL_STEP_QUANTILE, axis=0)
    return np.maximum(SMOOTHNESS * usual, fitter.step_sigmas() / MAX_TIGHTENING)


def _set_build(fits: list[Fit], build: Array) -> None:
    for fit in fits:
        fit.state[-len(build) :] = build


def _smooth(fitter: Fitter, frames: dict[int, Evidence], fits: list[Fit]) -> None:
    """Damped Gauss-Newton on all frames, with a spring from each pose to the next."""
    pose_size = fitter.body.tree.scale
    gaps = np.diff(list(frames))[:, None]
    sigmas = _allowed_sigmas(fitter, fits, gaps)
    later_half = fits[len(fits) // 2 :]
    _set_build(fits, np.median([fit.state[pose_size:] for fit in later_half], axis=0))
    information = fitter.information.copy()
    information[pose_size:, pose_size:] *= min(BUILD_PRIOR_FRAMES / len(fits), 1)
    vectors = np.empty((len(fits), fitter.size))
    for _ in range(SWEEPS):
        for fit, evidence, vector in zip(fits, frames.values(), vectors, strict=True):
            fit.cost = linearize(fitter.body.tree, evidence, fit.state, fit.rotation, fit.information, vector)
            belief = Belief(fitter.mode_near(fit.state), information, np.eye(3))
            add_belief(belief, fit.state, fit.rotation, fit.information, vector)
        steps = _steps(fits, pose_size)
        stiffness = 1 / (gaps * sigmas**2 + steps**2 / 4)  # A true jump is given way to.
        changes = _solve(np.array([fit.information for fit in fits]), vectors, stiffness, steps)
        for fit, change in zip(fits, changes, strict=True):
            excess = max(np.abs(change[TURN:]).max() / MAX_STEP, 1)
            take_step(fit.state, fit.rotation, change / excess)
        _set_build(fits, np.mean([fit.state[pose_size:] for fit in fits], axis=0))


def _solve(matrices: Array, vectors: Array, stiffness: Array, steps: Array) -> Array:
    """Each frame's change of state: a block-tridiagonal system for the poses, bordered by the shared build.

    The poses are solved for the right-hand side and for each column of the border at once. The build follows from
    its Schur complement.
    """
    size = steps.shape[1]  # of a pose
    blocks = matrices[:, :size, :size] * (1 + DAMPING * np.eye(size))
    border = matrices[:, :size, size:]
    sides = np.concatenate([vectors[:, :size, None], border], axis=2)
    diagonal = np.arange(size)
    blocks[:-1, diagonal, diagonal] += stiffness
    blocks[1:, diagonal, diagonal] += stiffness
    sides[:-1, :, 0] += stiffness * steps
    sides[1:, :, 0] -= stiffness * steps
    _solve_tridiagonal(blocks, stiffness, sides)
    reduced = np.einsum("tps,tpk->sk", border, sides)
    build_matrix = matrices[:, size:, size:].sum(axis=0) - reduced[:, 1:]
    build_vector = vectors[:, size:].sum(axis=0) - reduced[:, 0]
    build = np.linalg.solve(build_matrix, build_vector)
    poses = sides[..., 0] - sides[..., 1:] @ build
    return np.column_stack([poses, np.tile(build, (len(blocks), 1))])


def _solve_tridiagonal(blocks: Array, stiffness: Array, sides: Array) -> None:
    """Thomas's algorithm, in place, which leaves the solution in `sides`. Beside the blocks lies -diag(stiffness)."""
    ridge = 1e-9 * np.eye(blocks.shape[1])
    for frame in range(len(blocks)):
        if frame > 0:
            spring = stiffness[frame - 1]
            blocks[frame] -= spring[:, None] * blocks[frame - 1] * spring
            sides[frame] += spring[:, None] * sides[frame - 1]
        blocks[frame] = np.linalg.inv(blocks[frame] + ridge)
        sides[frame] = blocks[frame] @ sides[frame]
    for frame in range(len(blocks) - 2, -1, -1):
        sides[frame] += blocks[frame] @ (stiffness[frame, :, None] * sides[frame + 1])
