"""The description of a run: everything that its nodes need to know, and that its recording states.

It is made once, by `tools.run`. It travels and is stored as the plain dict that `Context.run` and `Recording.run`
give to users; `Run.of` turns that back into this.
"""

import copy
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from nodes.shared.body.species import Species
from nodes.shared.geometry.camera import Camera
from nodes.shared.run.settings import Level, Settings

# A model works on every track, or completes outlines for pose, or follows one animal.
LandmarkMode = Literal["tracks", "evidence", "one"]
PACE = "replay.pace"  # the key of a request that pauses a replay, or has it go on at a later time
SLOWER_SHARE = 0.95  # of the rig's frame rate, below which a camera's 2D stages count its own frames


class Part(BaseModel):
    """Keeps the keys that it does not name, so that a description passes through whole."""

    model_config = ConfigDict(extra="allow", frozen=True)


class CameraDescription(Part):
    """What a source delivers. A file adds its fingerprint, and a live camera its identity and features."""

    name: str
    width: int
    height: int
    bits: int = 16
    fps: float | None = None  # that the source states
    frames: int | None = None  # None if it is endless, or does not say
    # Of footage that keeps a clock of its own: its frame n was taken at start_s + rate * n / own_fps.
    own_fps: float | None = None
    start_s: float = 0.0
    rate: float = 1.0
    levels: tuple[int, int] | None = None  # black and white, where they are not the ends of the pixels' range
    # Of files:
    filmed: str | None = None  # when they say that they begin; without a zone, by the camera's clock
    first_field: str | None = None  # "top" or "bottom", if each field is made a frame
    frames_a_picture: float = 1.0  # 0.5 for fields, and above 1 where frames repeat
    value_at_zero: float | None = None  # Signed and floating-point pixels are this, and value_a_count for each count.
    value_a_count: float | None = None
    # Of a live camera:
    measured_fps: float | None = None  # None if it sent nothing when it was tried, as it waits for a trigger
    measured_error: float = 0.0  # the most by which that may be off, as a share
    keeps_time: bool = True  # False if its timestamps did not go with the computer's clock
    producer: str | None = None  # that found it


class LandmarkModels(Part):
    names: list[str]  # of the landmarks
    mode: LandmarkMode
    models: dict[str, dict[str, Any]]  # by camera: the model's folder, its digest, and its own description


class Replay(Part):
    """What the sources of a replay are to play."""

    folder: str
    level: Level  # the stages that made this level are not run again
    overridden: list[str] = []  # settings whose recorded changes are left out
    line_names: list[str] = []  # of lines that were drawn during the first run
    with_late: bool = False
    is_growing: bool = False  # Its run is still going, so that unfinished files are no damage.
    speed: float | None = None  # times real time; None for as fast as it can
    from_s: float = 0.0
    until_s: float | None = None
    frames: int | None = None
    calibrated: dict[str, Any] | None = None  # what the first run found of its own rig, with the frame at which it did


class Resume(Part):
    """Where a run of files begins, that makes up the rest of an interrupted one."""

    frame: int
    seam_s: float  # from which its results are used
    parts: dict[str, tuple[int, float, int]] = {}  # by camera: a later file's number, its time, and its first frame


