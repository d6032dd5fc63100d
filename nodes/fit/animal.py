"""One animal's fit, frame after frame: where to start, and what it has learnt of its build."""

from dataclasses import dataclass

import numpy as np

from nodes.fit import regression
from nodes.fit.prior import Prior
from nodes.fit.solver import Belief, Evidence, fit_frame
from nodes.shared.body.skeleton import ANGLES, PLACE, TURN, Body
from nodes.shared.geometry.camera import Camera, camera_table, rotation_matrix
from nodes.shared.geometry.points import triangulate_all
from nodes.shared.onnx import open_session
from nodes.shared.tracking.rows import DIRECTIONS
from stream.messages import Array

NOISE_SPANS, NOISE_PX = 0.006, 0.5  # of a landmark: the model's own error, and the picture's
MIN_SEEN = 3  # landmarks in some view, below which a frame is no evidence
COLD_STEPS, WARM_STEPS = 40, 8
HEADINGS = 8
LOST = 6.0  # cost for each landmark seen, above which the last frame's pose was a wrong start
STEP_SIGMAS = 0.08, 0.2, 0.5  # from one frame to the next: spans, radians of the body, and deviations of an angle
SHAPE_SHARE = 0.3  # of a frame's evidence on the build that is new, as errors repeat from frame to frame


@dataclass
class Fit:
    state: Array
    rotation: Array
    cost: float
    information: Array


