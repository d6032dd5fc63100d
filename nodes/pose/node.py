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

COPIED = ("track", "xyz", "velocity", "views", "residual_px", "wingbeat_hz", "wingbeat_confidence", "wing_signal")


class Pose(Node):
    inputs = ("beats", "shed")
    outputs = ("poses",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        species, rates = run.species, run.species.wingbeat_hz
        self._enabled, self._shed = run.settings.pose.enabled and not context.settings.get("no_outlines"), False
        self._landmark_names = list(species.landmark_points)
        self._flat_landmarks = np.array(list(species.landmark_points.values()), float)
        cadence = estimator.Cadence(
            run.fps, rates.typical, (rates.high - rates.low) / 3, 0.05 * species.speed_m_s.typical
        )
        self._state = (
            np.zeros(MAX_ANIMALS, chain.ANIMAL),
            np.zeros(silhouette.BUILD),
            silhouette.template(species),
            camera_table(run.calibration),
            cadence,
        )
        if self._enabled:
            with warming("pose"):
                outline = np.zeros((0, len(run.names), DIRECTIONS), np.float32)
                estimator.observe(*self._state, np.zeros(0, SEEN_3D), outline, np.zeros(outline.shape[:2], np.float32))
                self._conclude(np.zeros(0, SETTLED_3D), 0)

    def process(self, beats: Beats | Shed) -> Iterator[Message]:
        if isinstance(beats, Shed):
            self._shed = "pose" in beats.work
            return
        if self._enabled and not self._shed:
            estimator.observe(*self._state, beats.seen, beats.outline, beats.clarity)
        if beats.frame >= 0:
            values, landmarks = self._conclude(beats.settled, beats.frame)
            copied: dict[str, Any] = {name: beats.settled[name].copy() for name in COPIED}
            yield Poses(
                frame=beats.frame,
                time_s=beats.time_s,
                host_ns=beats.host_ns,
                published_frame=beats.published_frame,
                quaternion=values[:, :4],
                elbow_deg=values[:, 4],
                wrist_deg=values[:, 5],
                span_m=values[:, 6],
                landmark_names=self._landmark_names,
                landmarks=landmarks,
                cameras=beats.cameras,
                **copied,
            )

    def _conclude(self, rows: Array, frame: int) -> tuple[Array, Array]:
        values = np.full((len(rows), 7), np.nan, np.float32)
        landmarks = np.full((len(rows), len(self._landmark_names), 3), np.nan, np.float32)
        if self._enabled and not self._shed:
            estimator.conclude(*self._state, rows, frame, self._flat_landmarks, values, landmarks)
        return values, landmarks
