"""Species files."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from nodes.shared.shipped import CONFIGS
from stream.config.rig import Section, validate
from stream.config.text import read_yaml
from stream.errors import InputError, suggestion

SPECIES_FORMAT = 1
DRAWN_WITHIN = 1.1  # A drawing's wing tips may miss the span by this factor, as a tip need not be the widest point.
SIZE_SPANS = 0.3  # the square root of a typical silhouette's area
Point = tuple[float, float]


class Range(Section):
    low: float = Field(ge=0)
    typical: float = Field(gt=0)
    high: float

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.low <= self.typical <= self.high:
            raise ValueError("expected low <= typical <= high")
        return self


class Body(Section):
    length_m: float = Field(gt=0)
    width_m: float = Field(gt=0)


class Wing(Section):
    root_m: float = Field(ge=0)
    wrist_m: float = Field(gt=0)
    arm: list[Point] = Field(min_length=3, max_length=32)
    hand: list[Point] = Field(min_length=3, max_length=32)


class KeyShape(Section):
    elbow_deg: float = Field(ge=-180, le=180)
    wrist_deg: float = Field(0, ge=-180, le=180)
    sweep_deg: float = Field(0, ge=-90, le=90)
    fold: float = Field(0, ge=0, le=1)


Limits = tuple[float, float]


class Joint(Section):
    """The end of a bone. Its limits are in degrees, for turns of that bone about the body's axes, z first."""

    parent: str = "centre"
    at: tuple[float, float, float]
    radius_m: float = Field(default=0.0, ge=0)
    x: Limits | None = None
    y: Limits | None = None
    z: Limits | None = None


class Skeleton(Section):
    joints: dict[str, Joint] = Field(min_length=2, max_length=40)
    surface: list[tuple[str, str, str]] = Field(min_length=1, max_length=200)
    table: list[str] = Field(default=[])  # the landmarks of a table whose columns are only numbered
    poses: dict[str, dict[str, float]] = Field(default={})  # other usual shapes, as angles such as left_wrist_z

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        known = ["centre"]
        for name, joint in self.joints.items():
            if name in known or name.startswith("right_"):
                raise ValueError(f"joint '{name}' is implied; list only those of the middle and the left")
            if joint.parent not in known:
                raise ValueError(f"joint '{name}' must come after its parent, '{joint.parent}'")
            if any(limits and limits[0] >= limits[1] for limits in (joint.x, joint.y, joint.z)):
                raise ValueError(f"joint '{name}': limits are [least, most]")
            known.append(name)
        known += [twin(name) for name in known]
        named = [*self.table, *(name for triangle in self.surface for name in triangle)]
        for pose in self.poses.values():
            named += [angle[: -len("_x")] for angle in pose]
        unknown = [name for name in named if name not in known]
        if unknown:
            raise ValueError(f"there is no joint '{unknown[0]}'; {suggestion(unknown[0], known)}")
        return self


def twin(name: str) -> str:
    return "right_" + name.removeprefix("left_") if name.startswith("left_") else name


class Species(Section):
    format: int = SPECIES_FORMAT
    name: str
    span_m: float = Field(gt=0)
    speed_m_s: Range
    wingbeat_hz: Range
    agility_m_s2: float = Field(gt=0)
    body: Body
    wing: Wing
    landmarks: dict[str, Point]
    cycle: list[KeyShape] = Field(min_length=3, max_length=64)
    skeleton: Skeleton | None = None  # for the articulated fit

    @model_validator(mode="after")
    def _has_wingtip(self) -> Self:
        if "left_wingtip" not in self.landmarks:
            raise ValueError("landmarks must include left_wingtip")
        return self

    @property
    def landmark_points(self) -> dict[str, Point]:
        """The landmarks with their right-hand twins, which have negative y."""
        points = {}
        for name, (x, y) in self.landmarks.items():
            points[name] = (x, y)
            if name.startswith("left_"):
                points[twin(name)] = (x, -y)
        return points

    @property
    def size_m(self) -> float:
        """The square root of a typical silhouette's area, which turns a blob's size into a scale."""
        return SIZE_SPANS * self.span_m


def load_species(name: str) -> Species:
    """`name` is a shipped species, or a file."""
    shipped = {path.stem: path for path in (CONFIGS / "species").glob("*.yaml")}
    shipped["bat"] = shipped["tadarida"]  # Its size and its ranges of speed and wingbeat hold for most small bats.
    path = shipped.get(name.lower(), Path(name))
    if not path.suffix and not path.is_file():
        raise InputError(f"there is no species '{name}'; give a .yaml file, or {suggestion(name, shipped)}")
    as_written = validate(Species, read_yaml(path), str(path), SPECIES_FORMAT)
    return validate(Species, _at_its_span(as_written), str(path))


def _at_its_span(species: Species) -> dict[str, Any]:
    """A file that was copied and given another span keeps its shape, at the new size."""

    def scaled(lengths: Any, tip_m: float) -> Any:
        factor = species.span_m / (2 * tip_m) if tip_m > 0 else 1.0
        return lengths if 1 / DRAWN_WITHIN <= factor <= DRAWN_WITHIN else _times(lengths, factor)

    content = species.model_dump()
    content |= scaled(
        {key: content[key] for key in ("body", "wing", "landmarks")}, species.landmarks["left_wingtip"][1]
    )
    if species.skeleton and (tip := species.skeleton.joints.get("left_wingtip")):
        for joint in content["skeleton"]["joints"].values():
            joint |= scaled({key: joint[key] for key in ("at", "radius_m")}, tip.at[1])
    return content


def _times(lengths: Any, factor: float) -> Any:
    if isinstance(lengths, dict):
        return {key: _times(value, factor) for key, value in lengths.items()}
    if isinstance(lengths, list | tuple):
        return [_times(value, factor) for value in lengths]
    return lengths * factor
