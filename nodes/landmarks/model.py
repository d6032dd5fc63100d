"""A landmark model: a folder with a versioned description, and the finder's own files. Nothing in it is code."""

import json
import re
from pathlib import Path
from typing import Literal, Protocol

from pydantic import Field

from nodes.shared.shipped import CONFIGS
from stream.config.rig import Section, validate
from stream.config.text import read_text
from stream.errors import InputError
from stream.messages import Array

MODEL_FORMAT = 1
DESCRIPTION = "model.json"
_SIDES = {"left": "right", "Left": "Right", "LEFT": "RIGHT", "l": "r", "L": "R"}
_LEFT = re.compile(r"left|Left|LEFT|(?<![A-Za-z])l(?![a-z])|(?<![A-Z])L(?![a-z])")


class Description(Section):
    format: int = MODEL_FORMAT
    method: Literal["cnn", "linear", "parts"]
    landmarks: list[str] = Field(min_length=1, max_length=200)
    input_px: int = Field(ge=16, le=1024)  # the side of the square that the finder takes
    crop_px: int = Field(ge=8, le=32768)  # and of the square in the picture that is shrunk to it
    scaling: Literal["counts", "contrast"] = "counts"  # a crop's source, before it is given mean 0 and deviation 1
    image: tuple[int, int] | None = None  # the height and width of the labelled images, if all were alike
    locator_scale: float | None = Field(default=None, gt=0, le=4)  # shrinks a whole frame, to find the animal
    any_heading: bool = False  # whether it was trained on every rotation
    animals: int = Field(default=1, ge=1, le=1000)  # the most that were labelled in one image
    held_out_px: dict[str, float | None] = Field(default_factory=dict)


class Finder(Protocol):
    joint: bool  # whether a candidate is a whole pose, or only each landmark's next best place

    def locator_map(self, small: Array) -> tuple[Array, float]:
        """How likely an animal's middle is in each cell of a whole picture, and a cell's side in its pixels."""

    def locate(self, small: Array) -> Array:
        """The animal's middle in a whole picture, shrunk by `locator_scale` and standardized."""

    def find(self, crops: Array, count: int = 1, careful: bool = False) -> Array:
        """(n, count, landmarks, 3) from standardized crops: x, y and confidence of the best `count` candidates.

        `careful` allows several times the work, where nothing waits for the answer.
        """


def twins(names: list[str]) -> dict[int, int]:
    """Each landmark on the left, with its twin on the right, told by their names."""
    pairs = {}
    for index, name in enumerate(names):
        for match in _LEFT.finditer(name):
            twin = name[: match.start()] + _SIDES[match[0]] + name[match.end() :]
            if twin in names:
                pairs[index] = names.index(twin)
    return pairs


def mirror_order(names: list[str]) -> list[int]:
    """For each landmark, its twin on the other side, or itself."""
    order = list(range(len(names)))
    for left, right in twins(names).items():
        if (order[left], order[right]) == (left, right):
            order[left], order[right] = right, left
    return order


def model_folder(name: str) -> Path:
    """`name` is a shipped model, or a folder."""
    shipped = CONFIGS / "models" / name
    return shipped if name.isalpha() and shipped.is_dir() else Path(name)


def read_description(folder: Path) -> Description:
    if not (path := folder / DESCRIPTION).is_file():
        raise InputError(f"{folder}: not a landmark model; give the folder that 'wingstream train' wrote")
    try:
        content = dict(json.loads(read_text(path)))
    except (ValueError, TypeError):
        raise InputError(f"{path}: is damaged; copy or train the model again") from None
    return validate(Description, content, str(path), MODEL_FORMAT)
