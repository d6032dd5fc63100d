"""A recording's rows, joined with the landmarks that a model gave them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nodes.shared.run.description import Run
from stream.messages import Array, Poses, Tracks2D
from stream.recording.reader import Recording


class FrameCursor:
    """Looks up the messages of one stream by frame. The frames that are asked for must not go back."""

    def __init__(self, messages: Iterator[Any]) -> None:
        self._messages = messages
        self._head = next(messages, None)

    @property
    def has_ended(self) -> bool:
        return self._head is None

    def at(self, frame: int) -> Any:
        """None if the stream has no message for this frame."""
        while self._head and self._head.frame < frame:
            self._head = next(self._messages, None)
        if self._head and self._head.frame == frame:
            return self._head
        return None


class WorldRows(NamedTuple):
    poses: Poses
    points: Array  # (animals, `world_names`, 3) in metres, with a model's in the place of the body's
    views: Array  # (animals, `model_names`): how many cameras saw each
    residual_px: Array  # (animals, `model_names`)


def model_names(run: Run) -> list[str]:
    """The landmarks that a model publishes. One that only gives evidence for pose publishes none."""
    if run.landmarks and run.landmarks.mode != "evidence":
        return run.landmarks.names
    return []


def world_names(run: Run) -> list[str]:
    """A model's come first, in the order that each camera has them. One that finds its own animal has no body model."""
    names = list(model_names(run))
    if run.landmark_mode != "one":
        names += run.species.landmark_points
    return list(dict.fromkeys(names))


def world_landmarks(recording: Recording, run: Run) -> Iterator[WorldRows]:
    names = world_names(run)
    modelled = len(model_names(run))
    body_names = list(run.species.landmark_points)
    from_body = [body_names.index(name) for name in names[modelled:]]
    cursor = FrameCursor(recording.messages("landmarks3d")) if modelled else None
    for poses in recording.messages("poses"):
        animals = len(poses.track)
        points = np.full((animals, len(names), 3), np.nan)
        points[:, modelled:] = poses.landmarks[:, from_body]
        views = np.zeros((animals, modelled))
        residual_px = np.full((animals, modelled), np.nan)
        found = cursor.at(poses.frame) if cursor else None
        if found:
            points[:, :modelled] = found.landmarks
            views[:] = found.views
            residual_px[:] = found.residual_px
        yield WorldRows(poses, points, views, residual_px)


def picture_landmarks(recording: Recording, run: Run, camera: str | None = None) -> Iterator[tuple[Tracks2D, Array]]:
    """Tracks, and (animals, `model_names`, 3): x, y and confidence."""
    modelled = len(model_names(run))
    cursors = {}
    if modelled:
        cursors = {name: FrameCursor(recording.messages("landmarks2d", camera=name)) for name in run.names}
    for tracks in recording.messages("tracks2d", camera=camera):
        found = cursors[tracks.camera].at(tracks.frame) if modelled else None
        if found:
            yield tracks, np.dstack([found.landmarks, found.confidence])
        else:
            yield tracks, np.full((len(tracks.xy), modelled, 3), np.nan)
