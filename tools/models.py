"""Checks a run's landmark models before anything starts, and says how they will be used."""

import hashlib
from typing import Any

from nodes.body.species import Species
from nodes.landmarks.model import Description, model_folder, read_description
from nodes.settings import Settings
from stream.errors import InputError, suggestion


def add_models(content: dict[str, Any], flags: list[str]) -> None:
    """Each `--landmarks` is MODEL, or CAMERA=MODEL."""
    cameras = [camera.get("name") for camera in content["cameras"]]
    for flag in flags:
        section, (camera, _, model) = content.setdefault("landmarks", {}), flag.partition("=")
        if model and (camera in cameras or not model_folder(flag).exists()):
            section["models"] = {**section.get("models", {}), camera: model}
        else:
            section["model"] = flag


def describe_models(settings: Settings, species: Species, cameras: list[dict[str, Any]]) -> dict[str, Any] | None:
    own, names = settings.landmarks, [camera["name"] for camera in cameras]
    if not own.model and not own.models:
        return None
    if stray := [camera for camera in own.models if camera not in names]:
        raise InputError(f"landmarks: there is no camera '{stray[0]}'; {suggestion(stray[0], names)}")
    if not own.model and (bare := [camera for camera in names if camera not in own.models]):
        raise InputError(f"landmarks: camera '{bare[0]}' has no model; add --landmarks {bare[0]}=MODEL")
    folders = [model_folder(own.models.get(camera) or own.model or "").absolute() for camera in names]
    descriptions, models = [read_description(folder) for folder in folders], {}
    for camera, folder, description in zip(names, folders, descriptions, strict=True):
        if description.landmarks != descriptions[0].landmarks:
            raise InputError(f"{folder}: has other landmarks than {folders[0]}; train both on the same, in one order")
        files = sorted(path for path in folder.iterdir() if path.suffix in (".json", ".onnx", ".npz"))
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
        models[camera] = {"folder": str(folder), "sha256": digest, **description.model_dump(mode="json")}
    lacking = [name for name in species.landmark_points if name not in descriptions[0].landmarks]
    if lacking and ("species" in settings.model_fields_set or own.use == "evidence"):
        raise InputError(
            f"{folders[0]}: is a model for other landmarks than those of {species.name}, and lacks "
            f"{', '.join(lacking)}; use another model, or a species file that names the model's landmarks"
        )
    return {"names": descriptions[0].landmarks, "mode": _mode(settings, descriptions[0], cameras[0]), "models": models}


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
    return "one" if own.animals == "one" or (own.animals == "auto" and whole) else "tracks"
