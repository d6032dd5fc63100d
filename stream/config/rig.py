"""The rig file: cameras, calibration, users' nodes, and which nodes share a process."""

import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    model_validator,
)

from stream.config.text import parse_yaml
from stream.errors import InputError, suggestion, without_passwords

RIG_FORMAT = 1
MAX_CAMERAS = 8
Pixels = Literal["opencv", "dltdv8", "dltdv7", "argus"]


def _check_name(name: str) -> str:
    if not name.strip() or len(name.encode()) > 180 or re.search(r"[/\\\x00-\x1f]", name):
        raise ValueError("a name must be short, and hold no slash or control character")
    return name


def is_camera_address(text: str) -> bool:
    return re.match(r"rtsps?://.|usb:.", text, re.IGNORECASE) is not None


def _check_address(text: str) -> str:
    if not is_camera_address(text):
        raise ValueError("an address starts with rtsp://, rtsps:// or usb:")
    return text


def _as_written(value: Any) -> Any:
    """YAML makes a date of 2026-06-12, a truth value of no, and nothing of an empty line. All are text here."""
    if isinstance(value, list):
        return ", ".join(str(_as_written(item)) for item in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value) if isinstance(value, date) else value


Name = Annotated[str, AfterValidator(_check_name)]
# Everything that is stored or shown is JSON first, and so has no password.
Address = Annotated[str, AfterValidator(_check_address), PlainSerializer(without_passwords, when_used="json")]


class Section(BaseModel):
    """A part of a settings file. A name that it does not know is an error."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _allow_empty(cls, content: Any) -> Any:
        return {} if content is None else content


class GenICam(Section):
    serial: str = Field(min_length=1)
    producer: str | None = None  # a .cti file; by default those on GENICAM_GENTL64_PATH
    features: dict[str, bool | int | float | str] = {}
    metadata_rows: int = Field(default=0, ge=-64, le=64)  # to cut from the top; if negative, from the bottom


class CameraSpec(Section):
    name: Name
    file: str | None = None
    more_files: list[str] = []  # that follow it in time
    first_field: Literal["top", "bottom", "none"] | None = None  # of interlaced video; by default as the file says
    sensor_fps: float | None = Field(default=None, gt=0)  # where a file repeats its frames; by default it is found
    genicam: GenICam | None = None
    simulated: bool = False
    url: Address | None = Field(default=None, repr=False)  # of a network or USB camera
    options: dict[str, str] = {}  # FFmpeg's, for opening that
    offset_frames: float = Field(default=0.0, ge=-1e9, le=1e9)  # how late a file starts

    @model_validator(mode="before")
    @classmethod
    def _list_of_files(cls, content: Any) -> Any:
        if isinstance(content, dict) and isinstance(files := content.get("file"), list) and files:
            return content | {"file": files[0], "more_files": files[1:]}
        return content

    @property
    def files(self) -> list[str]:
        return [self.file, *self.more_files] if self.file else []

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(set(self.more_files) - {self.file}) < len(self.more_files) or (self.more_files and not self.file):
            raise ValueError("list each of a camera's files once, under 'file'")
        if sum(source is not None for source in (self.file, self.genicam, self.url)) + self.simulated != 1:
            raise ValueError("give exactly one of 'file', 'genicam', 'url' and 'simulated'")
        if self.file and is_camera_address(self.file):
            raise ValueError("a camera's address goes under 'url', not 'file'")
        return self

    @property
    def is_live(self) -> bool:
        return bool(self.genicam or self.url)


class Sync(Section):
    mode: Literal["free", "hardware", "ptp", "software"] = "free"
    primary: str | None = None  # the camera whose output triggers the others


class Host(Section):
    address: str | None = None  # the hub's, at which the others reach it
    port: int = Field(default=8700, ge=1, le=65500)  # and the first of its ports
    cameras: list[str] = []  # with all of their nodes; the hub has everything else


class CalibrationSpec(Section):
    file: str | None = None
    pixels: Pixels | None = None
    lens: str | None = None
    unit: Literal["m", "cm", "mm"] | None = None  # of the file's world
    up: Literal["x", "y", "z", "-x", "-y", "-z"] = "z"
    # Instead of a file, for a live run that calibrates itself from the animals:
    baseline_m: float | None = Field(default=None, gt=0)  # between the first two cameras
    focal_px: float | None = Field(default=None, ge=1)
    tilt_deg: float | None = Field(default=None, ge=-90, le=90)  # by which the first camera looks up

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if self.file is None and not (self.baseline_m and (self.focal_px or self.lens)):
            raise ValueError("give a 'file'; or, to calibrate from the animals, 'baseline_m' and 'focal_px' or 'lens'")
        return self


class UserNode(Section):
    name: Name
    path: str  # module.Class
    camera: str = ""
    settings: dict[str, Any] = {}


class Rig(Section):
    format: int = RIG_FORMAT
    fps: float | None = Field(None, gt=0, le=1e7)
    species: str = "tadarida"
    cameras: list[CameraSpec] = Field(min_length=1, max_length=MAX_CAMERAS)
    sync: Sync = Sync()
    calibration: CalibrationSpec | None = None
    watchdog_s: float = Field(default=3.0, ge=0.5)
    nodes: list[UserNode] = []
    processes: dict[Name, list[str]] = {}  # the nodes to move into each process
    hosts: dict[Name, Host] = {}
    keys: str = "keys"  # the folder that `wingstream keys` wrote
    meta: dict[str, Annotated[str, BeforeValidator(_as_written)]] = {}

    @model_validator(mode="after")
    def _distinct_cameras(self) -> Self:
        names = [camera.name.casefold() for camera in self.cameras]
        if twice := [camera.name for camera in self.cameras if names.count(camera.name.casefold()) > 1]:
            raise ValueError(f"two cameras are called '{twice[0]}'; rename a file, or name them in a rig file")
        if self.sync.primary and self.sync.primary not in (own := [camera.name for camera in self.cameras]):
            raise ValueError(f"sync.primary: no camera '{self.sync.primary}'; {suggestion(self.sync.primary, own)}")
        return self

    @model_validator(mode="after")
    def _one_hub(self) -> Self:
        placed, own = [name for host in self.hosts.values() for name in host.cameras], [c.name for c in self.cameras]
        if self.hosts and sum(host.address is not None for host in self.hosts.values()) != 1:
            raise ValueError("hosts: give exactly one of them, the hub, an address")
        if wrong := [name for name in placed if name not in own or placed.count(name) > 1]:
            raise ValueError(f"hosts: '{wrong[0]}' is no camera, or is on two hosts; {suggestion(wrong[0], own)}")
        if idle := [name for name, host in self.hosts.items() if not host.address and not host.cameras]:
            raise ValueError(f"hosts: '{idle[0]}' has no cameras; give it some, or leave it out")
        return self

    def anchor(self, folder: Path) -> None:
        """Makes the rig's file names absolute: they are relative to the rig file, not to where it is run."""
        for camera in self.cameras:
            camera.file = anchored(camera.file, folder)
            camera.more_files = [anchored(file, folder) for file in camera.more_files]
            if camera.genicam:
                camera.genicam.producer = anchored(camera.genicam.producer, folder)
        if own := self.calibration:
            own.file, own.lens = anchored(own.file, folder), anchored(own.lens, folder)
        if Path(self.species).suffix.lower() in (".yaml", ".yml"):
            self.species = anchored(self.species, folder)
        self.keys = anchored(self.keys, folder) if self.hosts else self.keys


