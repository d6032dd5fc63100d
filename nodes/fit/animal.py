"""One animal's fit, frame after frame: where to start, and what it has learnt of its build."""

from dataclasses import dataclass

import numpy as np

from nodes.fit import regression
from nodes.fit.prior import Prior
from nodes.fit.solver import RIDGE, Belief, Evidence, fit_frame
from nodes.shared.body.skeleton import ANGLES, PLACE, TURN, Body
from nodes.shared.geometry.camera import Camera, camera_table, rotation_matrix
from nodes.shared.geometry.points import triangulate_all
from nodes.shared.onnx import open_session
from nodes.shared.tracking.rows import DIRECTIONS
from stream.messages import Array

NOISE_SPANS = 0.006  # of a landmark: the model's own error
NOISE_PX = 0.5  # and the picture's
MIN_SEEN = 3  # landmarks in some view, below which a frame is no evidence
FIXED = 1e6  # the information of an unknown that is held where it is
FORESHORTENING = 0.7  # the share of the landmarks' spread that one view is taken to show

COLD_STEPS = 40  # of the solver, from a guess
WARM_STEPS = 8  # and from the last frame's pose
HEADINGS = 8  # from which a search starts
LOOSE_NOISE = 6  # times the noise, at the start of a search, so that far landmarks still pull
FINALISTS = 2  # of a search's starts, which are refined to the end
LOST = 6.0  # cost for each landmark seen, above which the last frame's pose was a wrong start

# The deviations of a step from one frame to the next.
PLACE_STEP_SPANS = 0.08
TURN_STEP_RADIANS = 0.2
ANGLE_STEP_SIGMAS = 0.5  # of the angle's prior

SHAPE_SHARE = 0.3  # of a frame's evidence on the build that is new, as errors repeat from frame to frame
SHAPE_FORGETTING = 0.01  # the share of the way back to the prior that the build's information goes in each fit


@dataclass
class Fit:
    state: Array
    rotation: Array
    cost: float
    information: Array  # (state, state) the inverse of the covariance


def _seen_by_view(seen: Array) -> Array:
    """How many landmarks each view has."""
    return np.isfinite(seen[..., 0]).sum(axis=1)


