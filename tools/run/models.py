"""Checks a run's landmark models before anything starts, and says how they will be used."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from nodes.acquire.footage import read_image
from nodes.landmarks.model import Description, model_folder, read_description
from nodes.shared.body.species import Species
from nodes.shared.run.settings import Settings
from stream.errors import InputError, suggestion, warn

MASK_PX = 80


def add_models(content: dict[str, Any], flags: list[str]) -> None:
    """Each `--landmarks` is MODEL, or CAMERA=MODEL."""
    cameras = [camera.get("name") for camera in content["cameras"]]
    for flag in flags:
        section, (camera, _, model) = content.setdefault("landmarks", {}), flag.partition("=")
        if model and (camera in cameras or not model_folder(flag).exists()):
            section["models"] = {**section.get("models", {}), camera: model}
        else:
            section["model"] = flag


def folder_for(settings: Settings, camera: str) -> Path:
    return model_folder(settings.landmarks.models.get(camera) or settings.landmarks.model or "")


def describe_models(settings: Settings, species: Species, cameras: list[dict[str, Any]]) -> dict[str, Any] | None:
    own, names = settings.landmarks, [camera["name"] for camera in cameras]
    if not own.model and not own.models:
        return None
    if stray := [camera for camera in own.models if camera not in names]:
        raise InputError(f"landmarks: there is no camera '{stray[0]}'; {suggestion(stray[0], names)}")
    if not own.model and (bare := [camera for camera in names if camera not in own.models]):
        raise InputError(f"landmarks: camera '{bare[0]}' has no model; add --landmarks {bare[0]}=MODEL")
    folders = [folder_for(settings, camera).absolute() for camera in names]
    descriptions, models = [read_description(folder) for folder in folders], {}
    for camera, folder, description in zip(names, folders, descriptions, strict=True):
        if description.landmarks != descriptions[0].landmarks:
            raise InputError(f"{folder}: has other landmarks than {folders[0]}; train both on the same, in one order")
        files = sorted(path for path in folder.iterdir() if path.suffix in (".json", ".onnx", ".npz"))
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
        models[camera] = {"folder": str(folder), "sha256": digest, **description.model_dump(mode="json")}
    lacking = [name for name in species.landmark_points if name not in descriptions[0].landmarks]
    if lacking and ("species" in settings.model_fields_set or own.use == "evidence" or settings.fit.enabled):
        raise InputError(
            f"{folders[0]}: is a model for other landmarks than those of {species.name}, and lacks "
            f"{', '.join(lacking)}; use another model, or a --species that names the model's landmarks"
        )
    if lacking:
        rates = species.wingbeat_hz
        warn(
            f"the model's landmarks are not those of {species.name}, whose size and wingbeat ({rates.low:g} to "
            f"{rates.high:g} Hz) are taken by default; for another animal, add --species"
        )
    return {"names": descriptions[0].landmarks, "mode": _mode(settings, descriptions[0], cameras[0]), "models": models}


def describe_fit(settings: Settings, species: Species, run: dict[str, Any]) -> dict[str, Any] | None:
    """Checks that the run can be fitted, and gives its prior whole, so that a recording holds it."""
    if not settings.fit.enabled:
        return None
    from nodes.fit.prior import prior_of, read_prior
    from nodes.shared.body.skeleton import Body

    if not run["landmarks"] or run["landmarks"]["mode"] == "evidence" or len(run["calibration"]) < 2:
        raise InputError(
            "fit.enabled: needs --landmarks and two calibrated cameras; for one view, use 'wingstream fit'"
        )
    body, names = Body(species), run["landmarks"]["names"]
    if sum(name in body.names for name in names) < 3:
        raise InputError(f"fit.enabled: the model's landmarks are not joints of {species.name}; give its own --species")
    if content := read_prior(Path(settings.fit.prior)) if settings.fit.prior else None:
        prior_of(content, body, names)
    return content


def read_prototypes(settings: Settings) -> list[list[str]] | None:
    """The user's masks, as rows of 0 and 1, so that a recording holds them. The animal is what the border is not."""
    if settings.wingbeat.method != "shapes" or not settings.wingbeat.prototypes:
        return None
    from nodes.landmarks.crops import shrink

    masks = []
    for _, name in settings.wingbeat.prototypes:
        picture = read_image(Path(name)).astype(np.float32)
        picture = shrink(picture, *(max(side * MASK_PX // max(picture.shape), 1) for side in picture.shape[::-1]))
        mask = np.abs(picture - picture[0, 0]) > np.ptp(picture) / 2
        if mask.sum() < MASK_PX:
            raise InputError(f"{name}: shows no animal; give a mask of one, cropped closely, on a plain background")
        masks.append(["".join(map(str, row)) for row in mask.astype(int)])
    return masks


def _mode(settings: Settings, description: Description, camera: dict[str, Any]) -> str:
    """A model that was trained on whole frames knows how to find its animal in them."""
    own, whole = (
        settings.landmarks,
        description.locator_scale or description.image == (camera["height"], camera["width"]),
    )
    if own.use == "evidence":
        return "evidence"
    if own.animals == "one" and description.scaling == "contrast":
        raise InputError("landmarks.animals: this model works on segmented animals only; leave the setting out")
    alone = own.animals == "one" or (own.animals == "auto" and whole)
    if alone and settings.wingbeat.method == "shapes":
        raise InputError("wingbeat.method: key shapes need segmented animals; add --set landmarks.animals=tracks")
    return "one" if alone else "tracks"
