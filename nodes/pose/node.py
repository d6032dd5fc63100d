"""The pose stage."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.pose import chain, estimator, silhouette
from nodes.shared.geometry.camera import camera_table
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.tracking.rows import DIRECTIONS, MAX_ANIMALS, SEEN_3D, SETTLED_3D
from stream.messages import Array, Beats, Message, Poses, Shed
from stream.node import Context, Node

COPIED = (
    "track",
    "xyz",
    "velocity",
    "views",
    "residual_px",
    "wingbeat_hz",
    "wingbeat_confidence",
    "wing_signal",
    "position_error_m",
)
RANGE_SIGMAS = 3  # standard deviations that a species' range of wingbeats is taken to span
SLOWEST_SHARE = 0.05  # of the species' typical speed, below which a path gives no heading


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
                outline = np.zeros((0, len(run.names), DIRECTIONS), np.float32)
                clarity = np.zeros((0, len(run.names)), np.float32)
                estimator.observe(self._estimator, np.zeros(0, SEEN_3D), outline, clarity)
                self._conclude(np.zeros(0, SETTLED_3D), 0)

    def process(self, beats: Beats | Shed) -> Iterator[Message]:
        if isinstance(beats, Shed):
            self._shed = "pose" in beats.work
            return
        if self._enabled and not self._shed:
            estimator.observe(self._estimator, beats.seen, beats.outline, beats.clarity)
        if beats.frame >= 0:
            estimates = self._conclude(beats.settled, beats.frame)
            copied: dict[str, Any] = {name: beats.settled[name].copy() for name in COPIED}
            yield Poses(
                frame=beats.frame,
                time_s=beats.time_s,
                host_ns=beats.host_ns,
                published_frame=beats.published_frame,
                quaternion=estimates.quaternion,
                elbow_deg=estimates.elbow_deg,
                wrist_deg=estimates.wrist_deg,
                span_m=estimates.span_m,
                landmark_names=self._landmark_names,
                landmarks=estimates.landmarks,
                cameras=beats.cameras,
                **copied,
            )

    def _conclude(self, rows: Array, frame: int) -> estimator.Estimates:
        count = len(rows)
        estimates = estimator.Estimates(
            quaternion=np.full((count, 4), np.nan, np.float32),
            elbow_deg=np.full(count, np.nan, np.float32),
            wrist_deg=np.full(count, np.nan, np.float32),
            span_m=np.full(count, np.nan, np.float32),
            landmarks=np.full((count, len(self._landmark_names), 3), np.nan, np.float32),
        )
        if self._enabled and not self._shed:
            estimator.conclude(self._estimator, rows, frame, estimates)
        return estimates


def _empty_estimator(run: Run) -> estimator.Estimator:
    species = run.species
    rates = species.wingbeat_hz
    return estimator.Estimator(
        animals=np.zeros(MAX_ANIMALS, chain.ANIMAL),
        colony=np.zeros(silhouette.BUILD),
        model=silhouette.template(species),
        flat_landmarks=np.array(list(species.landmark_points.values()), float),
        cameras=camera_table(run.calibration),
        cadence=estimator.Cadence(
            fps=run.fps,
            typical_hz=rates.typical,
            spread_hz=(rates.high - rates.low) / RANGE_SIGMAS,
            slowest_m_s=SLOWEST_SHARE * species.speed_m_s.typical,
        ),
    )
