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
SHORTLIST = 4 * CANDIDATES  # the best poses, among which distinct ones are sought
REFINED_TURNS = 2  # the best, whose neighbours are tried too
MAX_LOGIT = 30  # so that the exponential cannot overflow
DETECTED = 2.0  # deviations above the background: a discovered part that responds less is absent, by however much
DISTINCT = 0.03  # of the crop's side: the mean distance by which candidates must differ


@dataclass
class Parts:
    """Parts are in the tree's order, and places are in cells of the turned crop."""

    order: Array  # (parts,) each one's landmark
    parents: Array  # (parts,) -1 for the root
    angles: Array  # radians by which the crop is turned
    templates: Array  # (clusters * parts + discovered, LENGTH + 1), with the bias last
    offsets: Array  # (clusters, parts, 2)
    stiffness: Array  # (clusters, parts, 2) the cost of a squared cell away from the offset
    voters: Array  # (parts, voters) among the discovered
    shifts: Array  # (parts, voters, 2)
    weights: Array  # (parts, 1 + voters + 1): of the part's own template, of each vote, and a bias
    nudges: Array  # (parts, 2, LENGTH + 1): from the features at a cell, to where the part lies from it
    shape_prior: Array  # (parts, 3, 2), as `shape.shape_cost` takes it
    shape_weight: Array  # of that cost, against the score
    locator: Array  # (templates, LENGTH + 1), for whole frames

    @classmethod
    def load(cls, folder: Path) -> "Parts":
        try:
            with np.load(folder / ARRAYS, allow_pickle=False) as arrays:
                parts = cls(**arrays)
            if parts._is_consistent():
                return parts
        except (OSError, ValueError, TypeError, zipfile.BadZipFile):
            pass
        raise InputError(f"{folder / ARRAYS}: is missing or damaged; copy or train the model again")

    def _is_consistent(self) -> bool:
        """The kernels do not check their indices, so a damaged file must not reach them."""
        clusters, count = self.offsets.shape[:2]
        discovered = len(self.templates) - clusters * count
        voters_exist = ((self.voters >= 0) & (self.voters < discovered)).all()
        parents_first = (self.parents < np.arange(count)).all() and (self.parents[1:] >= 0).all()
        return bool(
            voters_exist
            and parents_first
            and self.shifts.shape == (count, *self.voters.shape[1:], 2)
            and self.weights.shape == (count, self.voters.shape[1] + 2)
            and self.nudges.shape == (count, 2, features.LENGTH + 1)
            and (self.stiffness > 0).all()
        )

    def evidence(self, around: Array) -> tuple[Array, Array]:
        """The parts' own responses (clusters, parts, rows, columns) to a crop's windows, and the discovered parts'."""
        clusters, count = self.offsets.shape[:2]
        responses = respond(self.templates, around)
        own = responses[: clusters * count].reshape(clusters, count, *responses.shape[1:])
        discovered = np.maximum(pooled(responses[clusters * count :]), np.float32(DETECTED))
        return own, discovered

    def poses(self, own: Array, found: Array) -> tuple[Array, Array]:
        """Each cluster's best score and pose, in cells."""
        maps = own * self.weights[:, :1, None] + sum_votes(found, self.voters, self.shifts, self.weights)
        return best_poses(maps, self.parents, self.offsets, self.stiffness)

    def _poses_at(self, crop: Array, angle: float) -> tuple[Array, Array]:
        turn = features.turning(len(crop), angle)
        around = features.turned_windows(crop, angle)
        scores, poses = self.poses(*self.evidence(around))
        nudge(poses, around, self.nudges)
        poses[..., :2] = (features.to_pixels(poses[..., :2]) - turn[:, 2]) @ turn[:, :2]
        return scores, poses

    def candidates(self, crop: Array) -> tuple[Array, Array]:
        """The best distinct poses: scores, and (n, parts, 3) in the crop's pixels.

        Every other turn is tried, and then those beside the two best.
        """
        turns = len(self.angles)
        found = {turn: self._poses_at(crop, self.angles[turn]) for turn in range(0, turns, 2)}
        best_turns = sorted(found, key=lambda turn: -found[turn][0].max())[:REFINED_TURNS]
        beside = {(turn + step) % turns for turn in best_turns for step in (-1, 1)}
        for turn in sorted(beside - found.keys()):
            found[turn] = self._poses_at(crop, self.angles[turn])
        scores = np.concatenate([own_scores for own_scores, _ in found.values()])
        poses = np.concatenate([own_poses for _, own_poses in found.values()])
        kept: list[int] = []
        for index in np.argsort(-scores)[:SHORTLIST].tolist():
            apart_px = np.linalg.norm(poses[kept, :, :2] - poses[index, :, :2], axis=2).mean(axis=1)
            if (apart_px > DISTINCT * len(crop)).all():
                kept.append(index)
        return scores[kept[:CANDIDATES]], poses[kept[:CANDIDATES]]

    def shape_costs(self, crop: Array, poses: Array) -> Array:
        distances = shape.edge_distances(crop)
        traits = np.empty((len(self.parents), 3))
        return np.array([shape.shape_cost(distances, pose, self.parents, self.shape_prior, traits) for pose in poses])


def respond(templates: Array, around: Array) -> Array:
    flat = templates[:, :-1] @ around.reshape(-1, features.LENGTH).T + templates[:, -1:]
    return flat.reshape(-1, *around.shape[:2])


class PartsFinder:
    joint = True

    def __init__(self, parts: Parts, by_shape: bool) -> None:
        self.parts = parts
        self._by_shape = by_shape and parts.shape_weight > 0

    def find(self, crops: Array, count: int = 1, careful: bool = False) -> Array:
        found = np.empty((len(crops), count, len(self.parts.order), 3), np.float32)
        for crop, own in zip(crops, found, strict=True):
            scores, poses = self.parts.candidates(crop)
            if self._by_shape:
                scores = scores - self.parts.shape_weight * self.parts.shape_costs(crop, poses)
            ranks = np.argsort(-scores)[np.minimum(np.arange(count), len(scores) - 1)]  # The last may repeat.
            appearance = poses[ranks[0], :, 2].mean()
            present = 1 / (1 + np.exp(-np.clip(appearance, -MAX_LOGIT, MAX_LOGIT)))
            against_best = np.exp((scores[ranks] - scores.max()) / len(self.parts.order))
            own[:, self.parts.order] = poses[ranks]
            own[..., 2] = (present * against_best)[:, None]
        return found

    def locator_map(self, small: Array) -> tuple[Array, float]:
        return respond(self.parts.locator, features.windows(small)).max(axis=0), features.CELL_PX

    def locate(self, small: Array) -> Array:
        best, _ = self.locator_map(small)
        return features.to_pixels(np.array(np.unravel_index(best.argmax(), best.shape)[::-1]))
