"""Finds landmarks with an ONNX network. Only onnxruntime is needed."""

from pathlib import Path
from typing import Any

import numpy as np

from nodes.landmarks.model import Description, mirror_order
from nodes.shared.numerics.kernel import kernel, leaf
from nodes.shared.onnx import open_session
from stream.errors import InputError
from stream.messages import Array

NETWORK, LOCATOR = "network.onnx", "locator.onnx"
REACH = 2  # cells about a peak, over which its place is averaged
BATCH = 128  # crops in one call of the network
NEGLIGIBLE = -12  # a logit this far below the highest counts as no chance, which saves its exponential


@leaf
def _take_peak(chance: Array, row: int, column: int) -> tuple[float, float, float]:
    """The mean x and y of the chance about a cell, and its sum. It is cleared, so that the next peak is another."""
    height, width = chance.shape
    mass = 1e-12  # at the cell itself, for when no chance is left
    sum_x = mass * column
    sum_y = mass * row
    for y in range(max(row - REACH, 0), min(row + REACH + 1, height)):
        for x in range(max(column - REACH, 0), min(column + REACH + 1, width)):
            mass += chance[y, x]
            sum_x += x * chance[y, x]
            sum_y += y * chance[y, x]
            chance[y, x] = 0.0
    return sum_x / mass, sum_y / mass, mass


@kernel
def peaks(logits: Array, stride: float, count: int) -> Array:
    """(n, count, landmarks, 3) from maps (n, landmarks, height, width), each a softmax with one more cell for "absent".

    A peak's place is the mean of the probability near it, and its confidence is that probability's sum.
    """
    crops, landmarks, height, width = logits.shape
    found = np.empty((crops, count, landmarks, 3), np.float32)
    chance = np.empty((height, width), np.float32)
    for crop in range(crops):
        for landmark in range(landmarks):
            top = logits[crop, landmark].max()
            total = np.exp(-np.float64(top))  # "Absent" has the logit 0.
            for y in range(height):
                for x in range(width):
                    below = logits[crop, landmark, y, x] - top
                    chance[y, x] = np.exp(below) if below > NEGLIGIBLE else 0.0
                    total += chance[y, x]
            for rank in range(count):
                row, column = divmod(chance.argmax(), width)
                mean_x, mean_y, mass = _take_peak(chance, row, column)
                found[crop, rank, landmark, 0] = (mean_x + 0.5) * stride - 0.5
                found[crop, rank, landmark, 1] = (mean_y + 0.5) * stride - 0.5
                found[crop, rank, landmark, 2] = mass / total
    return found


class NetworkFinder:
    joint = False

    def __init__(self, folder: Path, description: Description) -> None:
        self._description = description
        self._session = open_session(folder / NETWORK)
        self._locator: Any = None
        if description.locator_scale:
            self._locator = open_session(folder / LOCATOR)
        self._mirror = mirror_order(description.landmarks)
        if self._session.get_outputs()[0].shape[1] != len(description.landmarks):
            raise InputError(f"{folder}: its network and its description differ in landmarks; train the model again")

    def locator_map(self, small: Array) -> tuple[Array, float]:
        logits = self._locator.run(None, {"crops": small[None, None]})[0][0, 0]
        return logits, small.shape[1] / logits.shape[1]

    def locate(self, small: Array) -> Array:
        logits = self._locator.run(None, {"crops": small[None, None]})[0]
        return peaks(logits, small.shape[1] / logits.shape[3], 1)[0, 0, 0, :2]

    def find(self, crops: Array, count: int = 1, careful: bool = False) -> Array:
        if self._description.method == "linear":  # It gives places alone, with no confidence.
            places = np.pad(self._run(crops), ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
            return places[:, None].repeat(count, axis=1)
        logits = self._run_every_way(crops) if careful else self._run(crops)
        return peaks(logits, crops.shape[2] / logits.shape[3], count)

    def _run(self, crops: Array) -> Array:
        batches = (np.ascontiguousarray(crops[n : n + BATCH, None]) for n in range(0, len(crops), BATCH))
        return np.concatenate([self._session.run(None, {"crops": batch})[0] for batch in batches])

    def _run_every_way(self, crops: Array) -> Array:
        """The mean over the turns and flips that the network was trained on."""
        quarter_turns = (0, 1, 2, 3) if self._description.any_heading else (0,)
        has_twins = self._mirror != sorted(self._mirror)
        maps = []
        for turns in quarter_turns:
            turned = np.rot90(crops, turns, (1, 2))
            maps.append(np.rot90(self._run(turned), -turns, (2, 3)))
            if has_twins:
                flipped = self._run(turned[..., ::-1])
                flipped_back = flipped[:, self._mirror, :, ::-1]
                maps.append(np.rot90(flipped_back, -turns, (2, 3)))
        return np.ascontiguousarray(np.mean(maps, axis=0))
