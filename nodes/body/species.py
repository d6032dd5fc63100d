"""Species files."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from nodes.shipped import CONFIGS
from stream.errors import InputError, suggestion
from stream.rig import Section, validate
from stream.text import read_yaml

SPECIES_FORMAT = 1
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
                points["right_" + name.removeprefix("left_")] = (x, -y)
        return points

    @property
    def size_m(self) -> float:
        """The square root of a typical silhouette's area, which turns a blob's size into a scale."""
        return 0.3 * self.span_m


def load_species(name: str) -> Species:
    """`name` is a shipped species, or a file."""
    shipped = {path.stem: path for path in (CONFIGS / "species").glob("*.yaml")}
    path = shipped.get(name.lower(), Path(name))
    if not path.suffix and not path.is_file():
        raise InputError(f"there is no species '{name}'; give a .yaml file, or {suggestion(name, shipped)}")
    return validate(Species, read_yaml(path), str(path), SPECIES_FORMAT)
