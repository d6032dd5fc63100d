"""A recording's rows, joined with the landmarks that a model gave them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.shared.body.species import Species
from stream.messages import Array, Poses, Tracks2D
from stream.recording.reader import Recording


def with_landmarks(recording: Recording, topic: str, camera: str | None = None) -> Iterator[tuple[Any, Any]]:
    """Each "tracks2d" or "poses" message, with the model's landmarks on the same tracks, or None."""
    names = recording.cameras if topic == "tracks2d" else [None]
    kind = "landmarks2d" if topic == "tracks2d" else "landmarks3d"
    streams = {name or "": recording.messages(kind, camera=name) for name in names if model_names(recording)}
    heads = {name: next(stream, None) for name, stream in streams.items()}
    for rows in recording.messages(topic, camera=camera):
        while (head := heads.get(rows.camera)) and head.frame < rows.frame:
            heads[rows.camera] = next(streams[rows.camera], None)
        yield rows, head if head and head.frame == rows.frame else None


def model_names(recording: Recording) -> list[str]:
    models = recording.run.get("landmarks")
    return models["names"] if models and models["mode"] != "evidence" else []


def is_fitted(recording: Recording) -> bool:
    return recording.run["rig"].get("fit", {}).get("enabled", False)


def world_names(recording: Recording) -> list[str]:
    """A model's come first, in the order that each camera has them. One that finds its own animal has no body model."""
    alone = (recording.run.get("landmarks") or {}).get("mode") == "one"
    body = [] if alone else Species.model_validate(recording.run["species"]).landmark_points
    return list(dict.fromkeys([*model_names(recording), *body]))


def world_landmarks(recording: Recording) -> Iterator[tuple[Poses, Array, Array]]:
    """Poses, the points of `world_names` with a model's in the place of the body's, and its views and residuals."""
    names, found = world_names(recording), model_names(recording)
    body = list(Species.model_validate(recording.run["species"]).landmark_points)
    from_body = [body.index(name) for name in names[len(found) :]]
    for poses, marks in with_landmarks(recording, "poses"):
        points, quality = (
            np.full((len(poses.track), len(names), 3), np.nan),
            np.zeros((len(poses.track), len(found), 2)),
        )
        points[:, : len(found)] = marks.landmarks if marks else np.nan
        points[:, len(found) :] = poses.landmarks[:, from_body]
        quality[..., 0], quality[..., 1] = (marks.views, marks.residual_px) if marks else (0, np.nan)
        yield poses, points, quality


def picture_landmarks(recording: Recording, camera: str | None = None) -> Iterator[tuple[Tracks2D, Array]]:
    """Tracks, and (n, landmarks, 3) for `model_names`: x, y and confidence."""
    count = len(model_names(recording))
    for rows, marks in with_landmarks(recording, "tracks2d", camera):
        yield (
            rows,
            np.dstack([marks.landmarks, marks.confidence]) if marks else np.full((len(rows.xy), count, 3), np.nan),
        )
