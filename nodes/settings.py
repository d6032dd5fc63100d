"""Every stage's settings, as sections of the rig file. docs/settings.md explains each."""

from typing import Literal

from pydantic import Field

from stream.rig import Rig, Section

Level = Literal["results", "patches", "full"]


class AcquireSettings(Section):
    buffer_s: float = Field(default=0.6, gt=0, le=60)
    timeout_s: float = Field(default=0.25, gt=0, le=60)


class SegmentSettings(Section):
    polarity: Literal["either", "bright", "dark"] = "either"
    seed_sigma: float = Field(default=12.0, gt=0, le=1000)
    grow_sigma: float = Field(default=4.0, gt=0, le=1000)
    noise_floor: float = Field(default=0.5, gt=0, le=65535)
    min_area_px: int = Field(default=3, ge=1, le=1 << 24)
    memory_s: float = Field(default=2.0, gt=0)


class TrackSettings(Section):
    coast_s: float = Field(default=0.1, ge=0, le=60)
    gate_px: float = Field(default=4.0, gt=0, le=1000)


class WingbeatSettings(Section):
    window_beats: float = Field(default=8.0, ge=4, le=64)
    min_confidence: float = Field(default=0.6, ge=0, le=1)


class PoseSettings(Section):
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

    kind: Literal["column", "chaotic", "circling"] = "column"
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
    record: RecordSettings = RecordSettings()
    scene: SceneSettings = SceneSettings()
