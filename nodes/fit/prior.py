"""What is usual for a species' joint angles and build: a broad Gaussian from its limits, or one learnt from fits."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nodes.shared.body.skeleton import ANGLES, Body
from stream.config.text import read_text
from stream.errors import InputError
from stream.messages import Array

PRIOR_FORMAT = 1
DESCRIPTION = "prior.json"
REGRESSOR = "regressor.onnx"
SYMMETRY = 0.85  # the correlation of an angle with its twin
SCALE_SIGMA = 0.3  # of its logarithm
BONE_SIGMA = 0.2  # likewise
TILT_SIGMAS = 0.4, 0.5  # radians of roll and of pitch, where nothing has been learnt
TILT_MARGIN = 0.2  # radians, added to their learnt deviations, as no flight shows every attitude
KEPT_BROAD = 0.04  # of the broad covariance, added to a learnt one, as no flight shows every pose
LEARNT_SHAPE_SIGMA = 0.05  # between animals of one species


@dataclass(frozen=True)
class Prior:
    """Over the state from its angles on. `tilt` is the mean and deviation of the body's roll and pitch."""

    mean: Array
    covariance: Array
    tilt: Array
    regressor: Path | None = None

    @classmethod
    def broad(cls, body: Body) -> "Prior":
        low, high = body.tree.limits[ANGLES : body.tree.scale].T
        sigma = np.concatenate([(high - low) / 4, [SCALE_SIGMA], np.full(len(body.bone_names), BONE_SIGMA)])
        correlation = np.eye(len(sigma))
        for left, right in body.twins:
            correlation[left, right] = correlation[right, left] = SYMMETRY
        mean = np.zeros(len(sigma))
        mean[: len(low)] = (low + high) / 4  # halfway from rest to the middle of each angle's range
        return cls(mean, correlation * np.outer(sigma, sigma), np.array([(0, 0), TILT_SIGMAS]))

    @classmethod
    def learn(cls, body: Body, states: Array, rotations: Array) -> "Prior":
        """Each pose counts with its mirror image."""
        angles = states[:, ANGLES : body.tree.scale]
        builds = states[:, body.tree.scale :]
        mirrored = angles * [1 if name.endswith("_y") else -1 for name in body.angle_names]
        for left, right in body.twins:
            mirrored[:, [left, right]] = angles[:, [right, left]]
        both = np.vstack([angles, mirrored])
        mean = np.concatenate([both.mean(axis=0), builds.mean(axis=0)])

        count = angles.shape[1]
        broad = cls.broad(body).covariance
        covariance = np.diag(np.full(len(mean), LEARNT_SHAPE_SIGMA**2))
        covariance[:count, :count] = np.cov(both, rowvar=False) + KEPT_BROAD * broad[:count, :count]

        roll = np.arctan2(rotations[:, 2, 1], rotations[:, 2, 2])
        pitch = -np.arcsin(rotations[:, 2, 0].clip(-1, 1))
        tilt_sigmas = [np.sqrt(np.mean(roll**2)) + TILT_MARGIN, pitch.std() + TILT_MARGIN]
        return cls(mean, covariance, np.array([[0, pitch.mean()], tilt_sigmas]))

    def text(self, body: Body, landmarks: list[str]) -> str:
        names = {"angles": body.angle_names, "bones": body.bone_names, "landmarks": landmarks}
        numbers = {name: getattr(self, name).tolist() for name in ("mean", "covariance", "tilt")}
        return json.dumps({"format": PRIOR_FORMAT, "species": body.species.name, **names, **numbers}) + "\n"


def _check_content(content: dict[str, Any]) -> None:
    """Raises if a key is missing, an array has the wrong size, or the covariance is not positive definite."""
    for key in ("landmarks", "species"):
        if key not in content:
            raise KeyError(key)
    size = len(content["angles"]) + 1 + len(content["bones"])
    np.linalg.cholesky(np.reshape(content["covariance"], (size, size)))
    np.reshape([*content["mean"], *np.ravel(content["tilt"])], size + 4)


def read_prior(folder: Path) -> dict[str, Any]:
    try:
        content = dict(json.loads(read_text(folder / DESCRIPTION)))
        if content["format"] > PRIOR_FORMAT:
            raise InputError(
                f"{folder}: format {content['format']} is newer than this release reads; upgrade Wingstream"
            )
        _check_content(content)
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{folder / DESCRIPTION}: is damaged; save the prior again") from None
    return content


def prior_of(content: dict[str, Any], body: Body, landmarks: list[str], folder: Path | None = None) -> Prior:
    """Its regressor serves only the landmarks that it was trained on."""
    if (content["angles"], content["bones"]) != (body.angle_names, body.bone_names):
        raise InputError(f"the prior is for the skeleton of {content['species']}; learn one for {body.species.name}")
    regressor = None
    if folder and content["landmarks"] == landmarks and (folder / REGRESSOR).exists():
        regressor = folder / REGRESSOR
    return Prior(np.array(content["mean"]), np.array(content["covariance"]), np.array(content["tilt"]), regressor)