class Fitter:
    """`cameras` are in a right-handed world with z up."""

    def __init__(self, body: Body, prior: Prior, cameras: list[Camera], landmarks: list[str]) -> None:
        self.body, self.prior, self.cameras, self._table = body, prior, cameras, camera_table(cameras)
        self.marks, self._session = np.array([body.names.index(name) for name in landmarks]), None
        self.mean, self.size = np.concatenate([np.zeros(ANGLES), prior.mean]), ANGLES + len(prior.mean)
        self.information = np.zeros((self.size, self.size))
        self.information[ANGLES:, ANGLES:] = np.linalg.inv(prior.covariance)
        if len(cameras) == 1:  # One view cannot tell size from distance.
            self.information[body.tree.scale, body.tree.scale] = 1e6
        build = self.mean[body.tree.scale :]
        self._modes = [self.mean, *(np.concatenate([np.zeros(ANGLES), own, build]) for own in body.other_poses)]
        if prior.regressor:
            self._session = open_session(prior.regressor)

    def evidence(self, seen: Array, outline: Array | None = None) -> Evidence | None:
        """`seen` is (cameras, landmarks, 3), undistorted. None if it is too little to place the animal."""
        counts = np.isfinite(seen[..., 0]).sum(axis=1)
        if counts.max() < MIN_SEEN:
            return None
        distances = np.linalg.norm(self._table["centre"] - self._place(seen), axis=1)
        noise_px = np.hypot(NOISE_PX, NOISE_SPANS * self.body.species.span_m * self._table["focal_px"] / distances)
        outline = np.full((len(seen), DIRECTIONS), np.nan) if outline is None else outline
        return Evidence(
            self._table, self.marks, np.ascontiguousarray(seen, float), np.ascontiguousarray(outline, float), noise_px
        )

    def follow(self, evidence: Evidence, last: Fit | None, frames: int = 1) -> Fit:
        """From the last pose and the build so far, or afresh if there is none or it has led astray."""
        information, shape = self.information.copy(), slice(self.body.tree.scale, None)
        if last is None:
            return self.search(evidence, Belief(self.mean, information, np.eye(3)))
        mean = self.mode_near(last.state).copy()
        pose, known = slice(0, shape.start), last.information
        learnt = known[shape, shape] - known[shape, pose] @ np.linalg.solve(known[pose, pose], known[pose, shape])
        mean[shape], information[shape, shape] = last.state[shape], learnt + 0.01 * (information[shape, shape] - learnt)
        calm = np.zeros(self.size)
        calm[pose] = 1 / (frames * self.step_sigmas()) ** 2
        held = information + np.diag(calm)
        near = np.linalg.solve(held, information @ mean + calm * last.state)
        fit = self.refine(evidence, Belief(near, held, last.rotation), last.state, last.rotation, WARM_STEPS)
        if fit.cost > LOST * np.isfinite(evidence.seen[..., 0]).sum():
            fit = min(fit, self.search(evidence, Belief(mean, information, np.eye(3))), key=lambda own: own.cost)
        fit.information[:] = held + SHAPE_SHARE * (fit.information - held) + 1e-6 * np.eye(self.size)
        return fit

    def step_sigmas(self) -> Array:
        angles = np.sqrt(np.diag(self.prior.covariance))[: self.body.tree.scale - ANGLES]
        return np.concatenate(
            [[STEP_SIGMAS[0] * self.body.species.span_m] * 3, [STEP_SIGMAS[1]] * 3, STEP_SIGMAS[2] * angles]
        )

    def refine(self, evidence: Evidence, belief: Belief, state: Array, rotation: Array, steps: int) -> Fit:
        state, rotation, information = state.copy(), rotation.copy(), np.empty((self.size, self.size))
        return Fit(
            state,
            rotation,
            fit_frame(self.body.tree, evidence, belief, state, rotation, steps, information),
            information,
        )

    def search(self, evidence: Evidence, belief: Belief, steps: int = COLD_STEPS) -> Fit:
        """From the regressor's answer where one view is all there is, and else from several headings and poses."""
        if self._session and np.count_nonzero(np.isfinite(evidence.seen[..., 0]).any(axis=1)) == 1:
            return self.refine(evidence, belief, *self.regress(evidence), steps)
        loose, tries, scale = evidence._replace(noise_px=6 * evidence.noise_px), [], self.body.tree.scale
        pitched = rotation_matrix(np.array([0, self.prior.tilt[0, 1], 0]))
        for mode in self._modes:
            state = np.concatenate([self._place(evidence.seen), mode[TURN:scale], belief.mean[scale:]])
            own = belief._replace(mean=state)
            for heading in np.arange(HEADINGS) * 2 * np.pi / HEADINGS:
                rotation = rotation_matrix(np.array([0, 0, heading])) @ pitched
                tries.append((self.refine(loose, own, state, rotation, steps // 3), own))
        best = sorted(tries, key=lambda pair: pair[0].cost)[:2]
        refined = (self.refine(evidence, own, fit.state, fit.rotation, steps) for fit, own in best)
        return min(refined, key=lambda fit: fit.cost)

    def mode_near(self, state: Array) -> Array:
        """The prior's mean, or that of a named pose if the state is nearer to it: a mixture, by its largest term."""
        if len(self._modes) == 1:
            return self.mean
        return min(self._modes, key=lambda mode: (state - mode) @ self.information @ (state - mode))

    def regress(self, evidence: Evidence) -> tuple[Array, Array]:
        assert self._session
        c = int(np.isfinite(evidence.seen[..., 0]).sum(axis=1).argmax())
        pixels = np.vstack([evidence.seen[c, :, :2], regression.rim_of(evidence.outline[c])])
        rays = np.column_stack([pixels, np.ones(len(pixels))]) @ self._table["rays"][c].T
        gaze = np.nanmean(rays[: len(self.marks)], axis=0)
        view = regression.facing(gaze / np.linalg.norm(gaze))
        flat = (rays @ view[:2].T) / (rays @ view[2])[:, None]
        given = regression.inputs(flat[None, : len(self.marks)], flat[None, len(self.marks) :], view[2:, 2])
        outputs = self._session.run(None, {"inputs": given})[0][0].astype(float)
        state, rotation = self.mean.copy(), view.T @ regression.rotation_of(outputs)
        state[ANGLES:] += outputs[regression.HEAD :] * np.sqrt(np.diag(self.prior.covariance))
        state[self.body.tree.scale] = self.mean[self.body.tree.scale]
        own = self.body.points(state, rotation)[self.marks[known := np.isfinite(flat[: len(self.marks), 0])]]
        depth = (own @ view[:2].T).std(axis=0).sum() / (flat[: len(self.marks)][known].std(axis=0).sum() + 1e-9)
        state[PLACE:TURN] = self._table["centre"][c] + depth * view[2] - own.mean(axis=0)
        return state, rotation

    def _place(self, seen: Array) -> Array:
        """Roughly where the animal is: by triangulation, or else as far along its ray as makes it the usual size."""
        xyz = triangulate_all(self._table, np.ascontiguousarray(seen.transpose(1, 0, 2), float), 1e9)[0]
        if (known := np.isfinite(xyz[:, 0])).any():
            return np.median(xyz[known], axis=0)
        c = int(np.isfinite(seen[..., 0]).sum(axis=1).argmax())
        own, camera = np.isfinite(seen[c, :, 0]), self._table[c]
        spread = self.body.rest[self.marks[own]].var(axis=0).sum() ** 0.5 / (
            seen[c, own, :2].var(axis=0).sum() ** 0.5 + 1e-9
        )
        return camera["centre"] + 0.7 * spread * camera["focal_px"] * camera["rays"] @ [
            *seen[c, own, :2].mean(axis=0),
            1,
        ]
