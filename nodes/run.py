"""A run's description, as nodes read it from their context or from a recording."""

from dataclasses import dataclass
from typing import Any

from nodes.body.species import Species
from nodes.geometry.camera import Camera
from nodes.settings import Settings


@dataclass(frozen=True)
class Run:
    settings: Settings
    species: Species
    fps: float
    names: list[str]
    shapes: dict[str, tuple[int, int]]  # height and width, by camera
    calibration: list[Camera]  # empty without one
    loops: int
    loop_frames: int | None  # of each pass: files of unequal length would slip against each other with every loop

    @classmethod
    def of(cls, run: dict[str, Any]) -> "Run":
        loops, counts = run.get("loops", 1), [camera["frames"] for camera in run["cameras"] if camera.get("frames")]
        return cls(
            Settings.model_validate(run["rig"]),
            Species.model_validate(run["species"]),
            run["fps"],
            [camera["name"] for camera in run["cameras"]],
            {camera["name"]: (camera["height"], camera["width"]) for camera in run["cameras"]},
            [Camera.from_dict(camera) for camera in run["calibration"]],
            loops,
            min(counts) if counts and loops > 1 else None,
        )
