"""Checks a run's landmark models, prior and key shapes before anything starts, and says how they will be used."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from nodes.acquire.footage import read_image
from nodes.landmarks.model import Description, model_folder, read_description
from nodes.shared.run.description import LandmarkMode, LandmarkModels, Run
from nodes.shared.run.settings import LandmarkSettings, Settings
from stream.errors import InputError, suggestion, warn

MASK_PX = 80  # the longer side of a stored key shape, and the least area that passes for an animal
MIN_FIT_JOINTS = 3  # Fewer points do not fix a body's orientation.
MODEL_SUFFIXES = (".json", ".onnx", ".npz")  # of the files that make up a model


def folder_for(settings: Settings, camera: str) -> Path:
    return model_folder(settings.landmarks.models.get(camera) or settings.landmarks.model or "")


def describe_models(run: Run, species_chosen: bool) -> LandmarkModels | None:
    """`species_chosen` is false if the run's species is only the default, which a model need not match."""
    section = run.settings.landmarks
    if not section.model and not section.models:
        return None
    _check_cameras(section, run.names)
    folders = [folder_for(run.settings, camera).absolute() for camera in run.names]
    descriptions = [read_description(folder) for folder in folders]
    names = descriptions[0].landmarks
    models = {}
    for camera, folder, description in zip(run.names, folders, descriptions, strict=True):
        if description.landmarks != names:
            raise InputError(f"{folder}: has other landmarks than {folders[0]}; train both on the same, in one order")
        models[camera] = {"folder": str(folder), "sha256": _digest(folder), **description.model_dump(mode="json")}
    _check_species(run, folders[0], names, species_chosen)
    return LandmarkModels(names=names, mode=_mode(run, descriptions[0]), models=models)


def _check_cameras(section: LandmarkSettings, cameras: list[str]) -> None:
    for camera in section.models:
        if camera not in cameras:
            raise InputError(f"landmarks: there is no camera '{camera}'; {suggestion(camera, cameras)}")
    for camera in cameras:
        if not section.model and camera not in section.models:
            raise InputError(f"landmarks: camera '{camera}' has no model; add --landmarks {camera}=MODEL")


def _digest(folder: Path) -> str:
    files = sorted(path for path in folder.iterdir() if path.suffix in MODEL_SUFFIXES)
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _check_species(run: Run, folder: Path, names: list[str], species_chosen: bool) -> None:
    species = run.species
    lacking = [name for name in species.landmark_points if name not in names]
    if not lacking:
        return
    if species_chosen or run.settings.landmarks.use == "evidence" or run.settings.fit.enabled:
        raise InputError(
            f"{folder}: is a model for other landmarks than those of {species.name}, and lacks "
            f"{', '.join(lacking)}; use another model, or a --species that names the model's landmarks"
        )
    rates = species.wingbeat_hz
    warn(
        f"the model's landmarks are not those of {species.name}, whose size and wingbeat ({rates.low:g} to "
        f"{rates.high:g} Hz) are taken by default; for another animal, add --species"
    )


def _mode(run: Run, description: Description) -> LandmarkMode:
    """A model that was trained on whole frames knows how to find its animal in them."""
    section = run.settings.landmarks
    if section.use == "evidence":
        return "evidence"
    if section.animals == "one" and description.scaling == "contrast":
        raise InputError("landmarks.animals: this model works on segmented animals only; leave the setting out")
    is_whole = description.locator_scale or description.image == run.shapes[run.names[0]]
    knows_whole_frames = is_whole and description.animals == 1
    if section.animals == "one" or (section.animals == "auto" and knows_whole_frames):
        if run.settings.wingbeat.method == "shapes":
            raise InputError("wingbeat.method: key shapes need segmented animals; add --set landmarks.animals=tracks")
        return "one"
    return "tracks"


def describe_fit(run: Run) -> dict[str, Any] | None:
    """Checks that the run can be fitted, and gives its prior whole, so that a recording holds it."""
    if not run.settings.fit.enabled:
        return None
    from nodes.fit.prior import prior_of, read_prior
    from nodes.shared.body.skeleton import Body

    if not run.landmarks or run.landmarks.mode == "evidence" or not run.is_3d:
        raise InputError(
            "fit.enabled: needs --landmarks and two calibrated cameras; for one view, use 'wingstream fit'"
        )
    body = Body(run.species)
    joints = [name for name in run.landmarks.names if name in body.names]
    if len(joints) < MIN_FIT_JOINTS:
        raise InputError(
            f"fit.enabled: the model's landmarks are not joints of {run.species.name}; give its own --species"
        )
    if not run.settings.fit.prior:
        return None
    content = read_prior(Path(run.settings.fit.prior))
    if content:
        prior_of(content, body, run.landmarks.names)  # It refuses a prior for another body.
    return content


def read_prototypes(settings: Settings) -> list[list[str]] | None:
    """The user's masks, as rows of 0 and 1, so that a recording holds them."""
    if settings.wingbeat.method != "shapes" or not settings.wingbeat.prototypes:
        return None
    return [_read_mask(file) for _, file in settings.wingbeat.prototypes]


def _read_mask(file: str) -> list[str]:
    """The animal is what differs from the picture's corner by more than half of the picture's range."""
    from nodes.landmarks.crops import shrink

    picture = read_image(Path(file)).astype(np.float32)
    width, height = (max(side * MASK_PX // max(picture.shape), 1) for side in picture.shape[::-1])
    picture = shrink(picture, width, height)
    mask = np.abs(picture - picture[0, 0]) > np.ptp(picture) / 2
    if mask.sum() < MASK_PX:
        raise InputError(f"{file}: shows no animal; give a mask of one, cropped closely, on a plain background")
    return ["".join(map(str, row)) for row in mask.astype(int)]