class Fitter:
    """`cameras` are in a right-handed world with z up."""

    def __init__(self, body: Body, prior: Prior, cameras: list[Camera], landmarks: list[str]) -> None:
        self.body = body
        self.prior = prior
        self.cameras = cameras
        self.marks = np.array([body.names.index(name) for name in landmarks])  # each landmark's point
        self.size = ANGLES + len(prior.mean)  # of a state
        self.mean = np.concatenate([np.zeros(ANGLES), prior.mean])
        self.information = np.zeros((self.size, self.size))
        self.information[ANGLES:, ANGLES:] = np.linalg.inv(prior.covariance)
        if len(cameras) == 1:  # One view cannot tell size from distance.
            self.information[body.tree.scale, body.tree.scale] = FIXED
        build = self.mean[body.tree.scale :]
        self._modes = [self.mean, *(np.concatenate([np.zeros(ANGLES), angles, build]) for angles in body.other_poses)]
        self._table = camera_table(cameras)
        self._regressor = open_session(prior.regressor) if prior.regressor else None

    def evidence(self, seen: Array, outline: Array | None = None) -> Evidence | None:
        """`seen` is (cameras, landmarks, 3), undistorted. None if it is too little to place the animal."""
        if _seen_by_view(seen).max() < MIN_SEEN:
            return None
        if outline is None:
            outline = np.full((len(seen), DIRECTIONS), np.nan)
        distances_m = np.linalg.norm(self._table["centre"] - self._place(seen), axis=1)
        model_noise_px = NOISE_SPANS * self.body.species.span_m * self._table["focal_px"] / distances_m
        return Evidence(
            cameras=self._table,
            marks=self.marks,
            seen=np.ascontiguousarray(seen, float),
            outline=np.ascontiguousarray(outline, float),
            noise_px=np.hypot(NOISE_PX, model_noise_px),
        )

    def follow(self, evidence: Evidence, last: Fit | None, frames: int = 1) -> Fit:
        """From the last pose and the build so far, or afresh if there is none or it has led astray."""
        if last is None:
            return self.search(evidence, Belief(self.mean, self.information, np.eye(3)))
        learnt = self._with_build_of(last)
        # The product of that Gaussian with one that keeps the pose near the last.
        stiffness = np.zeros(self.size)
        stiffness[: self.body.tree.scale] = 1 / (frames * self.step_sigmas()) ** 2
        information = learnt.information + np.diag(stiffness)
        mean = np.linalg.solve(information, learnt.information @ learnt.mean + stiffness * last.state)
        fit = self.refine(evidence, Belief(mean, information, last.rotation), last.state, last.rotation, WARM_STEPS)
        if fit.cost > LOST * _seen_by_view(evidence.seen).sum():
            fresh = self.search(evidence, learnt)
            if fresh.cost < fit.cost:
                fit = fresh
        fit.information[:] = information + SHAPE_SHARE * (fit.information - information) + RIDGE * np.eye(self.size)
        return fit

    def _with_build_of(self, last: Fit) -> Belief:
        """The prior, with the build that a fit has reached. Its pose is marginalized out, by the Schur complement."""
        pose = slice(0, self.body.tree.scale)
        build = slice(self.body.tree.scale, None)
        known = last.information
        learnt = known[build, build] - known[build, pose] @ np.linalg.solve(known[pose, pose], known[pose, build])
        mean = self.mode_near(last.state).copy()
        mean[build] = last.state[build]
        information = self.information.copy()
        information[build, build] = learnt + SHAPE_FORGETTING * (information[build, build] - learnt)
        return Belief(mean, information, np.eye(3))

    def step_sigmas(self) -> Array:
        """How far each unknown of the pose may move in a frame."""
        place = np.full(3, PLACE_STEP_SPANS * self.body.species.span_m)
        turn = np.full(3, TURN_STEP_RADIANS)
        angle_sigmas = np.sqrt(np.diag(self.prior.covariance))[: self.body.tree.scale - ANGLES]
        return np.concatenate([place, turn, ANGLE_STEP_SIGMAS * angle_sigmas])

    def refine(self, evidence: Evidence, belief: Belief, state: Array, rotation: Array, steps: int) -> Fit:
        state = state.copy()
        rotation = rotation.copy()
        cost, information = fit_frame(self.body.tree, evidence, belief, state, rotation, steps)
        return Fit(state, rotation, cost, information)

    def search(self, evidence: Evidence, belief: Belief, steps: int = COLD_STEPS) -> Fit:
        """From the regressor's answer where one view is all there is, and else from several headings and poses."""
        if self._regressor and np.count_nonzero(_seen_by_view(evidence.seen)) == 1:
            state, rotation = self.regress(evidence)
            return self.refine(evidence, belief, state, rotation, steps)
        loose = evidence._replace(noise_px=LOOSE_NOISE * evidence.noise_px)
        scale = self.body.tree.scale
        usual_pitch = self.prior.tilt[0, 1]
        pitched = rotation_matrix(np.array([0, usual_pitch, 0]))
        starts = []
        for mode in self._modes:
            state = np.concatenate([self._place(evidence.seen), mode[TURN:scale], belief.mean[scale:]])
            about_mode = belief._replace(mean=state)
            for heading in np.arange(HEADINGS) * 2 * np.pi / HEADINGS:
                rotation = rotation_matrix(np.array([0, 0, heading])) @ pitched
                rough = self.refine(loose, about_mode, state, rotation, steps // 3)
                starts.append((rough, about_mode))
        finalists = sorted(starts, key=lambda start: start[0].cost)[:FINALISTS]
        refined = [self.refine(evidence, own, rough.state, rough.rotation, steps) for rough, own in finalists]
        return min(refined, key=lambda fit: fit.cost)

    def mode_near(self, state: Array) -> Array:
        """The prior's mean, or that of a named pose if the state is nearer to it: a mixture, by its largest term."""
        if len(self._modes) == 1:
            return self.mean
        return min(self._modes, key=lambda mode: (state - mode) @ self.information @ (state - mode))

    def regress(self, evidence: Evidence) -> tuple[Array, Array]:
        """The state and rotation that the regressor reads from the view with the most landmarks."""
        assert self._regressor
        view = int(_seen_by_view(evidence.seen).argmax())
        count = len(self.marks)
        pixels = np.vstack([evidence.seen[view, :, :2], regression.rim_of(evidence.outline[view])])
        rays = np.column_stack([pixels, np.ones(len(pixels))]) @ self._table["rays"][view].T
        # The same rays, as an upright camera would see them that looked straight at the animal.
        gaze = np.nanmean(rays[:count], axis=0)
        upright = regression.facing(gaze / np.linalg.norm(gaze))
        across = upright[:2].T
        ahead = upright[2]
        flat = (rays @ across) / (rays @ ahead)[:, None]
        landmarks = flat[:count]
        rim = flat[count:]

        given = regression.inputs(landmarks[None], rim[None], ahead[2:])
        outputs = self._regressor.run(None, {"inputs": given})[0][0].astype(float)
        rotation = upright.T @ regression.rotation_of(outputs)
        state = self.mean.copy()
        state[ANGLES:] += outputs[regression.HEAD :] * np.sqrt(np.diag(self.prior.covariance))
        state[self.body.tree.scale] = self.mean[self.body.tree.scale]

        # It is as far away as makes its landmarks spread as they do in the picture.
        known = np.isfinite(landmarks[:, 0])
        points = self.body.points(state, rotation)[self.marks[known]]
        depth_m = (points @ across).std(axis=0).sum() / (landmarks[known].std(axis=0).sum() + 1e-9)
        state[PLACE:TURN] = self._table["centre"][view] + depth_m * ahead - points.mean(axis=0)
        return state, rotation

    def _place(self, seen: Array) -> Array:
        """Roughly where the animal is: by triangulation, or else as far along its ray as makes it the usual size."""
        no_gate_px = 1e9
        xyz = triangulate_all(self._table, np.ascontiguousarray(seen.transpose(1, 0, 2), float), no_gate_px)[0]
        triangulated = np.isfinite(xyz[:, 0])
        if triangulated.any():
            return np.median(xyz[triangulated], axis=0)
        view = int(_seen_by_view(seen).argmax())
        camera = self._table[view]
        known = np.isfinite(seen[view, :, 0])
        pixels = seen[view, known, :2]
        spread_m = self.body.rest[self.marks[known]].var(axis=0).sum() ** 0.5
        spread_px = pixels.var(axis=0).sum() ** 0.5 + 1e-9
        depth_m = FORESHORTENING * (spread_m / spread_px) * camera["focal_px"]
        return camera["centre"] + depth_m * camera["rays"] @ [*pixels.mean(axis=0), 1]