@dataclass(frozen=True, kw_only=True)
class Run:
    settings: Settings
    species: Species
    fps: float
    cameras: list[CameraDescription]
    calibration: list[Camera]  # empty without one
    live: bool = False
    loops: int = 1  # times that the files are played
    lag_frames: int = 0  # that a final row waits
    prototypes: list[list[str]] | None = None  # the user's key shapes, as rows of 0 and 1
    landmarks: LandmarkModels | None = None
    prior: dict[str, Any] | None = None  # of the articulated fit, as in its file
    replay: Replay | None = None
    resume: Resume | None = None
    started_utc: str = ""
    started_local: str = ""
    time_zone: str | None = None
    versions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Self:
        plain = {key: stored[key] for key in _PLAIN if key in stored}
        return cls(
            settings=_stored_settings(stored["rig"]),
            species=Species.model_validate(stored["species"]),
            cameras=[CameraDescription(**camera) for camera in stored["cameras"]],
            calibration=[Camera.from_dict(camera) for camera in stored["calibration"]],
            landmarks=LandmarkModels(**stored["landmarks"]) if stored.get("landmarks") else None,
            replay=Replay(**stored["replay"]) if stored.get("replay") else None,
            resume=Resume(**stored["resume"]) if stored.get("resume") else None,
            **plain,
        )

    def as_dict(self) -> dict[str, Any]:
        """The order of the keys is part of a batch's fingerprint."""
        stored: dict[str, Any] = {
            "started_utc": self.started_utc,
            "started_local": self.started_local,
            "time_zone": self.time_zone,
            "versions": self.versions,
            "live": self.live,
            "loops": self.loops,
            "fps": self.fps,
            "lag_frames": self.lag_frames,
            "cameras": [camera.model_dump(mode="json") for camera in self.cameras],
            "calibration": [camera.as_dict() for camera in self.calibration],
            "prototypes": self.prototypes,
            "landmarks": self.landmarks.model_dump() if self.landmarks else None,
            "species": self.species.model_dump(mode="json"),
            "rig": self.settings.model_dump(mode="json"),
            "prior": self.prior,
        }
        if self.replay:
            stored["replay"] = self.replay.model_dump()
        if self.resume:
            stored["resume"] = self.resume.model_dump(mode="json")
        return stored

    def lasting(self) -> dict[str, Any]:
        """What two runs share if they give the same results."""
        passing = ("started_utc", "started_local", "time_zone", "versions", "replay")
        return {key: value for key, value in self.as_dict().items() if key not in passing}

    @property
    def names(self) -> list[str]:
        return [camera.name for camera in self.cameras]

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        """Height and width, by camera."""
        return {camera.name: (camera.height, camera.width) for camera in self.cameras}

    def fps_of(self, camera: str) -> float:
        """The rig's rate, unless this camera is clearly slower."""
        described = self.cameras[self.names.index(camera)]
        own_fps = described.own_fps or described.measured_fps or self.fps
        return own_fps if own_fps < SLOWER_SHARE * self.fps else self.fps

    @property
    def is_3d(self) -> bool:
        return len(self.calibration) > 1

    @property
    def calibrates_itself(self) -> bool:
        """If so, `calibration` has the lenses, but its poses only stand in for those that the run will find."""
        return self.settings.calibration is not None and self.settings.calibration.file is None

    @property
    def frame_bytes(self) -> int:
        """Of one frame from every camera."""
        return sum(camera.width * camera.height * camera.bits // 8 for camera in self.cameras)

    @property
    def has_frames(self) -> bool:
        """Whether the sources give full frames, which a replay may lack."""
        return self.replay is None or self.replay.level == "full"

    @property
    def landmark_mode(self) -> LandmarkMode | None:
        return self.landmarks.mode if self.landmarks else None

    @property
    def loop_frames(self) -> int | None:
        """The length of each pass. Files of unequal length would otherwise slip against each other with every loop."""
        counts = [camera.frames for camera in self.cameras if camera.frames]
        return min(counts) if counts and self.loops > 1 else None


def _stored_settings(rig: dict[str, Any]) -> Settings:
    """Leaves out the settings that this release does not know, so that it can export a later release's recording."""
    try:
        return Settings.model_validate(rig)
    except ValidationError as error:
        unknown = [problem["loc"] for problem in error.errors() if problem["type"] == "extra_forbidden"]
    known = copy.deepcopy(rig)
    for *path, name in unknown:
        section: Any = known
        for key in path:
            section = section[key]
        del section[name]
    return Settings.model_validate(known)


_PLAIN = (  # the fields that are stored as they are
    "started_utc",
    "started_local",
    "time_zone",
    "versions",
    "live",
    "loops",
    "fps",
    "lag_frames",
    "prototypes",
    "prior",
)
