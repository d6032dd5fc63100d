"""The pose stage."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.pose import colony, estimator, figure, state
from nodes.pose.estimates import Estimates, Landmarks, unknown_estimates
from nodes.shared.body.species import Species
from nodes.shared.geometry.camera import Camera, camera_table
from nodes.shared.numerics.kernel import Record, warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.handover import unknown_parts
from nodes.shared.tracking.rows import DIRECTIONS, MAX_ANIMALS, SEEN_3D, SETTLED_3D
from stream.messages import Array, Beats, Message, Poses, Shed
from stream.node import Context, Node

COPIED = (
    *("track", "xyz", "velocity", "views", "residual_px", "position_error_m"),
    *("wingbeat_hz", "wingbeat_confidence", "wing_signal"),
)
SLOWEST_SHARE = 0.05  # of the species' typical speed, below which a path gives no heading
FIRST_WANDER = np.radians([15.0, 8.0, 8.0])  # of roll, pitch and yaw, until the colony has shown its own
FIRST_NOISE = 2.0  # times the usual, as the species' stroke is not yet the colony's
KNOWN_WIND_M_S = 0.8  # The wind is published once its part across the line of flight is known this well.


class Pose(Node):
    inputs = ("beats", "shed")
    outputs = ("poses",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self._enabled = run.settings.pose.enabled and not context.settings.get("no_outlines")
        self._shed = False
        self._landmark_names = list(run.species.landmark_points)
        self._estimator = _empty_estimator(run)
        if self._enabled:
            with warming("pose"):
                colony.solve(self._estimator.model, self._estimator.equations)
                outline = np.zeros((0, len(run.names), DIRECTIONS), np.float32)
                self._observe(np.zeros(0, SEEN_3D), outline, outline[..., 0].copy(), None)
                self._conclude(np.zeros(0, SETTLED_3D), 0)

    def process(self, beats: Beats | Shed) -> Iterator[Message]:
        if isinstance(beats, Shed):
            self._shed = "pose" in beats.work
            return
        if beats.calibration:
            self._estimator.cameras[:] = camera_table([Camera.from_dict(camera) for camera in beats.calibration])
        if self._enabled and not self._shed:
            self._observe(beats.seen, beats.outline, beats.clarity, beats.parts)
        if beats.frame >= 0:
            estimates = self._conclude(beats.settled, beats.frame)._asdict()
            copied: dict[str, Any] = {name: beats.settled[name].copy() for name in COPIED}
            wind_m_s, wind_error_m_s = self._wind()
            yield Poses(
                frame=beats.frame,
                time_s=beats.time_s,
                host_ns=beats.host_ns,
                published_frame=beats.published_frame,
                landmark_names=self._landmark_names,
                cameras=beats.cameras,
                wind_m_s=wind_m_s,
                wind_error_m_s=wind_error_m_s,
                **estimates,
                **copied,
            )

    def _observe(self, seen: Array, outline: Array, clarity: Array, parts: Array | None) -> None:
        parts = unknown_parts(*clarity.shape) if parts is None else parts
        estimator.observe(self._estimator, seen, outline, clarity, parts)

    def _conclude(self, rows: Array, frame: int) -> Estimates:
        estimates = unknown_estimates(len(rows), len(self._landmark_names))
        if self._enabled and not self._shed:
            estimator.conclude(self._estimator, rows, frame, estimates)
        return estimates

    def _wind(self) -> tuple[Array, Array]:
        learnt, species = self._estimator.model[:2]
        if not 0 < learnt["heading_error"] * species["speed_m_s"] < KNOWN_WIND_M_S:
            return np.full(state.WIND, np.nan), np.full(state.WIND, np.nan)
        return learnt["wind"].copy(), learnt["wind_error"].copy()


def species_record(species: Species) -> Record:
    record = np.zeros(1, state.SPECIES)[0]
    record["cycle"] = figure.species_cycle(species)
    record["corners"] = figure.wing_corners(species)
    record["tip"] = figure.wing_points(species, np.array([species.landmarks["left_wingtip"]]))[0]
    record["half_length_m"] = species.body.length_m / 2
    record["half_width_m"] = species.body.width_m / 2
    record["span_m"] = species.span_m
    record["low_hz"] = species.wingbeat_hz.low
    record["high_hz"] = species.wingbeat_hz.high
    record["slowest_m_s"] = SLOWEST_SHARE * species.speed_m_s.typical
    record["speed_m_s"] = species.speed_m_s.typical
    return record


def _empty_estimator(run: Run) -> estimator.Estimator:
    species = species_record(run.species)
    learnt = np.zeros(1, state.COLONY)[0]
    learnt["cycle"] = species["cycle"]
    learnt["wander"] = FIRST_WANDER
    learnt["noise"] = FIRST_NOISE
    learnt["misfit"] = state.TYPICAL_MISFIT
    learnt["wingbeat_hz"] = run.species.wingbeat_hz.typical
    flat = np.array(list(run.species.landmark_points.values()), float)
    return estimator.Estimator(
        model=state.Model(learnt, species, np.zeros(1, state.WORK)[0], run.fps),
        animals=np.zeros(MAX_ANIMALS, state.ANIMAL),
        views=np.zeros((MAX_ANIMALS, state.HISTORY, len(run.calibration)), state.VIEW),
        equations=colony.empty_equations(species["cycle"]),
        landmarks=Landmarks(figure.wing_points(run.species, flat), np.sign(flat[:, 1]).astype(int)),
        cameras=camera_table(run.calibration),
        state=np.zeros(state.STATE, np.float32),
    )
