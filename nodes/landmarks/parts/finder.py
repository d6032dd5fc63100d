"""Finds landmarks with a mixture of trees, over pose clusters and turns of the crop."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nodes.landmarks.parts import features, shape
from nodes.landmarks.parts.inference import best_poses, nudge, pooled, sum_votes
from stream.errors import InputError
from stream.messages import Array

ARRAYS = "parts.npz"
CANDIDATES = 12  # that are rescored by shape
DETECTED = 2.0  # deviations above the background: a discovered part that responds less is absent, by however much
DISTINCT = 0.03  # of the crop's side: the mean distance by which candidates must differ


@dataclass
class Parts:
    """Parts are in the tree's order, and places are in cells of the turned crop."""

    order: Array  # (parts,) each one's landmark
    parents: Array
    angles: Array
    templates: Array  # (clusters * parts + discovered, LENGTH + 1), with the bias last
    offsets: Array  # (clusters, parts, 2)
    stiffness: Array
    voters: Array  # (parts, voters) among the discovered
    shifts: Array  # (parts, voters, 2)
    weights: Array  # (parts, 1 + voters + 1): of the part's own template, of each vote, and a bias
    nudges: Array  # (parts, 2, LENGTH + 1): from the features at a cell, to where the part lies from it
    shape_prior: Array
    shape_weight: Array
    locator: Array  # (templates, LENGTH + 1), for whole frames

    @classmethod
    def load(cls, folder: Path) -> "Parts":
        try:
            with np.load(folder / ARRAYS, allow_pickle=False) as arrays:
                parts = cls(**arrays)
            clusters, count = parts.offsets.shape[:2]
            fits = (
                parts.voters.size == 0
                or 0 <= parts.voters.min() <= parts.voters.max() < len(parts.templates) - clusters * count
            )
            ordered = (parts.parents < np.arange(count)).all() and (parts.parents[1:] >= 0).all()
            if (
                fits
                and ordered
                and parts.shifts.shape == (count, *parts.voters.shape[1:], 2)
                and parts.weights.shape == (count, parts.voters.shape[1] + 2)
                and parts.nudges.shape == (count, 2, features.LENGTH + 1)
                and (parts.stiffness > 0).all()
            ):
                return parts
        except (OSError, ValueError, TypeError, zipfile.BadZipFile):
            pass
        raise InputError(f"{folder / ARRAYS}: is missing or damaged; copy or train the model again")

    def evidence(self, around: Array) -> tuple[Array, Array]:
        """The parts' own responses (clusters, parts, rows, columns) to a crop's windows, and the discovered parts'."""
        responses, own = respond(self.templates, around), self.offsets.shape[0] * self.offsets.shape[1]
        found = np.maximum(pooled(responses[own:]), np.float32(DETECTED))
        return responses[:own].reshape(*self.offsets.shape[:2], *responses.shape[1:]), found

    def poses(self, own: Array, found: Array) -> tuple[Array, Array]:
        """Each cluster's best score and pose, in cells."""
        maps = own * self.weights[:, :1, None] + sum_votes(found, self.voters, self.shifts, self.weights)
        return best_poses(maps, self.parents, self.offsets, self.stiffness)

    def _poses_at(self, crop: Array, angle: float) -> tuple[Array, Array]:
        turn, around = features.turning(len(crop), angle), features.turned_windows(crop, angle)
        scores, poses = self.poses(*self.evidence(around))
        nudge(poses, around, self.nudges)
        poses[..., :2] = (features.to_pixels(poses[..., :2]) - turn[:, 2]) @ turn[:, :2]
        return scores, poses

    def candidates(self, crop: Array) -> tuple[Array, Array]:
        """The best distinct poses: scores, and (n, parts, 3) in the crop's pixels.

        Every other turn is tried, and then those beside the two best.
        """
        side, count = len(crop), len(self.angles)
        found = {n: self._poses_at(crop, self.angles[n]) for n in range(0, count, 2)}
        beside = {(n + step) % count for n in sorted(found, key=lambda n: -found[n][0].max())[:2] for step in (-1, 1)}
        found |= {n: self._poses_at(crop, self.angles[n]) for n in sorted(beside - found.keys())}
        scores, poses = (np.concatenate(part) for part in zip(*found.values(), strict=True))
        kept: list[int] = []
        for n in np.argsort(-scores)[: 4 * CANDIDATES].tolist():
            if (np.linalg.norm(poses[kept, :, :2] - poses[n, :, :2], axis=2).mean(axis=1) > DISTINCT * side).all():
                kept.append(n)
        return scores[kept[:CANDIDATES]], poses[kept[:CANDIDATES]]

    def shape_costs(self, crop: Array, poses: Array) -> Array:
        distances, traits = shape.edge_distances(crop), np.empty((len(self.parents), 3))
        return np.array([shape.shape_cost(distances, pose, self.parents, self.shape_prior, traits) for pose in poses])


def respond(templates: Array, around: Array) -> Array:
    flat = templates[:, :-1] @ around.reshape(-1, features.LENGTH).T + templates[:, -1:]
    return flat.reshape(-1, *around.shape[:2])


class PartsFinder:
    joint = True

    def __init__(self, parts: Parts, by_shape: bool) -> None:
        self.parts, self._by_shape = parts, by_shape and parts.shape_weight > 0

    def find(self, crops: Array, count: int = 1, careful: bool = False) -> Array:
        found = np.empty((len(crops), count, len(self.parts.order), 3), np.float32)
        for crop, own in zip(crops, found, strict=True):
            scores, poses = self.parts.candidates(crop)
            if self._by_shape:
                scores = scores - self.parts.shape_weight * self.parts.shape_costs(crop, poses)
            ranks = np.argsort(-scores)[np.minimum(np.arange(count), len(scores) - 1)]
            present = 1 / (1 + np.exp(-np.clip(poses[ranks[0], :, 2].mean(), -30, 30)))
            own[:, self.parts.order] = poses[ranks]
            own[..., 2] = (present * np.exp((scores[ranks] - scores.max()) / len(self.parts.order)))[:, None]
        return found

    def locate(self, small: Array) -> Array:
        best = respond(self.parts.locator, features.windows(small)).max(axis=0)
        return features.to_pixels(np.array(np.unravel_index(best.argmax(), best.shape)[::-1]))
