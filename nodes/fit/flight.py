"""A whole flight at once: one build, and poses that are smooth in time."""

import numpy as np

from nodes.fit.animal import Fit, Fitter
from nodes.fit.prior import Prior
from nodes.fit.solver import Belief, Evidence, believe, linearize, take_step, turn_between
from nodes.shared.body.skeleton import ANGLES, TURN
from stream.messages import Array

SWEEPS = 12
MIN_FRAMES_TO_LEARN = 40
SMOOTHNESS = 1.5  # times the usual step of each unknown, which is the deviation allowed to it


def fit_flight(fitter: Fitter, frames: dict[int, Evidence]) -> dict[int, Fit]:
    """With several views, the flight's own poses then serve as its prior, which is what fills hidden landmarks in."""
    fits, last, before = {}, None, 0
    for frame, evidence in frames.items():
        near = last is not None and frame - before < 20
        fits[frame] = last = fitter.follow(evidence, last if near else None, frame - before)
        if (
            len(fitter.cameras) == 1 and near
        ):  # One view has wrong minima that fit well, so each frame may start afresh.
            fresh = fitter.search(evidence, belief := Belief(fitter.mean, fitter.information, np.eye(3)))
            kept = fitter.refine(evidence, belief, last.state, last.rotation, 4)
            fits[frame] = last = fresh if fresh.cost < kept.cost - 1 else last
        before = frame
    _smooth(fitter, frames, list(fits.values()))
    if len(fitter.cameras) > 1 and len(fits) >= MIN_FRAMES_TO_LEARN:
        own = Prior.learn(fitter.body, *poses_of(fits))
        _smooth(
            Fitter(fitter.body, own, fitter.cameras, [fitter.body.names[p] for p in fitter.marks]),
            frames,
            list(fits.values()),
        )
    return fits


def poses_of(fits: dict[int, Fit]) -> tuple[Array, Array]:
    return np.array([fit.state for fit in fits.values()]), np.array([fit.rotation for fit in fits.values()])


def _steps(fits: list[Fit], pose: int) -> Array:
    steps = np.diff([fit.state[:pose] for fit in fits], axis=0)
    for step, before, after in zip(steps, fits, fits[1:], strict=False):
        turn_between(after.rotation, before.rotation, step[TURN:ANGLES])
    return steps


def _smooth(fitter: Fitter, frames: dict[int, Evidence], fits: list[Fit]) -> None:
    """Damped Gauss-Newton on all frames. How far a pose may step is taken from how far it usually does."""
    pose, gaps = fitter.body.tree.scale, np.diff(list(frames))[:, None]
    shape, sigmas = np.median([fit.state[pose:] for fit in fits[len(fits) // 2 :]], axis=0), fitter.step_sigmas()
    if len(gaps) >= 8:
        sigmas = np.maximum(SMOOTHNESS * np.quantile(np.abs(_steps(fits, pose)) / gaps, 0.8, axis=0), sigmas / 50)
    for fit in fits:
        fit.state[pose:] = shape
    information = fitter.information.copy()
    information[pose:, pose:] *= min(10 / len(fits), 1)  # The build's prior counts for the flight, not for each frame.
    belief, vectors = Belief(fitter.mean, information, np.eye(3)), np.empty((len(fits), fitter.size))
    for _ in range(SWEEPS):
        for fit, evidence, vector in zip(fits, frames.values(), vectors, strict=True):
            fit.cost = linearize(fitter.body.tree, evidence, fit.state, fit.rotation, fit.information, vector)
            believe(belief._replace(mean=fitter.mode_near(fit.state)), fit.state, fit.rotation, fit.information, vector)
        steps = _steps(fits, pose)
        stiffness = 1 / (gaps * sigmas**2 + steps**2 / 4)  # A true jump is given way to.
        for fit, step in zip(
            fits, _solve(np.array([fit.information for fit in fits]), vectors, stiffness, steps), strict=True
        ):
            take_step(fit.state, fit.rotation, step / max(np.abs(step[TURN:]).max() / 0.3, 1))
        shape = np.mean([fit.state[pose:] for fit in fits], axis=0)
        for fit in fits:
            fit.state[pose:] = shape


def _solve(matrices: Array, vectors: Array, stiffness: Array, steps: Array) -> Array:
    """A block-tridiagonal system for the poses, bordered by the build, which is eliminated last."""
    pose = steps.shape[1]
    blocks, border = matrices[:, :pose, :pose] * (1 + 1e-3 * np.eye(pose)), matrices[:, :pose, pose:]
    sides = np.concatenate([vectors[:, :pose, None], border], axis=2)
    for rows, sign in ((slice(None, -1), 1), (slice(1, None), -1)):
        blocks[rows, range(pose), range(pose)] += stiffness
        sides[rows, :, 0] += sign * stiffness * steps
    for t in range(len(blocks)):
        if t:
            blocks[t] -= stiffness[t - 1, :, None] * blocks[t - 1] * stiffness[t - 1]
            sides[t] += stiffness[t - 1, :, None] * sides[t - 1]
        blocks[t] = np.linalg.inv(blocks[t] + 1e-9 * np.eye(pose))
        sides[t] = blocks[t] @ sides[t]
    for t in range(len(blocks) - 2, -1, -1):
        sides[t] += blocks[t] @ (stiffness[t, :, None] * sides[t + 1])
    reduced = np.einsum("tps,tpk->sk", border, sides)
    build = np.linalg.solve(
        matrices[:, pose:, pose:].sum(axis=0) - reduced[:, 1:], vectors[:, pose:].sum(axis=0) - reduced[:, 0]
    )
    return np.column_stack([sides[..., 0] - sides[..., 1:] @ build, np.tile(build, (len(blocks), 1))])
