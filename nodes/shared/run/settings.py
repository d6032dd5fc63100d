"""Every stage's settings, as sections of the rig file. docs/settings.md explains each."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from nodes.shared.shipped import CONFIGS
from stream.config.rig import Name, Rig, Section, anchored
from stream.errors import suggestion

MAX_SHAPES = 64  # lines, planes or regions
Level = Literal["results", "patches", "full"]


class AcquireSettings(Section):
    buffer_s: float = Field(default=0.6, gt=0, le=60)
    timeout_s: float = Field(default=0.25, gt=0, le=60)


class Region(Section):
    camera: str
    box: tuple[float, float, float, float]  # two opposite corners


class SegmentSettings(Section):
    polarity: Literal["either", "bright", "dark"] = "either"
    seed_sigma: float = Field(default=12.0, gt=0, le=1000)
    grow_sigma: float = Field(default=4.0, gt=0, le=1000)
    noise_floor: float = Field(default=0.5, gt=0, le=65535)
    min_area_px: int = Field(default=3, ge=1, le=1 << 24)
    memory_s: float = Field(default=2.0, gt=0)
    ignore: list[Region] = Field(default=[], max_length=MAX_SHAPES)


class TrackSettings(Section):
    coast_s: float = Field(default=0.1, ge=0, le=60)
    gate_px: float = Field(default=4.0, gt=0, le=1000)


class Prototypes(Section):
    """Masks of an animal that flies to the right."""

    up: str
    neutral: str
    down: str


class WingbeatSettings(Section):
    method: Literal["signal", "shapes"] = "signal"
    prototypes: Prototypes | None = None
    window_beats: float = Field(default=8.0, ge=4, le=64)
    min_confidence: float = Field(default=0.6, ge=0, le=1)


class PoseSettings(Section):
    enabled: bool = True


class LandmarkSettings(Section):
    model: str | None = None
    models: dict[str, str] = Field(default={})  # by camera, in the place of `model`
    animals: Literal["auto", "tracks", "one"] = "auto"
    use: Literal["alone", "evidence"] = "alone"
    min_confidence: float = Field(default=0.2, ge=0, le=1)
    shape: bool = True
    sequence: bool = False


class FitSettings(Section):
    enabled: bool = False
    prior: str | None = None


class Line(Section):
    """Out is to the right of the picture for a line drawn downwards, and up for one drawn rightwards."""

    name: Name
    camera: str
    start: tuple[float, float]
    end: tuple[float, float]

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.start == self.end:
            raise ValueError("a line's two ends must differ")
        return self


class Plane(Section):
    """Out is the way of the normal."""

    name: Name
    point: tuple[float, float, float]
    normal: tuple[float, float, float]

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        if not any(self.normal):
            raise ValueError("a plane's normal cannot be zero")
        return self


class CountSettings(Section):
    lines: list[Line] = Field(default=[], max_length=MAX_SHAPES)
    planes: list[Plane] = Field(default=[], max_length=MAX_SHAPES)
    hysteresis_px: float = Field(default=4.0, ge=0)
    hysteresis_m: float = Field(default=0.05, ge=0)


class MonitorSettings(Section):
    enabled: bool = True


class RecordSettings(Section):
    level: Level = "results"
    segment_s: float = Field(default=60.0, gt=0)
    pre_trigger_s: float = Field(default=0.0, ge=0, le=600)
    trigger_in_view: int | None = Field(default=None, ge=1)
    post_trigger_s: float = Field(default=5.0, ge=0)
    reserve_mb: float = Field(default=1000.0, ge=0)


class SceneSettings(Section):
    """What simulated cameras see."""

    kind: Literal["column", "chaotic", "circling", "hovering"] = "column"
    in_view: int = Field(default=30, ge=0, le=1000)
    seed: int = Field(default=0, ge=0)
    width: int = Field(default=1024, ge=32, le=8192)
    height: int = Field(default=1024, ge=32, le=8192)
    seconds: float | None = Field(default=None, gt=0)


class Settings(Rig):
    acquire: AcquireSettings = AcquireSettings()
    segment: SegmentSettings = SegmentSettings()
    track: TrackSettings = TrackSettings()
    wingbeat: WingbeatSettings = WingbeatSettings()
    pose: PoseSettings = PoseSettings()
    landmarks: LandmarkSettings = LandmarkSettings()
    fit: FitSettings = FitSettings()
    count: CountSettings = CountSettings()
    monitor: MonitorSettings = MonitorSettings()
    record: RecordSettings = RecordSettings()
    scene: SceneSettings = SceneSettings()

    def anchor(self, folder: Path) -> None:
        def model(name: str) -> str:
            return name if name.isalpha() and (CONFIGS / "models" / name).is_dir() else anchored(name, folder)

        super().anchor(folder)
        if masks := self.wingbeat.prototypes:
            masks.up, masks.neutral, masks.down = (anchored(name, folder) for _, name in masks)
        own, self.fit.prior = self.landmarks, anchored(self.fit.prior, folder)
        own.model, own.models = own.model and model(own.model), {c: model(name) for c, name in own.models.items()}

    @model_validator(mode="after")
    def _shapes_fit_the_rig(self) -> Self:
        cameras = [camera.name for camera in self.cameras]
        for camera in [line.camera for line in self.count.lines] + [region.camera for region in self.segment.ignore]:
            if camera not in cameras:
                raise ValueError(
                    f"a line or region is in '{camera}', which is no camera; {suggestion(camera, cameras)}"
                )
        names = [line.name for line in self.count.lines] + [plane.name for plane in self.count.planes]
        if len(set(names)) < len(names):
            raise ValueError("two lines or planes have the same name; rename one")
        return self
