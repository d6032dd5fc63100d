"""Every stage's settings, as sections of the rig file. docs/settings.md explains each."""

import difflib
import itertools
import re
import zoneinfo
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from nodes.shared.shipped import CONFIGS
from stream.config.rig import Name, Rig, Section, anchored
from stream.errors import suggestion

MAX_SHAPES = 64  # lines, planes or regions
MOMENT = re.compile(
    r"(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(:(?P<second>[0-5]\d))?"
    r"|(?P<sun>sunset|sunrise) *(?P<minutes>[+-] *\d{1,3})?"
)
Level = Literal["results", "patches", "full"]
WindSpeed = Annotated[float, Field(ge=-30, le=30)]


class AcquireSettings(Section):
    buffer_s: float = Field(default=0.6, gt=0, le=60)
    timeout_s: float = Field(default=0.25, gt=0, le=60)


class Region(Section):
    camera: str
    box: tuple[float, float, float, float]  # two opposite corners


class SegmentSettings(Section):
    polarity: Literal["either", "bright", "dark"] = "either"
    threshold: Literal["automatic", "fixed"] = "automatic"  # set by `false_alarms`, or by `seed_sigma`
    false_alarms: float = Field(default=0.01, ge=1e-9, le=100)  # blobs a frame that pure noise would start a track on
    sensitivity: float = Field(default=1.0, ge=0.05, le=4)  # divides either threshold
    seed_sigma: float = Field(default=12.0, gt=0, le=1000)
    grow_sigma: float = Field(default=4.0, gt=0, le=1000)
    noise_floor: float = Field(default=0.5, gt=0, le=65535)
    min_area_px: int = Field(default=3, ge=1, le=1 << 24)
    memory_s: float = Field(default=2.0, gt=0)
    ignore: list[Region] = Field(default=[], max_length=MAX_SHAPES)

    @model_validator(mode="before")
    @classmethod
    def _given_threshold_is_fixed(cls, content: Any) -> Any:
        return {"threshold": "fixed", **content} if isinstance(content, dict) and "seed_sigma" in content else content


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
    min_confidence: float = Field(default=0.45, ge=0, le=1)
    max_hz: float | None = Field(default=None, gt=0)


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


class Outline(Section):
    """A closed line round a roost's mouth. Leaving it is out."""

    name: Name
    camera: str
    corners: list[tuple[float, float]] = Field(min_length=3, max_length=MAX_SHAPES)

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        if not sum(
            x * next_y - next_x * y for (x, y), (next_x, next_y) in itertools.pairwise([*self.corners, self.corners[0]])
        ):
            raise ValueError("an outline's corners must go round an area")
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
    outlines: list[Outline] = Field(default=[], max_length=MAX_SHAPES)
    proposed: str = ""  # how Wingstream chose the line, if it did
    hysteresis_px: float = Field(default=4.0, ge=0)
    hysteresis_m: float = Field(default=0.05, ge=0)

    @property
    def names(self) -> list[str]:
        return [shape.name for shapes in (self.lines, self.outlines, self.planes) for shape in shapes]


class MonitorSettings(Section):
    enabled: bool = True


class RecordSettings(Section):
    level: Level = "results"
    segment_s: float = Field(default=60.0, gt=0)
    pre_trigger_s: float = Field(default=0.0, ge=0, le=600)
    trigger_in_view: int | None = Field(default=None, ge=1)
    post_trigger_s: float = Field(default=5.0, ge=0)
    reserve_mb: float = Field(default=1000.0, ge=0)


def _check_zone(name: str) -> str:
    if name not in (zones := zoneinfo.available_timezones()):
        nearest = difflib.get_close_matches(name, zones, n=1)
        raise ValueError(f"no such time zone; give one such as {nearest[0] if nearest else 'America/Chicago'}")
    return name