def anchored(name: str | None, folder: Path) -> Any:
    return name and str((folder / Path(name).expanduser()).absolute())


Model = TypeVar("Model", bound=BaseModel)


def _sections(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for argument in get_args(annotation) for section in _sections(argument)]


def setting_names(model: type[BaseModel]) -> list[str]:
    names = []
    for name, field in model.model_fields.items():
        names += [name, *(f"{name}.{inner}" for part in _sections(field.annotation) for inner in setting_names(part))]
    return names


def _first_unknown(key: str, content: Any) -> str:
    """`segmnt: {seed_sigma: 5}` is reported whole, so that the suggestion is whole too."""
    return f"{key}.{next(iter(content))}" if isinstance(content, dict) and content else key


def validate(model: type[Model], content: dict[str, Any], origin: str, newest_format: int = RIG_FORMAT) -> Model:
    """Checks settings once, at the boundary; the error names the first that is wrong."""
    if isinstance(version := content.get("format"), int) and version > newest_format:
        raise InputError(f"{origin}: format {version} is newer than this release reads; upgrade Wingstream")
    try:
        return model.model_validate(content)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in error["loc"])
    if error["type"] == "extra_forbidden":
        key, names = _first_unknown(re.sub(r"\.\d+", "", key), error["input"]), setting_names(model)
        moved = [name for name in names if name.endswith("." + key.rpartition(".")[2])]
        siblings = [name for name in names if name.rpartition(".")[0] == key.rpartition(".")[0]]
        remedy = f"did you mean '{moved[0]}'?" if moved else suggestion(key, siblings or names)
        raise InputError(f"{origin}: unknown setting '{key}'; {remedy}")
    if error["type"] == "missing":
        raise InputError(f"{origin}: '{key}' is missing; add it")
    given = "" if isinstance(error["input"], dict) else f" (it is {without_passwords(str(error['input']))[:60]!r})"
    raise InputError(f"{origin}: {key + ': ' if key else ''}{error['msg'].removeprefix('Value error, ')}{given}")


def split_pair(pair: str, flag: str) -> tuple[str, str]:
    key, equals, value = pair.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} {pair}: expected KEY=VALUE")
    return key.strip(), value


def assign(content: dict[str, Any], pair: str) -> str:
    """Applies `a.b=value` to the content of a rig file, and returns the key. A number picks from a list."""
    key, text = split_pair(pair, "--set")
    *parents, last = key.split(".")
    place: Any = content
    try:
        for part in parents:
            if isinstance(place, dict) and place.get(part) is None:
                place[part] = {}
            place = place[int(part) if isinstance(place, list) else part]
        place[int(last) if isinstance(place, list) else last] = parse_yaml(text, f"--set {key}")
    except IndexError:
        raise InputError(f"--set {key}: that list has only {len(place)}, numbered from 0; pick one of them") from None
    except (TypeError, ValueError):
        raise InputError(f"--set {key}: there is no such setting; see docs/settings.md") from None
    return key