class Site(Section):
    name: str = ""
    latitude: float | None = Field(default=None, ge=-90, le=90)  # degrees north
    longitude: float | None = Field(default=None, ge=-180, le=180)  # degrees east
    time_zone: Annotated[str, AfterValidator(_check_zone)] | None = None  # by default, that of the place

    @model_validator(mode="after")
    def _is_a_place(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude")
        return self


def check_start(value: object) -> str:
    """YAML may have made a date of it already."""
    try:
        if ":" in str(value) and 1900 < (moment := datetime.fromisoformat(str(value).strip())).year < 9000:
            return moment.isoformat()
    except ValueError:
        pass
    raise ValueError("give a date and a time, such as 2026-06-12T20:15")


def _check_moment(text: str) -> str:
    if not MOMENT.fullmatch(text):
        raise ValueError("give a time such as 19:30, or minutes from the sun such as sunset-30 or sunrise+15")
    return text


Moment = Annotated[str, AfterValidator(_check_moment)]


class Schedule(Section):
    start: Moment | None = None
    stop: Moment | None = None
    nights: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if (self.start or self.nights) and not (self.start and self.stop):
            raise ValueError("give both a start and a stop")
        return self


class FieldConditions(Section):
    """What makes a simulated emergence hard. A warmth is 0 for the sky and 1 for a body."""

    span_px: float = Field(default=30.0, ge=1, le=300)
    focal_px: float = Field(default=1390.0, ge=100, le=100_000)  # a 25 mm lens on 18 micrometre pixels
    speed: float = Field(default=1.0, ge=0.1, le=5)
    spread: float | None = Field(default=None, ge=0, le=0.5)
    swirling: float = Field(default=0.0, ge=0, le=1)
    returns: float = Field(default=0.0, ge=0, le=1)
    wind_m_s: tuple[WindSpeed, WindSpeed] = (0.0, 0.0)
    wander_deg: float = Field(default=0.0, ge=0, le=30)
    pitch_deg: float = Field(default=0.0, ge=-30, le=30)
    asymmetry: float = Field(default=0.0, ge=0, le=1)
    gliding: float = Field(default=0.0, ge=0, le=1)
    stroke: str | None = None
    contrast_sigma: float = Field(default=312.0, ge=0, le=1000)
    ground_sigma: float = Field(default=320.0, ge=0, le=2000)
    wall_warmth: float | None = Field(default=None, ge=0, le=3)
    wall_texture: float = Field(default=0.1, ge=0, le=0.3)
    foliage: int = Field(default=0, ge=0, le=500)
    foliage_warmth: float = Field(default=0.4, ge=0, le=3)
    sway_px: float = Field(default=3.0, ge=0, le=50)
    insects: float = Field(default=0.0, ge=0, le=100)
    rotor_rpm: float = Field(default=0.0, ge=0, le=600)
    people: int = Field(default=0, ge=0, le=20)
    shake_px: float = Field(default=0.0, ge=0, le=50)
    tail_ms: float = Field(default=0.0, ge=0, le=100)
    auto_gain: bool = False
    breathing: float = Field(default=0.01, ge=0, le=0.2)
    crf: int | None = Field(default=None, ge=1, le=51)
    key_frame_s: float = Field(default=1.0, gt=0, le=60)


class SceneSettings(FieldConditions):
    """What simulated cameras see."""

    kind: Literal["column", "chaotic", "circling", "hovering"] = "column"
    in_view: int = Field(default=30, ge=0, le=1000)
    seed: int = Field(default=0, ge=0)
    width: int = Field(default=1024, ge=32, le=8192)
    height: int = Field(default=1024, ge=32, le=8192)
    seconds: float | None = Field(default=None, gt=0)

    @property
    def bits(self) -> int:
        return 8 if self.kind == "hovering" or self.auto_gain else 16

    @property
    def unused_conditions(self) -> set[str]:
        return {name for name, default in FieldConditions() if getattr(self, name) == default}

    @model_validator(mode="after")
    def _can_be_filmed(self) -> Self:
        used = sorted(FieldConditions.model_fields.keys() - self.unused_conditions)
        if self.kind == "hovering" and used:
            raise ValueError(f"'{used[0]}' is for an emergence, not for a hovering animal; leave it out")
        if self.crf and not self.auto_gain:
            raise ValueError("'crf' compresses pictures of 8 bits; set auto_gain to true, or crf to null")
        if self.crf and (self.width % 2 or self.height % 2):
            raise ValueError("H.264 needs an even width and height; change them, or set crf to null")
        return self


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
    site: Site = Site()
    schedule: Schedule = Schedule()
    start: Annotated[str, BeforeValidator(check_start)] | None = None  # of the footage, where it does not say

    def anchor(self, folder: Path) -> None:
        def model(name: str) -> str:
            return name if name.isalpha() and (CONFIGS / "models" / name).is_dir() else anchored(name, folder)

        super().anchor(folder)
        self.scene.stroke = anchored(self.scene.stroke, folder)
        if masks := self.wingbeat.prototypes:
            masks.up, masks.neutral, masks.down = (anchored(name, folder) for _, name in masks)
        own, self.fit.prior = self.landmarks, anchored(self.fit.prior, folder)
        own.model, own.models = own.model and model(own.model), {c: model(name) for c, name in own.models.items()}

    @model_validator(mode="after")
    def _shapes_fit_the_rig(self) -> Self:
        cameras = [camera.name for camera in self.cameras]
        drawn: list[Line | Outline | Region] = [*self.count.lines, *self.count.outlines, *self.segment.ignore]
        for camera in (shape.camera for shape in drawn):
            if camera not in cameras:
                raise ValueError(
                    f"a line or region is in '{camera}', which is no camera; {suggestion(camera, cameras)}"
                )
        names = self.count.names
        if len(set(names)) < len(names):
            raise ValueError("two lines or planes have the same name; rename one")
        return self

    @model_validator(mode="after")
    def _knows_its_sun(self) -> Self:
        if "sun" in f"{self.schedule.start}{self.schedule.stop}" and self.site.latitude is None:
            raise ValueError("a schedule that follows the sun needs site.latitude and site.longitude; add them")
        return self
